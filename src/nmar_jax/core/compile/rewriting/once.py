"""A value can be kept from being computed again in each of its uses."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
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


def not_overwritten(values: Array) -> Array:
    """Return the values, in a way that keeps a kernel that reads them from writing its result in their place.

    XLA's older code generator does not vectorise such a kernel. It makes none that reads an entry out of turn, and
    the test on that entry is always false, which only the last stage of compiling notices.
    """
    if not jnp.ndim(values) or not values.size:
        return values
    first = jax.lax.slice_in_dim(values, 0, 1, axis=-1)
    return jnp.where(first < first, 0, values)


def _inverse_error_function(values: Array) -> Array:
    return computed_once(jax.lax.erf_inv(values))


def normal_draws(equation: JaxprEqn) -> Callable[[Array], Array] | None:
    """XLA takes the polynomial behind normal draws for cheap, and repeats it, random bits and all, for every column."""
    return _inverse_error_function if equation.primitive.name == "erf_inv" else None
