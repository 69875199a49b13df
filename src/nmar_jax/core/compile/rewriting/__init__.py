"""Traces are rewritten into forms that compute the same, and that XLA compiles sooner or better."""
