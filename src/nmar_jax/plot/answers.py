"""These plots show how an answer changes: with a parameter, with the method, and over a study."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from nmar_jax.errors import require_choice
from nmar_jax.inference.comparison import Comparison
from nmar_jax.inference.sensitivity.curve import Sensitivity
from nmar_jax.plot.canvas import BLUE, GREY, ORANGE, Panels, label, legend, panel, panels, require
from nmar_jax.studies.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _name_rows(ax: "Axes", index: Sequence[object]) -> None:
    ax.set_yticks(range(len(index)), [label(*key) if isinstance(key, tuple) else label(key) for key in index])
    ax.set_ylim(len(index) - 0.5, -0.5)


def sensitivity(result: Sensitivity, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the estimate and its interval along the grid, with the fit, the MAR point and any tipping point."""
    require("sensitivity", result, Sensitivity, "fit.sensitivity()")
    ax, table, fitted = panel(ax), result.table, result.fitted
    ax.fill_between(table.index, table["ci_low"], table["ci_high"], color=BLUE, alpha=0.18, linewidth=0)
    ax.plot(table.index, table["estimate"], color=BLUE, label=f"Estimate and {100 * fitted.level:g}% interval")
    ax.plot(0, result.mar.estimate, "o", color=ORANGE, label="Missing at random")
    limits = ax.get_xlim()
    ax.axvline(fitted.estimate, color=GREY, label="Fitted value")
    if np.isfinite(fitted.ci).all():
        ax.axvspan(*fitted.ci, color=GREY, alpha=0.1, linewidth=0)
    if result.threshold is not None:
        ax.axhline(result.threshold, color="black", linestyle=":", linewidth=1)
        if (tip := result.tipping_point()) is not None:
            ax.plot(tip, result.threshold, "D", color="black", label=f"Tips at {tip:.3g}")
    block, term = result.parameter
    ax.set(xlim=limits, ylabel=f"Mean of {label(result.quantity)}")
    ax.set_xlabel(f"Coefficient of {label(term)} in the response model" if block == "response" else label(term))
    legend(ax)
    return ax


def forest(result: Comparison, *, ax: "Axes | None" = None) -> "Axes":
    """Plot each method's estimate and interval. One with a warning is hollow, and one that failed says so."""
    require("forest", result, Comparison, "compare()")
    table = result.table
    if table.index.nlevels > 1:
        table = table.swaplevel().iloc[np.argsort(table.index.get_level_values(1).factorize()[0], kind="stable")]
    ax, rows = panel(ax, 1.3 + 0.34 * len(table)), np.arange(len(table))
    ax.hlines(rows, table["ci_low"], table["ci_high"], color=BLUE)
    ax.plot(table["estimate"].where(table["status"] == "ok"), rows, "o", color=BLUE)
    if (warned := table["status"] == "warning").any():
        ax.plot(table["estimate"].where(warned), rows, "o", color=ORANGE, fillstyle="none", label="With a warning")
        legend(ax)
    for row in np.flatnonzero(table["status"] == "failed").tolist():
        ax.text(0.01, row, "failed", color=GREY, style="italic", va="center", transform=ax.get_yaxis_transform())
    _name_rows(ax, table.index)
    ax.set_xlabel(f"{label(result.quantity)}, with {100 * result.level:g}% intervals")
    ax.grid(axis="x", alpha=0.25)
    return ax


def study(result: Study, quantity: str = "mean", *, ax: Panels = None) -> np.ndarray:
    """Plot bias, root mean squared error and coverage in three panels, each with twice its Monte Carlo error."""
    require("study", result, Study, "simulate()")
    require_choice("quantity", quantity, list(result.table.index.unique("quantity")))
    table = result.table.xs(quantity, level="quantity")
    axes = panels(ax, 1, 3, (9.0, 1.3 + 0.3 * len(table)), sharey=True)
    measures = {"bias": f"Bias of {label(quantity)}", "rmse": "Root mean squared error", "coverage": "Coverage"}
    for one, (measure, title), aim in zip(axes, measures.items(), (0, 0, result.level), strict=True):
        one.axvline(aim, color=GREY, linewidth=1)
        one.errorbar(table[measure], range(len(table)), xerr=2 * table[f"{measure}_mcse"], fmt="o", color=BLUE, ms=4)
        one.set_xlabel(title)
    names = table.index.names[:-1]
    keys = [key if names else (key,) for key in table.index]
    settings = ([f"{name}={value}" for name, value in zip(names, key, strict=False)] for key in keys)
    notes = (f"{failed} failed" * bool(failed) for failed in table["failed"])
    _name_rows(axes[0], [(*given, key[-1], note) for given, key, note in zip(settings, keys, notes, strict=True)])
    return axes
