"""This package turns formulas and expressions into standardised matrices."""
