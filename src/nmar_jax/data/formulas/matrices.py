"""A formula's terms and model matrix. formulaic says which levels have columns, but evaluates nothing."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import product
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.materializers.types import ScopedFactor
from formulaic.parser.types import Factor
from formulaic.parser.types import Term as FormulaicTerm

from nmar_jax.core.sums.cross_products import crossed, totals_by_level
from nmar_jax.core.sums.terms import Block, Levels, as_terms
from nmar_jax.data.formulas.coding import Coding, Read
from nmar_jax.data.formulas.expressions import Expression
from nmar_jax.data.formulas.scaling import Scaling
from nmar_jax.data.formulas.size import (
    require_few_cells,
    require_few_columns,
    require_few_levels,
    require_small_matrix,
)
from nmar_jax.data.table import Column, Table

Found = TypeVar("Found")


@dataclass(frozen=True)
class Term:
    """A product of factors in a formula. The intercept has none."""

    factors: tuple[Expression, ...] = ()

    @property
    def name(self) -> str:
        return ":".join(factor.text for factor in self.factors) or "Intercept"

    @property
    def variables(self) -> list[str]:
        """The columns that it reads."""
        return [name for factor in self.factors for name in factor.variables]

    def uses(self, column: str) -> bool:
        return column in self.variables


INTERCEPT = Term()


class Summary(NamedTuple):
    """Unweighted statistics of each column."""

    mean: np.ndarray
    spread: np.ndarray
    low: np.ndarray
    high: np.ndarray
    size: np.ndarray
    """The mean absolute value."""


@dataclass(frozen=True)
class Matrix:
    """A formula's model matrix on one table, with the coding that computes it on any other.

    Methods that take `rows`, which are positions in the table, work by level if the coding does.
    """

    names: list[str]
    terms: list[Term]
    """The term behind each column."""
    factors: dict[str, Column]
    """The factors' values, by their text. Where one is not needed, it repeats a value from a row where it is."""
    coding: Coding
    length: int
    """The table's number of rows."""
    purpose: str

    @cached_property
    def values(self) -> np.ndarray:
        """The matrix as an array, which takes memory for every row and level."""
        self.require_few_columns()
        require_few_cells(len(self.names), self.length, self.purpose, self._levels)
        return self.coding.dense(self._reader(slice(None)), np, (self.length,))

    @property
    def has_intercept(self) -> bool:
        return self.names[:1] == [INTERCEPT.name]

    @property
    def _levels(self) -> dict[str, int]:
        return {factor.text: len(levels) for factor, levels in self.coding.factors if levels is not None}

    def require_few_columns(self) -> None:
        """Refuse a matrix that is too wide for a model which cannot absorb its largest factor."""
        require_few_columns(len(self.names), self.purpose, self._levels)

    def _reader(self, rows: np.ndarray | slice) -> Read:
        columns = list(self.factors.values())
        return cache(lambda position: getattr(columns[position], "codes", columns[position])[rows])

    @cached_property
    def _remembered(self) -> dict[object, tuple[np.ndarray, Any]]:
        return {}

    def once(self, function: Callable[["Matrix", np.ndarray], Found], rows: np.ndarray) -> Found:
        """Return `function(self, rows)`, which is kept until other rows are asked for. It must not be altered."""
        last = self._remembered.get(function)
        if last is None or not np.array_equal(last[0], rows):
            last = self._remembered[function] = rows, function(self, rows)
        return last[1]

    def select(self, columns: Sequence[int] | np.ndarray) -> "Matrix":
        if np.array_equal(columns, np.arange(len(self.names))):
            return self
        names, terms = [self.names[at] for at in columns], [self.terms[at] for at in columns]
        return replace(self, names=names, terms=terms, coding=self.coding.select(columns))

    def columns(self, columns: Sequence[int] | np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return a few of the columns as an array."""
        return self.coding.select(columns).dense(self._reader(rows), np, rows.shape)

    def standardised(self, scaling: Scaling, rows: np.ndarray) -> Block:
        return self.coding.standardised(self._reader(rows), np, len(rows), scaling)

    def _parts(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[tuple[np.ndarray, Levels]]]:
        """Return the positions and values of the columns that are not held by level, and then of those that are."""
        read = self._reader(rows)
        coded = [(piece.columns, piece.levels(read, np)) for piece in self.coding.pieces]
        others = np.setdiff1d(np.arange(len(self.names)), np.concatenate([[], *(at for at, _ in coded)]))
        return others, self.columns(others, rows), coded

    def totals(self, rows: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return the function from weights on these rows to the columns' weighted totals."""
        others, values, coded = self._parts(rows)
        places = np.argsort(np.concatenate([others, *(at for at, _ in coded)]))
        return lambda weights: np.concatenate([weights @ values, *(own.totals(weights) for _, own in coded)])[places]

    def products(self, rows: np.ndarray) -> Callable[[np.ndarray, Block], np.ndarray]:
        """Return the function from weights and another matrix on these rows to their weighted cross products."""
        others, values, coded = self._parts(rows)
        places = np.argsort(np.concatenate([others, *(at for at, _ in coded)]))

        def with_other(weights: np.ndarray, other: Block) -> np.ndarray:
            by_level = [totals_by_level(weights, own, as_terms(other)) for _, own in coded]
            return np.vstack([crossed(weights, values, other), *by_level])[places]

        return with_other

    def sparse(self, rows: np.ndarray, centre: np.ndarray) -> Any:
        """Return the matrix as one of SciPy's, less a centre, which the columns held by level ignore."""
        from scipy.sparse import csc_array, hstack

        others, values, coded = self._parts(rows)
        parts = [csc_array(values - centre[others])]
        for _, own in coded:
            entries = own.weighted(np.ones(len(rows))), (np.arange(len(rows)), own.codes)
            parts.append(csc_array(entries, (len(rows), own.count + 1))[:, :-1])
        return hstack(parts, "csc")[:, np.argsort(np.concatenate([others, *(at for at, _ in coded)]))]

    def summary(self, rows: np.ndarray) -> Summary:
        return self.once(Matrix._summary, rows)

    def _summary(self, rows: np.ndarray) -> Summary:
        others, values, coded = self._parts(rows)
        found = np.empty((5, len(self.names)))
        found[:4, others] = values.mean(axis=0), values.std(axis=0), values.min(axis=0), values.max(axis=0)
        found[4, others] = np.abs(values).mean(axis=0)
        for columns, levels in coded:
            entries = levels.weighted(np.ones(len(rows)))
            mean, square = levels.totals(np.ones(len(rows))) / len(rows), levels.totals(entries) / len(rows)
            # A column is zero somewhere unless it holds every row.
            is_full = np.bincount(levels.codes, minlength=levels.count + 1) == len(rows)
            low, high = np.where(is_full, np.inf, 0.0), np.where(is_full, -np.inf, 0.0)
            np.minimum.at(low, levels.codes, entries)
            np.maximum.at(high, levels.codes, entries)
            size = mean if levels.values is None else levels.totals(np.sign(entries)) / len(rows)
            found[:, columns] = mean, np.sqrt(np.maximum(square - mean**2, 0.0)), low[:-1], high[:-1], size
        found.flags.writeable = False
        return Summary(*found)

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(name for factor, _ in self.coding.factors for name in factor.variables))

    def using(self, column: str) -> list[int]:
        """Return the positions of the columns that depend on a column of the data."""
        return [position for position, term in enumerate(self.terms) if term.uses(column)]


def _filled(factor: Expression, table: Table, needed: np.ndarray, purpose: str) -> Column:
    """Return a factor's values, with those of the first needed row in place of the rows that are not needed."""
    values = factor.on(table, needed, purpose)[np.where(needed, np.arange(len(table)), needed.argmax())]
    if isinstance(values, pd.Categorical):
        values = values.remove_unused_categories()
        require_few_levels(factor.text, len(values.categories), table.counts[needed].sum(), purpose)
    return values


def build_matrix(terms: list[Term], table: Table, needed: Callable[[Term], np.ndarray], purpose: str) -> Matrix:
    """Build the model matrix of `terms`, where `needed(term)` says on which rows a term must be known."""
    expressions = {factor.text: factor for term in terms for factor in term.factors}
    factors = {}
    for text, factor in expressions.items():
        users = [term for term in terms if text in (other.text for other in term.factors)]
        factors[text] = _filled(factor, table, np.logical_or.reduce([needed(term) for term in users]), purpose)
    levels = {text: len(values.categories) for text, values in factors.items() if isinstance(values, pd.Categorical)}
    require_small_matrix([[factor.text for factor in term.factors] for term in terms], levels, purpose)

    # formulaic takes a column called 1 for the intercept.
    keys = {text: "`1`" if text == "1" else text for text in factors}
    columns = {keys[text]: values for text, values in factors.items()}

    def as_lookups(term: Term) -> FormulaicTerm:
        lookups = [Factor(keys[factor.text], eval_method="lookup") for factor in term.factors]
        return FormulaicTerm(lookups or [Factor("1", eval_method="literal")])

    formula = SimpleFormula([as_lookups(term) for term in terms], _ordering="none")
    # Which factors lose their first level follows from the terms alone, so formulaic sees just two rows and levels.
    stand_ins = {keys[text]: pd.Categorical([0, min(levels[text] - 1, 1)]) for text in levels}
    frame = pd.DataFrame(dict.fromkeys(columns, 1.0) | stand_ins, index=pd.RangeIndex(2))
    structure = formula.get_model_matrix(frame, output="numpy", context={}, na_action="ignore").model_spec.structure
    labels = [tuple(own.categories) if isinstance(own, pd.Categorical) else None for own in factors.values()]
    names, by_column, recipes = [], [], []
    for term, encoded in zip(terms, structure, strict=True):
        for scoped in encoded.scoped_terms:
            # The first factor varies fastest.
            for parts in product(*(_parts(factor, list(columns), labels) for factor in reversed(scoped.factors))):
                names.append(":".join(name for name, _ in reversed(parts)) or INTERCEPT.name)
                by_column.append(term)
                recipes.append(tuple(recipe for _, recipe in parts))
    coding = Coding(tuple(zip(expressions.values(), labels, strict=True)), tuple(recipes))
    return Matrix(names, by_column, factors, coding, len(table), purpose)


def _parts(
    scoped: ScopedFactor, keys: list[str], labels: list[tuple[Hashable, ...] | None]
) -> list[tuple[str, tuple[int, int | None]]]:
    """Return the name and recipe of each of a factor's columns. A reduced factor lacks its first level."""
    key = scoped.factor.expr
    position = keys.index(key)
    levels = labels[position]
    if levels is None:
        return [(key, (position, None))]
    mark = "T." if scoped.reduced else ""
    return [(f"{key}[{mark}{levels[code]}]", (position, code)) for code in range(scoped.reduced, len(levels))]
