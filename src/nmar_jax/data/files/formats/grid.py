"""Turning the rows of a text file or a spreadsheet into named columns. No row is dropped silently."""

import datetime
import unicodedata
from array import array
from collections import deque
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pandas as pd

from nmar_jax.data.files.cells import END, Cells, Sheet
from nmar_jax.data.files.formats.footer import refuse_labelled_footer, refuse_units
from nmar_jax.data.files.formats.header import Row, filled, find_header
from nmar_jax.data.files.missing import USUAL
from nmar_jax.data.files.numerals import resembles_number
from nmar_jax.data.limits import require_rows
from nmar_jax.errors import DataError, listing, warn

_HEAD = 100
_TAIL = 5
_BLOCK = 2_000


@dataclass(frozen=True)
class Layout:
    """What the user says of the table's place in the file."""

    header: int | None = None
    footer: int | None = None
    skip: Collection[int] = ()
    keeps_text: bool = False
    """Whether the cells' own text is wanted too, to be written back."""


def to_sheet(rows: Iterable[Row], layout: Layout, path: Path, separator: str | None) -> Sheet:
    """Find the table among the rows. `separator` is None for a spreadsheet, whose cells need not be text."""
    empty: dict[int, int] = {}
    header, body = _split(_with_values(rows, layout, empty, separator is None), layout, path)
    if layout.footer:
        body = _without_last(body, layout.footer)
    first = list(islice(body, _HEAD))
    if not first:
        raise _no_data(path)
    names = [unicodedata.normalize("NFC", _name(cell)) for cell in header[1]]
    named = max(position + 1 for position, name in enumerate(names) if name)
    # The names or the rows may end in separators, but one row that differs from the others has slipped.
    width = max(len(first[0][1]), named)
    body = chain(first, body)
    whole = list(body) if layout.keeps_text or separator is None else []
    columns, lines, last = _collect(chain(whole, body), width, header, path, separator)
    if not all(column.is_blank for column in columns[len(names) :]):
        raise _ragged(header, next((row for row in first if filled(row[1][len(names) :])), first[0]), path, separator)

    names = [*names, *[""] * width][:width]
    kept = [position for position in range(width) if names[position] or not columns[position].is_blank]
    if layout.footer is None:
        refuse_labelled_footer(first, last, len(kept))
    if layout.header is None:
        refuse_units(first, header[0])
    _report_empty({line: cells for line, cells in empty.items() if line > header[0]}, len(kept), lines[-1], path)
    original = [pd.Series([cells[position] for _, cells in whole], dtype=object) for position in kept]
    typed = [columns[position] for position in kept]
    return Sheet(
        [names[position] or f"column{position + 1}" for position in kept],
        typed if separator else list(map(_with_times, typed, original)),
        pd.Index(lines, name="line"),
        original,
        usual_decimal="." if separator == "," else None,
    )


def _name(cell: object) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell).strip()


def _with_times(cells: Cells, original: pd.Series) -> Cells | pd.Series:
    """Keep a spreadsheet's column of dates or times as those, since as text it would be a factor."""
    values = original.mask(original.isin(["", *USUAL]))
    if 2 * sum(isinstance(v, datetime.date | datetime.time | datetime.timedelta) for v in values) <= values.count():
        return cells
    # A duration under a day is stored just as a time of day is.
    return values.map(lambda value: pd.Timedelta(str(value)) if isinstance(value, datetime.time) else value)


def _no_data(path: Path) -> DataError:
    return DataError(f"{path} has no data. It needs a line of column names, then one line per unit.")


def _ragged(header: Row, row: Row, path: Path, separator: str | None) -> DataError:
    return DataError(
        f"Line {header[0]} of {path} names {len(header[1])} columns, but line {row[0]} has {len(row[1])}. Quote values "
        f"that hold {separator!r}, or set --separator. Give the line of the names with --header, and leave out a line "
        "that is no unit with --skip."
    )


def _with_values(rows: Iterable[Row], layout: Layout, empty: dict[int, int], mixed: bool) -> Iterator[Row]:
    """Yield the rows that hold something. `empty` gathers the others' lines, with their numbers of cells."""
    skip = set(layout.skip)
    for row in rows:
        line, cells = row
        if line in skip or line < (layout.header or 0):
            skip.discard(line)
        elif filled(cells) if mixed else "".join(cells).strip():
            yield row
        else:
            empty[line] = len(cells)
    if skip:
        raise DataError(f"--skip names line {listing(sorted(skip))}, where no row starts. Check the number.")


def _split(rows: Iterator[Row], layout: Layout, path: Path) -> tuple[Row, Iterator[Row]]:
    """Return the row of column names and the rows beneath it."""
    head = list(islice(rows, _HEAD))
    if not head:
        raise _no_data(path)
    line = layout.header or find_header(head)
    above = [number for number, _ in head if number < line]
    header = head[len(above)]
    if header[0] != line:
        raise DataError(f"Line {line} of {path} has no column names. Check --header.")
    if layout.header is None and all(map(resembles_number, filled(header[1]))):
        raise DataError(
            f"Line {line} of {path} has numbers where the column names should be. Add a line of names, or give their "
            "line with --header."
        )
    if above:
        warn(
            f"The column names of {path} were found on line {line}; what is above was skipped. --header sets the line."
        )
    return header, chain(head[len(above) + 1 :], rows)


def _without_last(rows: Iterator[Row], count: int) -> Iterator[Row]:
    held = deque(islice(rows, count))
    for row in rows:
        held.append(row)
        yield held.popleft()


def _collect(
    rows: Iterator[Row], width: int, header: Row, path: Path, separator: str | None
) -> tuple[list[Cells], np.ndarray, list[Row]]:
    """Return the columns, each row's line, and the last few rows."""
    columns = [Cells() for _ in range(width)]
    stored = [array("d") for _ in range(width)]
    lines = array("q")
    last: list[Row] = []
    for first in rows:
        block = [first, *islice(rows, _BLOCK - 1)]
        numbers, cells = zip(*block, strict=True)
        if set(map(len, cells)) != {width}:
            odd = next(row for expected in (len(header[1]), width) for row in block if len(row[1]) != expected)
            raise _ragged(header, odd, path, separator)
        lines.extend(numbers)
        require_rows(len(lines), path)
        for column, floats, values in zip(columns, stored, zip(*cells, strict=True), strict=True):
            if separator is None:
                floats.extend(value if isinstance(value, int | float) else np.nan for value in values)
                values = tuple("" if isinstance(v, int | float) else str(v).replace(END, "") for v in values)
            column.append(values)
        last = [*last, *block[-_TAIL:]][-_TAIL:]
    for column, floats in zip(columns, stored, strict=True):
        column.stored = np.array(floats) if floats else None
    return columns, np.array(lines), last


def _report_empty(empty: dict[int, int], columns: int, last: int, path: Path) -> None:
    """Warn of skipped rows. In a table of one column, refuse them, since they may be nonrespondents."""
    unclear = [line for line, cells in empty.items() if line < last or cells]
    if columns == 1 and unclear:
        raise DataError(f"Line {listing(unclear, 3)} of {path} is empty. Write NA for a nonrespondent, or remove it.")
    skipped = [line for line, cells in empty.items() if cells > 1 or columns == 1]
    if skipped:
        warn(f"Line {listing(skipped, 3)} of {path} has no values and was skipped. Write NA for a nonrespondent.")
