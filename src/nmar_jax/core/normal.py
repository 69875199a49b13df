"""The standard normal law, accurate in both tails and cheap to differentiate twice."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2

_FAR = 35.0
"""Beyond this the tail nears underflow, and its asymptotic series is exact to rounding."""


def density(x: Array) -> Array:
    return jnp.exp(-(x**2) / 2 - LOG_ROOT_TWO_PI)


def cdf(x: Array) -> Array:
    return erfc(-x / math.sqrt(2)) / 2


def smaller_tail(x: Array) -> Array:
    # `where` rather than `abs`, whose derivative at zero belongs to neither branch of the callers.
    return cdf(jnp.where(x > 0, -x, x))


def _far_hazard(x: Array) -> Array:
    """The density over the distribution function, far below zero."""
    far = jnp.minimum(x, -_FAR)
    small = 1 / far**2
    return -far * (1 + small * (1 + small * (-2 + small * (10 + small * (-74 + 706 * small)))))


@jax.custom_jvp
@jax.jit
def mills(x: Array) -> Array:
    """The inverse Mills ratio: the density over the distribution function."""
    return jnp.where(x < -_FAR, _far_hazard(x), density(x) / cdf(jnp.maximum(x, -_FAR)))


@mills.defjvp
def _mills_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    ratio = mills(primals[0])
    return ratio, -ratio * (ratio + primals[0]) * tangents[0]


@jax.custom_jvp
@jax.jit
def log_cdf(x: Array) -> Array:
    tail = smaller_tail(x)
    lower = jnp.log(jnp.where(x < -_FAR, 1 / _far_hazard(x), tail))
    return jnp.where(x > 0, jnp.log1p(-tail), lower - jnp.where(x < -_FAR, x**2 / 2 + LOG_ROOT_TWO_PI, 0.0))


@log_cdf.defjvp
def _log_cdf_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log_cdf(primals[0]), mills(primals[0]) * tangents[0]
