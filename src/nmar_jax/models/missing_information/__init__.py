"""Sverchkov's (2008) estimator, and exponential tilting."""
