"""Rows that lack a value which an estimand needs are put outside every domain, so that the design stays whole."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nmar_jax.core.compile.pytrees import AnyArray, pytree
from nmar_jax.core.sums.rows import masked
from nmar_jax.core.sums.terms import Terms
from nmar_jax.data.formulas.expressions import Expression
from nmar_jax.data.sample import Sample
from nmar_jax.data.table import Coded, Table
from nmar_jax.data.templates import AtOutcome, Fixed, derive, realise
from nmar_jax.data.units import Rows, table_rows

CLEAR_DIFFERENCE = 3.0
"""Two rates of gaps differ clearly if they are this many standard errors apart."""


def _is_missing(values: AnyArray | Coded, xp: ModuleType) -> AnyArray:
    return values.codes < 0 if isinstance(values, Coded) else xp.isnan(values)


def _without(rows: Rows, outcome: str, name: str) -> AnyArray | Coded:
    """Return a column as it is, but the outcome as missing in every row."""
    if name != outcome:
        return rows(name)
    column = rows(name)
    return replace(column, codes=0 * column.codes - 1) if isinstance(column, Coded) else np.nan * column


def _gap(rows: Rows, expressions: tuple[Expression, ...], outcome: str, at_any_outcome: bool) -> Array:
    xp = rows.xp
    found = xp.zeros(rows.shape, bool)
    for expression in (expression.without_coding for expression in expressions):
        columns = [name for name in expression.variables if name != outcome]
        if not columns:
            continue
        lacking = xp.stack([_is_missing(rows(name), xp) for name in columns]).any(axis=0)
        # A column that a row does not need, as in where(works, hours, 0), makes no gap there.
        lookup = partial(_without, rows, outcome) if at_any_outcome else rows
        found |= lacking & _is_missing(expression.evaluate(lookup, xp), xp)
    return found


def template(expressions: Sequence[Expression], outcome: str, at_any_outcome: bool) -> Array:
    """Make a placeholder for whether a row lacks an expression's value because a column is missing.

    A missing outcome is no gap, since the model deals with it. Nor is the log of a negative number, which is an error.
    With `at_any_outcome`, a row must have a value whatever its outcome is.
    """
    return derive(_gap, Fixed(tuple(expressions)), Fixed(outcome), Fixed(at_any_outcome))


def on_table(gap: Array, table: Table) -> np.ndarray:
    return np.asarray(realise(gap, table_rows(table, np.arange(len(table)))))


def first_gap(expressions: Sequence[Expression], sample: Sample, rows: np.ndarray) -> tuple[str, np.ndarray]:
    """Return the first column that some of the rows in a mask lack, and a mask of those rows."""
    names = (name for expression in expressions for name in expression.variables if name != sample.outcome)
    gaps = ((name, rows & _is_missing(sample.table.traceable(name), np)) for name in names)
    return next((name, missing) for name, missing in gaps if missing.any())


def go_with_nonresponse(gap: Array, sample: Sample) -> bool:
    """Whether nonrespondents lack a value clearly more often than respondents, so that dropping gaps drops them."""
    table = sample.table.observed or sample.table
    is_nonrespondent = _is_missing(table.traceable(sample.outcome), np)
    sizes = np.bincount(is_nonrespondent, table.counts, minlength=2)
    gaps = np.bincount(is_nonrespondent, table.counts * on_table(gap, table), minlength=2)
    if not gaps[1]:
        return False
    share = gaps.sum() / sizes.sum()
    error = np.sqrt(share * (1 - share) * np.sum(1 / sizes))
    return bool(gaps[1] == sizes[1] or gaps[1] / sizes[1] - gaps[0] / sizes[0] > CLEAR_DIFFERENCE * error)


def _either(_: Rows, one: Array, other: Array) -> Array:
    return one | other


def either(one: Array, other: Array) -> Array:
    return derive(_either, one, other)


def _filled(rows: Rows, values: Any, gap: Array, fill: int) -> Any:
    if isinstance(values, Terms):
        return masked(values, ~gap)
    return jax.tree.map(lambda part: rows.xp.where(gap.reshape(-1, *[1] * (part.ndim - 1)), fill, part), values)


def filled(values: Array, gap: Array | None, fill: int = 0) -> Array:
    """Make a placeholder for a vector, a matrix or a tuple of those that has `fill` in the rows with a gap."""
    return values if gap is None else derive(_filled, values, gap, Fixed(fill))


@pytree
class Masked:
    """A function of the outcome that is zero in the rows with a gap."""

    function: AtOutcome
    gap: AnyArray

    def __call__(self, outcome: Array | Coded) -> Array:
        # Masking the result alone would still let the gaps' NaN into the derivative by the outcome.
        outcome = jax.tree.map(lambda part: jnp.where(self.gap, jax.lax.stop_gradient(part), part), outcome)
        return jax.tree.map(lambda part: jnp.where(self.gap, 0, part), self.function(outcome))
