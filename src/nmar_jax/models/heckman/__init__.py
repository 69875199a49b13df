"""Heckman's selection model, with one file of equations for each family of outcome."""
