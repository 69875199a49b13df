"""Minimisation by capped Newton or Gauss-Newton steps with backtracking: slower than `find_root`, and sturdier."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, PyTree

from nmar_jax.core.compile.batching import choose
from nmar_jax.core.solvers.bordered import Square
from nmar_jax.core.solvers.elimination import eliminate
from nmar_jax.core.solvers.newton import LARGEST_STEP, value_and_jacobian
from nmar_jax.core.solvers.solution import Solution, Status

MOST_STEPS = 200

JAMMED_LENGTH, JAMMED_FRACTION = 1e-3, 1e-7
"""A descent is jammed if a step this short fails, although it is at most this share of the one proposed. Newton's steps
then lead along a valley with a singular Jacobian and no root, and each takes more halvings than the last. With
limits of 1e-2 and 1e-5, one weakly identified replicate in 20,000 would lose its root."""

Metric = Square | None
"""An objective's weight matrix, if it has one."""


class Local(NamedTuple):
    """An objective's value, gradient and proposed step at one point."""

    value: Float[Array, ""]
    gradient: Float[Array, " q"]
    step: Float[Array, " q"]
    """A downhill step of the model's choice."""
    params: Float[Array, " p"]
    """The point, followed by any parameters that were profiled out."""
    hint: PyTree = None
    """What a `WarmObjective` passes on to its next evaluation."""


class WarmObjective(NamedTuple):
    """An objective that is cheaper when told of the last accepted point. A higher value may be given as infinite."""

    function: Callable[[Array, Local], Local]
    blank: Local
    """Zeros in the shapes that it returns."""


class _State(NamedTuple):
    point: Array
    local: Local
    metric: Metric
    fraction: Array
    status: Array
    iterations: Array


def downhill_step(gradient: Float[Array, " q"], curvature: Float[Array, "q q"]) -> Float[Array, " q"]:
    """Newton's step with the curvature's eigenvalues made positive, so that it leads away from saddles."""
    eigenvalues, vectors = jnp.linalg.eigh(curvature)
    sizes = jnp.abs(eigenvalues)
    return -vectors @ (gradient @ vectors / jnp.maximum(sizes, 1e-15 * jnp.max(sizes) + 1e-300))


def newton_descent(value: Array, gradient: Callable[[Array], Array], point: Array) -> Local:
    slope, curvature = value_and_jacobian(gradient, point)
    return Local(value, slope, downhill_step(slope, curvature), point)


def least_squares(equations: Callable[[Array], Array], point: Array) -> Local:
    """Return half the sum of a square system's squared equations as an objective, with Newton's step."""
    value, jacobian = value_and_jacobian(equations, point)
    # The ridge keeps the step finite where the Jacobian is singular; the search then reports that.
    step = eliminate(jacobian + 1e-15 * jnp.eye(len(point)), -value).solution
    return Local(value @ value / 2, value @ jacobian, step, point)


def minimise(
    objective: Callable[[Array, Any], Local],
    start: Float[Array, " q"],
    *,
    settled: Callable[[Local], Bool[Array, ""]],
    metric: Callable[[Array], Metric] = lambda point: None,
    warm: WarmObjective | None = None,
    largest_step: float = LARGEST_STEP,
    max_iterations: Array | int = MOST_STEPS,
    may_jam: bool = False,
) -> Solution:
    """Descend `objective(point, metric)` until `settled` says that the next step no longer matters.

    The metric, such as a weight matrix, is re-evaluated at each accepted point and held fixed while the next step
    is tried. The status is INFEASIBLE if the objective is not finite at `start`. If the descent `may_jam` and does,
    it ends as it would have at the limit of iterations.
    """
    # Jitted so that the calls below trace it once.
    traced = jax.jit(objective)
    first_metric = metric(start)

    def iterate(state: _State) -> _State:
        step = state.fraction * state.local.step
        point = state.point + step
        local = traced(point, state.metric) if warm is None else warm.function(point, state.local)
        rounding = 1e-14 * (1 + jnp.abs(state.local.value))
        lower = local.value <= state.local.value + 1e-4 * (state.local.gradient @ step) + rounding
        new_metric = metric(point)
        if new_metric is not None:
            local = traced(point, new_metric)
        accept = lower & jnp.isfinite(local.value) & jnp.all(jnp.isfinite(local.step))

        fraction = jnp.minimum(1.0, largest_step / jnp.max(jnp.abs(local.step)))
        status = jnp.where(settled(local), Status.CONVERGED, Status.ITERATION_LIMIT).astype(jnp.int32)
        advanced = _State(point, local, new_metric, fraction, status, state.iterations + 1)

        failure = jnp.where(jnp.isfinite(local.value), Status.SINGULAR, Status.INFEASIBLE)
        failure = jnp.where(state.iterations == 0, failure, Status.STALLED)
        length = jnp.max(jnp.abs(step))
        status = jnp.where(length < 1e-12, failure, Status.ITERATION_LIMIT).astype(jnp.int32)
        is_jammed = may_jam & (length < JAMMED_LENGTH) & (state.fraction < JAMMED_FRACTION)
        iterations = jnp.where(is_jammed, max_iterations, state.iterations + 1)
        shortened = state._replace(fraction=state.fraction / 2, status=status, iterations=iterations)
        return choose(accept, advanced, shortened)

    def unfinished(state: _State) -> Array:
        return (state.status == Status.ITERATION_LIMIT) & (state.iterations < max_iterations)

    # A zero step from an infinite value makes the first iteration evaluate the start.
    blank = warm.blank if warm else jax.tree.map(jnp.zeros_like, traced.eval_shape(start, first_metric))
    blank = blank._replace(value=blank.value + jnp.inf)
    whole = jnp.ones((), start.dtype)
    first = _State(start, blank, first_metric, whole, jnp.int32(Status.ITERATION_LIMIT), jnp.int32(0))
    last = jax.lax.while_loop(unfinished, iterate, first)
    step = jnp.zeros_like(last.local.params).at[: len(start)].set(last.local.step)
    return Solution(last.local.params, last.status, last.iterations, step, last.local.value, jnp.zeros((), start.dtype))
