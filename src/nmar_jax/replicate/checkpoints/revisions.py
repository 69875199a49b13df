"""The runner's way to `migration.verified`."""

from nmar_jax.replicate.checkpoints.migration import verified

__all__ = ["verified"]
