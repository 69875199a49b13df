"""A value can be kept from being computed again in each of its uses."""

from collections.abc import Callable

import jax
from jax import Array
from jax.extend.core import JaxprEqn


@jax.custom_jvp
def computed_once(values: Array) -> Array:
    """Return the values, divided by ones. XLA repeats cheap operations in each use of a result, but not a division.

    The ones depend on the values, or XLA would multiply by their reciprocal instead.
    """
    return jax.lax.div(values, jax.lax.select(jax.lax.ne(values, values), values, jax.lax.full_like(values, 1)))


@computed_once.defjvp
def _computed_once_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return computed_once(*primals), tangents[0]


def _inverse_error_function(values: Array) -> Array:
    return computed_once(jax.lax.erf_inv(values))


def normal_draws(equation: JaxprEqn) -> Callable[[Array], Array] | None:
    """XLA takes the polynomial behind normal draws for cheap, and repeats it, random bits and all, for every column."""
    return _inverse_error_function if equation.primitive.name == "erf_inv" else None
