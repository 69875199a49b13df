"""One run of all replicates, from those of the groups that share a template."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nmar_jax.core.solvers.solution import Status
from nmar_jax.replicate.running.job import Results
from nmar_jax.studies.study import Run

_BY_QUANTITY = {"estimate", "se", "truth", "df", "robust_ends", "robust_columns"}
_BY_QUANTITY |= {"bootstrap_se", "bootstrap_low", "bootstrap_high", "inner_failed"}

_BY_TEMPLATE = ("params", "reported")
"""These are in one template's own basis, so mean nothing beside another's."""


def _blank(like: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.full(shape, np.nan if like.dtype.kind == "f" else 0, like.dtype)


def blank_run(like: Run, count: int, status: Status) -> Run:
    """Return the run of replicates that all failed before they had a template."""
    results: Results = {name: np.full((count, len(like.quantities)), np.nan) for name in ("estimate", "se", "truth")}
    results |= {"status": np.full(count, status), "weak": np.zeros(count, bool)}
    return replace(like, tests=None, results=results)


def merged(parts: Sequence[tuple[np.ndarray, Run]], count: int) -> Run:
    """Put each run's results at its replicates. The quantities are all that any run has.

    A replicate has NaN for a quantity that its run lacks.
    """
    runs = [run for _, run in parts]
    estimands = list(dict.fromkeys(name for run in runs for name in run.estimands))
    parameters = list(dict.fromkeys(name for run in runs for name in run.quantities[len(run.estimands) :]))
    position = {name: at for at, name in enumerate([*estimands, *parameters])}
    results: Results = {}
    for replicates, run in parts:
        columns = [position[name] for name in run.quantities]
        for name, values in run.results.items():
            if name in _BY_TEMPLATE:
                continue
            is_by_quantity = name in _BY_QUANTITY and values.ndim > 1
            if name not in results:
                shape = (len(position), *values.shape[2:]) if is_by_quantity else values.shape[1:]
                results[name] = _blank(values, (count, *shape))
            results[name][np.ix_(replicates, columns) if is_by_quantity else replicates] = values
    return replace(runs[0], quantities=list(position), parameters=len(parameters), results=results)
