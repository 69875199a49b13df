"""The weighted means of the functions that a user has written for one unit."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nmar_jax.core.abilities import Given, HasFreeWeights, HasLaw
from nmar_jax.core.compile.frozen import Frozen
from nmar_jax.core.distributions.laws import Law
from nmar_jax.core.sums.pairwise import accumulate_rows, over_rows
from nmar_jax.core.sums.rows import written_out
from nmar_jax.core.sums.terms import is_by_level
from nmar_jax.core.system import Correction, Multiplicity, Problem, RowUse
from nmar_jax.errors import NmarError
from nmar_jax.models.custom.arrays import CustomArrays, Row, Stage
from nmar_jax.models.custom.functions import TRIAL_ROWS, OnAllRows
from nmar_jax.models.parts.response import SettlesByStep

EQUATIONS_PER_CELL = 32
"""A block of units may hold this many times the usual number of cells while it is differentiated."""

PAIRS_AT_ONCE = 2**21
"""A function of the whole sample takes up to this many pairs of rows at once."""

OfUnit = Callable[[int, Row], Array]
"""From a unit's side, which is zero for a respondent and one for a nonrespondent, and its values, to an array."""


@dataclass(frozen=True)
class Expected(Law):
    """A law of which only the mean is known."""

    values: Array

    def mean(self) -> Array:
        return self.values

    def atoms(self, *, smooth: bool) -> NoReturn:
        raise NmarError(
            "expectation= gives the outcome's mean and total, and nothing else of its law. Give the model "
            "probability=, and ask with estimator='weighting'."
        )


def _arrays(rows: Row, positions: Array) -> Row:
    return {name: jnp.asarray(written_out(values, positions)) for name, values in rows.items()}


def _sum(share: Array, values: Array) -> Array:
    return values @ share


def sum_of_products(share: Array, values: Float[Array, "k n"]) -> Float[Array, "k k"]:
    return (share * values) @ values.T


class UnitMeans(HasLaw, HasFreeWeights, SettlesByStep):
    """The user's functions under one multiplicity. The first parameters are the user's less their start, rescaled."""

    correction = Correction.NONE
    row_use = RowUse.MERGEABLE
    works_by_unit = True
    arrays: CustomArrays

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        super().__init__(problem, multiplicity)
        self.stages, self.width = self.arrays.stages, len(self.arrays.start)
        unanswered, weight = self.absent(self.arrays.absent), self.arrays.absent_weight
        self.count = multiplicity.responded.sum() + jnp.sum(unanswered / jnp.where(weight != 0, weight, 1.0))
        """The number sampled. A merged nonrespondent's multiplicity has its weight in it, and so would not do."""
        self.shared = {"response_rate": self.responded.sum() / self.size}
        if self.arrays.targets is not None:
            self.shared["targets"] = self.arrays.targets.under(self.sampled, self.size)
        self.sides = [(self.responded / self.size, self.arrays.respondents)]
        if self.arrays.nonrespondents is not None:
            self.sides.append((unanswered / self.size, self.arrays.nonrespondents))

    @classmethod
    def cells(cls, problem: Problem) -> int:
        rows = len(problem.design_weight)
        pairs = min(rows**2, PAIRS_AT_ONCE) if cls.is_pairwise(problem) else 0
        return max(rows * len(problem.arrays.start), pairs)

    @classmethod
    def is_pairwise(cls, problem: Problem) -> bool:
        return any(stage.sees_all_rows for stage in problem.arrays.stages)

    def reported(self, params: Float[Array, " p"]) -> Float[Array, " reported"]:
        return self.arrays.start + self.arrays.basis @ params[: self.width]

    def sample(self) -> dict[str, Any]:
        """Return all the rows, each with its share of the population, for a function that sees them at once."""
        found: dict[str, Any] = {"count": self.count}
        for view, (share, rows) in zip(TRIAL_ROWS, self.sides, strict=False):
            found[view] = {"share": share} | {name: part for name, part in rows.items() if not is_by_level(part)}
        return found

    def call(self, function: Frozen, params: Array, row: Row) -> Float[Array, " k"]:
        given = row | self.shared, self.sample() if isinstance(function, OnAllRows) else {}
        flat = jnp.pad(self.reported(params), (0, self.arrays.size - self.width))
        return function(flat, *jax.tree.map(partial(jnp.asarray, dtype=float), given))

    def _cells_per_unit(self, function: Frozen, rows: Row) -> int:
        """Count the numbers that a unit works on, or return zero if they are so few that all units go at once."""
        others = sum(len(share) for share, _ in self.sides) if isinstance(function, OnAllRows) else 0
        if is_by_level(rows):
            return others + sum(math.prod(values.shape[1:]) for values in rows.values())
        return others if others * len(rows["weight"]) > PAIRS_AT_ONCE else 0

    def per_unit(self, function: Frozen, params: Array, rows: Row) -> Float[Array, " n"]:
        """Return a function's one value on each of the rows."""
        on_rows, cells = jax.vmap(partial(self.call, function, params)), self._cells_per_unit(function, rows)
        if not cells:
            return on_rows(rows)[:, 0]
        return over_rows(lambda at: on_rows(_arrays(rows, at)), jnp.arange(len(rows["weight"])), cells)[:, 0]

    def mean(self, stage: Stage, of_unit: OfUnit, add: Callable[[Array, Array], Array] = _sum) -> Array:
        """Return a vector's weighted mean over a stage's units, or whatever else `add` makes of shares and vectors."""

        def part(side: int, share: Array, rows: Row) -> Array:
            # With the rows last, XLA's loops run along them, and not along a unit's few numbers.
            across = {name: values.T for name, values in rows.items()}
            values = jax.vmap(partial(of_unit, side), in_axes=-1, out_axes=-1)(across)
            return add(share, jnp.where(share != 0, values, 0.0))

        def of_side(side: int) -> Array:
            share, rows = self.sides[side]
            cells = self._cells_per_unit(stage.function[side], rows)
            if not cells:
                return part(side, share, rows)

            def of_block(share: Array, positions: Array) -> Array:
                return part(side, share, _arrays(rows, positions))

            both = share, jnp.arange(len(share))
            zeros = jnp.zeros(jax.eval_shape(of_block, *(own[:1] for own in both)).shape)
            # The Jacobian of equations has a unit's derivative of each one by each parameter.
            cells *= 1 if stage.kind == "likelihood" else -(-self.width // EQUATIONS_PER_CELL)
            return accumulate_rows(lambda total, block: total + of_block(*block), zeros, both, cells)

        return sum(map(of_side, range(len(stage.function))), jnp.zeros(()))

    def total(self, stage: Stage, params: Array) -> Float[Array, " k"]:
        """Return the weighted mean of a stage's function."""
        return self.mean(stage, lambda side, row: self.call(stage.function[side], params, row))

    def unit_equations(self, stage: Stage, params: Array, side: int, row: Row) -> Float[Array, " k"]:
        """Return one unit's equations as the user wrote them, or minus its scores."""
        function = stage.function[side]
        if stage.kind != "likelihood":
            return self.call(function, params, row)
        value, score = jax.value_and_grad(lambda at: self.call(function, at, row)[0])(params)
        # Adding zero times the log-likelihood makes the scores NaN where it is not finite.
        return 0 * value - score[stage.own]

    def gaps(self, stage: Stage, params: Array) -> Float[Array, " k"]:
        """Return the mean of a stage's equations, rescaled."""
        if stage.kind == "likelihood":
            return -jax.grad(lambda at: self.total(stage, at)[0])(params)[stage.own]
        return stage.whitener @ self.total(stage, params)

    def slopes(self, stage: Stage, params: Array) -> Float[Array, "k p"]:
        """Return the Jacobian of `gaps` by the stage's own parameters."""
        return jax.jacfwd(lambda own: self.gaps(stage, params.at[stage.own].set(own)))(params[stage.own])

    def square(self, stage: Stage, params: Array) -> Float[Array, "k k"]:
        """Return the mean square of the units' rescaled equations."""
        found = self.mean(stage, partial(self.unit_equations, stage, params), sum_of_products)
        return stage.whitener @ found @ stage.whitener.T

    def variance(self, stage: Stage, params: Array) -> Float[Array, "k k"]:
        """Return V, the covariance of a stage's gaps times the sample's size, if units were drawn independently."""
        if not stage.estimates_weights:
            return jnp.diag(stage.variances)

        found = self.mean(stage, partial(self._deviations, stage, params), sum_of_products)
        found = stage.whitener @ found @ stage.whitener.T
        return self.count / self.size * found + stage.ridge * jnp.eye(len(found))

    def variance_times(self, stage: Stage, params: Array, multipliers: Array) -> Float[Array, " k"]:
        """Return an estimated V times a vector, without forming V."""
        unscaled = multipliers @ stage.whitener

        def of_unit(side: int, row: Row) -> Array:
            deviations = self._deviations(stage, params, side, row)
            return deviations * jnp.sum(deviations * unscaled)

        return self.count / self.size * stage.whitener @ self.mean(stage, of_unit) + stage.ridge * multipliers

    def _deviations(self, stage: Stage, params: Array, side: int, row: Row) -> Float[Array, " k"]:
        return self.call((stage.deviations or stage.function)[side], params, row) * jnp.sqrt(row["weight"])

    def unless_smooth(self, equations: Array) -> Array:
        """Return the equations, with NaN as their derivative by the multiplicities if a function jumps."""
        return equations + 0 * jnp.sqrt(self.count - jax.lax.stop_gradient(self.count) + self.arrays.is_smooth)

    def response_odds(self, params: Float[Array, " p"]) -> Float[Array, " r"]:
        if self.arrays.probability is None:
            return super().response_odds(params)
        return 1 / self.per_unit(self.arrays.probability, params, self.arrays.respondents) - 1

    def is_absurd(self, params: Float[Array, " p"]) -> Array:
        return jnp.zeros((), bool) if self.arrays.probability is None else super().is_absurd(params)

    def law(self, params: Float[Array, " p"], rows: Row, given: Given) -> Expected:
        assert self.arrays.expectation is not None
        return Expected(self.per_unit(self.arrays.expectation, params, rows))
