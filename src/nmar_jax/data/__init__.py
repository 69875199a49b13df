"""From files, frames and formulas to the arrays that models work on."""
