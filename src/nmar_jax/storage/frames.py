"""Taking a frame apart into arrays and plain values, which any version of pandas can put together again."""

import re
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

_MASKED = (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray)

Cells: TypeAlias = np.ndarray | ExtensionArray


@dataclass(frozen=True)
class Tagged:
    """A value in parts. Its tag names the function that takes those parts and builds it."""

    tag: str
    parts: list[object]


def frame_parts(value: object) -> Tagged | None:
    match value:
        case pd.DataFrame():
            return Tagged("frame", [value.index, value.columns, [_column(column) for _, column in value.items()]])
        case pd.Series():
            return Tagged("series", [value.index, value.name, _column(value)])
        case pd.RangeIndex():
            return Tagged("range_index", [value.start, value.stop, value.step, value.name])
        case pd.MultiIndex():
            return Tagged("multi_index", [list(value.levels), list(value.codes), list(value.names)])
        case pd.Index():
            return Tagged("index", [_column(value), value.name])
    return None


def _column(column: pd.Series | pd.Index) -> Tagged | np.ndarray:
    dtype, values = column.dtype, column.array
    if isinstance(dtype, np.dtype) and not dtype.hasobject:
        return column.to_numpy()
    if str(dtype).startswith("dictionary"):
        values = pd.Categorical(column.astype(object).where(column.notna(), None))
    if isinstance(values, pd.Categorical):
        return Tagged("categorical", [values.codes, values.categories, bool(values.ordered)])
    if isinstance(values, _MASKED):
        return Tagged("masked", [values.to_numpy(dtype.numpy_dtype, na_value=0), values.isna(), str(dtype)])
    cells = column.astype(object).to_numpy()
    present = ~pd.isna(cells)
    # Only text is merged, since 1, 1.0 and True are equal but are not the same label.
    if set(map(type, cells[present])) <= {str} and len(set(map(type, cells[~present]))) <= 1:
        codes, texts = pd.factorize(cells)
        distinct = [*texts, *cells[~present][:1]]
    else:
        codes, distinct = np.arange(len(cells)), cells.tolist()
    return Tagged("cells", [codes.astype(np.min_scalar_type(-len(distinct) - 1)), distinct, str(dtype)])


def _cells(codes: np.ndarray, distinct: list[object], dtype: str) -> Cells:
    cells = np.fromiter(distinct, object, len(distinct))[codes]
    # A zone from dateutil prints as its file, which pandas cannot read back.
    dtype = re.sub(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", r"dateutil/\1", dtype).replace("tzutc()", "UTC")
    # Before pandas 3, "str" is NumPy's, which would turn a missing value into text. Arrow's types need pyarrow.
    with suppress(TypeError, ValueError, ImportError, NotImplementedError):
        kind = pd.api.types.pandas_dtype(dtype)
        if not isinstance(kind, np.dtype):
            return pd.array(cells, kind)
    return cells


def _masked(values: np.ndarray, missing: np.ndarray, dtype: str) -> Cells:
    array = pd.array(values, dtype)
    array[missing] = pd.NA
    return array


def _series(index: pd.Index | None, name: Hashable, cells: Cells) -> pd.Series:
    return pd.Series(cells, index, cells.dtype, name)


def _frame(index: pd.Index, names: pd.Index, columns: list[Cells]) -> pd.DataFrame:
    frame = pd.DataFrame({position: _series(None, None, cells) for position, cells in enumerate(columns)})
    return frame.set_axis(index).set_axis(names, axis=1)


FRAME_BUILDERS: dict[str, Callable[..., object]] = {
    "frame": _frame,
    "series": _series,
    "range_index": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi_index": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "index": lambda cells, name: pd.Index(cells, cells.dtype, name=name, tupleize_cols=False),
    "categorical": pd.Categorical.from_codes,
    "masked": _masked,
    "cells": _cells,
}
