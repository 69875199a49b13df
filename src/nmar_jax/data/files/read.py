"""The one entry for reading every format, which `nj.read` and the command share."""

import inspect
import os
from collections.abc import Iterable
from numbers import Integral
from pathlib import Path
from types import SimpleNamespace
from typing import get_args

import pandas as pd

from nmar_jax.data.files.cells import Format
from nmar_jax.data.files.columns import typed_table
from nmar_jax.data.files.formats.declared import PACKAGES, read_parquet, read_statistical
from nmar_jax.data.files.formats.delimited import read_delimited
from nmar_jax.data.files.formats.excel import read_excel
from nmar_jax.data.files.formats.footer import refuse_sums
from nmar_jax.data.files.formats.grid import Layout
from nmar_jax.data.files.formats.subtotals import refuse_subtotals
from nmar_jax.data.files.missing import Missing, Role, parse_codes, several
from nmar_jax.data.files.names import required_name
from nmar_jax.data.files.numerals import OTHER_MARK, SPACERS
from nmar_jax.data.files.opening import read_bytes
from nmar_jax.data.table import Table
from nmar_jax.errors import DataError, listing, warn

_SIGNATURES: dict[Format, tuple[bytes, ...]] = {
    "parquet": (b"PAR1\x15",),
    "excel": (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"),
    "dta": (b"<stata_dta>",),
    "sav": (b"$FL2", b"$FL3"),
    "sas7bdat": (bytes(12) + b"\xc2\xea\x81\x60",),
    "xport": (b"HEADER RECORD*******LIB",),
}
_COMPRESSED = (b"\x1f\x8b", b"\xfd7zXZ", b"BZh91AY", b"\x28\xb5\x2f\xfd")
# For old versions without a signature, and so that a damaged file is blamed as what it claims to be.
_SUFFIXES: dict[str, Format] = {".dta": "dta", ".sav": "sav", ".por": "por", ".sas7bdat": "sas7bdat", ".xpt": "xport"}
_SUFFIXES |= {".xlsx": "excel", ".parquet": "parquet"}
_OPTIONS_OF_FORMAT = {
    "text": {"encoding", "separator", "header", "footer", "skip"},
    "excel": {"sheet", "header", "footer", "skip"},
    **{kind: {"encoding"} for kind in PACKAGES if kind != "por"},
}


def read(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    missing: Missing | None = None,
    inapplicable: Missing | None = None,
    valid: Missing | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
    footer: int | None = None,
    skip: Iterable[int] | None = None,
    categorical: str | Iterable[str] | None = None,
    labels: bool = False,
) -> pd.DataFrame:
    """Read a CSV, Excel, Stata, SPSS, SAS or Parquet file. The layout is detected if not given.

    A column with numbers that cannot be read stays text, with a warning, and `Survey` refuses to use it.

    Args:
        path: The file.
        encoding: Its text encoding, such as "cp1252" or "utf-16", unless that is UTF-8.
        separator: The character between values, or "tab".
        decimal: The decimal mark, "." or ",".
        thousands: The mark that groups digits. "," or "." makes the other one the decimal mark.
        missing: Further codes for a missing value: `[-9, "refused"]` for all columns, or `{"income": [-9, 99999]}`.
        inapplicable: Codes, in the same form, by which an outcome says that the unit is outside the population.
        valid: Codes that are answers, though their labels or the file call them missing.
        sheet: A workbook's sheet, by name or by number from 1.
        header: The line of the column names, from 1.
        footer: How many rows at the end are not units. Zero keeps all rows that look like totals.
        skip: Lines to leave out, from 1.
        categorical: Columns to read as labels, even if they look like numbers.
        labels: Whether a Stata or SPSS column whose values all have labels becomes categories, not numbers.

    Examples:
        >>> import tempfile
        >>> from pathlib import Path
        >>> import nmar_jax as nj
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = Path(folder, "survey.csv")
        ...     _ = path.write_text("age;income\\n41;2.150,50\\n35;-9\\n")
        ...     frame = nj.read(path, missing={"income": -9})
        >>> frame["income"].tolist()
        [2150.5, nan]
    """
    table = read_table(**locals())
    for notes in (table.faults, table.cautions):
        lines = list(notes.values())[:5]
        if len(notes) > 5:
            lines.append(f"Check {listing(list(notes)[5:], 30)} too.")
        if lines:
            warn("\n".join(lines))
    return table.frame.reset_index(drop=True)


def read_table(path: str | os.PathLike[str], hands_back: bool = False, **given: object) -> Table:
    """Read a file with the options of `read`. Rows are indexed by line, and a column's faults wait until it is used.

    With `hands_back`, the table keeps the file's own cells, so that `hand_back` can write them again.
    """
    arguments = inspect.signature(read).bind(path, **given)
    arguments.apply_defaults()
    options = SimpleNamespace(**arguments.arguments)
    path = as_path(path)
    decimal = _decimal_mark(options.decimal, options.thousands)
    layout = Layout(
        None if options.header is None else _whole("--header", options.header, 1),
        None if options.footer is None else _whole("--footer", options.footer, 0),
        [_whole("--skip", line, 1) for line in several(options.skip)],
        hands_back,
    )
    kind = _format(path)
    values = vars(options) | vars(layout)
    for name in ("encoding", "separator", "sheet", "header", "footer", "skip"):
        if values[name] and name not in _OPTIONS_OF_FORMAT.get(kind, ()):
            raise DataError(f"--{name} does not apply to a file like {path}. Leave it out.")

    if kind == "text":
        contents = read_delimited(path, options.encoding, options.separator, layout)
    elif kind == "excel":
        contents = read_excel(path, options.sheet, layout)
    elif kind == "parquet":
        contents = read_parquet(path)
    else:
        contents = read_statistical(path, kind, options.encoding)
    factors = {required_name("--categorical", str(name), contents.names) for name in several(options.categorical)}
    codes = [code for role in get_args(Role) for code in parse_codes(role, getattr(options, role), contents.names)]
    table = typed_table(contents, codes, decimal, factors, options.labels)
    if not contents.declares_types and layout.footer != 0:
        if layout.footer is None:
            refuse_sums(table)
        refuse_subtotals(table.frame)
    table.source = (kind, contents) if hands_back else None
    return table


def as_path(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"Give the path of a file, not a {type(path).__name__}.")
    return Path(os.path.expanduser(path))


def _whole(flag: str, value: object, least: int) -> int:
    if not isinstance(value, Integral) or int(value) < least:
        raise DataError(f"{flag} must be a whole number of at least {least}, not {value!r}. Lines count from 1.")
    return int(value)


def _decimal_mark(decimal: str | None, thousands: str | None) -> str | None:
    if decimal not in (None, *OTHER_MARK):
        raise DataError(f"--decimal must be '.' or ',', not {decimal!r}.")
    if thousands not in (None, *OTHER_MARK, *SPACERS) or (thousands and thousands == decimal):
        raise DataError("--thousands must be ',', '.', a space or an apostrophe, and not the decimal mark.")
    return decimal or OTHER_MARK.get(thousands or "")


def _format(path: Path) -> Format:
    """Tell a file's format by its first bytes, or else by its suffix."""
    # A pipe can be read only once.
    start = read_bytes(path, 32) if os.path.isfile(path) or not os.path.exists(path) else b""
    suffix = path.suffix.lower()
    if suffix == ".zip" or start.startswith(_COMPRESSED):
        raise DataError(f"{path} is compressed. Unpack it first.")
    for kind, signatures in _SIGNATURES.items():
        if start.startswith(signatures):
            return kind
    return _SUFFIXES.get(suffix, "text")
