"""Reading known totals and means into one spelling: by term, and for a table by level or by cell."""

import math
import re
from collections.abc import Collection, Iterator, Mapping
from numbers import Real
from typing import Any

import pandas as pd

from nmar_jax.data.sample import KnownValues
from nmar_jax.errors import DataError, listing


def level_text(label: object) -> str:
    """Write a level as text under which 1, 1.0 and "1" are the same."""
    return str(label).removesuffix(".0")


def factors_of(key: str, columns: Collection[str] = ()) -> list[str]:
    """Split a term at the colons that are outside brackets."""
    parts = [key] if key in columns else re.split(r":(?![^(]*\))(?![^\[]*\])", key)
    return [part if part in columns else part.strip() for part in parts]


def _term_and_cell(key: str, columns: Collection[str]) -> tuple[str, tuple[str, ...]]:
    """Take the levels out of "sex[f]:age[old]" or "sex:age[f:old]". A model matrix's own column names stay whole."""
    parts = factors_of(key, columns)
    found = [None if part in columns else re.fullmatch(r"([^\[]+)\[(?!T\.)(.+)\]", part) for part in parts]
    named = [match for match in found if match and not re.match(r"(poly|ns|bs)\(", match[1])]
    if len(named) == len(parts):
        return ":".join(match[1] for match in named), tuple(match[2] for match in named)
    if named and named == found[-1:] and named[0][2].count(":") == len(parts) - 1:
        return ":".join([*parts[:-1], named[0][1]]), (named[0][2],)
    return key, ()


def _cells(term: str, value: object, cell: tuple[object, ...]) -> Iterator[tuple[tuple[object, ...], object]]:
    """Yield each number of a nested table, with the levels that lead to it."""
    if isinstance(value, pd.DataFrame):
        raise DataError(f"Give the table of {term!r} as a Series with an index level for each factor, by .stack().")
    if isinstance(value, pd.Series) and not cell:
        order = list(map(str, value.index.names))
        if order != factors_of(term) and sorted(order) == sorted(factors_of(term)):
            raise DataError(f"The table of {term!r} has its factors in another order. Call it {':'.join(order)!r}.")
    if not isinstance(value, Mapping | pd.Series):
        yield cell, value
        return
    if not len(value):
        raise DataError(f"The table of {term!r} is empty. Give a number for each level, or leave it out.")
    for level, part in value.items():
        yield from _cells(term, part, (*cell, *(level if isinstance(level, tuple) else [level])))


def by_term(given: Mapping[Any, Any] | pd.Series, columns: Collection[str]) -> dict[str, Any]:
    """Bring every spelling of a table to `{"sex:age": {"f:old": ...}}`, and leave its values as they are."""
    known: dict[str, Any] = {}
    for key, value in given.items():
        term, first = _term_and_cell(":".join(map(str, key)) if isinstance(key, tuple) else str(key), columns)
        if isinstance(value, Mapping | pd.Series) and term not in columns and "(" not in term:
            term = term.replace("*", ":")
        for cell, number in _cells(term, value, first):
            slot, name = (known.setdefault(term, {}), ":".join(map(level_text, cell))) if cell else (known, term)
            if not isinstance(slot, dict) or name in slot:
                raise DataError(f"A known value of {term!r} is given twice, or both whole and by level. Keep one.")
            slot[name] = number
    return known


def read_values(argument: str, given: object, columns: Collection[str]) -> KnownValues:
    """Check and copy one argument of known values, such as `totals`."""

    def number(value: object, name: object, least: float) -> float:
        if not isinstance(value, Real) or not math.isfinite(value) or float(value) < least:
            wanted = "a finite number" if least < 0 else "a finite number of at least zero"
            raise DataError(f"In {argument}, {name!r} has the value {value!r}. Give {wanted}.")
        return float(value)

    def table(term: str, cells: dict[str, object]) -> dict[str, float]:
        least = 0 if _counts_units(term, cells, columns) else -math.inf
        return {cell: number(value, f"{term}: {cell}", least) for cell, value in cells.items()}

    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.Series):
        raise DataError(f"{argument} must map terms to numbers, as in {{'age': 41.5, 'region': {{'north': ...}}}}.")
    return {
        term: table(term, value) if isinstance(value, dict) else number(value, term, -math.inf)
        for term, value in by_term(given, columns).items()
    }


def read_known(totals: object, means: object, columns: Collection[str]) -> tuple[KnownValues, KnownValues]:
    """Check and copy the user's totals and means, with levels as text."""
    known_totals, known_means = read_values("totals", totals, columns), read_values("means", means, columns)
    both = known_totals.keys() & known_means.keys()
    if both:
        raise DataError(f"{listing(sorted(both))} is in both totals and means. Keep one.")
    return known_totals, known_means


def _counts_units(term: str, cells: Collection[str], columns: Collection[str]) -> bool:
    """Return whether a table has a level of each factor. That of "income:region" has not, as it sums a number."""
    return all(cell.count(":") >= len(factors_of(term, columns)) - 1 for cell in cells)


def sizes_from_levels(totals: Mapping[str, Any], columns: Collection[str]) -> list[Any]:
    """Return the population size that each table of counts implies."""
    tables = {term: cells for term, cells in totals.items() if isinstance(cells, dict)}
    return [sum(cells.values()) for term, cells in tables.items() if _counts_units(term, cells, columns)]
