"""The multipliers of a calibration, by Newton's method on its convex dual problem, with conjugate gradients.

The columns are orthonormal under the sample's weights, which amounts to one factorisation of the curvature for the fit
and all its replicates. A few products with the columns then give a step, and no matrix is formed. Those products are
sums by level, so they serve equally for a household's means of indicators.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nmar_jax.core.weighting.distances import Distance

TOLERANCE = 1e-10
"""The gap allowed in the mean of a standardised column."""

MOST_STEPS, MOST_HALVINGS = 100, 40

DAMPING, RUNAWAY = 1e-4, 1e5
"""The curvature gains the first times the gap, so that steps are finite where totals cannot be met. The multipliers
then soon pass the second, which ends the search."""

ROUNDING = 1e-14
"""The dual function is of order one, so a rise this small is no evidence against a step."""

Vector = Float[Array, " k"]


class Columns(Protocol):
    """A matrix with a row for each unit that has a factor of its own."""

    def __matmul__(self, coefficients: Vector, /) -> Float[Array, " c"]: ...

    def __rmatmul__(self, weight: Float[Array, " c"], /) -> Vector: ...

    def diagonal(self, weight: Float[Array, " c"], /) -> Vector:
        """Roughly the columns' weighted sums of squares, all of them positive."""


class Dual(NamedTuple):
    """The problem of finding multipliers for which `share * factor(columns @ multipliers) @ columns` is `means`."""

    columns: Columns
    share: Float[Array, " c"]
    means: Vector
    distance: Distance

    def factors(self, multipliers: Vector) -> Float[Array, " c"]:
        return self.distance.factor(self.columns @ multipliers)

    def gap(self, factors: Float[Array, " c"]) -> Vector:
        return self.columns.__rmatmul__(self.share * factors) - self.means


class _Descent(NamedTuple):
    solution: Vector
    residual: Vector
    direction: Vector
    product: Array
    steps: Array


def conjugate_gradients(
    times: Callable[[Vector], Vector], right: Vector, diagonal: Vector, tolerance: Array
) -> tuple[Vector, Array]:
    """Solve a symmetric system until no residual is above the tolerance. Return the largest residual too."""
    most = min(20 * len(right) + 50, 3000)

    def advance(state: _Descent) -> _Descent:
        image = times(state.direction)
        length = state.product / (state.direction @ image)
        residual = state.residual - length * image
        product = residual @ (residual / diagonal)
        direction = residual / diagonal + product / state.product * state.direction
        return _Descent(state.solution + length * state.direction, residual, direction, product, state.steps + 1)

    def unfinished(state: _Descent) -> Array:
        return (jnp.max(jnp.abs(state.residual)) > tolerance) & (state.steps < most)

    first = _Descent(jnp.zeros_like(right), right, right / diagonal, right @ (right / diagonal), jnp.int32(0))
    last = jax.lax.while_loop(unfinished, advance, first)
    return last.solution, jnp.max(jnp.abs(last.residual))


class _Point(NamedTuple):
    multipliers: Vector
    indices: Float[Array, " c"]
    factors: Float[Array, " c"]


def _along(dual: Dual, point: _Point, step: Vector, slope: Array) -> tuple[_Point, Array]:
    """Halve a step until the dual function falls. Return the new point, and whether it did."""
    distance, change = dual.distance, dual.columns @ step
    before = distance.integral(point.indices, point.factors)

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        length = state[0] / 2
        index = point.indices + length * change
        factors = distance.factor(index)
        rise = dual.share @ (distance.integral(index, factors) - before) - length * (dual.means @ step)
        return length, factors, rise <= 1e-4 * length * slope + ROUNDING

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return ~state[2] & (state[0] > 2.0**-MOST_HALVINGS)

    length, factors, falls = jax.lax.while_loop(unfinished, attempt, (jnp.float64(2), point.factors, jnp.bool_(False)))
    return _Point(point.multipliers + length * step, point.indices + length * change, factors), falls


class Found(NamedTuple):
    """Where a search ended, with the largest gap there."""

    multipliers: Vector
    factors: Float[Array, " c"]
    gap: Float[Array, ""]


def search(dual: Dual, start: Vector) -> Found:
    columns, distance = dual.columns, dual.distance
    index = columns @ start
    first = _Point(start, index, distance.factor(index))
    diagonal = columns.diagonal(dual.share * first.factors)

    def advance(state: tuple[_Point, Vector, Array]) -> tuple[_Point, Vector, Array]:
        point, gap, steps = state
        size = jnp.max(jnp.abs(gap))
        curvature = dual.share * distance.slope(point.indices, point.factors)

        def times(direction: Vector) -> Vector:
            return columns.__rmatmul__(curvature * (columns @ direction)) + DAMPING * size * direction

        enough = jnp.maximum(size * jnp.minimum(size, 0.1), TOLERANCE / 4)
        step, _ = conjugate_gradients(times, -gap, diagonal, enough)
        onward, falls = _along(dual, point, step, gap @ step)
        is_stuck = ~falls | (jnp.max(jnp.abs(onward.multipliers)) > RUNAWAY)
        return onward, dual.gap(onward.factors), jnp.where(is_stuck, MOST_STEPS, steps + 1)

    def unfinished(state: tuple[_Point, Vector, Array]) -> Array:
        return (jnp.max(jnp.abs(state[1])) > TOLERANCE) & (state[2] < MOST_STEPS)

    last, gap, _ = jax.lax.while_loop(unfinished, advance, (first, dual.gap(first.factors), jnp.int32(0)))
    return Found(last.multipliers, last.factors, jnp.max(jnp.abs(gap)))


@jax.custom_jvp
def _known(value: Array, formula: Array) -> Array:
    """Return a value that is at hand, with the derivative of its formula, which is otherwise never computed."""
    return value


@_known.defjvp
def _known_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _known(*primals), tangents[1]


def solved(dual: Dual, start: Vector) -> Found:
    """Do as `search`, and differentiate the result by the implicit function theorem."""
    fixed = jax.lax.stop_gradient(dual)
    found = search(fixed, start)

    def accurately(times: Callable[[Vector], Vector], right: Vector) -> Vector:
        largest = jnp.max(jnp.abs(right))
        solution, residual = conjugate_gradients(times, right, fixed.columns.diagonal(fixed.share), 1e-11 * largest)
        return jnp.where(residual <= 1e-6 * largest, solution, jnp.nan)

    def tangent_solve(times: Callable[[Vector], Vector], right: Vector) -> Vector:
        # Without the ridge, rounding would grow along any combination of the columns that is zero on every row.
        return jax.lax.custom_linear_solve(lambda at: times(at) + 1e-12 * at, right, accurately, symmetric=True)

    def gap(multipliers: Vector) -> Vector:
        return dual.gap(dual.factors(multipliers))

    multipliers = jax.lax.custom_root(gap, found.multipliers, lambda _, at: at, tangent_solve)
    # Given the formula, XLA would compute it anew for every row that looks up a cell's factor.
    return Found(multipliers, _known(found.factors, dual.factors(multipliers)), found.gap)
