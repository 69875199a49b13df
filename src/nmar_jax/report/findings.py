"""Curves and bounds are described alike here, so that each can be printed, drawn, tabulated or put in a page."""

import io
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, cast

import pandas as pd

from nmar_jax import plot
from nmar_jax.inference.sections import Displayed, Section
from nmar_jax.inference.sensitivity.bounds import Bounds
from nmar_jax.inference.sensitivity.delta import DeltaAdjustment
from nmar_jax.plot.canvas import pyplot
from nmar_jax.report.record import json_ready, rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLUMNS = ("estimate", "ci_low", "ci_high")


class Finding(NamedTuple):
    title: str
    result: Displayed
    table: pd.DataFrame
    """As it is written to a file."""
    draw: Callable[[], "Axes"]
    record: dict[str, object]
    """For JSON."""
    sections: Sequence[Section] = ()
    """What the result's own summary lacks."""

    def text(self) -> str:
        return "\n\n".join([self.result.summary(), *(section.text() for section in self.sections)])


def picture(axes: "Axes", kind: str) -> bytes:
    """Render and close a plot. `kind` is "svg", "png" or "pdf"."""
    stream, figure = io.BytesIO(), cast("Figure", axes.figure)
    figure.savefig(stream, format=kind, dpi=150, metadata={"Date": None, "Creator": None} if kind == "svg" else None)
    pyplot().close(figure)
    return stream.getvalue()


def _tipping_points(
    threshold: float | None, find: Callable[..., float | pd.Series | None], columns: Sequence[str]
) -> dict[str, object]:
    """Give a row for each domain or entry, with the point at which each column reaches the threshold."""
    if threshold is None:
        return {"threshold": None, "tipping_points": None}
    found = {column: find(column=column) for column in columns}
    is_labelled = isinstance(found[columns[0]], pd.Series)
    return {"threshold": threshold, "tipping_points": rows(pd.DataFrame(found)) if is_labelled else [found]}


def bounds_finding(title: str, bounds: Bounds) -> Finding:
    table = bounds.table
    if table.index.names == [None]:
        table = table.rename_axis("quantity")
    record = {"quantity": bounds.quantity, "level": bounds.level, "seed": bounds.seed, "table": rows(table)}
    record |= _tipping_points(bounds.threshold, bounds.tipping_point, ("bounds", "ci"))
    return Finding(title, bounds, table, partial(plot.bounds, bounds), json_ready(record))


def delta_finding(curve: DeltaAdjustment) -> Finding:
    record = {"quantity": curve.quantity, "shifted": curve.shifted, "level": curve.level, "table": rows(curve.table)}
    record |= _tipping_points(curve.threshold, curve.tipping_point, _COLUMNS)
    return Finding("Delta adjustment", curve, curve.table, partial(plot.delta_adjustment, curve), json_ready(record))
