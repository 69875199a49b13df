"""Known totals, means and sizes, read from a small table or TOML file as arguments for `Survey`."""

import math
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from nmar_jax.data.files.names import folded, spelt
from nmar_jax.data.files.opening import read_toml
from nmar_jax.data.files.read import as_path, read_table
from nmar_jax.data.known_values import level_text
from nmar_jax.data.table import Table
from nmar_jax.errors import DataError, listing, suggestion

_SIZES = ("population_size", "sample_size")
_BY_TERM = ("totals", "means", "sample_means")
_HEADINGS = {
    **dict.fromkeys(["term", "variable", "name"], "term"),
    **dict.fromkeys(["level", "category"], "level"),
    **{heading: argument for argument in _BY_TERM for heading in (argument, argument[:-1])},
}

_COUNTS = ("total", "count", "n", "freq", "sampled")
"""The headings of a column that counts the units in each level of a factor."""

Entry = tuple[tuple[str, ...], object]
"""The argument, then any term and level; and the value."""


def read_known(
    path: str | os.PathLike[str], *, names: Sequence[str] = (), encoding: str | None = None, decimal: str | None = None
) -> dict[str, Any]:
    """Read totals, means and sizes, for use as in `Survey(frame, "income", **read_known("totals.csv"))`.

    Args:
        path: A TOML file with the keys of `Survey`, or a table with the columns term, level, total and mean.
            One factor's counts may be two columns, such as region and count.
        names: The survey's columns. Terms that differ from them only in letter case take their spelling.
        encoding: The file's text encoding, unless that is UTF-8.
        decimal: A table's decimal mark, used only if its numbers are ambiguous.

    Examples:
        >>> import tempfile
        >>> from pathlib import Path
        >>> import nmar_jax as nj
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = Path(folder, "totals.csv")
        ...     _ = path.write_text("term,level,total\\nregion,north,410\\nregion,south,290\\n")
        ...     nj.read_known(path)
        {'totals': {'region': {'north': 410.0, 'south': 290.0}}}
    """
    path = as_path(path)
    entries = (
        _from_toml(path, encoding) if path.suffix.lower() == ".toml" else _from_table(path, encoding, decimal, names)
    )
    known: dict[str, Any] = {}
    for (argument, *keys), value in entries:
        keys = [argument, *(spelt(term, names) for term in keys[:1]), *keys[1:]]
        if keys[1:] and folded(keys[1]) == "total" and keys[1] not in names:
            raise DataError(f"{path} has a row {keys[1]!r}, which is no term. Remove it, or call it population_size.")
        if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
            raise DataError(f"In {path}, {': '.join(keys)} is {value!r}. Give a finite number, without quotes.")
        slot = known
        for key in keys[:-1]:
            slot = slot.setdefault(key, {})
        if not isinstance(slot, dict) or keys[-1] in slot:
            raise DataError(f"{path} gives {': '.join(keys)} twice, or both whole and by level. Keep one.")
        slot[keys[-1]] = int(value) if argument == "sample_size" and value == int(value) else float(value)
    if not known:
        raise DataError(f"{path} gives none of {listing([*_BY_TERM, *_SIZES])}. Add them, or leave the file out.")
    return known


def _keyword(text: str) -> str:
    return re.sub(r"[ -]", "_", folded(text))


def _from_toml(path: Path, encoding: str | None) -> Iterator[Entry]:
    remedy = 'Write lines such as age = 3.1e6 or "log(age)" = 250000 under [totals].'
    for key, given in read_toml(path, encoding, remedy).items():
        argument = _keyword(key)
        if argument in _SIZES:
            yield (argument,), given
        elif argument not in _BY_TERM:
            raise DataError(f"{path} has the unknown key {key!r}. {suggestion(key, [*_BY_TERM, *_SIZES])}")
        elif not isinstance(given, dict):
            raise DataError(f"In {path}, write [{argument}] on a line of its own, then one term a line.")
        else:
            for term, value in given.items():
                if _keyword(term) in _SIZES:
                    yield (_keyword(term),), value
                elif isinstance(value, dict):
                    yield from (((argument, term, level), part) for level, part in value.items())
                else:
                    yield (argument, term), value


def _factor_and_counts(table: Table, names: Sequence[str]) -> tuple[str, str] | None:
    """Find a factor's column and its counts'. Among several others, the factor is the one that the survey has."""
    counts = [name for name in table.names if _keyword(name) in _COUNTS]
    others = [name for name in table.names if name not in counts]
    factors = others if len(others) == 1 else [name for name in others if spelt(name, names) in names]
    is_plain = len(counts) == len(factors) == 1 and not any(_keyword(name) in _HEADINGS for name in others)
    return (factors[0], counts[0]) if is_plain else None


def _by_level(path: Path, table: Table, factor: str, counts: str) -> Iterator[Entry]:
    for line, level, count in zip(table.frame.index, table.series(factor), table.numbers(counts), strict=True):
        if pd.isna(level) or math.isnan(count):
            raise DataError(f"Line {line} of {path} needs both a level and a number. Fill them in.")
        yield ("totals", factor, level_text(level)), float(count)


def _from_table(path: Path, encoding: str | None, decimal: str | None, names: Sequence[str]) -> Iterator[Entry]:
    # The mark may be the survey file's, so it must not overrule what this file shows.
    table = read_table(path, encoding=encoding, footer=0)
    if decimal and any(_HEADINGS.get(key) in _BY_TERM or key in _COUNTS for key in map(_keyword, table.faults)):
        table = read_table(path, encoding=encoding, decimal=decimal, footer=0)
    of_one_factor = _factor_and_counts(table, names)
    if of_one_factor is not None:
        yield from _by_level(path, table, *of_one_factor)
        return
    roles = [(_HEADINGS[_keyword(name)], name) for name in table.names if _keyword(name) in _HEADINGS]
    columns = dict(roles)
    if "term" not in columns or len(columns) < len(roles) or not columns.keys() & _BY_TERM:
        raise DataError(
            f"{path} has the columns {listing(table.names)}. It needs one called term, one called total or mean, and "
            f"for factors one called level. Or give it two: a factor's levels, and one of {listing(_COUNTS)}."
        )
    values = {argument: table.numbers(columns[argument]) for argument in _BY_TERM if argument in columns}
    levels = table.series(columns["level"]) if "level" in columns else [None] * len(table)
    for row, (term, level) in enumerate(zip(table.series(columns["term"]), levels, strict=True)):
        given = {argument: float(column[row]) for argument, column in values.items() if not math.isnan(column[row])}
        if pd.isna(term) or not given:
            raise DataError(f"Line {table.frame.index[row]} of {path} needs both a term and a number. Fill them in.")
        keys: tuple[str, ...] = (str(term),) if pd.isna(level) else (str(term), level_text(level))
        bracketed = re.fullmatch(r"([^:\[]+)\[([^:]+)\]", keys[0])
        if pd.isna(level) and bracketed:
            keys = bracketed.groups()
        for argument, value in given.items():
            yield (_keyword(keys[0]),) if _keyword(keys[0]) in _SIZES else (argument, *keys), value
