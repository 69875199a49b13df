"""This package turns files, frames and formulas into the arrays that models work on."""
