"""Formulas and expressions, and the standardised matrices that they stand for."""
