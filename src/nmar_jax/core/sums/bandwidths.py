"""The kernel's bandwidths, chosen by least-squares cross-validation (Racine and Li 2004)."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from nmar_jax.core.compile.programs import Program
from nmar_jax.core.sums.gridding import TOLERANCE, Grid, grid_sums
from nmar_jax.core.sums.pairwise import over_rows, replace_rows
from nmar_jax.core.sums.smoothing import FLOOR, kernel


def leave_one_out_sums(
    rates: Float[Array, " k"], points: Array, variables: tuple[int, ...], counts: Array, own: Array, grid: Grid | None
) -> Float[Array, "r 1+k v"]:
    """Return each unit's kernel-weighted sums of the other units' `own` columns, of which the first is all ones.

    Minus their derivatives by the log of each variable's rate follow. Rows that count zero times get rough sums.
    """
    count, width = points.shape
    owner = np.eye(len(rates))[list(variables)]
    by_column = owner @ rates
    squares = points**2 @ owner
    columns = counts[:, None] * own
    powers = jnp.column_stack([jnp.ones(count), points, squares])
    weighted = (powers[:, :, None] * columns[:, None]).reshape(count, -1)

    def exact(rows: Array) -> Array:
        """Expand the squared distances, so that one matrix product gives all the sums."""
        others = jnp.where(rows[:, None] == jnp.arange(count), 0.0, kernel(points[rows], points, by_column))
        sums = (others @ weighted).reshape(len(rows), powers.shape[1], -1)
        plain, by_point, by_square = jnp.split(sums, [1, 1 + width], axis=1)
        crossed = jnp.einsum("rcv,ck->rkv", points[rows, :, None] * by_point, owner)
        by_distance = by_square - 2 * crossed + squares[rows, :, None] * plain
        copies = jnp.maximum(counts[rows] - 1, 0.0)[:, None] * own[rows]
        return jnp.concatenate([plain + copies[:, None], rates[:, None] * by_distance], axis=1)

    if grid is None:
        return over_rows(exact, jnp.arange(count), count)
    sums, error = grid_sums(grid, points, by_column, columns, variables)
    sums = sums.at[:, 0].add(math.exp(FLOOR) * columns.sum(axis=0) - jnp.minimum(counts, 1.0)[:, None] * own)
    # An isolated unit's sum is lost in the error of taking the unit itself out.
    is_accurate = error <= TOLERANCE * sums[:, 0, 0]
    return replace_rows(exact, jnp.where(jnp.isfinite(error)[:, None, None], sums, 1.0), ~is_accurate & (counts != 0))


def _criterion(
    log_rates: Array, points: Array, variables: tuple[int, ...], counts: Array, values: Array, grid: Grid | None
) -> tuple[Array, Array]:
    """Return the log of the leave-one-out mean squared error, and its gradient."""
    own = jnp.column_stack([jnp.ones(len(points)), values])
    sums = leave_one_out_sums(jnp.exp(log_rates), points, variables, counts, own, grid)
    mass = sums[:, 0, :1]
    fitted = sums[:, 0, 1:] / mass
    errors = values - fitted
    moved = jnp.sum((sums[:, 1:, 1:] - sums[:, 1:, :1] * fitted[:, None]) * errors[:, None], axis=2) / mass
    total = counts @ jnp.sum(errors**2, axis=1) + 1e-12 * counts.sum()
    return jnp.log(total), 2 * (counts @ moved) / total


class _Bfgs(NamedTuple):
    point: Array
    value: Array
    gradient: Array
    inverse: Array
    step: Array
    passes: Array


def _quasi_newton(objective: Callable[[Array], tuple[Array, Array]], start: Array) -> Array:
    """BFGS with one evaluation to a step, since each costs a pass over the data."""

    def iterate(state: _Bfgs) -> _Bfgs:
        point, value, gradient, inverse, step, count = state
        reached, slope = objective(point + step)
        curvature = step @ (slope - gradient)
        turn = jnp.eye(len(point)) - jnp.outer(step, slope - gradient) / curvature
        updated = jnp.where(curvature > 1e-12, turn @ inverse @ turn.T + jnp.outer(step, step) / curvature, 2 * inverse)
        onward = -updated @ slope
        accepted = point + step, reached, slope, updated, onward * jnp.minimum(1.0, 1.5 / jnp.abs(onward).max())
        kept = point, value, gradient, inverse, step / 3
        return _Bfgs._make((*jax.tree.map(lambda *pair: jnp.where(reached < value, *pair), accepted, kept), count + 1))

    def unfinished(state: _Bfgs) -> Array:
        return (state.passes == 0) | ((-state.gradient @ state.step > 1e-6) & (state.passes < 60))

    first = _Bfgs(start, jnp.asarray(jnp.inf), 0 * start, 20 * jnp.eye(len(start)), 0 * start, jnp.zeros((), int))
    return jax.lax.while_loop(unfinished, iterate, first).point


@partial(Program, static=(1,), optimised=True)
def cross_validated(
    points: Float[Array, "r c"],
    variables: tuple[int, ...],
    start: Float[Array, " k"],
    categorical: Bool[Array, " k"],
    counts: Float[Array, " r"],
    values: Float[Array, "r v"],
    grid: Grid | None,
) -> Float[Array, " k"]:
    """Choose the rates that best predict each unit's values from the others'. `variables` has each column's."""
    values = values - counts @ values / counts.sum()
    values /= jnp.sqrt(jnp.sum(counts @ values**2) / counts.sum()) + 1e-300

    # The criterion is flat wherever a category's rate is large, and a step in its log would leap onto that plateau.
    def log_rates(at: Array) -> Array:
        return jnp.where(categorical, jnp.log(jax.nn.softplus(at)), at)

    def objective(at: Array) -> tuple[Array, Array]:
        logs, slopes = jax.jvp(log_rates, (at,), (jnp.ones_like(at),))
        value, gradient = _criterion(logs, points, variables, counts, values, grid)
        return value, gradient * slopes

    return jnp.exp(log_rates(_quasi_newton(objective, jnp.where(categorical, start, jnp.log(start)))))
