"""Estimators that a user writes as a function of one unit."""
