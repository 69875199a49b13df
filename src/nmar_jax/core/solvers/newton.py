"""Damped Newton iteration for square systems, written to run under `vmap`."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nmar_jax.core.compile.pytrees import Tree
from nmar_jax.core.solvers.bordered import Bordered, Square, solve
from nmar_jax.core.solvers.solution import Solution, Status

TOLERANCE = 1e-9
"""The error allowed in coefficients of standardised columns."""

LARGEST_STEP = 2.0
CLOSE = 2e-6
"""A Newton step this short leaves an error within the tolerance, unless the equations curve very sharply."""

BROYDEN_STEPS = 13

NEAR = 1e-4
"""From this near to a root, one of Newton's steps and one more with the same Jacobian usually reach it."""

Equations = Callable[[Array], Array]
Linearised = Callable[[Array], tuple[Array, Square]]
"""From parameters to the equations' values and Jacobian."""
Review = Callable[[Solution, Square], Array]
"""From the solution so far and the last Jacobian to the status that the solver takes."""


class Loop(Protocol):
    """A loop with the signature of `jax.lax.while_loop`."""

    def __call__(self, unfinished: Callable[[Tree], Array], body: Callable[[Tree], Tree], first: Tree, /) -> Tree: ...


class _Broyden(NamedTuple):
    point: Array
    step: Array
    updates: tuple[Array, Array]
    """The inverse Jacobian is the first one plus the product of these two, which have a row for each step."""
    shortest: Array
    going: Array
    passes: Array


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


def approach(equations: Equations, start: Float[Array, " p"], inverse: Square, loop: Loop) -> Float[Array, " p"]:
    """Broyden's steps from the inverse Jacobian of a nearby system, for as long as they shrink.

    With many parameters, several of these cost less than one of Newton's, which then has only to check the result.
    """

    close = NEAR if isinstance(inverse, Bordered) else CLOSE

    def iterate(state: _Broyden) -> _Broyden:
        point, last, (left, right), shortest, _, count = state
        value = equations(point)
        plain = -(inverse @ value + (right @ value) @ left)
        # The rank-one update, in terms of the step that the old inverse proposes.
        scale = jnp.where(count == 0, 1.0, jnp.sum(last * (last - plain)))
        step = plain * (1 + jnp.sum(last * plain) / scale)
        updates = left.at[count].set(plain / scale), right.at[count].set(last @ inverse + (left @ last) @ right)
        length = jnp.max(jnp.abs(step))
        sound = jnp.all(jnp.isfinite(step)) & (scale > 0) & (length < 3 * shortest)
        # The next step is Newton's, and will be shorter than this one by about as much as this one was.
        going = sound & (length * jnp.clip(2 * length / shortest, 0.1, 1.0) > close) & (count + 1 < BROYDEN_STEPS)
        point = jnp.where(sound, point + step, point - last)
        return _Broyden(point, step, updates, jnp.minimum(length, shortest), going, count + 1)

    none = (jnp.zeros((BROYDEN_STEPS, len(start))),) * 2
    first = _Broyden(start, 0 * start, none, jnp.asarray(0.5, start.dtype), jnp.asarray(True), jnp.zeros((), int))
    return loop(lambda state: state.going, iterate, first).point


def find_root(
    equations: Equations,
    start: Float[Array, " p"],
    *,
    linearised: Linearised | None = None,
    retreat: Float[Array, " p"] | None = None,
    max_iterations: int = 30,
    approached: bool = False,
    impatient: Array | bool | None = None,
    review: Review | None = None,
    loop: Loop = jax.lax.while_loop,
) -> Solution:
    """Follow Newton steps from `start` for as long as they shrink.

    A point whose Newton step is longer than the last one, or not finite, is moved halfway back. That test does not
    depend on how the equations are scaled. `retreat` is where to move back to if `start` itself is unusable.
    Convergence is judged by the step alone, because estimating equations often vanish at infinity too.
    If the start was `approached`, one short step is evidence enough.
    If `impatient`, long steps that hardly shrink end the attempt.
    """
    linearised = linearised or partial(value_and_jacobian, equations)

    def iterate(state: _State) -> _State:
        value, jacobian = linearised(state.trial)
        step, orientation = solve(jacobian, -value)
        length = jnp.max(jnp.abs(step))
        accept = jnp.all(jnp.isfinite(step)) & (length < state.accepted_length)
        # Newton's error shrinks at least as fast as its last two steps did.
        contraction = jnp.where(state.full_step & (length < 1e-5), length / state.accepted_length, 1.0)
        converged = accept & ((length * contraction < TOLERANCE) | (approached & (length < CLOSE)))
        onward = state.trial + step * jnp.minimum(1.0, LARGEST_STEP / length)
        if isinstance(jacobian, Bordered):
            # This Jacobian costs only a few evaluations, so a second step with it does nearly as much as Newton's.
            second = solve(jacobian, -equations(onward)).solution
            rest = jnp.max(jnp.abs(second))
            helps = (length <= LARGEST_STEP) & (rest < length / 2)
            onward += jnp.where(helps, second, 0.0)
            converged |= accept & helps & (rest < CLOSE) & (2 * rest**2 < TOLERANCE * length)
        trial = jnp.where(accept, onward, (state.trial + state.accepted) / 2)
        status = jnp.where(converged, Status.CONVERGED, Status.ITERATION_LIMIT).astype(jnp.int32)
        if impatient is not None:
            crawls = (length > 1e-2) & (length > 0.6 * state.accepted_length)
            status = jnp.where(impatient & crawls, Status.STALLED, status).astype(jnp.int32)
        solution = Solution(trial, status, state.solution.iterations + 1, step, jnp.max(jnp.abs(value)), orientation)
        if review is not None:
            solution = solution._replace(status=review(solution, jacobian).astype(jnp.int32))
        accepted = jnp.where(accept, state.trial, state.accepted)
        accepted_length = jnp.where(accept, length, state.accepted_length)
        return _State(trial, accepted, accepted_length, accept & (length <= LARGEST_STEP), solution)

    def unfinished(state: _State) -> Array:
        return (state.solution.status == Status.ITERATION_LIMIT) & (state.solution.iterations < max_iterations)

    infinity = jnp.asarray(jnp.inf, start.dtype)
    nothing = Solution(start, jnp.int32(Status.ITERATION_LIMIT), jnp.int32(0), start, infinity, infinity)
    first = _State(start, start if retreat is None else retreat, infinity, jnp.asarray(False), nothing)
    return loop(unfinished, iterate, first).solution
