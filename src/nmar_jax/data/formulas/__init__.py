"""From formulas and expressions to standardised model matrices."""
