"""The nmar-jax command."""
