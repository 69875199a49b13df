"""Plots of the answers that need no instrument: bounds, and the delta adjustment."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nmar_jax.inference.sensitivity.arms import DeltaByArm
from nmar_jax.inference.sensitivity.bounds import Bounds
from nmar_jax.inference.sensitivity.delta import DeltaAdjustment
from nmar_jax.plot.arms import two_way_map
from nmar_jax.plot.canvas import BLUE, Panels, index_label, label, legend, name_rows, panel, require

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _curves(table: pd.DataFrame, name: str) -> list[tuple[str, str, np.ndarray, pd.DataFrame]]:
    """Split a table into each domain's name, colour, grid and rows. Without domains, the one curve has this name."""
    if table.index.nlevels == 1:
        return [(name, BLUE, table.index.to_numpy(), table)]
    domains = table.groupby(level=list(range(table.index.nlevels - 1)), sort=False, observed=True)
    return [
        (index_label(key), f"C{at}", rows.index.get_level_values(-1).to_numpy(), rows)
        for at, (key, rows) in enumerate(domains)
    ]


def _mark_threshold(ax: "Axes", result: Bounds | DeltaAdjustment) -> None:
    if result.threshold is None:
        return
    limits = ax.get_xlim()
    tips = result.tipping_point()
    ax.axhline(result.threshold, color="black", linestyle=":", linewidth=1)
    if isinstance(tips, pd.Series):
        ax.plot(tips, np.full(len(tips), result.threshold), "D", color="black", markersize=4)
    elif tips is not None:
        ax.plot(tips, result.threshold, "D", color="black", label=f"Tips at {tips:.3g}")
    ax.set_xlim(limits)


def bounds(result: Bounds, *, ax: Panels = None) -> "Axes":
    """Draw the bounds and their interval against the odds ratio, or for a single limit as a bar per domain."""
    require("bounds", result, Bounds, "fit.bounds()")
    table = result.table
    mean = f"Mean of {label(result.quantity)}"
    interval = f"{100 * result.level:g}% interval"
    if result.odds_ratios is None or len(result.odds_ratios) == 1:
        axes = panel(ax, 1.5 + 0.4 * len(table))
        rows = np.arange(len(table))
        axes.hlines(rows, table["lower"], table["upper"], color=BLUE, linewidth=7, label="Bounds")
        axes.hlines(rows, table["ci_low"], table["ci_high"], color=BLUE, linewidth=1.2, label=interval)
        if result.threshold is not None:
            axes.axvline(result.threshold, color="black", linestyle=":", linewidth=1)
        name_rows(axes, table.index)
        axes.set(xlabel=mean, ylabel=label(*filter(None, table.index.names)))
    else:
        axes = panel(ax)
        for name, colour, grid, own in _curves(table, f"Bounds and {interval}"):
            axes.fill_between(grid, own["ci_low"], own["ci_high"], color=colour, alpha=0.15, linewidth=0)
            axes.plot(grid, own["lower"], color=colour, label=name)
            axes.plot(grid, own["upper"], color=colour)
        _mark_threshold(axes, result)
        axes.set(xlabel="Largest ratio of the true odds of response to the fitted ones", ylabel=mean)
    legend(axes)
    return axes


def delta_adjustment(result: DeltaAdjustment, *, ax: Panels = None) -> "Axes":
    """Draw the estimate and its interval against delta, with any tipping point. Two arms' deltas make a map."""
    require("delta_adjustment", result, DeltaAdjustment, "fit.delta_adjustment() or fit.delta_by_arm()")
    whose, quantity = "the nonrespondents'", f"Mean of {label(result.quantity)}"
    if isinstance(result, DeltaByArm):
        if min(result.table.index.levshape) > 1:
            return two_way_map(result, ax)
        fixed = int(result.table.index.levshape[0] > 1)
        whose, quantity = f"{label(result.arms[2 - fixed])}'s nonrespondents'", "Treatment effect"
        result = DeltaAdjustment(result.table.droplevel(fixed), "", result.shifted, result.level, result.threshold)
    axes = panel(ax)
    for name, colour, grid, own in _curves(result.table, f"Estimate and {100 * result.level:g}% interval"):
        axes.fill_between(grid, own["ci_low"], own["ci_high"], color=colour, alpha=0.18, linewidth=0)
        axes.plot(grid, own["estimate"], color=colour, label=name)
    _mark_threshold(axes, result)
    axes.set(xlabel=f"Shift in {whose} {label(result.shifted)}", ylabel=quantity)
    legend(axes)
    return axes
