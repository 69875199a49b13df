"""This module reads the formats that declare their types and missing values: Stata, SPSS, SAS and Parquet."""

import codecs
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from nmar_jax.data.files.cells import END, Cells, Sheet
from nmar_jax.data.files.libraries import library, reading
from nmar_jax.data.frames import as_pandas
from nmar_jax.data.limits import require_rows
from nmar_jax.errors import DataError

PACKAGES = {"dta": "Stata", "sav": "SPSS", "por": "SPSS", "sas7bdat": "SAS", "xport": "SAS"}

_BLOCK = 100_000


def read_statistical(path: Path, kind: str, encoding: str | None) -> Sheet:
    """Read a Stata, SPSS or SAS file. Their missing values (.a to .z, ._, SPSS's values and ranges) become NaN."""
    read = getattr(library("pyreadstat", PACKAGES[kind]), f"read_{kind}")
    decode = _decoder(encoding) if encoding else None
    # ReadStat knows only iconv's names, which vary by platform. Latin-1 hands every byte over as it is.
    options = {"encoding": "ISO-8859-1" if decode else encoding} if encoding else {}
    with reading(path, PACKAGES[kind], "If its text is the cause, set --encoding. Or save it again, or as CSV."):
        require_rows(read(str(path), metadataonly=True, **options)[1].number_rows or 0, path)
        frame, details = read(str(path), **options)
        labels = details.variable_value_labels
        if decode:
            frame = frame.apply(lambda column: column.map(decode) if column.dtype.kind == "O" else column)
            frame = frame.rename(columns=decode)
            labels = {decode(name): {decode(k): decode(v) for k, v in own.items()} for name, own in labels.items()}
    return _sheet(frame, path, labels)


def _decoder(encoding: str) -> Callable[[object], object] | None:
    """From text that was read as Latin-1 to what its bytes say. None if Python does not know the encoding."""
    try:
        keeps_digits = b"09".decode(encoding, errors="replace") == "09"
    except LookupError:
        return None
    if not keeps_digits:
        raise DataError(f"Stata, SPSS and SAS files are never in {encoding}. Check --encoding, or leave it out.")
    decoder = codecs.getincrementaldecoder(encoding)

    def decode(value: object) -> object:
        # A column's fixed width may cut its last character short, which the packages themselves pass over.
        return decoder().decode(value.encode("latin-1")) if isinstance(value, str) else value

    return decode


def read_parquet(path: Path) -> Sheet:
    parquet = library("pyarrow.parquet", "Parquet")
    with reading(path, "Parquet"), path.open("rb") as file:
        contents = parquet.ParquetFile(file)
        require_rows(contents.metadata.num_rows, path)
        table = contents.read()
        # Categories that pandas wrote are in the order that their author chose.
        frame = table.to_pandas() if table.schema.pandas_metadata else as_pandas(table)
        named = [name for name in frame.index.names if name is not None and name not in frame.columns]
        return _sheet(frame.reset_index(named) if named else frame, path, {})


def _sheet(frame: pd.DataFrame, path: Path, value_labels: dict[str, dict[str | float, str]]) -> Sheet:
    if frame.empty:
        raise DataError(f"{path} has no data. It needs one row per unit.")
    require_rows(len(frame), path)
    return Sheet(
        [str(name).strip() for name in frame.columns],
        [_cells(column) if pd.api.types.infer_dtype(column) == "string" else column for _, column in frame.items()],
        pd.RangeIndex(1, len(frame) + 1, name="row"),
        declares_types=True,
        value_labels=value_labels,
    )


def _cells(column: pd.Series) -> Cells:
    cells = Cells()
    for start in range(0, len(column), _BLOCK):
        cells.append(text.replace(END, "") for text in column.iloc[start : start + _BLOCK].fillna("").tolist())
    return cells
