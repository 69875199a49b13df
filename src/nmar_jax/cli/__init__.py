"""The `nmar-jax` command. Help and usage errors come before jax or pandas is imported, so commands import late."""
