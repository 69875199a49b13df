"""A template describes arrays by how they follow from the data.

A model states its arrays once, and they are computed many times: with NumPy on a survey, at whatever padding a program
needs, and inside `jit` on each simulated data set. A template is any pytree with placeholders among its leaves:

    template = on("respondents", blocks(terms(coding, scaling)))    # no data are read yet
    columns = realise(template, arrangement)                        # the respondents' standardised matrix

`numbers`, `terms` and `groups` read expressions, `on` chooses the rows, and `derive` applies any other function.
For the type checker, a placeholder has the type of what it stands for, so one record class describes both stages.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from nmar_jax.core.compile.pytrees import AnyArray, constant, pytree, static
from nmar_jax.core.sums.index_sums import Columns, columns
from nmar_jax.core.sums.terms import Block
from nmar_jax.data.formulas.coding import Coding
from nmar_jax.data.formulas.expressions import Expression
from nmar_jax.data.formulas.scaling import Scaling
from nmar_jax.data.formulas.transforms import Estimated
from nmar_jax.data.table import Coded, as_numbers, level_codes
from nmar_jax.data.units import Arrangement, Rows

Value = TypeVar("Value")


@pytree
class Derived:
    """A placeholder for `function(rows, *arguments)`. Use a module's own function: closures never compare equal."""

    arguments: tuple[object, ...]
    function: Callable[..., object] = static()
    view: str | None = static(default=None)


@constant
@dataclass(frozen=True)
class Fixed:
    """A hashable value that a template takes as a static argument, and not as an array."""

    value: Any


@pytree
class AtOutcome:
    """A template's value on some rows, as a function of outcomes whose last axis runs over those rows."""

    template: object
    columns: dict[str, AnyArray | Coded]
    outcome: str = static()
    estimates: Mapping[Estimated, Array] | None = None

    def __call__(self, values: Any, xp: ModuleType = jnp) -> Any:
        shape = jax.tree.leaves(values)[0].shape
        return _realise(self.template, _Given({**self.columns, self.outcome: values}, shape, xp, self.estimates))


@pytree
class AtEstimates:
    """A template's value on some rows, as a function of the estimated means and quantiles in its expressions."""

    template: object
    columns: dict[str, AnyArray | Coded]
    shape: tuple[int, ...] = static()

    def __call__(self, estimates: Mapping[Estimated, Array]) -> Any:
        return _realise(self.template, _Given(self.columns, self.shape, jnp, estimates))


@dataclass(frozen=True)
class _Given:
    """Columns that have already been selected, which stand in for `Rows`."""

    columns: dict[str, AnyArray | Coded]
    shape: tuple[int, ...]
    xp: ModuleType
    estimates: Mapping[Estimated, Array] | None

    def __call__(self, name: str) -> AnyArray | Coded:
        return self.columns[name]


def derive(function: Callable[..., Value], *arguments: object) -> Value:
    """Make a placeholder for `function(rows, *arguments)`. Placeholders among the arguments are realised first."""
    return cast(Value, Derived(arguments, function))


def given(values: AnyArray | float) -> Array:
    """Mark a part of a template that is the same for every data set."""
    return cast(Array, values)


def _same(_: Rows, value: Value) -> Value:
    return value


def on(view: str, template: Value) -> Value:
    """Choose a template's rows: "everyone", the "respondents" or the "nonrespondents"."""
    return cast(Value, Derived((template,), _same, view))


def _realise(template: object, rows: Any) -> Any:
    def value(part: object) -> object:
        if isinstance(part, Fixed):
            return part.value
        if not isinstance(part, Derived):
            return part
        seen = rows if part.view is None else Rows(rows.arrangement, rows.arrangement.views[part.view])
        # These two keep their inner template, and realise it only when they are called.
        is_deferred = part.function in (_at_outcome, _at_estimates)
        arguments = part.arguments if is_deferred else _realise(part.arguments, seen)
        return part.function(seen, *arguments)

    return jax.tree.map(
        value, template, is_leaf=lambda part: isinstance(part, Derived | Fixed | AtOutcome | AtEstimates)
    )


def realise(template: Value, arrangement: Arrangement) -> Value:
    """Replace each placeholder of a template by its value on a data set."""
    with np.errstate(all="ignore"):
        return _realise(template, Rows(arrangement, arrangement.views["everyone"]))


def _at_outcome(rows: Rows, template: object, names: Fixed, outcome: Fixed) -> AtOutcome:
    return AtOutcome(
        template, {name: rows(name) for name in names.value}, outcome.value, getattr(rows, "estimates", None)
    )


def at_outcome(template: object, expressions: Sequence[Expression], outcome: str) -> AtOutcome:
    """Make `template`, which reads the columns of `expressions`, into a function of the outcome."""
    names = {name for expression in expressions for name in expression.variables} - {outcome}
    return derive(_at_outcome, template, Fixed(tuple(sorted(names))), Fixed(outcome))


def _at_estimates(rows: Rows, template: object, names: Fixed) -> AtEstimates:
    return AtEstimates(template, {name: rows(name) for name in names.value}, rows.shape)


def at_estimates(template: object, expressions: Sequence[Expression]) -> AtEstimates:
    """Make `template`, which reads the columns of `expressions`, into a function of their summaries' estimates."""
    names = {name for expression in expressions for name in expression.variables}
    return derive(_at_estimates, template, Fixed(tuple(sorted(names))))


def _numbers(rows: Rows, expression: Expression, centre: float, unit: float) -> Array:
    values = as_numbers(expression.evaluate(rows, rows.xp), expression.text, rows.xp)
    return (rows.xp.broadcast_to(values, rows.shape) - centre) / unit


def numbers(expression: Expression, centre: float = 0.0, unit: float = 1.0) -> Array:
    """Make a placeholder for an expression's values, less `centre` and over `unit`."""
    return derive(_numbers, expression, centre, unit)


def _terms(rows: Rows, coding: Coding, scaling: Scaling) -> Array:
    return given(scaling.apply(coding.evaluate(rows, rows.xp, rows.shape)))


def terms(coding: Coding, scaling: Scaling) -> Array:
    """Make a placeholder for a standardised model matrix."""
    return derive(_terms, coding, scaling)


def _by_level(rows: Rows, coding: Coding, scaling: Scaling) -> Block:
    return coding.standardised(coding.reader(rows, rows.xp), rows.xp, len(rows.index), scaling)


def _blocks(rows: Rows, *matrices: Block) -> Columns:
    return columns(*matrices, shared=rows.arrangement.shared)


def by_level(matrix: Block) -> Any:
    """Make the placeholder of some `terms` give them as `Terms` if they are wide, and not as an array."""
    is_terms = isinstance(matrix, Derived) and matrix.function is _terms
    return derive(_by_level, *cast(Derived, matrix).arguments) if is_terms else matrix


def blocks(*matrices: Block) -> Columns:
    """Make a placeholder for `Columns`, the form that sums over rows take. Wide `terms` are there held by level."""
    return derive(_blocks, *map(by_level, matrices))


def _groups(
    rows: Rows, factors: tuple[tuple[Expression, tuple[Hashable, ...]], ...], keys: Array, order: Array
) -> Array:
    xp = rows.xp
    key = xp.zeros(rows.shape, np.int64)
    for expression, levels in factors:
        key = key * (len(levels) + 1) + level_codes(expression.without_coding.evaluate(rows, xp), levels, xp) + 1
    nearest = xp.minimum(xp.searchsorted(keys, key), len(keys) - 1)
    return xp.where(keys[nearest] == key, order[nearest], len(keys))


def groups(expressions: Sequence[Expression], labels: pd.Index) -> Array:
    """Make a placeholder for each row's position among `labels`, the expressions' combinations; one past if none."""
    factors = []
    key = np.zeros(len(labels), np.int64)
    for position, expression in enumerate(expressions):
        codes, levels = pd.factorize(labels.get_level_values(position))
        factors.append((expression, tuple(levels)))
        key = key * (len(levels) + 1) + codes + 1
    return derive(_groups, Fixed(tuple(factors)), np.sort(key), np.argsort(key))


Crossing = tuple[Expression, ...]
"""Factors whose combinations of levels each have a column, or are each a group."""


def _readers_of_levels(template: object) -> Iterator[Coding | Derived]:
    """Yield a template's codings, and its placeholders for groups."""
    for part in jax.tree.leaves(template, is_leaf=lambda part: isinstance(part, Derived | Coding)):
        if isinstance(part, Coding) or (isinstance(part, Derived) and part.function is _groups):
            yield part
        elif isinstance(part, Derived):
            yield from _readers_of_levels(part.arguments)


def coded_crossings(template: object) -> Iterator[Crossing]:
    """Yield each factor, and each interaction of factors, in a template's matrices."""
    for coding in _readers_of_levels(template):
        if isinstance(coding, Coding):
            yield from ((factor,) for factor, levels in coding.factors if levels is not None)
            crossed = (
                tuple(coding.factors[at][0] for at, level in parts if level is not None) for parts in coding.columns
            )
            yield from filter(None, crossed)


def grouped_crossings(template: object) -> Iterator[Crossing]:
    """Yield the expressions of each of a template's `groups`."""
    for part in _readers_of_levels(template):
        if isinstance(part, Derived):
            yield tuple(factor for factor, _ in cast(Fixed, part.arguments[0]).value)


def reference_levels(template: object) -> dict[str, Hashable]:
    """Return the first level of each factor in a template's matrices."""
    codings = (part for part in _readers_of_levels(template) if isinstance(part, Coding))
    return {factor.text: levels[0] for coding in codings for factor, levels in coding.factors if levels}


def _shared(rows: Rows) -> Fixed | None:
    return Fixed(True) if rows.arrangement.shared else None


def _zero(rows: Rows) -> Array:
    return rows.xp.zeros(rows.shape, np.int64)


def _weight(rows: Rows) -> Array:
    return given(rows.units.weight[rows.index])


def _attribute(rows: Rows, name: str) -> Array:
    return getattr(rows.arrangement if hasattr(rows.arrangement, name) else rows.units, name)


def _uniform(rows: Rows) -> Array:
    return given(np.full(rows.shape, 0.5)) if rows.units.key is None else jax.random.uniform(rows.units.key, rows.shape)


SHARED = derive(_shared)
"""Whether many replicates use the same rows, as a value that is known while tracing."""
ZERO = derive(_zero)
"""The code of a single group."""
WEIGHT = derive(_weight)
"""Each unit's design weight."""
ROW_WEIGHT, ABSENT, POPULATION_SIZE, SAMPLE_SIZE = (
    derive(_attribute, Fixed(name)) for name in ("design_weight", "absent", "population_size", "sample_size")
)
REPRESENTING = derive(_attribute, Fixed("representing"))
UNIFORM = derive(_uniform)
"""A uniform random number for each row of a simulated data set, and one half for each row of a survey."""
