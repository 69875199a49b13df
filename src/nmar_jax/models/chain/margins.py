"""The totals that a calibration must meet: its own, or else the survey's, or else the whole sample's estimates."""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from nmar_jax.core.compile.pytrees import constant
from nmar_jax.data.formulas.parsing import parse_terms
from nmar_jax.data.formulas.scaling import Scaling
from nmar_jax.data.gaps.indicators import copy_name, lacking
from nmar_jax.data.known_values import read_known, sizes_from_levels
from nmar_jax.data.sample import Sample
from nmar_jax.data.targets import POPULATION, Auxiliaries, Reading, read_auxiliaries, with_constant
from nmar_jax.data.units import Units
from nmar_jax.errors import DataError, IdentificationError, listing
from nmar_jax.models.parts.levels import named, spanned_partitions

HasTotals = TypeVar("HasTotals", Sample, Units)


@constant
@dataclass(frozen=True)
class OwnTotals:
    """What the user gave to one calibration, which takes the place of the survey's values for the same terms."""

    entries: tuple[tuple[str, str, float | tuple[tuple[str, float], ...]], ...]
    """Each one's argument, its term, and its value or its table."""
    population_size: float | None

    @property
    def keys(self) -> list[str]:
        return [key for _, key, _ in self.entries]

    def added_to(self, data: HasTotals) -> HasTotals:
        if not self.entries and self.population_size is None:
            return data
        known: dict[str, Any] = {
            argument: {key: value for key, value in getattr(data, argument).items() if key not in self.keys}
            for argument in POPULATION
        }
        for argument, key, value in self.entries:
            known[argument][key] = dict(value) if isinstance(value, tuple) else value
        return replace(data, **known, population_size=self.population_size or data.population_size)


@dataclass(frozen=True)
class Margins:
    """A calibration's columns and their targets, read from a sample and checked."""

    sample: Sample
    """With the calibration's own totals."""
    own: OwnTotals
    auxiliaries: Auxiliaries
    scaling: Scaling

    @property
    def from_survey(self) -> Reading:
        """The record of the survey's known totals that are used."""
        reading = self.auxiliaries.reading
        used = tuple((argument, key) for argument, key in reading.used if key not in self.own.keys)
        return replace(reading, arguments=(), used=used)


def _own_totals(sample: Sample, totals: object, means: object, size: float | None, earlier: float | None) -> OwnTotals:
    known = read_known(totals, means, sample.table.names)
    # Of the tables of counts, take the largest, so that one which lacks a level is the one that gets blamed.
    size = size or max(sizes_from_levels(known[0], sample.table.names), default=earlier)
    respondents = sample.multiplicity.responded.sum()
    if size is not None and size < respondents:
        raise DataError(
            f"The population size to calibrate to, {size:,.10g}, is below the {respondents:,.10g} respondents. "
            "Correct population_size or the totals; shares belong in means=."
        )
    if known[0] and size is None and sample.population_size is None and np.all(sample.weights[sample.active] == 1):
        raise DataError("totals need weights= or population_size= to set their scale. Or give means instead.")
    entries = tuple(
        (argument, key, tuple(value.items()) if isinstance(value, dict) else value)
        for argument, values in zip(POPULATION, known, strict=True)
        for key, value in values.items()
    )
    return OwnTotals(entries, None if size is None else float(size))


def _require_respondents(sample: Sample, auxiliaries: Auxiliaries) -> None:
    """Refuse a level or a cell whose total the sample estimates, if it has no respondent."""
    matrix, estimated = auxiliaries.matrix, auxiliaries.reading.estimated
    chosen = [column for column, term in enumerate(matrix.terms) if term in estimated]
    for cells in spanned_partitions(matrix.select(chosen), sample.active):
        empty = cells.cells_without(sample.responding)
        if empty:
            raise DataError(
                f"The respondents cannot reach the totals of {listing(cells.factors)}: none has {named(empty)}. Merge "
                "that level with another."
            )


def _require_real_values(sample: Sample, auxiliaries: Auxiliaries) -> None:
    """Refuse a known total for a column whose gaps were filled, since made-up values would count toward it."""
    copies = {copy_name(name, as_factor=kind): name for name in sample.table.names for kind in (False, True)}
    known = {term for term, source in zip(auxiliaries.matrix.terms, auxiliaries.sources, strict=True) if source}
    used = sorted({copies[name] for term in known for name in term.variables if name in copies})
    filled = [name for name in used if lacking(sample.table, name)[sample.respondents].any()]
    if filled:
        raise DataError(
            f"Some respondents lack {listing(filled)}, so cannot count toward its known total. Fill in those values, "
            "or use missing_covariates='drop'."
        )


def read_margins(
    sample: Sample, formula: str, totals: object, means: object, size: float | None, earlier: float | None
) -> Margins:
    """Read a calibration's arguments. `earlier` is any population size that a step before it has set."""
    own = _own_totals(sample, totals, means, size, earlier)
    sample = own.added_to(sample)
    auxiliaries = read_auxiliaries(sample, with_constant(parse_terms(formula, sample.table, "terms")))
    unused = [key for argument, key, _ in own.entries if (argument, key) not in auxiliaries.reading.used]
    if unused:
        raise DataError(
            f"Calibrating to {formula!r} makes no use of the totals or means of {listing(unused)}. Make each a term "
            "of the formula, spelt as it is there, or leave it out."
        )
    _require_real_values(sample, auxiliaries)
    try:
        scaling = sample.scaling(auxiliaries.matrix, sample.respondents, "the terms to calibrate", absorb=True)
    except IdentificationError:
        _require_respondents(sample, auxiliaries)
        raise
    return Margins(sample, own, auxiliaries, scaling)
