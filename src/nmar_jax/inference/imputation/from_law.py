"""Imputed values from a model's law of the outcome."""

from dataclasses import dataclass
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nmar_jax.core import abilities
from nmar_jax.core.abilities import Given
from nmar_jax.core.compile.padding import GENEROUS, pad, padded_sizes
from nmar_jax.core.compile.programs import Program, program
from nmar_jax.core.distributions.laws import ASTRONOMICAL, Law
from nmar_jax.data.formulas.expressions import column_expression
from nmar_jax.data.table import Coded, Table
from nmar_jax.data.templates import on, realise
from nmar_jax.data.units import table_rows
from nmar_jax.errors import DataError
from nmar_jax.inference.estimands.poles import has_pole
from nmar_jax.inference.imputation.refits import State
from nmar_jax.inference.solved_model import SolvedModel
from nmar_jax.replicate.resampling.schemes import seed_key

_NOT_FINITE = (
    "Some imputed values are not finite. Either their covariates or a delta are extreme, or the outcome model's left "
    "side, such as 1 / y, can take values that no outcome has. Check the first, or use a scale such as log(y)."
)

Method = Literal["draws", "expectation"]


@dataclass(frozen=True)
class _TwoValues(Law):
    """The law on a binary outcome's two values that has a given mean, so that a linear model draws no others."""

    values: Array
    means: Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "outcome", jnp.asarray)

    def atoms(self, *, smooth: bool) -> tuple[Array, Array]:
        chance = jnp.clip((self.means - self.values[0]) / (self.values[1] - self.values[0]), 0.0, 1.0)
        return self.values[:, None] + 0 * chance, jnp.stack([1 - chance, chance])


def _law(state: State, arrays: object, given: Given, shift: Array | None, pair: Array | None) -> Law:
    law = abilities.law(state.system, state.params, arrays, given)
    law = law if shift is None else law.shifted(shift)
    return law if pair is None else _TwoValues(pair, law.mean())


def _rising_atoms(law: Law) -> tuple[Array, Array]:
    """Return a law's atoms in the order of the outcome, which a transform such as a reciprocal reverses."""
    values, weights = law.atoms(smooth=False)
    middle = len(values) // 2
    (pair,) = jax.tree.leaves(law.outcome(values[middle - 1 : middle + 1]))
    return jax.tree.map(lambda part: jnp.where(pair[1] < pair[0], part[::-1], part), (values, weights))


def _values(
    state: State, arrays: object, given: Given, shift: Array | None, pair: Array | None, noise: Array | None
) -> Array | Coded:
    """Return imputed values. `noise` is a key, each row's probability for a quantile, or None for the expectation."""
    law = _law(state, arrays, given, shift, pair)
    if noise is None:
        return law.mean()
    if not noise.ndim:
        return law.outcome(law.draw(noise))
    values, weights = _rising_atoms(law)
    chosen = jnp.sum(jnp.cumsum(weights, axis=0)[:-1] < noise, axis=0)
    return law.outcome(jnp.take_along_axis(values, chosen[None], axis=0)[0])


_from_law = Program(_values, static=(2,))


@program
def _shares_below(state: State, arrays: object, pair: Array | None, observed: Array) -> Array:
    law = _law(state, arrays, "responded", None, pair)
    values, weights = law.atoms(smooth=False)
    (outcomes,) = jax.tree.leaves(law.outcome(values))
    return jnp.stack([jnp.sum(weights * side, axis=0) for side in (outcomes < observed, outcomes <= observed)])


class LawDraws:
    """A function that imputes any rows from a fit's law of the outcome."""

    def __init__(self, solved: SolvedModel, method: Method) -> None:
        assert solved.prepared.law is not None
        self.solved, self.method = solved, method
        self.recipe = solved.prepared.law
        sample = solved.sample
        self.observed = jax.tree.leaves(sample.table.traceable(sample.outcome))[0][sample.respondents]
        outcome = column_expression(sample.outcome)
        if method == "expectation" and has_pole(outcome, self.recipe, sample, sample.responding):
            raise DataError(_NOT_FINITE)
        distinct = np.unique(self.observed)
        self.pair = distinct if len(distinct) == 2 and sample.outcome_is_numeric and method == "draws" else None
        self.on_respondents = solved.realised(on("respondents", self.recipe.arrays))

    def respondents_shares(self, state: State) -> np.ndarray:
        """Return the probabilities that each respondent's law puts below its value, and up to and including it."""
        observed = pad(self.observed, self.solved.sizes.respondents, None)
        return np.asarray(_shares_below(state, self.on_respondents, self.pair, observed))[:, : len(self.observed)]

    def __call__(
        self,
        state: State,
        table: Table,
        rows: np.ndarray,
        noise: np.random.Generator | np.ndarray,
        given: Given = "missing",
        shift: Array | None = None,
    ) -> np.ndarray:
        """Impute the rows at these positions, independently by a generator or else at the given probabilities."""
        (size,) = padded_sizes(self.solved.program, (len(rows),), GENEROUS)
        arrays, shift = realise((self.recipe.arrays, shift), table_rows(table, pad(rows, size, None)))
        drawn = pad(noise, size, None) if isinstance(noise, np.ndarray) else seed_key(int(noise.integers(2**63)))
        values = _from_law(state, arrays, given, shift, self.pair, drawn if self.method == "draws" else None)
        if isinstance(values, Coded):
            return np.array(values.categories, dtype=object)[np.asarray(values.codes)[: len(rows)]]
        numbers = np.asarray(values)[: len(rows)]
        if not (np.abs(numbers) < ASTRONOMICAL).all():
            raise DataError(_NOT_FINITE)
        return numbers
