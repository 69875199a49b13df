"""The bivariate normal distribution function, on the log scale and accurate in every tail.

The correlation is tanh(angle). By Plackett's (1954) identity, the function's derivative by the angle is

    exp(-max(a^2, b^2) / 2 - gap^2) / (2 pi cosh(angle)),    gap = (|a + b| exp(-angle) - |a - b| exp(angle)) / sqrt(8)

so one quadrature gives the function, and all its derivatives then have closed forms.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from nmar_jax.core.distributions import normal
from nmar_jax.core.distributions.quadrature import unit_rule

NODES = 24
DEPTH = 28.0
"""The integral leaves out where the integrand's log is this far below its peak."""

Triple = tuple[Array, Array, Array]


def _integral(plus: Array, minus: Array, first: Array, last: Array, nearest: Array) -> Array:
    """Integrate the derivative between two values of exp(angle), divided by its value at the `nearest` gap."""
    half = jnp.log(last / first) / 2
    middle = first * jnp.exp(half)
    inverse = 1 / middle

    def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        # A node and its mirror image share an exponential and the divisions.
        up = jnp.exp(half * node[0])
        down = 1 / up
        growths = (middle * up, inverse * down), (middle * down, inverse * up)
        left, right = (jnp.exp(nearest**2 - (plus * shrink - minus * grow) ** 2) for grow, shrink in growths)
        under_left, under_right = (grow + shrink for grow, shrink in growths)
        both = (left * under_right + right * under_left) / (under_left * under_right)
        return total + node[1] * both, None

    points, weights = (jnp.asarray(part[NODES // 2 :, 0]) for part in unit_rule(NODES))
    return 2 * half / math.pi * jax.lax.scan(add, jnp.zeros_like(half), (2 * points - 1, weights))[0]


@jax.jit
def _split_cdf(a: Array, b: Array, angle: Array) -> tuple[Array, Array]:
    """Return (exponent, factor) such that the function is exp(exponent) * factor. Neither part can underflow."""
    plus = jnp.abs(a + b) / math.sqrt(8)
    minus = jnp.abs(a - b) / math.sqrt(8)
    growth = jnp.exp(angle)

    # The integral starts from independence, unless it would cancel that term. It then starts from a correlation of -1.
    at_end = plus / growth - minus * growth
    at_zero = plus - minus
    from_edge = (angle < 0) & (a + b < 0) & (at_end > 1.5)
    nearest = jnp.where(from_edge, at_end, jnp.clip(0.0, jnp.minimum(at_end, at_zero), jnp.maximum(at_end, at_zero)))
    reach = jnp.sqrt(nearest**2 + DEPTH)
    root = (reach + jnp.sqrt(reach**2 + 4 * plus * minus)) / 2
    low, high = plus / root, root / minus
    first = jnp.where(from_edge, low, jnp.clip(1.0, low, high))
    last = jnp.clip(growth, low, high)
    change = _integral(plus, minus, first, last, nearest)
    scale = -jnp.maximum(a**2, b**2) / 2 - nearest**2

    (of_a, factor_a), (of_b, factor_b) = normal.split_cdf(a), normal.split_cdf(b)
    independent = jnp.where(from_edge, -jnp.inf, of_a + of_b)
    top = jnp.maximum(scale, independent)
    return top, factor_a * factor_b * jnp.exp(independent - top) + change * jnp.exp(scale - top)


@jax.custom_jvp
def log_cdf(a: Array, b: Array, angle: Array) -> Array:
    """Return the log of the chance that two standard normals with correlation tanh(angle) are below a and b."""
    exponent, factor = _split_cdf(a, b, angle)
    return exponent + jnp.log(factor)


def _given_other(a: Array, b: Array, angle: Array) -> tuple[Array, Array]:
    """Standardise each bound by its variable's law given that the other variable equals its own bound."""
    cosh, sinh = jnp.cosh(angle), jnp.sinh(angle)
    return a * cosh - b * sinh, b * cosh - a * sinh


@jax.custom_jvp
@jax.jit
def scores(a: Array, b: Array, angle: Array) -> Triple:
    """Return the derivatives of `log_cdf` by its three arguments."""
    given_b, given_a = _given_other(a, b, angle)
    exponent, factor = _split_cdf(a, b, angle)

    def along(own: Array, other_exponent: Array | float, other_factor: Array | float) -> Array:
        return jnp.exp(other_exponent - own**2 / 2 - normal.LOG_ROOT_TWO_PI - exponent) * other_factor / factor

    by_angle = along(a, -(given_a**2) / 2 - normal.LOG_ROOT_TWO_PI, 1 / jnp.cosh(angle))
    return along(a, *normal.split_cdf(given_a)), along(b, *normal.split_cdf(given_b)), by_angle


@log_cdf.defjvp
def _log_cdf_jvp(primals: Triple, tangents: Triple) -> tuple[Array, Array]:
    by_a, by_b, by_angle = scores(*primals)
    return log_cdf(*primals), by_a * tangents[0] + by_b * tangents[1] + by_angle * tangents[2]


@scores.defjvp
def _scores_jvp(primals: Triple, tangents: Triple) -> tuple[Triple, Triple]:
    a, b, angle = primals
    da, db, dangle = tangents
    (by_a, by_b, by_angle), (given_b, given_a) = scores(*primals), _given_other(*primals)
    rho, cosh = jnp.tanh(angle), jnp.cosh(angle)
    corner = by_angle * cosh
    along = by_a * da + by_b * db + by_angle * dangle
    return (by_a, by_b, by_angle), (
        corner * (cosh * (db - rho * da) - given_b * dangle) - by_a * (a * da + along),
        corner * (cosh * (da - rho * db) - given_a * dangle) - by_b * (b * db + along),
        by_angle * ((given_a * given_b - rho) * dangle - along) - corner * (given_b * da + given_a * db),
    )
