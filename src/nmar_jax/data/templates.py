"""Arrays described by how they follow from the data.

A model states its arrays once, as a template with `Derived` parts. The same template is realised on a survey with
NumPy, and on each simulated data set inside `jit`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from nmar_jax.core.compile.pytrees import constant, pytree, static
from nmar_jax.core.sums.index_sums import Columns, columns
from nmar_jax.data.formulas.expressions import Expression
from nmar_jax.data.formulas.matrices import Coding
from nmar_jax.data.formulas.standardise import Scaling
from nmar_jax.data.table import as_numbers, level_codes
from nmar_jax.data.units import Arrangement, Rows


@pytree
class Derived:
    """Stands for `function(rows, *arguments)`. The function must be a module's own, so that templates compare equal."""

    arguments: tuple[Any, ...]
    function: Callable[..., Any] = static()
    view: str | None = static(default=None)


@constant
@dataclass(frozen=True)
class Fixed:
    """Any hashable value as an argument that is not an array."""

    value: Any


@pytree
class AtOutcome:
    """A template's value on some rows, as a function of outcomes whose last axis runs over those rows."""

    template: Any
    columns: dict[str, Any]
    outcome: str = static()

    def __call__(self, values: Any, xp: Any = jnp) -> Any:
        shape = jax.tree.leaves(values)[0].shape
        return _realise(self.template, _Given({**self.columns, self.outcome: values}, shape, xp))


@dataclass(frozen=True)
class _Given:
    columns: dict[str, Any]
    shape: tuple[int, ...]
    xp: Any

    def __call__(self, name: str) -> Any:
        return self.columns[name]


def derive(function: Callable[..., Any], *arguments: Any) -> Derived:
    return Derived(arguments, function)


def _same(_: Rows, value: Any) -> Any:
    return value


def on(view: str, template: Any) -> Derived:
    """A template for "everyone", the "respondents" or the "nonrespondents"."""
    return Derived((template,), _same, view)


def _realise(template: Any, rows: Any) -> Any:
    def value(part: Any) -> Any:
        if isinstance(part, Fixed):
            return part.value
        if not isinstance(part, Derived):
            return part
        seen = rows if part.view is None else Rows(rows.arrangement, rows.arrangement.views[part.view])
        arguments = part.arguments if part.function is _at_outcome else _realise(part.arguments, seen)
        return part.function(seen, *arguments)

    return jax.tree.map(value, template, is_leaf=lambda part: isinstance(part, Derived | Fixed | AtOutcome))


def realise(template: Any, arrangement: Arrangement) -> Any:
    with np.errstate(all="ignore"):
        return _realise(template, Rows(arrangement, arrangement.views["everyone"]))


def _at_outcome(rows: Rows, template: Any, names: Fixed, outcome: Fixed) -> AtOutcome:
    return AtOutcome(template, {name: rows(name) for name in names.value}, outcome.value)


def at_outcome(template: Any, expressions: Sequence[Expression], outcome: str) -> Derived:
    """`template`, which reads the columns of `expressions`, as a function of the outcome."""
    names = {name for expression in expressions for name in expression.variables} - {outcome}
    return derive(_at_outcome, template, Fixed(tuple(sorted(names))), Fixed(outcome))


def _numbers(rows: Rows, expression: Expression, centre: Any, unit: Any) -> Any:
    values = as_numbers(expression.evaluate(rows, rows.xp), expression.text, rows.xp)
    return (rows.xp.broadcast_to(values, rows.shape) - centre) / unit


def numbers(expression: Expression, centre: float = 0.0, unit: float = 1.0) -> Derived:
    return derive(_numbers, expression, centre, unit)


def _terms(rows: Rows, coding: Coding, scaling: Scaling) -> Any:
    return scaling.apply(coding.evaluate(rows, rows.xp, rows.shape))


def terms(coding: Coding, scaling: Scaling) -> Derived:
    """A standardised matrix."""
    return derive(_terms, coding, scaling)


def _blocks(rows: Rows, *matrices: Any) -> Columns:
    return columns(*matrices, shared=rows.arrangement.shared)


def blocks(*matrices: Derived) -> Derived:
    return derive(_blocks, *matrices)


def _groups(rows: Rows, factors: tuple[tuple[Expression, tuple[Any, ...]], ...], keys: Any, order: Any) -> Any:
    xp = rows.xp
    key = xp.zeros(rows.shape, np.int64)
    for expression, levels in factors:
        key = key * (len(levels) + 1) + level_codes(expression.without_coding.evaluate(rows, xp), levels, xp) + 1
    nearest = xp.minimum(xp.searchsorted(keys, key), len(keys) - 1)
    return xp.where(keys[nearest] == key, order[nearest], len(keys))


def groups(expressions: Sequence[Expression], labels: pd.Index) -> Derived:
    """Each row's position among `labels`, which are combinations of the expressions' values; one past them if none."""
    factors, key = [], np.zeros(len(labels), np.int64)
    for position, expression in enumerate(expressions):
        codes, levels = pd.factorize(labels.get_level_values(position))
        factors.append((expression, tuple(levels)))
        key = key * (len(levels) + 1) + codes + 1
    return derive(_groups, Fixed(tuple(factors)), np.sort(key), np.argsort(key))


def _attribute(rows: Rows, name: str) -> Any:
    return getattr(rows.arrangement if hasattr(rows.arrangement, name) else rows.units, name)


def _shared(rows: Rows) -> Fixed | None:
    return Fixed(True) if rows.arrangement.shared else None


SHARED = derive(_shared)
"""Whether many replicates use the same rows, as a value that is known while tracing."""


def _zero(rows: Rows) -> Any:
    return rows.xp.zeros(rows.shape, np.int64)


ZERO = derive(_zero)
"""The code of a single group."""


def _weight(rows: Rows) -> Any:
    return rows.units.weight[rows.index]


WEIGHT = derive(_weight)
ROW_WEIGHT, ABSENT, POPULATION_SIZE, SAMPLE_SIZE = (
    derive(_attribute, Fixed(name)) for name in ("design_weight", "absent", "population_size", "sample_size")
)


def _uniform(rows: Rows) -> Any:
    return np.full(rows.shape, 0.5) if rows.units.key is None else jax.random.uniform(rows.units.key, rows.shape)


UNIFORM = derive(_uniform)
