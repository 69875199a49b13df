"""What the auxiliary variables must add up to: known totals or means, or else a sample's estimates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from nmar_jax.core.compile.pytrees import AnyArray, constant, pytree, static
from nmar_jax.core.sums.terms import Block, Terms
from nmar_jax.core.system import OfSecondSample
from nmar_jax.data.formulas.coding import Coding
from nmar_jax.data.formulas.matrices import INTERCEPT, Matrix, Term, build_matrix
from nmar_jax.data.formulas.scaling import NARROW, Scaling
from nmar_jax.data.known_values import level_text as level_text
from nmar_jax.data.margins import repeated_columns
from nmar_jax.data.sample import Sample
from nmar_jax.data.sources import (
    REFRESHMENT,
    Source,
    entries,
    find_sources,
    is_given,
    require_stated_constants,
    require_whole_terms,
)
from nmar_jax.data.stacking import StackedTable, require_shared_levels
from nmar_jax.data.templates import derive
from nmar_jax.data.units import Rows, arrange_sample
from nmar_jax.errors import DataError, listing

POPULATION = ("totals", "means")


@constant
@dataclass(frozen=True)
class Reading:
    """A record of the targets that a model asked for. It is kept in the model's template, where `readings` finds it."""

    terms: tuple[Term, ...]
    arguments: tuple[str, ...]
    used: tuple[tuple[str, str], ...]
    """The argument and the key of each known value that it takes."""
    estimated: tuple[Term, ...]
    """The terms whose targets come from the sample."""
    refreshed: tuple[Term, ...] = ()
    """The terms whose targets come from a refreshment sample."""


def readings(template: object) -> list[Reading]:
    parts = jax.tree.leaves(template, is_leaf=lambda part: isinstance(part, Reading))
    return list(dict.fromkeys(part for part in parts if isinstance(part, Reading)))


@pytree
class Refreshed(OfSecondSample):
    """A refreshment sample's part in the targets."""

    rows: Block
    weight: Float[AnyArray, " n"]
    """Per row: its design weight, or zero if it is the panel's."""
    means: Float[Array, " k"] | None = None
    """None until a system binds it, as is the next."""
    size: Float[Array, ""] | None = None
    """The sum of its weights."""

    def under(self, drawn: Float[Array, " n"]) -> "Refreshed":
        weights = drawn * self.weight
        return replace(self, means=weights @ self.rows / weights.sum(), size=weights.sum())


@pytree
class Targets:
    """The auxiliaries' target means are `means`, plus `totals` over the population size, plus the mean of `rows`."""

    means: Float[AnyArray, " k"]
    totals: Float[AnyArray, " k"]
    """Known totals whose population size is to be estimated; zero elsewhere."""
    rows: Block | None
    """Each row's part in the targets that the survey estimates, or None if it estimates none."""
    is_transposed: bool = static(default=False)
    """Whether the survey's rows run along the last axis, where a few columns are summed several times faster."""
    refreshed: Refreshed | None = None

    def estimated(self, weights: AnyArray) -> Any:
        if self.rows is None:
            return 0.0
        return (self.rows @ weights if self.is_transposed else weights @ self.rows) / weights.sum()

    def under(self, weights: AnyArray, size: float | Array) -> Any:
        """Return the target means, given the rows' weights and the population size."""
        means = self.means + self.estimated(weights) + self.totals / size
        return means if self.refreshed is None else means + self.refreshed.means


@dataclass(frozen=True)
class Auxiliaries:
    """The columns whose weighted means a model must match, with their targets."""

    matrix: Matrix
    sources: tuple[Source | None, ...]
    """Per column; None if the sample estimates its target."""
    means: np.ndarray
    """The target means in this sample."""
    reading: Reading

    @property
    def known(self) -> np.ndarray:
        """Per column: whether its target is a known value, and no sample's estimate."""
        return np.array([source not in (None, REFRESHMENT) for source in self.sources])

    @property
    def refreshed(self) -> list[int]:
        """The columns whose targets come from a refreshment sample."""
        return _refreshed(self.sources)

    def targets(self, scaling: Scaling) -> Targets:
        return derive(targets_on, self.matrix.coding, self.sources, scaling, self.reading)


def _known(rows: Rows, sources: Sequence[Source | None]) -> tuple[AnyArray, AnyArray]:
    """Return each column's known value as a mean, or as a total if the population size is not known."""
    units = rows.units
    whole = cache(lambda argument, key: sum(getattr(units, argument)[key].values()))

    def mean_and_total(source: Source | None) -> tuple[float | Array, float | Array]:
        if source is None or source == REFRESHMENT:
            return 1.0, 0.0
        given = getattr(units, source.argument)[source.key]
        if source.cells is not None:
            given = sum(given[cell] for cell in source.cells)
            if source.is_share:
                return given / whole(source.argument, source.key), 0.0
        if source.argument != "totals":
            return given, 0.0
        return (0.0, given) if units.population_size is None else (given / units.population_size, 0.0)

    means, totals = zip(*map(mean_and_total, sources), strict=True)
    return rows.xp.asarray(list(means), dtype=float), rows.xp.asarray(list(totals), dtype=float)


def _estimated(coding: Coding, sources: Sequence[Source | None]) -> list[int]:
    return [column for column, source in enumerate(sources) if source is None and coding.columns[column]]


def _refreshed(sources: Sequence[Source | None]) -> list[int]:
    return [column for column, source in enumerate(sources) if source == REFRESHMENT]


def fresh_columns(rows: Rows, index: AnyArray, coding: Coding, scaling: Scaling, columns: Sequence[int]) -> Block:
    """Return the part of the standardised matrix that comes from some columns, on a refreshment sample's units."""
    assert rows.units.refreshment is not None
    fresh = Rows(replace(rows.arrangement, units=rows.units.refreshment), index)
    return coding.standardised(coding.reader(fresh, rows.xp), rows.xp, len(index), scaling, columns)


def targets_on(rows: Rows, coding: Coding, sources: tuple[Source | None, ...], scaling: Scaling, _: Reading) -> Targets:
    """Compute the standardised targets. Those without a source are to be estimated from these rows."""
    xp, estimated = rows.xp, _estimated(coding, sources)
    means, totals = _known(rows, sources)
    refreshed, fresh = _refreshed(sources), rows.arrangement.fresh
    means = scaling.apply(xp.where(np.isin(np.arange(len(sources)), estimated + refreshed), scaling.centre, means))
    targets = Targets(means, scaling.linear(totals), None)
    if refreshed:
        assert fresh is not None
        second = Refreshed(fresh_columns(rows, fresh.unit, coding, scaling, refreshed), fresh.weight)
        targets = replace(targets, refreshed=second)
    if not estimated:
        return targets
    own = coding.standardised(coding.reader(rows, xp), xp, len(rows.index), scaling, estimated)
    if isinstance(own, Terms) or len(sources) > NARROW:
        return replace(targets, rows=own)
    return replace(targets, rows=own.T.copy(), is_transposed=True)


def _target_means(sample: Sample, matrix: Matrix, sources: Sequence[Source | None]) -> np.ndarray:
    """Return the targets in the user's own columns."""
    arrangement = arrange_sample(sample)
    means, totals = _known(Rows(arrangement, sample.order), sources)
    means = np.asarray(means + totals / sample.size)
    estimated, rows = _estimated(matrix.coding, sources), np.flatnonzero(sample.target_mass)
    if estimated:
        means[estimated] = matrix.select(estimated).totals(rows)(sample.target_mass[rows]) / sample.target_mass.sum()
    refreshed, fresh = _refreshed(sources), sample.refreshment
    if refreshed and fresh is not None:
        means[refreshed] = fresh.means(matrix.select(refreshed), sample.responding)
    return means


def has_known_total(sample: Sample, matrix: Matrix, column: int) -> bool:
    """Return whether a column's total is given, or is to be had from a reference survey."""
    table, names = sample.table, matrix.terms[column].variables
    is_covariate = bool(names) and sample.outcome not in names
    if is_covariate and isinstance(table, StackedTable) and all(map(table.is_in_reference, names)):
        return True
    return is_given(entries(sample, POPULATION), matrix, column)


def _matrix(sample: Sample, terms: list[Term], unknown: list[Term]) -> Matrix:
    """Build the auxiliaries' columns. The `unknown` terms need values on all the rows that estimate their targets."""
    table = sample.table
    from_reference = sample.in_reference is not None
    can_estimate = sample.lists_every_unit or from_reference
    estimated = [term for term in unknown if can_estimate and not term.uses(sample.outcome)]
    factors = [factor for term in estimated for factor in term.factors]
    if isinstance(table, StackedTable):
        table.require_shared(name for factor in factors for name in factor.variables)
    matrix = build_matrix(
        terms, table, lambda term: sample.active if term in estimated else sample.responding, "the auxiliaries"
    )
    if from_reference:
        require_shared_levels(matrix, (factor.text for factor in factors), sample.responding, sample.target_mass > 0)
    return matrix


def read_auxiliaries(
    sample: Sample, terms: list[Term], arguments: tuple[str, ...] = POPULATION, *, keep_repeats: bool = False
) -> Auxiliaries:
    """Build the columns of `terms`, and look for their targets in the survey's `arguments`.

    A column whose target follows from the others' is left out, unless `keep_repeats`.
    """
    if arguments != POPULATION:
        sample.require_no_reference("A mean over the whole sample", "Leave sample_auxiliary= out.")
    known = entries(sample, arguments)
    unknown = [term for term in terms if not any(given.covers(term.factors) for given in known)]
    # Which terms lack a known value shows only once the matrix is built, and those need values on more rows.
    while True:
        matrix = _matrix(sample, terms, unknown)
        sources, used = find_sources(known, matrix)
        lacking = [at for at, source in enumerate(sources) if source is None and matrix.terms[at].factors]
        estimated = tuple(dict.fromkeys(matrix.terms[at] for at in lacking))
        if set(estimated) <= set(unknown):
            break
        unknown += estimated
    refreshed = () if sample.refreshment is None else tuple(term for term in estimated if term.uses(sample.outcome))
    estimated = tuple(term for term in estimated if term not in refreshed)
    for column in lacking:
        if matrix.terms[column] in estimated:
            _require_estimable(sample, matrix, column, arguments)
    require_whole_terms(matrix, sources)
    sources = [REFRESHMENT if term in refreshed else own for term, own in zip(matrix.terms, sources, strict=False)]
    keys = tuple((given.argument, given.key) for given in used)
    reading = Reading(tuple(terms), arguments, keys, estimated, refreshed)
    whole = Auxiliaries(matrix, tuple(sources), _target_means(sample, matrix, sources), reading)
    return whole if keep_repeats else _without(whole, repeated_columns(sample, matrix, whole.means, whole.known))


def _without(whole: Auxiliaries, columns: list[int]) -> Auxiliaries:
    """Return the auxiliaries without some columns."""
    if not columns:
        return whole
    kept = np.setdiff1d(np.arange(len(whole.means)), columns)
    sources = tuple(whole.sources[at] for at in kept)
    return Auxiliaries(whole.matrix.select(kept), sources, whole.means[kept], whole.reading)


def with_constant(terms: list[Term]) -> list[Term]:
    return [INTERCEPT, *(term for term in terms if term.factors)]


def _require_estimable(sample: Sample, matrix: Matrix, column: int, arguments: tuple[str, ...]) -> None:
    """Refuse a column that has no known target, if the sample cannot estimate one either."""
    term = matrix.terms[column]
    name = term.name
    if term.uses(sample.outcome):
        raise DataError(
            f"The auxiliary {name!r} uses the outcome, which nonrespondents lack. Remove it, or give its population "
            "total in totals=, or give the Survey a refreshment= sample."
        )
    if not sample.lists_every_unit and sample.in_reference is None:
        require_stated_constants(term)
        given = [key for argument in arguments for key in getattr(sample, argument)]
        hint = f" They have {listing(given)}." if given else ""
        raise DataError(
            f"A respondents-only file needs a known total or mean for every auxiliary, and {name!r} has none. Add it "
            f"to {'= or '.join(arguments)}=.{hint}"
        )
