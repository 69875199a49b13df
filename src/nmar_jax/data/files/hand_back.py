"""Writing results beside a file's own cells, which are taken from the file and not from what was read from it."""

import datetime
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from nmar_jax.data.files.codebook import TAGS, Codebook
from nmar_jax.data.files.missing import USUAL
from nmar_jax.data.files.output import Location
from nmar_jax.data.files.write_frame import output_kind, write_frame
from nmar_jax.data.precision import EXACT
from nmar_jax.data.table import Table, holds_numbers
from nmar_jax.errors import warn

_CODE = re.compile(r"\s*(?:[-+]?0\d|\+|\d+[eE]\d+\s*$|-?\d{16,}\s*$)")
"""A number would lose something of text that starts so."""


def hand_back(
    table: Table,
    results: pd.DataFrame,
    rows: np.ndarray,
    filled: np.ndarray,
    path: Location,
    inputs: Iterable[Location],
) -> None:
    """Write some rows of a table's file, with the columns of `results` that the file lacks.

    On the rows in the mask `filled`, a value of `results` that differs from the table's takes the cell's place.
    """
    assert table.source is not None
    source, sheet = table.source
    target = output_kind(path)
    decimal = "," if sheet.has_decimal_commas and source == target == "text" else "."
    results = results.reset_index(drop=True)
    columns = []
    for position, (name, cells) in enumerate(zip(sheet.names, sheet.original, strict=True)):
        read = table.frame.iloc[:, position].reset_index(drop=True)
        if source == "text" and target != "text":
            cells = _numbers_or_text(cells, read)
        elif name in sheet.codebooks and source != target:
            cells = _portable(cells, sheet.codebooks[name], has_letters=target in ("text", "excel"))
        column = cells.iloc[rows].reset_index(drop=True)
        if filled.any():
            book = sheet.codebooks.get(name, Codebook())
            is_single = cells.dtype == np.float32 or (book.storage == "float" and target == "dta")
            column = _with_changes(column, cells, read, rows, results.iloc[:, position], filled, decimal)
            if is_single:
                column = column.map(lambda cell: cell if isinstance(cell, str) else np.float32(cell))
        if target == "text":
            column = _without_points(column) if source == "excel" else column
        elif target != "excel" and not (source == target and source in ("dta", "sav")):
            column = _of_one_type(column)
        columns.append(column.rename(name))
    if source != target and any(book.labels or book.ranges for book in sheet.codebooks.values()):
        warn(
            f"{path} has the input's codes, but cannot hold all of its labels and declarations of missing values. "
            "To keep those, write the input's own format."
        )
    added = results.loc[:, ~results.columns.isin(table.frame.columns)]
    write_frame(pd.concat([*columns, added], axis=1), path, inputs=inputs, codebooks=sheet.codebooks, decimal=decimal)


def _numbers_or_text(cells: pd.Series, read: pd.Series) -> pd.Series:
    """Return a text file's column as numbers if that loses nothing. Codes for missing values are numbers again."""
    text = cells.mask(cells.str.strip() == "")
    if read.dtype.kind not in "if" or any(map(_CODE.match, text.dropna().unique())):
        return text
    is_value = text.notna() & ~cells.str.strip().isin(USUAL)
    numbers = read.fillna(pd.to_numeric(text.where(is_value & read.isna()).str.replace(",", "."), errors="coerce"))
    is_number = numbers.notna() & cells.str.contains(r"\d")
    return _whole_if_so(numbers) if is_number[is_value].all() else text


def _portable(cells: pd.Series, book: Codebook, has_letters: bool) -> pd.Series:
    """Return a Stata, SPSS or SAS column as other formats hold it: dates as dates, and .a as text or a gap."""
    if book.is_text:
        return cells
    is_tag = cells.isin(list(TAGS))
    numbers = np.where(is_tag, np.nan, book.numbers(cells))
    values = book.in_format(numbers)
    column = values if isinstance(values, pd.Series) else _whole_if_so(pd.Series(numbers))
    if has_letters and is_tag.any():
        return column.astype(object).mask(is_tag, "." + cells[is_tag].astype(str))
    return column


def _whole_if_so(numbers: pd.Series) -> pd.Series:
    is_whole = ((numbers % 1 == 0) & (numbers.abs() < EXACT)) | numbers.isna()
    return numbers.astype("Int64" if numbers.hasnans else "int64") if is_whole.all() else numbers


def _without_points(column: pd.Series) -> pd.Series:
    """Turn whole floats into integers, since a spreadsheet stores 1001 as 1001.0."""
    return pd.Series([int(v) if isinstance(v, float) and v.is_integer() else v for v in column], dtype=object)


def _of_one_type(column: pd.Series) -> pd.Series:
    """Convert cells of several types, as a spreadsheet has, to the one type that loses least."""
    if column.dtype != object:
        return column
    values = column.mask(column.map(lambda cell: isinstance(cell, str) and cell in ("", *USUAL)).astype(bool))
    types = set(map(type, values.dropna()))
    if types == {datetime.time, datetime.timedelta}:
        return pd.to_timedelta(values.map(str, "ignore"))
    if types == {datetime.date, datetime.datetime}:
        return pd.to_datetime(values)
    if float in types and holds_numbers(values.dropna()):
        return _whole_if_so(values.astype(float))
    if types and str not in types and len(types) == 1:
        return values.infer_objects() if int not in types else values
    return _without_points(column).map(str, "ignore")


def _with_changes(
    column: pd.Series,
    cells: pd.Series,
    read: pd.Series,
    rows: np.ndarray,
    new: pd.Series,
    filled: np.ndarray,
    mark: str,
) -> pd.Series:
    """Put in what was imputed. A value that the column already has is written as it is there, as a code or a label."""
    before, after = (values.to_numpy(object, na_value=None) for values in (read.iloc[rows], new))
    changed = [row for row in np.flatnonzero(filled & new.notna()) if after[row] != before[row]]
    if not changed:
        return column
    if read.dtype.kind == "m":
        return new if new.dtype.kind == "m" else pd.to_timedelta(new, "s")
    spelling = dict(zip(read[read.notna()], cells[read.notna()], strict=True))
    values = column.to_numpy(object, copy=True)
    values[changed] = [spelling.get(v, v if mark == "." else str(v).replace(".", mark)) for v in after[changed]]
    merged = pd.Series(values, dtype=object).mask(pd.isna(values))
    return merged.astype(column.dtype) if all(value in spelling for value in after[changed]) else merged
