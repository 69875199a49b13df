"""Damped Newton iteration for square systems, written to run under `vmap`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Float

from nmar_jax.core.solution import Solution, Status

TOLERANCE = 1e-9
"""The error allowed in coefficients of standardised columns."""

LARGEST_STEP = 2.0

Equations = Callable[[Array], Array]


class _State(NamedTuple):
    trial: Array
    accepted: Array
    accepted_length: Array
    """The length of the Newton step at the accepted point."""
    full_step: Array
    """Whether the trial point is an undamped step from the accepted one."""
    solution: Solution


def value_and_jacobian(equations: Equations, params: Float[Array, " p"]) -> tuple[Array, Array]:
    jacobian, value = jax.jacfwd(lambda at: (equations(at),) * 2, has_aux=True)(params)
    return value, jacobian


def _newton_step(value: Array, jacobian: Array) -> tuple[Array, Array]:
    factors, pivots = lu_factor(jacobian)
    swaps = jnp.where(pivots != jnp.arange(len(value)), -1.0, 1.0)
    return -lu_solve((factors, pivots), value), jnp.prod(swaps * jnp.sign(jnp.diagonal(factors)))


def find_root(
    equations: Equations,
    start: Float[Array, " p"],
    *,
    retreat: Float[Array, " p"] | None = None,
    max_iterations: int = 30,
) -> Solution:
    """Follow Newton steps from `start` for as long as they shrink.

    A point whose Newton step is longer than the last one, or not finite, is moved halfway back. That test does not
    depend on how the equations are scaled. `retreat` is where to move back to if `start` itself is unusable.
    Convergence is judged by the step alone, because estimating equations often vanish at infinity too.
    """

    def iterate(state: _State) -> _State:
        value, jacobian = value_and_jacobian(equations, state.trial)
        step, orientation = _newton_step(value, jacobian)
        length = jnp.max(jnp.abs(step))
        accept = jnp.all(jnp.isfinite(step)) & (length < state.accepted_length)
        # Newton's error shrinks at least as fast as its last two steps did.
        contraction = jnp.where(state.full_step & (length < 1e-5), length / state.accepted_length, 1.0)
        converged = accept & (length * contraction < TOLERANCE)
        onward = state.trial + step * jnp.minimum(1.0, LARGEST_STEP / length)
        trial = jnp.where(accept, onward, (state.trial + state.accepted) / 2)
        status = jnp.where(converged, Status.CONVERGED, Status.ITERATION_LIMIT).astype(jnp.int32)
        return _State(
            trial=trial,
            accepted=jnp.where(accept, state.trial, state.accepted),
            accepted_length=jnp.where(accept, length, state.accepted_length),
            full_step=accept & (length <= LARGEST_STEP),
            solution=Solution(trial, status, state.solution.iterations + 1, step, jnp.max(jnp.abs(value)), orientation),
        )

    def unfinished(state: _State) -> Array:
        return (state.solution.status != Status.CONVERGED) & (state.solution.iterations < max_iterations)

    infinity = jnp.asarray(jnp.inf, start.dtype)
    nothing = Solution(start, jnp.int32(Status.ITERATION_LIMIT), jnp.int32(0), start, infinity, infinity)
    first = _State(start, start if retreat is None else retreat, infinity, jnp.asarray(False), nothing)
    return jax.lax.while_loop(unfinished, iterate, first).solution
