"""The standard normal law, accurate in both tails and cheap to compile and to differentiate twice.

All of it follows from one polynomial. JAX's `erfc` has three branches and four times the operations, which would be
most of the time that Heckman's model takes to compile.
"""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from numpy.polynomial import chebyshev
from scipy.special import erfcx

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2

_PIVOT, _DEGREE = 4.0, 23

_FAR = 35.0
"""Beyond this many standard deviations, the tail's probability nears underflow."""


@cache
def _coefficients() -> list[float]:
    """Return the series of (1 + x) tail(x) / density(x) in (x - pivot) / (x + pivot), which maps x > 0 to (-1, 1)."""
    angles = np.pi * (np.arange(4096) + 0.5) / 4096
    x = _PIVOT / np.tan(angles / 2) ** 2
    values = (1 + x) * math.sqrt(math.pi / 2) * erfcx(x / math.sqrt(2))
    # Sums over many more points than terms average out the rounding in the values.
    series = [math.fsum((values - values.mean()) * np.cos(order * angles)) / 2048 for order in range(1, _DEGREE + 1)]
    return chebyshev.cheb2poly([math.fsum(values) / 4096, *series]).tolist()


def _tail_ratio(x: Array) -> Array:
    """Return the smaller tail's probability over the density."""
    size = jnp.minimum(jnp.abs(x), jnp.finfo(jnp.result_type(x, 1.0)).max / 2**20)
    mapped = (size - _PIVOT) / (size + _PIVOT)
    *lower, highest = _coefficients()
    value = jnp.asarray(highest)
    for coefficient in reversed(lower):
        value = value * mapped + coefficient
    return value / (1 + size)


def density(x: Array) -> Array:
    return jnp.exp(-(x**2) / 2 - LOG_ROOT_TWO_PI)


@jax.custom_jvp
@jax.jit
def cdf(x: Array) -> Array:
    tail = density(x) * _tail_ratio(x)
    return jnp.where(x > 0, 1 - tail, tail)


@cdf.defjvp
def _cdf_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return cdf(primals[0]), density(primals[0]) * tangents[0]


def smaller_tail(x: Array) -> Array:
    # `where` rather than `abs`, whose derivative at zero belongs to neither branch of the callers.
    return cdf(jnp.where(x > 0, -x, x))


@jax.custom_jvp
@jax.jit
def mills(x: Array) -> Array:
    """Return the inverse Mills ratio: the density over the distribution function."""
    ratio, height = _tail_ratio(x), density(x)
    return jnp.where(x > 0, height, 1.0) / jnp.where(x > 0, 1 - height * ratio, ratio)


@mills.defjvp
def _mills_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    ratio = mills(primals[0])
    return ratio, -ratio * (ratio + primals[0]) * tangents[0]


@jax.custom_jvp
@jax.jit
def log_cdf(x: Array) -> Array:
    ratio = _tail_ratio(x)
    # A logarithm is slow, so both signs of x share one. What rounding took from 1 - tail is added back.
    tail = density(x) * ratio
    factor = jnp.where(x > 0, 1 - tail, ratio)
    return jnp.log(factor) + jnp.where(x > 0, 1 - factor - tail, -(x**2) / 2 - LOG_ROOT_TWO_PI)


@log_cdf.defjvp
def _log_cdf_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log_cdf(primals[0]), mills(primals[0]) * tangents[0]


@jax.jit
def split_cdf(x: Array) -> tuple[Array, Array]:
    """Return (exponent, factor) such that the cdf is exp(exponent) * factor. Neither part can underflow."""
    ratio = _tail_ratio(x)
    return jnp.where(x > 0, 0.0, -(x**2) / 2 - LOG_ROOT_TWO_PI), jnp.where(x > 0, 1 - density(x) * ratio, ratio)


@jax.custom_jvp
@jax.jit
def cdf_ratio(x: Array, other: Array) -> Array:
    """Compute cdf(x) / cdf(other), even where both underflow."""
    (exponent, factor), (other_exponent, other_factor) = split_cdf(x), split_cdf(other)
    return jnp.exp(exponent - other_exponent) * factor / other_factor


@cdf_ratio.defjvp
def _cdf_ratio_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    ratio = cdf_ratio(*primals)
    return ratio, ratio * (mills(primals[0]) * tangents[0] - mills(primals[1]) * tangents[1])


def positive_normal(mean: Array, uniform: Array) -> Array:
    """Return a draw of N(mean, 1) given that it is positive, by inversion of a uniform number in [0, 1)."""
    survival = 1 - uniform
    near = mean - ndtri(survival * cdf(jnp.maximum(mean, -_FAR)))
    # Far out, the squared deviate exceeds the squared bound by an exponential amount, up to terms in bound ** -4.
    bound = jnp.maximum(-mean, _FAR)
    excess = -2 * jnp.log(survival) / (1 + 1 / bound**2)
    far = excess / (bound + jnp.sqrt(bound**2 + excess))
    return jnp.maximum(jnp.where(mean < -_FAR, far, near), 0.0)
