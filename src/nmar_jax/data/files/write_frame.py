"""Writing a frame in the format that a suffix names. Text stays text, and numbers stay numbers."""

import datetime
import io
import math
import re
from collections.abc import Iterable, Mapping
from decimal import Decimal
from itertools import chain
from numbers import Real
from pathlib import Path

import numpy as np
import pandas as pd

from nmar_jax.data.files.cells import Format
from nmar_jax.data.files.codebook import Codebook
from nmar_jax.data.files.formats.write_statistical import require_names, write_statistical
from nmar_jax.data.files.opening import library
from nmar_jax.data.files.output import Location, check_output, replacing
from nmar_jax.data.precision import as_floats
from nmar_jax.data.spelt_numbers import spelt_labels
from nmar_jax.errors import DataError, NmarError

_KINDS: dict[str, Format] = {".csv": "text", ".tsv": "text", ".xlsx": "excel", ".parquet": "parquet"}
_KINDS |= {".dta": "dta", ".sav": "sav"}
_LIBRARIES = {"excel": "openpyxl", "parquet": "pyarrow", "dta": "pyreadstat", "sav": "pyreadstat"}
_FORMULA = r"""[ \t\r\n"]*[-=+@\uff0b\uff0d\uff1d\uff20]"""
_NUMBER = r"[-+][$€£¥₹]?(?:[\d.,:]*(?:[eE][-+]?\d+)?|[iI]nf)[ %$€£¥₹]*(?:\Z|;)"
# XML cannot hold these characters, and a spreadsheet would decode text that looks like the escape for one.
_ESCAPED = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_EXCEL_ROWS, _EXCEL_COLUMNS, _EXCEL_TEXT = 1_048_575, 16_384, 32_767


def output_kind(path: Location) -> Format:
    """Return the format that a path's suffix names, if its library is installed."""
    suffix = Path(path).suffix.lower()
    kind = _KINDS.get(suffix)
    if kind is None:
        raise DataError(f"Cannot tell the format of {path}. End its name in one of {', '.join(_KINDS)}.")
    if kind in _LIBRARIES:
        library(_LIBRARIES[kind], suffix)
    return kind


def check_frame_output(path: Location, inputs: Iterable[Location | None], names: Iterable[str] = ()) -> None:
    """Check that `path` may be written, in a format whose library is installed and that allows these columns."""
    check_output(path, inputs)
    require_names(list(names), output_kind(path))


def write_frame(
    frame: pd.DataFrame,
    path: Location,
    *,
    inputs: Iterable[Location | None],
    codebooks: Mapping[str, Codebook] | None = None,
    decimal: str = ".",
) -> None:
    """Write the columns, without the index. `codebooks` are for Stata and SPSS, and `decimal` is for text."""
    kind = output_kind(path)
    frame = frame.rename(columns=str)
    for position in range(frame.shape[1]):
        # No format's numbers would keep IDs such as 1.1 and 1.10 apart.
        spelt = spelt_labels(frame.iloc[:, position])
        if spelt:
            frame.isetitem(position, np.asarray(spelt[0], dtype=object))
    with replacing(path, inputs) as draft:
        try:
            if kind == "text":
                separator = "," if decimal == "." else ";"
                _delimited(frame, draft, "\t" if Path(path).suffix.lower() == ".tsv" else separator, decimal)
            elif kind == "excel":
                _excel(frame, draft)
            elif kind == "parquet":
                frame.to_parquet(draft, index=False)
            else:
                write_statistical(frame, draft, kind, codebooks or {})
        except (NmarError, OSError, Warning):
            raise
        except Exception as error:
            reason = " ".join(str(error).split()).rstrip(".")
            raise DataError(f"Cannot write {path}: {reason}. Choose another format, such as .csv.") from None


def csv_text(frame: pd.DataFrame) -> str:
    """Return the columns as CSV, with plain line ends, which writing it to a file makes the system's own."""
    text = io.StringIO(newline=None)
    _delimited(frame.rename(columns=str), text, ",", ".")
    return text.getvalue().removesuffix("\n")


def _delimited(frame: pd.DataFrame, draft: Path | io.StringIO, separator: str, decimal: str) -> None:
    """Write CSV or TSV, with an apostrophe before any text that a spreadsheet would run as a formula."""
    # A spreadsheet may split at another separator than ours, and then it heeds none of our quotes.
    others = ",;\t\r\n".replace(separator, "")
    runnable = re.compile(rf"(?:^|(?<=[{others}]))(?=(?!\s*{_NUMBER}){_FORMULA})")

    def inert(value: object) -> object:
        if isinstance(value, datetime.timedelta) and not pd.isna(value):
            minutes, seconds = divmod(abs(value.total_seconds()), 60)
            clock = f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}".rstrip("0").rstrip(".")
            return f"-{clock}" if value.total_seconds() < 0 else clock
        return runnable.sub("'", value) if isinstance(value, str) else value

    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind in "OUm":
            frame.isetitem(position, pd.Series(map(inert, frame.iloc[:, position]), frame.index, dtype=object))
    # A line of blanks would not be read back as a unit.
    absent = "NA" if frame.isna().all(axis=1).any() else ""
    # With both characters in the line end, a cell that holds either is quoted.
    frame.rename(columns=inert).to_csv(
        draft, sep=separator, decimal=decimal, index=False, na_rep=absent, lineterminator="\r\n"
    )


def _excel(frame: pd.DataFrame, draft: Path) -> None:
    if len(frame) > _EXCEL_ROWS or frame.shape[1] > _EXCEL_COLUMNS:
        raise ValueError(f"a sheet holds {_EXCEL_ROWS:,} rows and {_EXCEL_COLUMNS:,} columns at most")
    columns = (as_floats(column) if column.dtype.kind == "f" else column for _, column in frame.items())
    rows = [list(map(_excel_value, row)) for row in chain([frame.columns], zip(*columns, strict=True))]
    openpyxl = library("openpyxl", "Excel")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("data")

    def text(value: str) -> object:
        cell = openpyxl.cell.WriteOnlyCell(sheet, value)
        cell.data_type, cell.quotePrefix = "s", bool(re.match(_FORMULA, value))
        return cell

    for row in rows:
        values = ["NA"] if all(value is None for value in row) else row
        sheet.append([text(value) if isinstance(value, str) else value for value in values])
    book.save(draft)


def _excel_value(value: object) -> object:
    """Return a value as it is if a spreadsheet can hold it, and else as text."""
    if pd.isna(value) is True or (isinstance(value, str) and not value):
        return None
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Real | Decimal):
        # A spreadsheet keeps 15 digits.
        if math.isfinite(value) and not 1e15 <= abs(float(value)) < (1e21 if isinstance(value, float) else math.inf):
            return value
        value = f"{value:.0f}" if isinstance(value, float) else value
    is_time = isinstance(value, datetime.date | datetime.time | datetime.timedelta)
    if is_time and not getattr(value, "tzinfo", None) and getattr(value, "year", 1900) >= 1900:
        return value
    written = _ESCAPED.sub(lambda match: f"_x{ord(match[0]):04X}_", str(value))
    if len(written) > _EXCEL_TEXT:
        raise ValueError(f"a cell holds {_EXCEL_TEXT:,} characters at most")
    return written
