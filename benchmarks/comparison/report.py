"""The comparison's tables and its plot."""

from itertools import groupby
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.comparison.cells import Cell
from benchmarks.harness import show
from nmar_jax.studies.measures import summarised
from nmar_jax.studies.paired import differences

REFERENCE = "Calibration"
KIND = ["population", "condition", "strength"]


def _arrays(draws):
    return {name: draws[name].to_numpy() for name in draws}


def summary(draws: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each cell and method. `covered` is the coverage with every failure counted as a miss."""
    rows = {}
    for cell, part in draws.groupby(list(Cell._fields), sort=False):
        methods = {name: own.set_index("replicate") for name, own in part.groupby("method", sort=False)}
        for name, own in methods.items():
            row = summarised(_arrays(own))
            row["covered"] = own["truth"].between(own["ci_low"], own["ci_high"]).mean()
            if "p_value" in own:
                row["overidentification_rejected"] = (own["p_value"].dropna() < 0.05).mean()
            if REFERENCE in methods:
                paired = differences(_arrays(own), _arrays(methods[REFERENCE].loc[own.index]))
                row |= {"rmse_over_reference": paired["rmse"], "rmse_over_reference_mcse": paired["rmse_mcse"]}
            rows[*cell, name] = row
    return pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(rows, names=[*Cell._fields, "method"]))


def print_tables(table: pd.DataFrame) -> None:
    columns = ["bias", "bias_mcse", "rmse", "rmse_mcse", "coverage", "coverage_mcse", "length", "failed", "weak"]
    for cell, part in table.groupby(list(Cell._fields), sort=False):
        show(str(Cell(*cell)), part.droplevel(list(Cell._fields))[columns])


def plot(table: pd.DataFrame, path: Path) -> None:
    """Draw coverage and error as two maps, with a row for each method and a column for each cell."""
    import matplotlib.pyplot as plt
    from matplotlib.colors import BoundaryNorm, ListedColormap

    cells, methods = table.index.droplevel("method").unique(), table.index.unique("method")
    colours = ["#1f5fa8", "#9cc0e4", "#f3e3c3", "#e59a5c", "#9c3d08"]
    maps = {
        "Share of samples whose 95% interval covers; a failure is a miss": (
            "covered",
            [0, 0.5, 0.8, 0.87, 0.92, 1],
            colours[::-1],
        ),
        "Root mean squared error, in standard deviations of the outcome": (
            "rmse",
            [0, 0.05, 0.1, 0.2, 0.4, 1],
            colours,
        ),
    }
    plt.rcParams |= {"svg.fonttype": "none", "svg.hashsalt": "comparison", "font.size": 8}
    figure, axes = plt.subplots(2, figsize=(10, 7.6), layout="constrained")
    kinds = [(kind, len(list(group))) for kind, group in groupby(cell[: len(KIND)] for cell in cells)]
    ends = np.cumsum([width for _, width in kinds])
    names = [f"{wrong if name == 'simulated' else name}, {strength:g}" for (name, wrong, strength), _ in kinds]
    for ax, (title, (column, bounds, palette)) in zip(axes, maps.items(), strict=True):
        values = table[column].unstack("method").reindex(index=cells, columns=methods).T
        shades = {"cmap": ListedColormap(palette), "norm": BoundaryNorm(bounds, len(palette))}
        image = ax.imshow(values, aspect="auto", interpolation="none", **shades)
        figure.colorbar(image, ax=ax, pad=0.01, aspect=25)
        failing = (table["failed"] > 0.05 * table["replicates"]).unstack("method").reindex(index=cells, columns=methods)
        ax.plot(*np.nonzero(failing.eq(True).to_numpy()), ".", color="black", ms=3)
        ax.vlines(ends[:-1] - 0.5, -0.5, len(methods) - 0.5, "white", linewidth=2.5)
        ax.set_xticks(ends - (np.diff(ends, prepend=0) + 1) / 2, names, rotation=30, ha="right")
        ax.set_yticks(range(len(methods)), methods)
        ax.set_title(title, loc="left")
        ax.tick_params(length=0)
        ax.spines[:].set_visible(False)
    samples = [f"{rate:.0%} of {n:,}" for rate, n in cells.droplevel(KIND).unique()]
    axes[-1].set_xlabel(
        "Condition or real population, and instrument strength.\n"
        f"Respondents in each block, from the left: {', '.join(samples)}.\n"
        "A dot marks more than 5% of samples without a solution. Blank cells were not run."
    )
    figure.savefig(path, metadata={"Date": None})
