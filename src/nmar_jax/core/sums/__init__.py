"""Sums over rows, over groups and over pairs of rows, in forms that are quick to differentiate."""
