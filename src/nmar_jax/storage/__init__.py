"""Saving fits, replicates and studies to files, and loading them."""
