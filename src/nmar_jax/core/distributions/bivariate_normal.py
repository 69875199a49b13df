"""This is the bivariate normal distribution function, on the log scale and accurate in every tail.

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


@jax.custom_jvp
@jax.jit
def log_cdf(a: Array, b: Array, angle: Array) -> Array:
    """Give the log of the chance that two standard normals with correlation tanh(angle) are below a and b."""
    plus, minus = jnp.abs(a + b) / math.sqrt(8), jnp.abs(a - b) / math.sqrt(8)

    def gap(growth: Array) -> Array:
        return plus / growth - minus * growth

    # The integral starts from independence, unless it would cancel that term. It then starts from a correlation of -1.
    at_end, at_zero = gap(jnp.exp(angle)), plus - minus
    from_edge = (angle < 0) & (a + b < 0) & (at_end > 1.5)
    nearest = jnp.where(from_edge, at_end, jnp.clip(0.0, jnp.minimum(at_end, at_zero), jnp.maximum(at_end, at_zero)))
    reach = jnp.sqrt(nearest**2 + DEPTH)
    root = (reach + jnp.sqrt(reach**2 + 4 * plus * minus)) / 2
    low, high = jnp.log(plus / root), jnp.log(root / minus)
    first, last = jnp.where(from_edge, low, jnp.clip(0.0, low, high)), jnp.clip(angle, low, high)

    def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        growth = jnp.exp(first + (last - first) * node[0])
        return total + node[1] * jnp.exp(nearest**2 - gap(growth) ** 2) * growth / (1 + growth**2), None

    points, weights = map(jnp.asarray, unit_rule(NODES))
    change = (last - first) / math.pi * jax.lax.scan(add, jnp.zeros_like(first), (points[:, 0], weights[:, 0]))[0]

    scale = -jnp.maximum(a**2, b**2) / 2 - nearest**2
    independent = jnp.where(from_edge, -jnp.inf, normal.log_cdf(a) + normal.log_cdf(b))
    top = jnp.maximum(scale, independent)
    return top + jnp.log(jnp.exp(independent - top) + change * jnp.exp(scale - top))


def _given_other(a: Array, b: Array, angle: Array) -> tuple[Array, Array]:
    """Standardise each bound, given that the other variable is at its own."""
    cosh, sinh = jnp.cosh(angle), jnp.sinh(angle)
    return a * cosh - b * sinh, b * cosh - a * sinh


@jax.custom_jvp
@jax.jit
def scores(a: Array, b: Array, angle: Array) -> Triple:
    """Give the derivatives of `log_cdf` by its three arguments."""
    given_b, given_a = _given_other(a, b, angle)
    divisor = log_cdf(a, b, angle) + normal.LOG_ROOT_TWO_PI
    return (
        jnp.exp(normal.log_cdf(given_a) - a**2 / 2 - divisor),
        jnp.exp(normal.log_cdf(given_b) - b**2 / 2 - divisor),
        jnp.exp(-(a**2 + given_a**2) / 2 - normal.LOG_ROOT_TWO_PI - divisor) / jnp.cosh(angle),
    )


@log_cdf.defjvp
def _log_cdf_jvp(primals: Triple, tangents: Triple) -> tuple[Array, Array]:
    by_a, by_b, by_angle = scores(*primals)
    return log_cdf(*primals), by_a * tangents[0] + by_b * tangents[1] + by_angle * tangents[2]


@scores.defjvp
def _scores_jvp(primals: Triple, tangents: Triple) -> tuple[Triple, Triple]:
    (a, b, angle), (da, db, dangle) = primals, tangents
    (by_a, by_b, by_angle), (given_b, given_a) = scores(*primals), _given_other(*primals)
    rho, cosh = jnp.tanh(angle), jnp.cosh(angle)
    corner, along = by_angle * cosh, by_a * da + by_b * db + by_angle * dangle
    return (by_a, by_b, by_angle), (
        corner * (cosh * (db - rho * da) - given_b * dangle) - by_a * (a * da + along),
        corner * (cosh * (da - rho * db) - given_a * dangle) - by_b * (b * db + along),
        by_angle * ((given_a * given_b - rho) * dangle - along) - corner * (given_b * da + given_a * db),
    )
