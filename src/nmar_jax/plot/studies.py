"""Plots of a Monte Carlo study: every interval, or one measure over a whole grid."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nmar_jax.errors import NmarError, listing, require_choice
from nmar_jax.plot.canvas import BLUE, GREY, ORANGE, Panels, label, legend, panel, panels, require
from nmar_jax.studies.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_PANELS, ACROSS = 24, 4
LINE_STYLES = ("-", "--", ":")


def _rows(plot: str, result: Study, quantity: str, at: Mapping[str, object] | None) -> pd.DataFrame:
    """Return the table's rows for a quantity, at the chosen values of the grid's parameters or of `model`."""
    require(plot, result, Study, "simulate()")
    require_choice("quantity", quantity, list(result.table.index.unique("quantity")))
    table = result.table.xs(quantity, level="quantity", drop_level=False)
    for name, chosen in (at or {}).items():
        require_choice("at", name, table.index.names[:-1])
        values = table.index.get_level_values(name)
        wanted = chosen if isinstance(chosen, list | tuple) else [chosen]
        if not wanted or not all(value in values for value in wanted):
            raise NmarError(f"The study has no {name}={chosen!r}. Choose from {listing(values.unique().tolist())}.")
        table = table[values.isin(wanted)]
    return table


def zip_plot(
    result: Study, quantity: str = "mean", *, at: Mapping[str, object] | None = None, ax: Panels = None
) -> np.ndarray:
    """Plot every interval less the truth, ranked by how nearly it misses (Morris, White and Crowther 2019).

    There is a panel for each model and point of the grid, or for those in `at`, such as {"model": ["a", "b"]}. The
    colour changes at the coverage, and the band is twice its Monte Carlo error.
    """
    table = _rows("zip_plot", result, quantity, at)
    if table["truth"].isna().all():
        raise NmarError(f"A zip plot needs the truth of {quantity!r}. State it in the scenario's Draw.")
    if len(table) > MOST_PANELS:
        raise NmarError(f"A zip plot of {len(table)} panels could not be read. Choose up to {MOST_PANELS} with at=.")
    models = len(table.index.unique("model"))
    across = models if 1 < models <= 6 else min(len(table), ACROSS)
    down = math.ceil(len(table) / across)
    shape = (down, across) if ax is None else (1, len(table))
    axes = panels(ax, *shape, (1.0 + 2.5 * across, 0.4 + 2.6 * down), sharex=True, sharey=True)
    for spare in axes[len(table) :]:
        spare.remove()
    for position, (one, (key, row)) in enumerate(zip(axes, table.iterrows(), strict=False)):
        _zip(one, result.draws.loc[key].dropna(subset="estimate"), row, result.level)
        settings = [f"{name}={value}" for name, value in zip(table.index.names[:-2], key, strict=False)]
        title = [label(key[-2], f"{row['failed']:,.0f} failed" if row["failed"] else ""), label(*settings)]
        one.set_title("\n".join(filter(None, title)), fontsize="small")
        one.set(xlabel=f"Interval less the true {label(quantity)}", ylabel="" if position % across else "Centile")
    return axes[: len(table)]


def _zip(ax: "Axes", draws: pd.DataFrame, row: pd.Series, level: float) -> None:
    low, high = (np.asarray(draws[end] - draws["truth"]) for end in ("ci_low", "ci_high"))
    # The error over the margin is above one for just those that miss, whatever their degrees of freedom.
    order = np.argsort(np.abs(low + high) / np.maximum(high - low, np.finfo(float).eps))
    low, high = low[order], high[order]
    centile = 100 * (np.arange(len(order)) + 0.5) / max(len(order), 1)
    covers = (low <= 0) & (high >= 0)
    width = float(np.clip(200 / max(len(order), 1), 0.4, 2))
    for part, colour in ((covers, BLUE), (~covers, ORANGE)):
        ax.hlines(centile[part], low[part], high[part], colour, linewidth=width, rasterized=len(order) > 1000)
    if len(order):
        ax.axhspan(*100 * (row["coverage"] + np.array([-2, 2]) * row["coverage_mcse"]), color=GREY, alpha=0.25, lw=0)
    ax.axhline(100 * level, color="black", linestyle="--", linewidth=0.8)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_ylim(0, 100)


def nested_loop(
    result: Study,
    measure: str = "bias",
    quantity: str = "mean",
    *,
    at: Mapping[str, object] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot a column of the table over the whole grid, with a line for each model (Rücker and Schwarzer 2014).

    The steps below show the parameters, the first changing slowest. A band is twice the Monte Carlo error, and a
    cross marks a point at which some replicates failed.
    """
    table = _rows("nested_loop", result, quantity, at).droplevel("quantity")
    require_choice("measure", measure, list(table))
    if table.index.nlevels == 1:
        raise NmarError("A nested-loop plot needs a study with a grid. Give simulate grid=, or use plot.study.")
    if table[measure].isna().all():
        raise NmarError(f"The study has no {measure} of {quantity!r}. State its truth, or choose another measure.")
    points = table.index.droplevel("model").unique()
    ax = panel(ax, 3.6 + 0.45 * points.nlevels)
    edges = np.arange(len(points) + 1)
    for number, (model, rows) in enumerate(table.groupby(level="model", sort=False)):
        rows = rows.droplevel("model").reindex(points)
        values = rows[measure].to_numpy(float)
        colour = f"C{number}"
        style = LINE_STYLES[number // 10 % len(LINE_STYLES)]
        ax.stairs(values, edges, baseline=None, color=colour, linestyle=style, linewidth=1.3, label=label(model))
        if f"{measure}_mcse" in rows:
            margin = 2 * rows[f"{measure}_mcse"].to_numpy()
            ax.bar(edges[:-1], 2 * margin, 1, values - margin, align="edge", color=colour, alpha=0.15)
        failed = np.flatnonzero(rows["failed"] > 0)
        ax.plot(failed + 0.5, values[failed], "x", color=colour, ms=4)
    if measure == "bias" or measure.endswith("coverage"):
        ax.axhline(0 if measure == "bias" else result.level, color=GREY, linewidth=1)
    _parameter_steps(ax, points.to_frame())
    ax.set(xlim=(0, len(points)), xticks=[], ylabel=label(f"{measure} of {quantity}"))
    legend(ax)
    return ax


def _parameter_steps(ax: "Axes", points: pd.DataFrame) -> None:
    ax.use_sticky_edges = False
    ax.autoscale_view()
    low, high = ax.get_ylim()
    ticks = [tick for tick in ax.get_yticks() if low <= tick <= high]
    height = 0.15 * (high - low)
    for depth, name in enumerate(points, 1):
        codes, values = points[name].factorize()
        floor = low - depth * height
        ax.stairs(floor + 0.4 * height * codes / max(len(values) - 1, 1), baseline=None, color=GREY)
        ax.text(0.005 * len(points), floor + 0.5 * height, label(f"{name}: {values[0]}", *values[1:]), size="small")
    ax.set(yticks=ticks, ylim=(low - (points.shape[1] + 0.2) * height, high))
