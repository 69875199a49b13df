"""Delimited text files. A misread here would be a wrong estimate, so whatever is ambiguous is refused."""

import codecs
import csv
import io
from collections.abc import Collection, Sequence
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from nmar_jax.data.table import Table
from nmar_jax.errors import DataError, listing, warn

MISSING = ("", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null")

_SEPARATORS = ",;\t|"
# UTF-32's little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_csv(
    path: Path,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str = ".",
    missing: Sequence[str] = (),
) -> Table:
    """The file's rows, indexed by line number. A column with unreadable numbers raises an error when it is used."""
    if decimal not in (".", ","):
        raise DataError(f"--decimal must be '.' or ',', not {decimal!r}.")
    cells = _cells(_text(path, encoding), separator, path)
    columns, faults = {}, {}
    for position, name in enumerate(cells.columns):
        columns[position], fault = _typed(cells.iloc[:, position], decimal, missing)
        if fault:
            faults[name] = fault
    return Table(pd.DataFrame(columns).set_axis(cells.columns, axis=1), faults)


def _text(path: Path, encoding: str | None) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    remedy = "Save it as CSV in UTF-8, or name its encoding, as in --encoding cp1252 or --encoding utf-16-le."
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise DataError(f"The encoding {encoding!r} is not known. {remedy}") from None
    except UnicodeError:
        raise DataError(f"{path} is not {encoding} text. {remedy}") from None
    if "\0" in text:
        raise DataError(f"{path} is not {encoding} text. {remedy}")
    return text.removeprefix("\ufeff").rstrip("\x1a")


def _guess_separator(text: str) -> str:
    """The candidate that splits the first lines most evenly, and among equals into the most fields."""

    def merit(separator: str) -> tuple[int, int]:
        rows = csv.reader(io.StringIO(text[:100_000], newline=""), delimiter=separator)
        widths = [len(row) for row in islice(rows, 20) if any(row)]
        return (widths.count(widths[0]), widths[0]) if widths and widths[0] > 1 else (0, 0)

    return max(_SEPARATORS, key=merit)


def _cells(text: str, separator: str | None, path: Path) -> pd.DataFrame:
    """Trimmed text cells. Python's reader is used because pandas pads a short row, which would make a nonrespondent."""
    separator = "\t" if separator in ("\\t", "tab") else separator or _guess_separator(text)
    if len(separator) != 1 or separator in '"\r\n':
        raise DataError(f"--separator must be one character, or 'tab', not {separator!r}.")
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    rows: dict[int, list[str]] = {}
    empty: list[int] = []
    delimited: list[int] = []
    try:
        for row in reader:
            if "".join(row).strip():
                rows[reader.line_num] = row
            else:
                (delimited if len(row) > 1 else empty).append(reader.line_num)
    except csv.Error as error:
        raise DataError(f"Line {reader.line_num} of {path} is not valid CSV: {error}. Check its quotes.") from None
    if len(rows) < 2:
        raise DataError(f"{path} has no data. It needs a line of column names, then one line per unit.")

    first = min(rows)
    names = [name.strip() for name in rows.pop(first)]
    if ragged := [line for line, row in rows.items() if len(row) != len(names)]:
        raise DataError(
            f"Line {first} of {path} names {len(names)} columns, but line {listing(ragged, 3)} has "
            f"{len(rows[ragged[0]])}. Remove any title, quote values that hold {separator!r}, or set --separator."
        )
    if len(names) == 1 and (unclear := [line for line in empty if first < line < max(rows)]):
        raise DataError(f"Line {listing(unclear, 3)} of {path} is empty. Write NA for a nonrespondent, or remove it.")
    if delimited:
        warn(f"Line {listing(delimited, 3)} of {path} has no values and was skipped. Write NA for a nonrespondent.")
    cells = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="line"), names, dtype=object)
    return cells.map(str.strip)


def _numbers(text: pd.Series, decimal: str) -> pd.Series:
    if decimal == ",":
        # A full stop may then group thousands, so it must not pass for a decimal point.
        text = text.str.translate(str.maketrans(",.", ".?"))
    return pd.to_numeric(text, errors="coerce")


def _typed(text: pd.Series, decimal: str, missing: Collection[str]) -> tuple[pd.Series, str | None]:
    absent = text.isin([*MISSING, *missing])
    numbers = _numbers(text.mask(absent, ""), decimal)
    absent |= numbers.isin(_numbers(pd.Series(list(missing), dtype=object), decimal).dropna())
    unreadable = numbers.isna() & ~absent
    if not unreadable.any():
        return numbers.mask(absent), None
    if text[~absent].str.lower().isin(["true", "false"]).all():
        return (text.str.lower() == "true").astype(float).mask(absent), None

    labels = text.mask(absent, None)
    if (
        np.mean(text[~absent].str.fullmatch(r"[-+\u2212(]?[$€£]?\s?[\d.,][\d.,'\u2019\s]*(?:[eE][-+]?\d+)?\s?[%€)]?"))
        <= 0.5
    ):
        return labels, None
    line = unreadable.idxmax()
    return labels, (
        f"Column {text.name!r} looks numeric, but line {line} has {text[line]!r} ({unreadable.sum():,} such values). "
        "Name codes for missing values with --missing, set --decimal for decimal commas, and remove thousands "
        "separators and units. If these are labels, write C(column) in formulas."
    )
