"""Plots of how an answer changes: with a parameter, with the method, and over a study."""

from typing import TYPE_CHECKING, Literal

import numpy as np

from nmar_jax.errors import NmarError, require_choice
from nmar_jax.inference.comparison import Comparison
from nmar_jax.inference.results import Estimate
from nmar_jax.inference.sensitivity.curve import Sensitivity
from nmar_jax.plot.canvas import (
    BLUE,
    GREY,
    ORANGE,
    Panels,
    index_label,
    label,
    legend,
    name_rows,
    panel,
    panels,
    require,
)
from nmar_jax.studies.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def sensitivity(result: Sensitivity, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the estimate and its interval along the grid, with the fit, the MAR point and any tipping point.

    Each domain or entry has a line of its own. If two parameters vary, the plot shows the estimate's contours.
    """
    require("sensitivity", result, Sensitivity, "fit.sensitivity() or sensitivity()")
    varying = [place for place in range(len(result.parameters)) if len(result.table.index.unique(place)) > 1] or [0]
    if len(varying) > 2 or (len(varying) == 2 and not isinstance(result.mar, Estimate)):
        raise NmarError(
            "A contour plot shows one quantity against two parameters. Give any further parameter a single value, and "
            "ask for one number, as in curve.mean(\"vote == 'yes'\")."
        )
    if len(varying) == 1:
        ax = panel(ax)
        _lines(ax, result, varying[0])
    else:
        ax = panel(ax, 5.0)
        _contours(ax, result, *varying)
        _name_axis(ax, result, varying[1], "y")
    _name_axis(ax, result, varying[0], "x")
    ax.legend(frameon=False, ncols=4, loc="upper left", bbox_to_anchor=(0, -0.16), fontsize="small", borderaxespad=0)
    return ax


def _name_axis(ax: "Axes", result: Sensitivity, place: int, side: Literal["x", "y"]) -> None:
    """Label a parameter's axis, and put its odds ratios on the opposite side."""
    block, term = result.parameters[place]
    name = f"Coefficient of {label(term)} in the response model" if block == "response" else label(term)
    ax.set(**{f"{side}label": name})
    ratios = result.odds_ratios[place]
    if ratios is None:
        return
    logs = np.log(ratios[(ratios > 0) & np.isfinite(ratios) & (ratios.index != 0)])
    if not len(logs):
        return
    slope = logs.iloc[0] / logs.index[0]
    low, high = ax.get_xlim() if side == "x" else ax.get_ylim()
    ticks = {0.0: "1"}
    for step in (1.1, 1.25, 1.5) if slope * (high - low) < 1.5 else (2, 5, 10, 30, 100):
        ticks[-np.log(step) / slope] = f"1/{step:g}"
        ticks[np.log(step) / slope] = f"{step:g}"
    ticks = {at: text for at, text in ticks.items() if low <= at <= high}
    other = ax.secondary_xaxis("top") if side == "x" else ax.secondary_yaxis("right")
    other.set_ticks(list(ticks), list(ticks.values()))
    other.set(**{f"{side}label": f"Odds ratio of responding\n{label(ratios.name)}"})


def _lines(ax: "Axes", result: Sensitivity, place: int) -> None:
    fitted = result.fitted
    values = result.table.index.unique(place)
    curves = result.table[["estimate", "ci_low", "ci_high"]].to_numpy().reshape(len(values), -1, 3).transpose(1, 2, 0)
    if isinstance(result.mar, Estimate):
        names = [f"Estimate and {100 * fitted.level:g}% interval"]
        mar = [result.mar.estimate]
    else:
        names = list(map(index_label, result.mar.index))
        mar = list(result.mar["estimate"])
    for name, (estimate, low, high) in zip(names, curves, strict=True):
        (line,) = ax.plot(values, estimate, color=BLUE if isinstance(result.mar, Estimate) else None, label=name)
        ax.fill_between(values, low, high, color=line.get_color(), alpha=0.18, linewidth=0)
    ax.plot([result.mar_values[place]] * len(mar), mar, "o", color=ORANGE, label="Missing at random")
    limits = ax.get_xlim()
    if not place and np.isfinite(fitted.estimate):
        ax.axvline(fitted.estimate, color=GREY, label="Fitted value")
        if np.isfinite(fitted.ci).all():
            ax.axvspan(*fitted.ci, color=GREY, alpha=0.1, linewidth=0)
    if result.threshold is not None:
        ax.axhline(result.threshold, color="black", linestyle=":", linewidth=1)
        tip = result.tipping_point()
        if isinstance(tip, float):
            ax.plot(tip, result.threshold, "D", color="black", label=f"Tips at {tip:.3g}")
    ax.set(xlim=limits, ylabel=f"{result.estimand} of {label(result.quantity)}")


def _contours(ax: "Axes", result: Sensitivity, first: int, second: int) -> None:
    across, up = (result.table.index.unique(place) for place in (first, second))

    def heights(column: str) -> np.ndarray:
        return np.ma.masked_invalid(result.table[column].to_numpy().reshape(len(across), len(up)).T)

    filled = ax.contourf(across, up, heights("estimate"), levels=10, cmap="Blues", alpha=0.55)
    ax.clabel(ax.contour(filled, colors=BLUE, linewidths=0.7), fontsize="small")
    ax.plot([], [], color=BLUE, linewidth=0.7, label=f"{result.estimand} of {label(result.quantity)}")
    ax.plot(result.mar_values[first], result.mar_values[second], "o", color=ORANGE, label="Missing at random")
    threshold = result.threshold
    if threshold is not None:
        for column in ("estimate", "ci_low", "ci_high"):
            if heights(column).min() < threshold < heights(column).max():
                style = "solid" if column == "estimate" else "dotted"
                ax.contour(across, up, heights(column), [threshold], colors="black", linestyles=style)
        ax.plot([], [], color="black", label=f"Reaches {threshold:g}")
        ax.plot([], [], color="black", linestyle=":", label="A limit does")


def forest(result: Comparison, *, ax: "Axes | None" = None) -> "Axes":
    """Plot each method's estimate and interval. A method that warned is hollow, and an unbounded interval dotted."""
    require("forest", result, Comparison, "compare()")
    table = result.table
    if table.index.nlevels > 1:
        table = table.swaplevel().iloc[np.argsort(table.index.get_level_values(1).factorize()[0], kind="stable")]
    ax = panel(ax, 1.3 + 0.34 * len(table))
    rows = np.arange(len(table))
    ax.hlines(rows, table["ci_low"], table["ci_high"], color=BLUE)
    for row in np.flatnonzero(np.isinf(table["ci_high"] - table["ci_low"])).tolist():
        ax.axhline(row, color=BLUE, linestyle=":")
    ax.plot(table["estimate"].where(table["status"] == "ok"), rows, "o", color=BLUE)
    warned = table["status"] == "warning"
    if warned.any():
        ax.plot(table["estimate"].where(warned), rows, "o", color=ORANGE, fillstyle="none", label="With a warning")
        legend(ax)
    for row in np.flatnonzero(table["status"] == "failed").tolist():
        ax.text(0.01, row, "failed", color=GREY, style="italic", va="center", transform=ax.get_yaxis_transform())
    name_rows(ax, table.index)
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
    notes = (f"{failed} failed" if failed else "" for failed in table["failed"])
    name_rows(axes[0], [(*given, key[-1], note) for given, key, note in zip(settings, keys, notes, strict=True)])
    return axes
