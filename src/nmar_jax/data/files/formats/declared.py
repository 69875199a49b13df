"""The formats that declare their types and missing values: Stata, SPSS, SAS and Parquet."""

from pathlib import Path

import pandas as pd

from nmar_jax.data.files.cells import END, Cells, Format, Sheet
from nmar_jax.data.files.codebook import Codebook
from nmar_jax.data.files.opening import library, reading
from nmar_jax.data.frames import as_pandas
from nmar_jax.data.limits import require_rows
from nmar_jax.errors import DataError

PACKAGES = {"dta": "Stata", "sav": "SPSS", "por": "SPSS", "sas7bdat": "SAS", "xport": "SAS"}


def read_statistical(path: Path, kind: Format, encoding: str | None) -> Sheet:
    """Read a Stata, SPSS or SAS file, with its dates and its codes for missing values as they are stored."""
    read = getattr(library("pyreadstat", PACKAGES[kind]), f"read_{kind}")
    options: dict[str, object] = {"user_missing": True} if kind in ("dta", "sav") else {}
    if encoding and encoding.lower().replace("_", "-").startswith(("utf-16", "utf-32")):
        raise DataError(f"Stata, SPSS and SAS files are never in {encoding}. Check --encoding, or leave it out.")
    if encoding:
        options["encoding"] = encoding.lower().replace("_", "-").replace("latin-", "latin")
    with reading(path, PACKAGES[kind], "If its text is the cause, set --encoding. Or save it again, or as CSV."):
        require_rows(read(str(path), metadataonly=True, **options)[1].number_rows or 0, path)
        frame, details = read(str(path), disable_datetime_conversion=True, **options)
    books = {
        name: Codebook(
            PACKAGES[kind],
            details.readstat_variable_types[name],
            details.original_variable_types[name] or "",
            details.column_names_to_labels[name],
            details.variable_value_labels.get(name, {}),
            details.missing_ranges.get(name, []),
        )
        for name in frame
    }
    typed = {
        name: frame[name] if book.is_text else pd.Series(book.numbers(frame[name])) for name, book in books.items()
    }
    return _sheet(pd.DataFrame(typed, copy=False), frame, path, books)


def read_parquet(path: Path) -> Sheet:
    parquet = library("pyarrow.parquet", "Parquet")
    with reading(path, "Parquet"), path.open("rb") as file:
        contents = parquet.ParquetFile(file)
        require_rows(contents.metadata.num_rows, path)
        table = contents.read()
        exact = table.to_pandas(integer_object_nulls=True)
        named = [name for name in exact.index.names if name is not None and name not in exact.columns]
        exact = exact.reset_index(named) if named else exact
        # Categories that pandas wrote are in the order that their author chose.
        return _sheet(exact if table.schema.pandas_metadata else as_pandas(table), exact, path, {})


def _sheet(frame: pd.DataFrame, original: pd.DataFrame, path: Path, books: dict[str, Codebook]) -> Sheet:
    if frame.empty:
        raise DataError(f"{path} has no data. It needs one row per unit.")
    require_rows(len(frame), path)
    return Sheet(
        [str(name).strip() for name in frame.columns],
        [_cells(column) if pd.api.types.infer_dtype(column) == "string" else column for _, column in frame.items()],
        pd.RangeIndex(1, len(frame) + 1, name="row"),
        [column.reset_index(drop=True) for _, column in original.items()],
        declares_types=True,
        codebooks=books,
    )


def _cells(column: pd.Series) -> Cells:
    cells = Cells()
    cells.append(text.replace(END, "") for text in column.fillna(""))
    return cells
