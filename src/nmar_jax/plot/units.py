"""Plots of a fit's units: their response probabilities, their weights and their imputed values."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nmar_jax.data.formulas.expressions import parse_expression
from nmar_jax.data.survey import checked
from nmar_jax.data.table import Column, Table
from nmar_jax.inference.estimands.base import Estimands
from nmar_jax.inference.fit import Fit
from nmar_jax.inference.imputation.frames import FLAG
from nmar_jax.inference.posterior.imputed_fit import ImputedFit
from nmar_jax.plot.canvas import BLUE, ORANGE, label, legend, panel, require

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _values(table: Table, of: str, rows: np.ndarray) -> Column:
    return parse_expression(of, table).on(table, rows, "the plot")[rows]


def response(fit: Fit, against: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Plot each respondent's fitted probability of responding, against the outcome or another expression."""
    require("response", fit, Estimands, "fit()")
    sample = checked(fit.survey).sample
    chances = fit.response_probabilities.to_numpy()[sample.responding]
    against = against or sample.outcome
    ax = panel(ax)
    values = _values(sample.table, against, sample.responding)
    if isinstance(values, pd.Categorical):
        ax.set_xticks(range(len(values.categories)), [label(level) for level in values.categories])
        values = values.codes + np.random.default_rng(0).uniform(-0.2, 0.2, len(values))
    opacity = float(np.clip(20 / np.sqrt(len(values)), 0.1, 0.9))
    ax.scatter(values, chances, s=10, color=BLUE, alpha=opacity, linewidths=0, rasterized=len(values) > 5000)
    ax.set(xlabel=label(against), ylabel="Probability of responding", ylim=(0, 1.02))
    return ax


def weights(fit: Fit, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the respondents' design weights and final weights, on a log scale.

    Examples:
        >>> import matplotlib.pyplot as plt
        >>> import nmar_jax as nj
        >>> survey = nj.scenarios.HouseholdIncome(n=700).sample(seed=1)  # simulated
        >>> model = nj.EmpiricalLikelihood(response="log(income) + members", auxiliary="age + earners + members")
        >>> ax = nj.plot.weights(nj.fit(model, survey))
        >>> ax.get_ylabel()
        'Respondents'
        >>> plt.close(ax.figure)
    """
    require("weights", fit, Estimands, "fit()")
    sample = checked(fit.survey).sample
    final, design, counts = (np.asarray(v)[sample.responding] for v in (fit.weights, sample.weights, sample.counts))
    ax = panel(ax)
    both = np.append(final, design)
    edges = np.geomspace(both.min() / 1.05, both.max() * 1.05, 50).tolist()
    ax.hist(final, edges, weights=counts, color=BLUE, alpha=0.5, label="Final")
    if np.ptp(design) == 0:
        ax.axvline(design[0], color=ORANGE, label="Design")
    else:
        ax.hist(design, edges, weights=counts, histtype="step", color=ORANGE, linewidth=1.5, label="Design")
    size = fit.diagnostics.effective_sample_size
    ax.set(xscale="log", xlabel=f"Weight (effective sample size {size:,.0f} of {counts.sum():,.0f})")
    ax.set_ylabel("Respondents")
    legend(ax)
    return ax


def imputations(
    fit: Fit | ImputedFit, of: str | None = None, *, m: int = 5, seed: int | None = 0, ax: "Axes | None" = None
) -> "Axes":
    """Plot the unweighted distribution of the outcome, or an expression, among respondents and in `m` imputations."""
    require("imputations", fit, Estimands, "fit()")
    sample = checked(fit.survey).sample
    of = of or sample.outcome
    counts = sample.counts[sample.responding]
    observed = _values(sample.table, of, sample.responding)
    frames = fit.impute(m, seed=seed, proper=False) if isinstance(fit, Fit) else fit.impute(m, seed=seed)
    imputed = [_values(Table(frame), of, frame[FLAG].to_numpy()) for frame in frames]
    ax = panel(ax)
    if isinstance(observed, pd.Categorical):
        levels = observed.categories
        places = np.arange(len(levels))
        shares = [np.mean([np.mean(values == level) for values in imputed]) for level in levels]
        observed_shares = np.bincount(observed.codes, counts, len(levels)) / counts.sum()
        ax.bar(places - 0.2, observed_shares, 0.4, color=BLUE, label="Observed")
        ax.bar(places + 0.2, shares, 0.4, color=ORANGE, label="Imputed")
        ax.set_xticks(places, [label(level) for level in levels])
        ax.set_ylabel("Share")
    else:
        ax.ecdf(observed, weights=counts, color=BLUE, linewidth=2, label="Observed")
        for number, values in enumerate(filter(len, imputed)):
            ax.ecdf(values, color=ORANGE, linewidth=1, alpha=0.6, label=None if number else "Imputed")
        ax.set_ylabel("Share at or below")
    ax.set_xlabel(label(of))
    legend(ax)
    return ax
