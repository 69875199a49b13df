"""One description for curves and bounds, so that each can be printed, drawn, tabulated or put in a page."""

import io
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, cast

import pandas as pd

from nmar_jax import plot
from nmar_jax.inference.results import as_table
from nmar_jax.inference.sections import Displayed, Section
from nmar_jax.inference.sensitivity.arms import DeltaByArm
from nmar_jax.inference.sensitivity.bounds import Bounds
from nmar_jax.inference.sensitivity.curve import Sensitivity
from nmar_jax.inference.sensitivity.delta import DeltaAdjustment
from nmar_jax.inference.sensitivity.robust import RobustInterval
from nmar_jax.plot.canvas import pyplot
from nmar_jax.report.record import json_ready, rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLUMNS = ("estimate", "ci_low", "ci_high")


class Finding(NamedTuple):
    """A sensitivity curve, a delta adjustment or bounds, with each form in which the command shows it."""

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
    stream = io.BytesIO()
    figure = cast("Figure", axes.figure)
    figure.savefig(stream, format=kind, dpi=150, metadata={"Date": None, "Creator": None} if kind == "svg" else None)
    pyplot().close(figure)
    return stream.getvalue()


def _tipping_points(
    threshold: float | None, find: Callable[..., float | pd.Series | None], columns: Sequence[str]
) -> dict[str, object]:
    """Return a row for each domain or entry, with the point at which each column reaches the threshold."""
    if threshold is None:
        return {"threshold": None, "tipping_points": None}
    found = {column: find(column=column) for column in columns}
    is_labelled = isinstance(found[columns[0]], pd.Series)
    return {"threshold": threshold, "tipping_points": rows(pd.DataFrame(found)) if is_labelled else [found]}


def _robust(robust: RobustInterval | pd.DataFrame, level: float) -> tuple[Section, object]:
    """Return a robust interval's section and its record."""
    title = f"Robust {100 * level:g}% interval, which allows for a weak instrument"
    if isinstance(robust, pd.DataFrame):
        return Section(title, robust), rows(robust)
    facts = {
        "Interval": " and ".join(f"{low:.6g} to {high:.6g}" for low, high in robust.pieces) or "empty",
        "Coefficients that fit": " and ".join(f"{low:.4g} to {high:.4g}" for low, high in robust.coefficients)
        or "none",
    }
    if robust.reaches_end:
        facts["Caution"] = "The range that was tried, and not the data, decides this interval"
    shape = {name: getattr(robust, name) for name in ("has_gaps", "reaches_end", "pieces", "coefficients")}
    return Section(title, facts), [{"ci_low": robust[0], "ci_high": robust[1], **shape}]


def curve_finding(title: str, curve: Sensitivity, robust: RobustInterval | pd.DataFrame | None) -> Finding:
    """Describe a curve. Its fixed values are in value, value_2 and so on, as a term may share a domain's name."""
    suffixes = ["", *(f"_{place}" for place in range(2, len(curve.parameters) + 1))]
    table = curve.table.rename_axis([*(f"value{end}" for end in suffixes), *curve.table.index.names[len(suffixes) :]])
    for place, (end, ratios) in enumerate(zip(suffixes, curve.odds_ratios, strict=True)):
        if ratios is not None:
            table = table.assign(**{f"odds_ratio{end}": ratios[table.index.get_level_values(place)].to_numpy()})
    section, robust_rows = (None, None) if robust is None else _robust(robust, curve.fitted.level)
    record = {
        "estimand": curve.estimand.lower(),
        "quantity": curve.quantity,
        "level": curve.fitted.level,
        "parameters": ["/".join(label) for label in curve.parameters],
        "odds_ratio_units": [None if ratios is None else ratios.name for ratios in curve.odds_ratios],
        "table": rows(table),
        "mar": rows(curve.mar) if isinstance(curve.mar, pd.DataFrame) else as_table(curve.mar).to_dict("records"),
        "robust": robust_rows,
        **_tipping_points(curve.threshold, curve.tipping_point, _COLUMNS),
    }
    sections = [] if section is None else [section]
    return Finding(title, curve, table, partial(plot.sensitivity, curve), json_ready(record), sections)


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
    if isinstance(curve, DeltaByArm):
        record["arms"] = curve.arms._asdict()
    return Finding("Delta adjustment", curve, curve.table, partial(plot.delta_adjustment, curve), json_ready(record))
