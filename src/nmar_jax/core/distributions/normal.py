"""The standard normal law, accurate in both tails and cheap to compile and to differentiate twice.

All of it follows from one polynomial. JAX's `erfc` has three branches and four times the operations, and made up most
of the time that Heckman's model took to compile.
"""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev
from scipy.special import erfcx

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2

_PIVOT, _DEGREE = 4.0, 23


@cache
def _coefficients() -> list[float]:
    """Of (1 + x) tail(x) / density(x) in powers of (x - pivot) / (x + pivot), which maps the half-line to (-1, 1)."""
    angles = np.pi * (np.arange(4096) + 0.5) / 4096
    x = _PIVOT / np.tan(angles / 2) ** 2
    values = (1 + x) * math.sqrt(math.pi / 2) * erfcx(x / math.sqrt(2))
    # Sums over many more points than terms average out the rounding in the values.
    series = [math.fsum((values - values.mean()) * np.cos(order * angles)) / 2048 for order in range(1, _DEGREE + 1)]
    return chebyshev.cheb2poly([math.fsum(values) / 4096, *series]).tolist()


def _tail_ratio(x: Array) -> Array:
    """The smaller tail over the density."""
    size = jnp.minimum(jnp.abs(x), jnp.finfo(jnp.result_type(x, 1.0)).max / 2**20)
    mapped, (*lower, value) = (size - _PIVOT) / (size + _PIVOT), _coefficients()
    for coefficient in reversed(lower):
        value = jax.lax.add(jax.lax.mul(value, mapped), coefficient)  # type: ignore[assignment]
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
    """The inverse Mills ratio: the density over the distribution function."""
    ratio, height = _tail_ratio(x), density(x)
    # The division comes last, since XLA repeats cheaper operations in every use of a result.
    return jnp.where(x > 0, height, 1.0) / jnp.where(x > 0, 1 - height * ratio, ratio)


@mills.defjvp
def _mills_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    ratio = mills(primals[0])
    return ratio, -ratio * (ratio + primals[0]) * tangents[0]


@jax.custom_jvp
@jax.jit
def log_cdf(x: Array) -> Array:
    ratio = _tail_ratio(x)
    # XLA cannot vectorise a logarithm, so both sides share one. What rounding took from 1 - tail is added back.
    tail = density(x) * ratio
    factor = jnp.where(x > 0, 1 - tail, ratio)
    return jnp.log(factor) + jnp.where(x > 0, 1 - factor - tail, -(x**2) / 2 - LOG_ROOT_TWO_PI)


@log_cdf.defjvp
def _log_cdf_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log_cdf(primals[0]), mills(primals[0]) * tangents[0]


@jax.jit
def split_cdf(x: Array) -> tuple[Array, Array]:
    """Give the cdf as an exponent and a factor, which cannot underflow. A logarithm would keep XLA from vectorising."""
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
