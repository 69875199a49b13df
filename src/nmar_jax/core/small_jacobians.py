"""Derivatives of a few sums over rows by many coefficients, in memory that grows with the rows alone.

JAX takes a Jacobian in all directions at once, and so holds every row's derivative by every coefficient. `index_sums`
avoids that for plain sums. Here any function does, at the price of a pass for each result or each coefficient.
"""

from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, PyTree

from nmar_jax.core.sums.index_sums import instantiated, none_moves
from nmar_jax.core.system import Multiplicity, Problem, System


def jacobian_in_turn(function: Callable[[Array], Array], point: Float[Array, " p"]) -> Float[Array, "k p"]:
    """Return a function's Jacobian, a row or a column at a time, whichever are fewer."""
    value, linear = jax.linearize(function, point)
    if len(point) <= len(value):
        return jax.lax.map(linear, jnp.eye(len(point))).T
    transposed = jax.linear_transpose(linear, point)
    return jax.lax.map(lambda row: transposed(row)[0], jnp.eye(len(value)))


def through_jacobian(method: Callable[..., Any], system: System, *arguments: Array, is_wide: tuple[bool, ...]) -> Any:
    """Return `method(system, *arguments)`, whose derivatives go through its Jacobian if a wide argument moves."""
    if not any(is_wide):
        return method(system, *arguments)

    def function(problem: Problem, counts: Multiplicity, *at: Array) -> PyTree:
        return method(problem.bind(counts), *at)

    return _stored(function, (False, False, *is_wide), system.problem, system.bound_to, *arguments)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _stored(function: Callable[..., Any], is_wide: tuple[bool, ...], *operands: PyTree) -> PyTree:
    return function(*operands)


@partial(_stored.defjvp, symbolic_zeros=True)
def _stored_jvp(
    function: Callable[..., Any], is_wide: tuple[bool, ...], primals: PyTree, tangents: PyTree
) -> tuple[PyTree, PyTree]:
    value, unravel = ravel_pytree(function(*primals))
    # A derivative by the data is taken in a few directions only, so a whole Jacobian would be wasted on it.
    is_stored = none_moves(tangents[:2]) and not none_moves(list(compress(tangents, is_wide)))

    def change_from(place: int) -> Array:
        def of_one(operand: PyTree) -> Array:
            return ravel_pytree(function(*primals[:place], operand, *primals[place + 1 :]))[0]

        if not is_stored:
            return jax.jvp(of_one, (primals[place],), (instantiated(tangents[place]),))[1]
        flat, shaped = ravel_pytree(primals[place])
        return jacobian_in_turn(lambda at: of_one(shaped(at)), flat) @ tangents[place].ravel()

    changes = [change_from(place) for place, tangent in enumerate(tangents) if not none_moves(tangent)]
    return unravel(value), unravel(sum(changes, jnp.zeros_like(value)))
