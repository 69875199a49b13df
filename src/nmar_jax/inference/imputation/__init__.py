"""Completed data sets, and Rubin's rules for their analyses."""
