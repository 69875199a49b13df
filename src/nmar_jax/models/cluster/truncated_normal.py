"""Draws from a truncated normal law, accurate however far out the bound lies."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from nmar_jax.core.distributions.normal import cdf

_FAR = 35.0
"""Beyond this the tail's mass nears underflow."""


def positive_normal(mean: Array, uniform: Array) -> Array:
    """Return a draw of N(mean, 1) given that it is positive, by inversion of a uniform number in [0, 1)."""
    survival = 1 - uniform
    near = mean - ndtri(survival * cdf(jnp.maximum(mean, -_FAR)))
    # Far out, the squared deviate exceeds the squared bound by an exponential amount, up to terms in bound ** -4.
    bound = jnp.maximum(-mean, _FAR)
    excess = -2 * jnp.log(survival) / (1 + 1 / bound**2)
    far = excess / (bound + jnp.sqrt(bound**2 + excess))
    return jnp.maximum(jnp.where(mean < -_FAR, far, near), 0.0)
