"""Warm time per bootstrap replicate against the number of columns, on simulated categorical data with rare levels.

python -m benchmarks.speed.columns

The floor is one weighted cross product of all the parameters' columns in NumPy, which checking a solution takes.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import nmar_jax as nj
from benchmarks.harness import describe_machine, least_seconds, one_core, show

ROWS, LEVELS, REPLICATES = 10_000, 10, 64


def measure(factors: int, kind: type) -> dict[str, float]:
    rng = np.random.default_rng(factors)
    shares = 0.65 ** np.arange(LEVELS)
    codes = rng.choice(LEVELS, (factors, ROWS), p=shares / shares.sum())
    y = sum(rng.normal(size=LEVELS)[column] for column in codes) / np.sqrt(factors) + 0.7 * rng.normal(size=ROWS)
    frame = pd.DataFrame({f"f{i}": pd.Categorical(column) for i, column in enumerate(codes)})
    frame["y"] = np.where(rng.random(ROWS) < expit(1.2 - 0.5 * (y - y.mean())), y, np.nan)
    fit = nj.fit(kind(response="y + f0", auxiliary=" + ".join(frame.columns[:-1])), nj.Survey(frame, "y"))
    run = partial(fit.bootstrap, REPLICATES, seed=1, progress=False)
    failed, width = run().failed, 1 + factors * (LEVELS - 1)
    columns, weight = rng.normal(size=(frame["y"].count(), width + LEVELS + 1)), rng.random(frame["y"].count())
    both = least_seconds(run, 3) / REPLICATES
    with one_core():
        alone, floor = least_seconds(run, 2) / REPLICATES, least_seconds(lambda: (columns.T * weight) @ columns, 20)
    times = {"ms": both, "ms on one core": alone, "floor, ms": floor}
    return {
        "columns": width,
        **{name: 1e3 * time for name, time in times.items()},
        "over it": alone / floor,
        "failed": failed,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", nj.NmarWarning)
    describe_machine()
    for kind in (nj.EmpiricalLikelihood, nj.Calibration):
        show(kind.__name__, pd.DataFrame([measure(factors, kind) for factors in (2, 5, 11)]).set_index("columns"), 2)
