"""Rows that lack a value which an estimand needs are put outside every domain, so that the design stays whole."""

from collections.abc import Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nmar_jax.core.compile.pytrees import AnyArray, pytree
from nmar_jax.data.formulas.expressions import Expression
from nmar_jax.data.sample import Sample
from nmar_jax.data.table import Coded, Table
from nmar_jax.data.templates import AtOutcome, Fixed, derive, realise
from nmar_jax.data.units import Rows, table_rows
from nmar_jax.errors import DataError


def _is_missing(values: AnyArray | Coded, xp: ModuleType) -> AnyArray:
    return values.codes < 0 if isinstance(values, Coded) else xp.isnan(values)


def _gap(rows: Rows, expressions: tuple[Expression, ...], outcome: str, needs_every_column: bool) -> Array:
    xp = rows.xp
    found = xp.zeros(rows.shape, bool)
    for expression in (expression.without_coding for expression in expressions):
        if not (columns := [name for name in expression.variables if name != outcome]):
            continue
        lacking = xp.stack([_is_missing(rows(name), xp) for name in columns]).any(axis=0)
        # A column that a row does not need, as in where(works, hours, 0), makes no gap there.
        if not (needs_every_column and outcome in expression.variables):
            lacking &= _is_missing(expression.evaluate(rows, xp), xp)
        found |= lacking
    return found


def template(expressions: Sequence[Expression], outcome: str, needs_every_column: bool) -> Array:
    """Make a placeholder for whether a row lacks an expression's value because a column is missing.

    A missing outcome is no gap, since the model deals with it. Nor is the log of a negative number, which is an error.
    """
    return derive(_gap, Fixed(tuple(expressions)), Fixed(outcome), Fixed(needs_every_column))


def on_table(gap: Array, table: Table) -> np.ndarray:
    return np.asarray(realise(gap, table_rows(table, np.arange(len(table)))))


def refuse(expressions: Sequence[Expression], sample: Sample, rows: np.ndarray, purpose: str) -> None:
    """Raise the error that names `dropna`, if any of the rows in a mask lacks a column."""
    table = sample.table
    columns = table_rows(table, np.arange(len(table))).units.columns
    for name in (name for expression in expressions for name in expression.variables if name != sample.outcome):
        if rows.any() and (missing := rows & _is_missing(columns[name], np)).any():
            raise DataError(
                f"Column {name!r} is missing in {table.rows(missing)}, where {purpose} needs it. Pass dropna=True to "
                "estimate for the units that have it, or fill in those values."
            )


def _either(_: Rows, one: Array, other: Array) -> Array:
    return one | other


def either(one: Array, other: Array) -> Array:
    return derive(_either, one, other)


def _filled(rows: Rows, values: Array, gap: Array, fill: int) -> Array:
    return rows.xp.where(gap.reshape(-1, *[1] * (values.ndim - 1)), fill, values)


def filled(values: Array, gap: Array | None, fill: int = 0) -> Array:
    """Make a placeholder for a vector or a matrix that has `fill` in the rows with a gap."""
    return values if gap is None else derive(_filled, values, gap, Fixed(fill))


@pytree
class Masked:
    """This is a function of the outcome that is zero in the rows with a gap."""

    function: AtOutcome
    gap: AnyArray

    def __call__(self, outcome: Array | Coded) -> Array:
        # Masking the result alone would still let the gaps' NaN into the derivative by the outcome.
        outcome = jax.tree.map(lambda part: jnp.where(self.gap, jax.lax.stop_gradient(part), part), outcome)
        return jnp.where(self.gap, 0, self.function(outcome))
