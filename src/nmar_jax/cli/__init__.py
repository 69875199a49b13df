"""This package is the `nmar-jax` command."""
