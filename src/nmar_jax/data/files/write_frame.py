"""This module writes frames in the format that a suffix names. Text stays text, and numbers stay numbers."""

import datetime
import math
import re
import warnings
from collections.abc import Callable, Iterable
from decimal import Decimal
from functools import partial
from itertools import chain
from numbers import Real
from pathlib import Path
from types import ModuleType

import numpy as np
import pandas as pd

from nmar_jax.data.files.libraries import library
from nmar_jax.data.files.output import Location, check_output, replacing
from nmar_jax.data.files.printable import printable
from nmar_jax.data.spelt_numbers import spelt_labels
from nmar_jax.errors import DataError, listing

_FORMULA = re.compile(r"[\t\r]|\s*[-=+@\uff0b\uff0d\uff1d\uff20]")
_NUMBER = re.compile(r"[-+](?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_EXCEL_ROWS, _EXCEL_COLUMNS, _EXCEL_TEXT = 1_048_575, 16_384, 32_767


def check_frame_output(path: Location, inputs: Iterable[Location | None]) -> None:
    """Check that `path` may be written, and that its suffix names a format whose library is installed."""
    check_output(path, inputs)
    _writer(path)


def write_frame(frame: pd.DataFrame, path: Location, *, inputs: Iterable[Location | None]) -> None:
    """Write the columns, without the index, as .csv, .tsv, .parquet, .xlsx or .dta."""
    with replacing(path, inputs) as draft:
        write = _writer(path)
        try:
            write(_spelt_out(frame.rename(columns=str)), draft)
        except (ValueError, TypeError, NotImplementedError) as error:
            reason = " ".join(str(error).split()).rstrip(".")
            raise DataError(f"Cannot write {path}: {reason}. Choose another format, such as .csv.") from None


def _spelt_out(frame: pd.DataFrame) -> pd.DataFrame:
    """IDs such as 1.1 and 1.10 as text, since no format's numbers would keep them apart."""
    for position in range(frame.shape[1]):
        if spelt := spelt_labels(frame.iloc[:, position]):
            frame.isetitem(position, np.asarray(spelt[0], dtype=object))
    return frame


def _writer(path: Location) -> Callable[[pd.DataFrame, Path], None]:
    match Path(path).suffix.lower():
        case ".csv":
            return partial(_delimited, ",")
        case ".tsv":
            return partial(_delimited, "\t")
        case ".xlsx":
            return partial(_excel, library("openpyxl", "Excel"))
        case ".parquet":
            library("pyarrow", "Parquet")
            return lambda frame, draft: frame.to_parquet(draft, index=False)
        case ".dta":
            return _stata
    raise DataError(f"Cannot tell the format of {path}. End its name in .csv, .tsv, .xlsx, .parquet or .dta.")


def _inert(value: object) -> object:
    """Text that a spreadsheet would run gets the apostrophe that marks it as text."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value) else value


def _map_text(frame: pd.DataFrame, change: Callable[[object], object]) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind in "OU":
            frame.isetitem(position, frame.iloc[:, position].astype(object).map(change))
    return frame


def _delimited(separator: str, frame: pd.DataFrame, draft: Path) -> None:
    # A line of blanks would not be read back as a unit.
    absent = "NA" if frame.isna().all(axis=1).any() else ""
    # With both characters in the line end, a cell that holds either is quoted.
    _map_text(frame, _inert).rename(columns=_inert).to_csv(
        draft, sep=separator, index=False, na_rep=absent, lineterminator="\r\n"
    )


def _excel(openpyxl: ModuleType, frame: pd.DataFrame, draft: Path) -> None:
    if len(frame) > _EXCEL_ROWS or frame.shape[1] > _EXCEL_COLUMNS:
        raise ValueError(f"a sheet holds {_EXCEL_ROWS:,} rows and {_EXCEL_COLUMNS:,} columns at most")
    rows = [list(map(_excel_value, row)) for row in chain([frame.columns], frame.itertuples(index=False, name=None))]
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("data")

    def text(value: str) -> object:
        cell = openpyxl.cell.WriteOnlyCell(sheet, value)
        cell.data_type, cell.quotePrefix = "s", bool(_FORMULA.match(value))
        return cell

    for row in rows:
        values = ["NA"] if all(value is None for value in row) else row
        sheet.append([text(value) if isinstance(value, str) else value for value in values])
    book.save(draft)


def _excel_value(value: object) -> object:
    if pd.isna(value) is True:
        return None
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Real | Decimal):
        if math.isfinite(value) if isinstance(value, float) else abs(float(value)) < 1e15:
            return value
    elif isinstance(value, datetime.date) and not getattr(value, "tzinfo", None):
        return value
    if len(written := printable(str(value))) > _EXCEL_TEXT:
        raise ValueError(f"a cell holds {_EXCEL_TEXT:,} characters at most")
    return written


def _stata(frame: pd.DataFrame, draft: Path) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("error", pd.errors.InvalidColumnName)
        warnings.simplefilter("error", pd.errors.PossiblePrecisionLoss)
        try:
            _map_text(frame, lambda value: None if pd.isna(value) else str(value)).to_stata(
                draft, write_index=False, version=118
            )
        except pd.errors.PossiblePrecisionLoss:
            raise ValueError("Stata cannot hold whole numbers of more than 15 digits") from None
        except pd.errors.InvalidColumnName as error:
            names = re.findall(r"(\S.*?) +-> ", str(error))
            raise ValueError(f"Stata does not allow the column name {listing(names)}") from None
