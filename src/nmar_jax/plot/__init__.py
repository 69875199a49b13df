"""Plots of results. Each draws on `ax`, or on a new figure, and returns its matplotlib axes."""

from nmar_jax.plot.answers import forest, sensitivity, study
from nmar_jax.plot.bounds import bounds, delta_adjustment
from nmar_jax.plot.draws import bootstrap, qq, traces
from nmar_jax.plot.studies import nested_loop, zip_plot
from nmar_jax.plot.units import imputations, response, weights

__all__ = [
    "bootstrap",
    "bounds",
    "delta_adjustment",
    "forest",
    "imputations",
    "nested_loop",
    "qq",
    "response",
    "sensitivity",
    "study",
    "traces",
    "weights",
    "zip_plot",
]
