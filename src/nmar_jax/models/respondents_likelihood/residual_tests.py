"""Distances between a fitted distribution function and the empirical one."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float


def distances(uniforms: Float[Array, " r"], present: Bool[Array, " r"]) -> Float[Array, " 3"]:
    """Kolmogorov-Smirnov (two-sided), Cramer-von Mises and Anderson-Darling, from the uniform law."""
    # Positive floats sort as their bit patterns do, and integers sort several times faster.
    bits = jax.lax.bitcast_convert_type(jnp.where(present, jnp.clip(uniforms, 1e-300, 1 - 1e-16), 1.0), jnp.int64)
    ordered = jax.lax.bitcast_convert_type(jax.lax.sort(bits, is_stable=False), uniforms.dtype)
    count = present.sum()
    middle, counted = (jnp.arange(len(ordered)) + 0.5) / count, jnp.arange(len(ordered)) < count
    gap = jnp.where(counted, ordered - middle, 0.0)
    logs = jnp.where(counted, middle * jnp.log(ordered) + (1 - middle) * jnp.log1p(-ordered), 0.0)
    return jnp.array([jnp.abs(gap).max() + 0.5 / count, gap @ gap + 1 / (12 * count), -count - 2 * logs.sum()])
