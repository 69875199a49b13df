"""Studies of invented replicates, which need no fitting."""

import numpy as np

import nmar_jax as nj
from nmar_jax.core.solvers.solution import Status
from nmar_jax.studies.study import Run


def run(key, estimate, se=1.0, truth=0.0, failed=()):
    count = len(estimate)
    results = {
        name: np.broadcast_to(np.asarray(values, float), count)[:, None]
        for name, values in {"estimate": estimate, "se": se, "truth": truth}.items()
    }
    status = np.where(np.isin(np.arange(count), failed), Status.SINGULAR, Status.CONVERGED)
    return Run(key, ["mean"], 0, None, results | {"status": status, "df": np.full(count, np.inf), "weak": status < 0})


def study(*runs, grid=()):
    return nj.Study(list(runs), [*grid, "model"], 0.95, 1)
