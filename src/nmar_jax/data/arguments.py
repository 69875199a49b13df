"""Reading the arguments that `Survey` and `Reference` share, and copying them for a saved result."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from nmar_jax.data.frames import ForeignFrame, as_pandas
from nmar_jax.data.limits import require_rows
from nmar_jax.data.table import Table, nonnegative
from nmar_jax.errors import DataError


def read_table(data: pd.DataFrame | Table | ForeignFrame) -> Table:
    if isinstance(data, pd.DataFrame):
        require_rows(len(data), "The frame")
    return data if isinstance(data, Table) else Table(as_pandas(data))


def read_counts(table: Table, name: str | None) -> np.ndarray:
    if name is None:
        return np.ones(len(table))
    counts = nonnegative(table, name, "counts")
    fractional = counts != np.round(counts)
    if fractional.any():
        raise DataError(f"The counts in {name!r} are fractions in {table.rows(fractional)}. Are they weights=?")
    return counts


def read_freedom(value: object) -> float | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) >= 1:
        raise DataError(f"degrees_of_freedom must be at least 1, or infinity for normal intervals, not {value!r}.")
    return int(float(value)) if float(value).is_integer() else float(value)


def as_given(arguments: Mapping[str, object]) -> dict[str, Any]:
    """Copy a constructor's `locals()`, without the frame, into dicts, lists and Python's own scalars."""
    kept = {name: value for name, value in arguments.items() if name not in ("self", "data")}
    labelled = ("totals", "means", "sample_means", "replicate_scale")
    return {name: _plain(value, name in labelled) for name, value in kept.items()}


def _plain(value: object, is_labelled: bool = False) -> object:
    if isinstance(value, Mapping) or (is_labelled and isinstance(value, pd.Series)):
        return {key.item() if isinstance(key, np.generic) else key: _plain(item, True) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic | pd.Index | pd.Series):
        return value.tolist()
    return list(map(_plain, value)) if isinstance(value, list | tuple) else value
