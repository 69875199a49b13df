"""Converting Polars and Arrow frames to pandas, without importing either library."""

from typing import Any, Protocol

import pandas as pd

from nmar_jax.data.limits import require_rows
from nmar_jax.data.precision import EXACT
from nmar_jax.errors import DataError


class ForeignFrame(Protocol):
    def to_pandas(self) -> pd.DataFrame: ...


def as_pandas(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if not hasattr(data, "to_pandas") or len(getattr(data, "shape", ())) != 2:
        remedy = " Call its collect() first." if type(data).__name__ == "LazyFrame" else ""
        raise DataError(
            f"data must be a pandas DataFrame, a Polars DataFrame or an Arrow table, not a {type(data).__name__}."
            f"{remedy}"
        )
    require_rows(data.shape[0], "The frame")
    try:
        frame = data.to_pandas()
    except ImportError:
        # Polars converts through pyarrow, which it does not install.
        frame = pd.DataFrame({name: data[name].to_numpy() for name in data.columns})
    for position, dtype in enumerate(frame.dtypes):
        # pandas turns whole numbers with a null into floats, which would merge long IDs.
        if dtype.kind == "f" and (frame.iloc[:, position].abs() >= EXACT).any():
            cells = data[frame.columns[position]]
            frame.isetitem(position, pd.array(cells.to_pylist() if hasattr(cells, "to_pylist") else cells.to_list()))
        # Arrow's levels are in order of appearance, so the reference level would depend on the order of the rows.
        if isinstance(dtype, pd.CategoricalDtype) and not dtype.ordered:
            labels = frame.iloc[:, position].cat.remove_unused_categories()
            frame.isetitem(position, labels.cat.reorder_categories(labels.cat.categories.sort_values()))
    return frame
