"""This module finds what auxiliary variables must add up to: known totals or means, or else the full sample's."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from nmar_jax.core.compile.pytrees import AnyArray, constant, pytree, static
from nmar_jax.data.formulas.known_totals import require_servable, warn_of_unused
from nmar_jax.data.formulas.matrices import INTERCEPT, Coding, Matrix, Term, build_matrix
from nmar_jax.data.formulas.standardise import NARROW, Scaling
from nmar_jax.data.sample import KnownValues, Sample
from nmar_jax.data.stacking import StackedTable, require_shared_levels
from nmar_jax.data.templates import derive, realise
from nmar_jax.data.units import Rows, arrange_sample
from nmar_jax.errors import DataError, listing, suggestion, warn

POPULATION = ("totals", "means")

ROUNDING = 5e-3
"""How far published totals of a factor's levels may miss the population size. They are scaled to meet it."""


@constant
@dataclass(frozen=True)
class Source:
    """A source says where the user gave one column's target."""

    argument: str
    key: str
    level: str | None = None


@pytree
class Targets:
    """The auxiliaries' target means are `totals` over the population size, plus the weighted mean of `rows`."""

    rows: Float[AnyArray, "..."]
    """One per row of the survey, or a single vector if nothing is estimated."""
    totals: Float[AnyArray, " k"]
    """Known totals whose population size is to be estimated; zero elsewhere."""
    is_turned: bool = static(default=False)
    """Whether the survey's rows run along the last axis, where a few columns are summed several times faster."""

    def under(self, weights: AnyArray, size: float | Array) -> Any:
        if self.rows.ndim == 1:
            return self.rows + self.totals / size
        return (self.rows @ weights if self.is_turned else weights @ self.rows) / weights.sum() + self.totals / size


@dataclass(frozen=True)
class Auxiliaries:
    """The auxiliaries are the columns whose weighted means a model must match, held here with their targets."""

    matrix: Matrix
    sources: tuple[Source | None, ...]
    """Per column; None if the sample estimates its target."""
    means: np.ndarray
    """The target means in this sample."""

    @property
    def known(self) -> np.ndarray:
        """Per column: whether its target comes from outside the sample."""
        return np.array([source is not None for source in self.sources])

    def targets(self, scaling: Scaling) -> Targets:
        return derive(_targets, self.matrix.coding, self.sources, scaling)


def _targets(rows: Rows, coding: Coding, sources: tuple[Source | None, ...], scaling: Scaling) -> Targets:
    xp, units = rows.xp, rows.units

    def mean_and_total(source: Source | None) -> tuple[float | Array, float | Array]:
        if source is None:
            return 1.0, 0.0
        given = getattr(units, source.argument)[source.key]
        if source.level is not None:
            return given[source.level] / sum(given.values()), 0.0
        if source.argument != "totals":
            return given, 0.0
        return (0.0, given) if units.population_size is None else (given / units.population_size, 0.0)

    means, totals = (xp.asarray(list(part), dtype=float) for part in zip(*map(mean_and_total, sources), strict=True))
    estimated = [column for column, source in enumerate(sources) if source is None and coding.columns[column]]
    scaled = scaling.apply(xp.where(np.isin(np.arange(len(sources)), estimated), scaling.centre, means))
    if estimated:
        own = Scaling(*(part[np.array(estimated)] for part in scaling))
        scaled = scaled + own.apply(coding.select(estimated).evaluate(rows, xp, rows.shape))
    is_turned = bool(estimated) and len(sources) <= NARROW
    return Targets(scaled.T.copy() if is_turned else scaled, totals @ scaling.rotation, is_turned)


def read_known(totals: object, means: object) -> tuple[KnownValues, KnownValues]:
    """Check and copy the user's totals and means, with levels as text."""
    known_totals, known_means = read_values("totals", totals), read_values("means", means)
    if both := known_totals.keys() & known_means.keys():
        raise DataError(f"{listing(sorted(both))} is in both totals and means. Keep one.")
    return known_totals, known_means


def read_values(argument: str, given: object) -> KnownValues:
    def number(value: object, name: object, least: float) -> float:
        if not isinstance(value, Real) or not math.isfinite(value) or float(value) < least:
            wanted = "a finite number" if least < 0 else "a finite number of at least zero"
            raise DataError(f"In {argument}, {name!r} has the value {value!r}. Give {wanted}.")
        return float(value)

    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.Series):
        raise DataError(f"{argument} must map terms to numbers, as in {{'age': 41.5, 'region': {{'north': ...}}}}.")
    return {
        str(name): {level_text(level): number(part, f"{name}: {level}", 0) for level, part in value.items()}
        if isinstance(value, Mapping | pd.Series)
        else number(value, name, -math.inf)
        for name, value in given.items()
    }


def level_text(label: object) -> str:
    """Write a level as text under which 1, 1.0 and "1" are the same."""
    return str(label).removesuffix(".0")


def size_from_levels(totals: KnownValues) -> float | None:
    # The largest, so that a factor which lacks a level is the one that gets blamed.
    return max((sum(value.values()) for value in totals.values() if isinstance(value, dict)), default=None)


def _compact(name: str) -> str:
    return "".join(name.replace("`", "").replace("^", "**").replace('"', "'").split())


def _lookup(sample: Sample, name: str, arguments: tuple[str, ...]) -> Source | None:
    """Where a value is given for a term or a column, however its spaces and factors are arranged."""
    for argument in arguments:
        known = getattr(sample, argument)
        if name in known:
            return Source(argument, name)
        for key in known:
            if key not in sample.table.names and sorted(_compact(key).split(":")) == sorted(_compact(name).split(":")):
                return Source(argument, key)
    return None


def _for_term(sample: Sample, term: Term, arguments: tuple[str, ...]) -> Source | None:
    found = _lookup(sample, term.name, arguments)
    if found is None and len(term.factors) == 1:
        return _lookup(sample, term.factors[0].without_coding.text, arguments)
    return found


def _check_levels(sample: Sample, term: Term, labels: pd.Categorical, source: Source) -> None:
    argument, given = source.argument, getattr(sample, source.argument)[source.key]
    levels = [level_text(label) for label in labels.categories]
    if not isinstance(given, dict):
        raise DataError(f"{term.name!r} is categorical, so {argument} needs a number for each of {listing(levels)}.")
    if lacking := [level for level in levels if level not in given]:
        raise DataError(f"The {argument} for {term.name!r} lack the level {listing(lacking)}. Give every level.")
    if unseen := [level for level, value in given.items() if value > 0 and level not in levels]:
        raise DataError(
            f"The respondents cannot reach the {argument} for {term.name!r}: none has the level {listing(unseen)}. "
            "Merge it with another level."
        )
    whole, expected = sum(given.values()), sample.size if argument == "totals" else 1.0
    if abs(whole / expected - 1) > ROUNDING:
        raise DataError(
            f"The {argument} for {term.name!r} add up to {whole:,.8g}, not to {expected:,.8g}. Is a level missing?"
        )


def _source(sample: Sample, matrix: Matrix, column: int, arguments: tuple[str, ...]) -> Source | None:
    term, name = matrix.terms[column], matrix.names[column]
    if not term.factors:
        return None
    require_servable(matrix, column, lambda key: _lookup(sample, key, arguments), False)
    found = _for_term(sample, term, arguments)
    categorical = [values for f in term.factors if isinstance(values := matrix.factors[f.text], pd.Categorical)]
    if found is not None and categorical and len(term.factors) == 1:
        _check_levels(sample, term, categorical[0], found)
        return replace(found, level=level_text(categorical[0][matrix.values[:, column].argmax()]))
    if found is not None and categorical:
        raise DataError(f"Give the {found.argument} of the interaction {term.name!r} by column, such as {name!r}.")
    found = found or _lookup(sample, name, arguments)
    if found is not None and isinstance(getattr(sample, found.argument)[found.key], dict):
        raise DataError(f"{found.argument} gives {name!r} by level, but the formula uses a number. Write C({name}).")
    return found


def has_known_total(sample: Sample, matrix: Matrix, column: int) -> bool:
    """Say whether a column's total is given, or is to be had from a reference survey."""
    table, term = sample.table, matrix.terms[column]
    names = [name for factor in term.factors for name in factor.variables]
    if (
        isinstance(table, StackedTable)
        and names
        and sample.outcome not in names
        and all(map(table.is_in_reference, names))
    ):
        return True
    return _source(sample, matrix, column, POPULATION) is not None


def read_auxiliaries(sample: Sample, terms: list[Term], arguments: tuple[str, ...] = POPULATION) -> Auxiliaries:
    """Build the columns of `terms`, and look for their targets in the survey's `arguments`."""

    table, from_reference = sample.table, sample.in_reference is not None and arguments == POPULATION
    if not from_reference:
        sample.require_no_reference("A mean over the whole sample", "Leave sample_auxiliary= out.")
    estimated = [
        term
        for term in terms * (sample.lists_every_unit or from_reference)
        if not term.uses(sample.outcome) and _for_term(sample, term, arguments) is None
    ]
    factors = [factor for term in estimated for factor in term.factors]
    if isinstance(table, StackedTable):
        table.require_shared(name for factor in factors for name in factor.variables)
    matrix = build_matrix(
        terms, table, lambda term: sample.active if term in estimated else sample.responding, "the auxiliaries"
    )
    if from_reference:
        require_shared_levels(matrix, (factor.text for factor in factors), sample.responding, sample.target_mass > 0)
    sources = tuple(_source(sample, matrix, column, arguments) for column in range(len(matrix.names)))
    for column, source in enumerate(sources):
        if source is None and matrix.terms[column].factors:
            _require_estimable(sample, matrix, column, arguments)
    _warn_of_misspelt_keys(sample, matrix, sources, arguments)
    warn_of_unused(matrix, [source is not None for source in sources], lambda key: _lookup(sample, key, arguments))
    unscaled = Scaling(np.zeros(len(sources)), np.eye(len(sources)))
    targets = realise(derive(_targets, matrix.coding, sources, unscaled), arrange_sample(sample))
    return Auxiliaries(matrix, sources, targets.under(sample.target_mass[sample.order], sample.size))


def with_constant(terms: list[Term]) -> list[Term]:
    return [INTERCEPT, *(term for term in terms if term.factors)]


def _require_estimable(sample: Sample, matrix: Matrix, column: int, arguments: tuple[str, ...]) -> None:
    term = matrix.terms[column]
    name = term.name if len(term.factors) == 1 else matrix.names[column]
    if term.uses(sample.outcome):
        raise DataError(
            f"The auxiliary {name!r} uses the outcome, which nonrespondents lack. Remove it, or give its population "
            "total in totals=."
        )
    if not sample.lists_every_unit and sample.in_reference is None:
        require_servable(matrix, column, lambda key: None, True)
        given = [key for argument in arguments for key in getattr(sample, argument)]
        raise DataError(
            f"A respondents-only file needs a known total or mean for every auxiliary, and {name!r} has none. Add it "
            f"to {'= or '.join(arguments)}=.{f' They have {listing(given)}.' if given else ''}"
        )


def _warn_of_misspelt_keys(
    sample: Sample, matrix: Matrix, sources: tuple[Source | None, ...], arguments: tuple[str, ...]
) -> None:
    """A misspelt total would otherwise be replaced by the sample's estimate without a word."""
    estimated = [term.name for term, source in zip(matrix.terms, sources, strict=True) if term.factors and not source]
    for key in [key for argument in arguments for key in getattr(sample, argument)] if estimated else ():
        if not any(name in key for name in sample.table.names) or key.strip().lower() in map(str.lower, estimated):
            warn(
                f"The total or mean given for {key!r} matches no auxiliary and is unused. {suggestion(key, estimated)}"
            )
