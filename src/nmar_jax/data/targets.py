"""Auxiliary variables and what they must add up to: known totals or means, or else the full sample's."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from nmar_jax.data.formula import INTERCEPT, Matrix, Term, build_matrix, parse_terms
from nmar_jax.data.sample import Sample
from nmar_jax.errors import DataError, listing, suggestion, warn

ROUNDING = 5e-3
"""How far published totals of a factor's levels may miss the population size. They are scaled to meet it."""


@dataclass(frozen=True)
class Auxiliaries:
    matrix: Matrix
    """Starts with the constant."""
    known: np.ndarray
    """Per column: whether its target comes from outside the sample."""
    totals: np.ndarray
    """Known totals whose population size is to be estimated; zero elsewhere."""
    row_targets: np.ndarray
    """The target means, less `totals`, are the weighted means of these rows. One row if nothing is estimated."""
    means: np.ndarray
    """The target means in this sample."""


def read_known(totals: object, means: object) -> tuple[dict[str, Any], dict[str, Any]]:
    """Plain copies of the user's totals and means, with levels as text."""
    known_totals, known_means = _read("totals", totals), _read("means", means)
    if both := known_totals.keys() & known_means.keys():
        raise DataError(f"{listing(sorted(both))} is in both totals and means. Keep one.")
    return known_totals, known_means


def _read(argument: str, given: object) -> dict[str, Any]:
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
        str(name): {_level(level): number(part, f"{name}: {level}", 0) for level, part in value.items()}
        if isinstance(value, Mapping | pd.Series)
        else number(value, name, -math.inf)
        for name, value in given.items()
    }


def _level(label: object) -> str:
    """Text under which 1, 1.0 and "1" are the same level."""
    return str(label).removesuffix(".0")


def size_from_levels(totals: dict[str, Any]) -> float | None:
    # The largest, so that a factor which lacks a level is the one that gets blamed.
    return max((sum(value.values()) for value in totals.values() if isinstance(value, dict)), default=None)


def _compact(name: str) -> str:
    return "".join(name.replace("`", "").split())


def _lookup(sample: Sample, name: str) -> tuple[str, Any] | None:
    """The argument and the value given for a term or a column, however its spaces and factors are arranged."""
    for argument, known in (("totals", sample.totals), ("means", sample.means)):
        if name in known:
            return argument, known[name]
        for key, value in known.items():
            if key not in sample.table.names and sorted(_compact(key).split(":")) == sorted(_compact(name).split(":")):
                return argument, value
    return None


def _for_term(sample: Sample, term: Term) -> tuple[str, Any] | None:
    found = _lookup(sample, term.name)
    if found is None and len(term.factors) == 1:
        return _lookup(sample, term.factors[0].without_coding.text)
    return found


def _level_shares(sample: Sample, term: Term, labels: pd.Categorical, argument: str, given: Any) -> np.ndarray:
    """Each level's share of the population."""
    levels = [_level(label) for label in labels.categories]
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
    return np.array([given[level] / whole for level in levels])


def _known_values(sample: Sample, matrix: Matrix, column: int) -> tuple[str, float] | None:
    """The argument and the number that the user gave for one column, if any."""
    term, name = matrix.terms[column], matrix.names[column]
    found = _for_term(sample, term)
    categorical = [values for f in term.factors if isinstance(values := matrix.factors[f.text], pd.Categorical)]
    if found is not None and categorical and len(term.factors) == 1:
        shares = _level_shares(sample, term, categorical[0], *found)
        return "means", float(shares[categorical[0].codes[matrix.values[:, column].argmax()]])
    if found is not None and categorical:
        raise DataError(f"Give the {found[0]} of the interaction {term.name!r} column by column, such as {name!r}.")
    found = found or _lookup(sample, name)
    if found is not None and isinstance(found[1], dict):
        raise DataError(f"{found[0]} gives {name!r} by level, but the formula uses it as a number. Write C({name}).")
    return found


def read_auxiliaries(sample: Sample, formula: str) -> Auxiliaries:
    terms = [INTERCEPT, *(term for term in parse_terms(formula, sample.table, "auxiliary") if term.factors)]

    def needed(term: Term) -> np.ndarray:
        estimated = sample.lists_every_unit and not term.uses(sample.outcome) and _for_term(sample, term) is None
        return sample.active if estimated else sample.responding

    matrix = build_matrix(terms, sample.table, needed, "the auxiliaries")
    width = len(matrix.names)
    known, totals, means = np.zeros(width, bool), np.zeros(width), np.zeros(width)
    for column in range(1, width):
        found = _known_values(sample, matrix, column)
        if found is None:
            _require_estimable(sample, matrix, column)
            continue
        known[column] = True
        if found[0] == "totals" and sample.population_size is None:
            totals[column] = found[1]
        else:
            means[column] = found[1] / sample.size if found[0] == "totals" else found[1]
    _warn_of_misspelt_keys(sample, matrix, known)

    means[0] = 1.0
    if known[1:].all():
        return Auxiliaries(matrix, known, totals, means[None], means + totals / sample.size)
    rows = np.where(known, means, matrix.values)
    return Auxiliaries(
        matrix, known, totals, rows, np.average(rows, axis=0, weights=sample.mass) + totals / sample.size
    )


def _require_estimable(sample: Sample, matrix: Matrix, column: int) -> None:
    term = matrix.terms[column]
    name = term.name if len(term.factors) == 1 else matrix.names[column]
    if term.uses(sample.outcome):
        raise DataError(
            f"The auxiliary {name!r} uses the outcome, which nonrespondents lack. Remove it, or give its population "
            "total in totals=."
        )
    if not sample.lists_every_unit:
        given = [*sample.totals, *sample.means]
        raise DataError(
            f"A respondents-only file needs a known total or mean for every auxiliary, and {name!r} has none. Add it "
            f"to totals= or means=.{f' They have {listing(given)}.' if given else ''}"
        )


def _warn_of_misspelt_keys(sample: Sample, matrix: Matrix, known: np.ndarray) -> None:
    """A misspelt total would otherwise be replaced by the sample's estimate without a word."""
    estimated = [term.name for term, is_known in zip(matrix.terms[1:], known[1:], strict=True) if not is_known]
    for key in (*sample.totals, *sample.means) if estimated else ():
        if not any(name in key for name in sample.table.names) or key.strip().lower() in map(str.lower, estimated):
            warn(
                f"The total or mean given for {key!r} matches no auxiliary and is unused. {suggestion(key, estimated)}"
            )
