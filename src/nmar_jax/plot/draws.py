"""Plots of random draws: a bootstrap's, those of goodness-of-fit tests, and Markov chains."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from nmar_jax.errors import NmarError, require_choice
from nmar_jax.inference.posterior.imputed_fit import ImputedFit, parameter_draws
from nmar_jax.inference.replicates.goodness_of_fit import GoodnessOfFit
from nmar_jax.inference.replicates.result import Replicates
from nmar_jax.plot.canvas import BLUE, GREY, ORANGE, Panels, label, legend, panel, panels, require
from nmar_jax.studies.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_TRACES = 12


def bootstrap(result: Replicates, quantity: str = "mean", *, ax: "Axes | None" = None) -> "Axes":
    """Plot the histogram of a column of `draws`, with the estimate and its 95% interval."""
    require("bootstrap", result, Replicates, "fit.bootstrap()")
    require_choice("quantity", quantity, list(result.draws))
    if quantity == "mean":
        mean = result.mean()
        estimate, ends = mean.estimate, list(mean.ci)
    else:
        estimate, *ends = result.tidy().loc[tuple(quantity.split("/", 1)), ["estimate", "ci_low", "ci_high"]]
    ax = panel(ax)
    draws = result.draws[quantity].dropna()
    ax.hist(draws, bins=int(np.clip(np.sqrt(len(draws)), 10, 80)), color=BLUE, alpha=0.5)
    ax.axvline(estimate, color="black", label="Estimate")
    ax.vlines(ends, 0, 1, ORANGE, "--", label="95% interval", transform=ax.get_xaxis_transform())
    ax.set(xlabel=label(quantity), ylabel=f"Replicates ({result.failed:,} failed)" if result.failed else "Replicates")
    legend(ax)
    return ax


def qq(result: GoodnessOfFit | Study, *, ax: Panels = None) -> "Axes | np.ndarray":
    """For a fit's tests, plot each statistic's replicates against normal quantiles, with the observed value.

    For a study, plot each test's p-values against the uniform law, which they follow if the model is true.
    """
    if isinstance(result, Study):
        return _p_values(result, ax)
    require("qq", result, GoodnessOfFit, "fit.goodness_of_fit() or simulate()")
    tests = result.table.dropna(subset="statistic")
    axes = panels(ax, 1, len(tests), (1.0 + 2.0 * len(tests), 2.8))
    for one, (name, test) in zip(axes, tests.iterrows(), strict=True):
        ordered = np.sort(result.draws[name].dropna())
        one.plot(ndtri(_shares(len(ordered))), ordered, ".", color=BLUE, ms=3)
        one.axhline(test["statistic"], color=ORANGE)
        one.set(title=f"{name}: p = {test['p_value']:.2g}", xlabel="Normal quantile")
    axes[0].set_ylabel("Replicates; the line is observed")
    return axes


def _shares(count: int) -> np.ndarray:
    """Return the plotting positions (i - 1/2) / n of a Q-Q plot."""
    return (np.arange(count) + 0.5) / count


def _p_values(result: Study, ax: Panels) -> "Axes":
    draws = result.test_draws["p_value"].dropna()
    if draws.empty:
        raise NmarError("This study has no tests. Simulate an NMAR model, or pass goodness_of_fit=.")
    ax = panel(ax, 4.5)
    ax.plot([0, 1], [0, 1], color=GREY, linewidth=1)
    for key, values in draws.groupby(level=list(draws.index.names[:-1]), sort=False):
        ax.plot(_shares(len(values)), np.sort(values), label=label(*key))
    ax.set(xlabel="Uniform quantile", ylabel="p-value", xlim=(0, 1), ylim=(0, 1))
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    return ax


def traces(result: ImputedFit, parameters: list[str] | None = None, *, ax: Panels = None) -> np.ndarray:
    """Plot each chain's draws of some parameters, named as `block/term`; by default of the last twelve."""
    require("traces", result, ImputedFit, "fitting a ClusterModel")
    names = ["/".join(key) for key in result.params.index]
    r_hat = result.tidy()["r_hat"].to_numpy()
    chosen = [parameters] if isinstance(parameters, str) else list(parameters or names[-MOST_TRACES:])
    for name in chosen:
        require_choice("parameters", name, names)
    axes = panels(ax, len(chosen), 1, (7.0, 0.6 + 1.1 * len(chosen)), sharex=True)
    for one, name in zip(axes, chosen, strict=True):
        one.plot(parameter_draws(result)[:, :, names.index(name)].T, linewidth=0.4, alpha=0.7)
        one.set_title(f"{label(name)}, R-hat {r_hat[names.index(name)]:.3f}", loc="left", fontsize="small")
    axes[-1].set_xlabel("Draw")
    return axes
