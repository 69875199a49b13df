"""Writing Stata and SPSS files, with their labels, formats and codes for missing values."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from nmar_jax.data.files.cells import Format
from nmar_jax.data.files.codebook import TAGS, Codebook
from nmar_jax.data.files.formats.declared import PACKAGES
from nmar_jax.data.files.opening import library
from nmar_jax.data.precision import EXACT, as_floats
from nmar_jax.data.table import holds_numbers
from nmar_jax.errors import DataError, listing

_NAMES = {
    "dta": r"(?!(?:_(?:all|b|coef|cons|n|N|pi|pred|rc|se|skip)|byte|double|float|if|in|int|long|str\d+|strL|using"
    r"|with)$)[^\W\d]\w{0,31}",
    "sav": r"(?!(?i:all|and|by|eq|ge|gt|le|lt|ne|not|or|to|with)$)(?:[^\W\d_]|@)[\w.@#$]{0,63}",
}
_DURATIONS = {"dta": ("%tcHH:MM:SS", 1000), "sav": ("TIME11", 1)}
"""The format, and how many of its units make a second."""
_LONG = 2_147_483_620
"""The largest integer that Stata stores."""


def require_names(names: list[str], kind: Format) -> None:
    if kind not in _NAMES:
        return
    bad = [name for name in names if not re.fullmatch(_NAMES[kind], name) or names.count(name) > 1]
    if bad:
        raise DataError(
            f"{PACKAGES[kind]} does not allow the column name {listing(bad)}. Rename it, or choose another format, "
            "such as .csv."
        )


def write_statistical(frame: pd.DataFrame, draft: Path, kind: Format, books: Mapping[str, Codebook]) -> None:
    require_names(list(frame.columns), kind)
    columns, labels, formats, missing = {}, {}, {}, {}
    for name, column in frame.reset_index(drop=True).items():
        book = books.get(name, Codebook())
        is_native = book.package == PACKAGES[kind]
        has_tags = is_native and kind == "dta" and not book.is_text
        if column.dtype.kind == "m":
            formats[name], per_second = _DURATIONS[kind]
            columns[name] = as_floats(column) * per_second
            continue
        is_tag = column.isin(list(TAGS) if has_tags else [])
        values = _stored(column.mask(is_tag) if is_tag.any() else column, book.is_text)
        columns[name] = values.astype(object).mask(is_tag, column) if is_tag.any() else values
        if values.dtype.kind in "if":
            formats[name] = book.format if is_native else ""
            labels[name] = _number_labels(book, kind, has_tags)
        elif book.is_text and kind == "sav":
            labels[name] = book.labels
        missing[name] = list(TAGS) if has_tags else book.ranges if is_native else []
    options = {"missing_user_values": missing, "version": 14} if kind == "dta" else {"missing_ranges": missing}
    getattr(library("pyreadstat", PACKAGES[kind]), f"write_{kind}")(
        pd.DataFrame(columns, copy=False),
        str(draft),
        column_labels={name: book.title for name, book in books.items()},
        variable_value_labels=labels,
        variable_format=formats,
        **options,
    )


def _stored(column: pd.Series, is_text: bool) -> pd.Series:
    """Return a column as integers, floats, dates or times, or else as text."""
    present = column.dropna()
    if (holds_numbers(present) or present.empty) and not is_text:
        numbers = present.astype(float)
        if (numbers.abs() <= _LONG).all() and (numbers % 1 == 0).all():
            return numbers.astype("Int32").reindex(column.index)
        if pd.api.types.infer_dtype(present) not in ("integer", "decimal") or (numbers.abs() < EXACT).all():
            return numbers.reindex(column.index)
    elif column.dtype.kind == "M" and column.dt.tz is None:
        return column.astype("datetime64[us]")
    elif pd.api.types.infer_dtype(present) in ("date", "time"):
        return column.astype(object)
    return present.astype(object).map(str).reindex(column.index, fill_value="").astype(object)


def _number_labels(book: Codebook, kind: Format, has_tags: bool) -> dict[Any, str]:
    """Return the labels that the format can hold. Stata labels only whole numbers, and SPSS has no codes .a to .z."""
    return {
        code if code in TAGS or code % 1 else int(code): label
        for code, label in book.labels.items()
        if (has_tags if isinstance(code, str) else kind == "sav" or code % 1 == 0)
    }
