"""Nadaraya-Watson regression on mixed variables, with the cross-validated bandwidths of Racine and Li (2004).

The kernel is exp(-sum of rate * squared difference) over columns. With categories as scaled indicators, that is a
Gaussian kernel in each number, times a constant for each category that differs.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from nmar_jax.core.compile.programs import Program
from nmar_jax.core.sums.pairwise import over_rows

FLOOR = -300.0
"""Of the kernel's log, so that a point far from all others gets the overall mean instead of 0 / 0."""


def kernel(rows: Float[Array, "a c"], others: Float[Array, "b c"], rates: Float[Array, " c"]) -> Float[Array, "a b"]:
    if len(rates) <= 6:
        squares = (rate * (rows[:, c, None] - others[:, c]) ** 2 for c, rate in enumerate(rates))
        distance = sum(squares, jnp.zeros((1, 1)))
    else:
        distance = (rows**2 @ rates)[:, None] + others**2 @ rates - 2 * (rows * rates) @ others.T
    return jnp.exp(jnp.maximum(-distance, FLOOR))


class Smoother(NamedTuple):
    points: Float[Array, "r c"]
    rates: Float[Array, " c"]

    def __call__(self, at: Float[Array, "a c"], counts: Float[Array, " r"], values: Float[Array, " r"]) -> Array:
        both = jnp.stack([counts, counts * values])
        sums = over_rows(lambda rows: (both @ kernel(rows, self.points, self.rates).T).T, at, len(counts))
        return sums[:, 1] / sums[:, 0]


def _criterion(log_rates: Array, points: Array, owner: Array, counts: Array, values: Array) -> tuple[Array, Array]:
    """The log of the leave-one-out mean squared error, and its gradient. One matrix product gives all the sums."""
    rates, (count, width) = owner @ jnp.exp(log_rates), points.shape
    own = jnp.column_stack([jnp.ones(count), values])
    powers = jnp.column_stack([jnp.ones(count), points, points**2 @ owner])
    columns = (powers[:, :, None] * own[:, None]).reshape(count, -1)
    weighted = counts[:, None] * columns

    def others(rows: Array) -> Array:
        return jnp.where(rows[:, None] == jnp.arange(count), 0.0, kernel(points[rows], points, rates)) @ weighted

    sums = over_rows(others, jnp.arange(count), count) + jnp.maximum(counts - 1, 0.0)[:, None] * columns
    sums = sums.reshape(count, powers.shape[1], -1)
    fitted = sums[:, 0, 1:] / sums[:, 0, :1]
    errors = values - fitted
    moved = jnp.sum((sums[..., 1:] - sums[..., :1] * fitted[:, None]) * errors[:, None], axis=2) / sums[:, 0, :1]
    by_distance = moved[:, 1 + width :] - 2 * (points * moved[:, 1 : 1 + width]) @ owner
    total = counts @ jnp.sum(errors**2, axis=1) + 1e-12 * counts.sum()
    return jnp.log(total), 2 * jnp.exp(log_rates) * (counts @ by_distance) / total


class _Bfgs(NamedTuple):
    point: Array
    value: Array
    gradient: Array
    inverse: Array
    step: Array
    passes: Array


def _quasi_newton(objective: Callable[[Array], tuple[Array, Array]], start: Array) -> Array:
    """BFGS with one evaluation to a step, since each costs a pass over all pairs."""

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


@partial(Program, optimised=True)
def cross_validated(
    points: Float[Array, "r c"],
    owner: Float[Array, "c k"],
    start: Float[Array, " k"],
    categorical: Bool[Array, " k"],
    counts: Float[Array, " r"],
    values: Float[Array, "r v"],
) -> Float[Array, " k"]:
    """Choose the rates that best predict each unit's values from the others'. `owner` maps columns to variables."""
    values = values - counts @ values / counts.sum()
    values /= jnp.sqrt(jnp.sum(counts @ values**2) / counts.sum()) + 1e-300

    # The criterion is flat wherever a category's rate is large, and a step in its log would leap onto that plateau.
    def log_rates(at: Array) -> Array:
        return jnp.where(categorical, jnp.log(jax.nn.softplus(at)), at)

    def objective(at: Array) -> tuple[Array, Array]:
        logs, slopes = jax.jvp(log_rates, (at,), (jnp.ones_like(at),))
        value, gradient = _criterion(logs, points, owner, counts, values)
        return value, gradient * slopes

    return jnp.exp(log_rates(_quasi_newton(objective, jnp.where(categorical, start, jnp.log(start)))))
