"""The two-way map of a trial's tipping points."""

from typing import TYPE_CHECKING

import numpy as np

from nmar_jax.inference.sensitivity.arms import DeltaByArm
from nmar_jax.plot.canvas import BLUE, GREY, ORANGE, Panels, label, legend, panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def two_way_map(result: DeltaByArm, ax: Panels) -> "Axes":
    """Shade the deltas at which the interval lies to one side of the threshold, under the estimate's contours."""
    axes = panel(ax, 5.5)
    estimate, low, high = (
        result.table[column].unstack("control_delta") for column in ("estimate", "ci_low", "ci_high")
    )
    grid = estimate.columns.to_numpy(), estimate.index.to_numpy()
    interval = f"{100 * result.level:g}% interval"
    for side, margin, colour in (("above", low - result.threshold, BLUE), ("below", result.threshold - high, ORANGE)):
        clear = np.ma.masked_invalid(margin.to_numpy())
        if np.ma.filled(clear > 0, False).any():
            axes.contourf(*grid, clear, [0, 2 * clear.max()], colors=[colour], alpha=0.25)
            axes.contour(*grid, clear, [0], colors=[colour], linewidths=2)
            axes.fill([], [], color=colour, alpha=0.25, label=f"{interval} {side} {result.threshold:g}")
    lines = axes.contour(
        *grid, np.ma.masked_invalid(estimate.to_numpy()), colors=[GREY], linewidths=0.7, linestyles="-"
    )
    axes.clabel(lines, fontsize="small")
    axes.plot([], [], color=GREY, linewidth=0.7, label="Estimated effect")
    limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
    axes.plot(0, 0, "o", color="black", label="No shift")
    across, up = (f"{label(arm)}: shift in the nonrespondents' {label(result.shifted)}" for arm in result.arms[1:])
    axes.set(xlabel=across, ylabel=up, **limits)
    legend(axes)
    return axes
