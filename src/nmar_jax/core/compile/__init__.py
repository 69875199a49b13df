"""Turning pure functions into compiled programs, and keeping those."""
