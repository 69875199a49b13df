"""What the auxiliary variables must add up to: known totals or means, or else the full sample's estimates."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from nmar_jax.core.compile.pytrees import AnyArray, constant, pytree, static
from nmar_jax.data.formulas.matrices import INTERCEPT, Coding, Matrix, Term, build_matrix
from nmar_jax.data.formulas.standardise import NARROW, Scaling
from nmar_jax.data.known_values import level_text as level_text
from nmar_jax.data.margins import repeated_columns
from nmar_jax.data.sample import Sample
from nmar_jax.data.sources import Source, entries, find_sources, is_given, require_stated_constants, require_whole_terms
from nmar_jax.data.stacking import StackedTable, require_shared_levels
from nmar_jax.data.templates import derive, realise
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


def readings(template: object) -> list[Reading]:
    parts = jax.tree.leaves(template, is_leaf=lambda part: isinstance(part, Reading))
    return list(dict.fromkeys(part for part in parts if isinstance(part, Reading)))


@pytree
class Targets:
    """The auxiliaries' target means are `totals` over the population size, plus the weighted mean of `rows`."""

    rows: Float[AnyArray, "..."]
    """One per row of the survey, or a single vector if nothing is estimated."""
    totals: Float[AnyArray, " k"]
    """Known totals whose population size is to be estimated; zero elsewhere."""
    is_transposed: bool = static(default=False)
    """Whether the survey's rows run along the last axis, where a few columns are summed several times faster."""

    def under(self, weights: AnyArray, size: float | Array) -> Any:
        """Return the target means, given the rows' weights and the population size."""
        if self.rows.ndim == 1:
            return self.rows + self.totals / size
        return (self.rows @ weights if self.is_transposed else weights @ self.rows) / weights.sum() + self.totals / size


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
        """Per column: whether its target comes from outside the sample."""
        return np.array([source is not None for source in self.sources])

    def targets(self, scaling: Scaling) -> Targets:
        return derive(_targets, self.matrix.coding, self.sources, scaling, self.reading)


def _targets(rows: Rows, coding: Coding, sources: tuple[Source | None, ...], scaling: Scaling, _: Reading) -> Targets:
    xp, units = rows.xp, rows.units

    def mean_and_total(source: Source | None) -> tuple[float | Array, float | Array]:
        """Return a column's known value as a mean, or as a total if the population size is not known."""
        if source is None:
            return 1.0, 0.0
        given = getattr(units, source.argument)[source.key]
        if source.cells is not None:
            part = sum(given[cell] for cell in source.cells)
            if source.is_share:
                return part / sum(given.values()), 0.0
            given = part
        if source.argument != "totals":
            return given, 0.0
        return (0.0, given) if units.population_size is None else (given / units.population_size, 0.0)

    means, totals = (xp.asarray(list(part), dtype=float) for part in zip(*map(mean_and_total, sources), strict=True))
    estimated = [column for column, source in enumerate(sources) if source is None and coding.columns[column]]
    scaled = scaling.apply(xp.where(np.isin(np.arange(len(sources)), estimated), scaling.centre, means))
    if estimated:
        own = Scaling(*(part[np.array(estimated)] for part in scaling))
        scaled = scaled + own.apply(coding.select(estimated).evaluate(rows, xp, rows.shape))
    is_transposed = bool(estimated) and len(sources) <= NARROW
    return Targets(scaled.T.copy() if is_transposed else scaled, totals @ scaling.rotation, is_transposed)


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
    for column in lacking:
        _require_estimable(sample, matrix, column, arguments)
    require_whole_terms(matrix, sources)
    reading = Reading(tuple(terms), arguments, tuple((given.argument, given.key) for given in used), estimated)
    unscaled = Scaling(np.zeros(len(sources)), np.eye(len(sources)))
    targets = realise(derive(_targets, matrix.coding, tuple(sources), unscaled, reading), arrange_sample(sample))
    whole = Auxiliaries(matrix, tuple(sources), targets.under(sample.target_mass[sample.order], sample.size), reading)
    return whole if keep_repeats else _without(whole, repeated_columns(sample, matrix, whole.means, whole.known))


def _without(whole: Auxiliaries, columns: list[int]) -> Auxiliaries:
    """Return the auxiliaries without some columns."""
    if not columns:
        return whole
    matrix = whole.matrix
    kept = [at for at in range(len(whole.means)) if at not in columns]
    names = [matrix.names[at] for at in kept]
    terms = [matrix.terms[at] for at in kept]
    matrix = replace(matrix, values=matrix.values[:, kept], names=names, terms=terms, coding=matrix.coding.select(kept))
    return Auxiliaries(matrix, tuple(whole.sources[at] for at in kept), whole.means[kept], whole.reading)


def with_constant(terms: list[Term]) -> list[Term]:
    return [INTERCEPT, *(term for term in terms if term.factors)]


def _require_estimable(sample: Sample, matrix: Matrix, column: int, arguments: tuple[str, ...]) -> None:
    """Refuse a column that has no known target, if the sample cannot estimate one either."""
    term = matrix.terms[column]
    name = term.name
    if term.uses(sample.outcome):
        raise DataError(
            f"The auxiliary {name!r} uses the outcome, which nonrespondents lack. Remove it, or give its population "
            "total in totals=."
        )
    if not sample.lists_every_unit and sample.in_reference is None:
        require_stated_constants(term)
        given = [key for argument in arguments for key in getattr(sample, argument)]
        hint = f" They have {listing(given)}." if given else ""
        raise DataError(
            f"A respondents-only file needs a known total or mean for every auxiliary, and {name!r} has none. Add it "
            f"to {'= or '.join(arguments)}=.{hint}"
        )
