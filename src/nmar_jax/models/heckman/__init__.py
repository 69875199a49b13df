"""Heckman's selection model has one file of equations for each family of outcome."""
