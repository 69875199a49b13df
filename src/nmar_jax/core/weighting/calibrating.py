"""The step that calibrates weights to totals (Deville and Särndal 1992).

Rows that agree in every term are summed into one cell first, so the solver's passes are over cells and not over rows.
"""

from dataclasses import replace
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from nmar_jax.core.compile.pytrees import AnyArray, pytree, static
from nmar_jax.core.sums.terms import Block, Terms, absorbed_levels, sums_by_code
from nmar_jax.core.weighting.distances import Distance
from nmar_jax.core.weighting.dual import TOLERANCE, Dual, solved
from nmar_jax.core.weighting.steps import Step, Weighted


class TargetMeans(Protocol):
    """Anything that gives the columns' target means, from the whole sample's weights and the population size."""

    def under(self, weights: AnyArray, size: float | Array) -> Array: ...


@pytree
class Cells:
    """A partition of some rows."""

    codes: Int[AnyArray, " n"] | None = None
    """None if each row is a cell."""
    count: int = static(default=0)

    def sums(self, values: Float[Array, " n"]) -> Float[Array, " c"]:
        return values if self.codes is None else jnp.asarray(sums_by_code(values, self.codes, self.count))

    def spread(self, values: Float[Array, " c"]) -> Float[Array, " n"]:
        """Give each row its cell's value."""
        if self.codes is None:
            return values
        return values.at[self.codes].get(mode="promise_in_bounds", wrap_negative_indices=False)


@pytree
class _OfCells:
    """The standardised columns, with a row for each cell."""

    terms: Block

    def __matmul__(self, coefficients: Float[Array, " k"]) -> Float[Array, " c"]:
        return self.terms @ coefficients

    def __rmatmul__(self, weight: Float[Array, " c"]) -> Float[Array, " k"]:
        return weight @ self.terms

    def diagonal(self, weight: Float[Array, " c"]) -> Float[Array, " k"]:
        """Only an absorbed factor's levels are so small that their weight changes much between replicates."""
        terms, weight = self.terms, jnp.abs(weight)
        others = jnp.full(terms.shape[1] - absorbed_levels(terms), weight.sum())
        if not isinstance(terms, Terms) or terms.scale is None:
            return others
        levels = terms.factors[-1]
        squares = terms.scale**2 * levels.totals(levels.weighted(weight))
        return jnp.append(others, jnp.where(squares > 0, squares, weight.sum()))


@pytree
class _OfGroups:
    """The columns' weighted means, with a row for each group whose members must have the same factor."""

    columns: _OfCells
    cells: Cells
    groups: Cells
    part: Float[Array, " r"]
    """Each row's share of its group's weight."""

    def _by_cell(self, weight: Float[Array, " g"]) -> Float[Array, " c"]:
        return self.cells.sums(self.part * self.groups.spread(weight))

    def __matmul__(self, coefficients: Float[Array, " k"]) -> Float[Array, " g"]:
        return self.groups.sums(self.part * self.cells.spread(self.columns @ coefficients))

    def __rmatmul__(self, weight: Float[Array, " g"]) -> Float[Array, " k"]:
        return self.columns.__rmatmul__(self._by_cell(weight))

    def diagonal(self, weight: Float[Array, " g"]) -> Float[Array, " k"]:
        return self.columns.diagonal(self._by_cell(weight))


class Attempt(NamedTuple):
    """Where a calibration's search ended."""

    weights: Float[Array, " r"]
    multipliers: Float[Array, " k"]
    gap: Float[Array, ""]

    @property
    def is_met(self) -> Array:
        return self.gap <= TOLERANCE


@pytree
class Calibrating(Step):
    """The step that multiplies each weight by g(c'lambda), so that the weighted totals of c are the targets."""

    cells: Cells
    terms: Block
    """The respondents' cells' standardised columns, which span the constant."""
    sampled_cells: Cells
    targets: TargetMeans
    """It takes the weights of the `sampled_cells`."""
    distance: Distance
    groups: Cells | None
    population_size: float | None
    """None unless the step's own totals give it."""
    start: Float[AnyArray, " k"]
    """The multipliers to search from."""

    @property
    def rank(self) -> int:
        return len(self.start)

    def size(self, before: Array) -> Array:
        return before if self.population_size is None else jnp.asarray(self.population_size)

    def without_bounds(self) -> "Calibrating":
        if self.distance.bounds is None:
            return self
        unbounded = Distance("linear" if self.distance.name == "linear" else "raking")
        return replace(self, distance=unbounded, start=0 * self.start)

    def attempt(self, before: Weighted) -> Attempt:
        size, mass = self.size(before.size), before.counts * before.weights
        units = self.cells if self.groups is None else self.groups
        sums = units.sums(mass)
        columns: _OfCells | _OfGroups = _OfCells(self.terms)
        if self.groups is not None:
            part = mass / units.spread(jnp.where(sums != 0, sums, 1.0))
            columns = _OfGroups(_OfCells(self.terms), self.cells, units, part)
        # Without bounds, a common factor changes no solution, and brings weights of any scale near to it.
        common = size / sums.sum() if self.distance.bounds is None else 1.0
        means = self.targets.under(self.sampled_cells.sums(before.sampled), size)
        dual = Dual(columns, sums * (common / size), means, self.distance)
        multipliers, factors, gap = solved(dual, jnp.asarray(self.start))
        return Attempt(before.weights * common * units.spread(factors), multipliers, gap)

    def __call__(self, before: Weighted) -> Weighted:
        found = self.attempt(before)
        weights = found.weights * jnp.where(found.is_met, 1.0, jnp.nan)
        return before._replace(weights=weights, size=self.size(before.size))
