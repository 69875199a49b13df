"""The time of a sensitivity curve of 100 values against that of a bootstrap of 1,000, on simulated data.

python -m benchmarks.speed.sensitivity_curve [--rows 500 5000 50000]

Both start from the same fit and end with the mean's errors. The first call includes compiling.
"""

from functools import partial

import numpy as np
import pandas as pd

import nmar_jax as nj
from benchmarks.harness import arguments, describe_machine, least_seconds, seconds, show, simulated

MODELS = {
    "Calibration": nj.Calibration(response="x1 + y", auxiliary="x1 + x2"),
    "EmpiricalLikelihood": nj.EmpiricalLikelihood(response="x1 + y", auxiliary="x1 + x2 + x3"),
}


def timings(fit: nj.Fit, values: int, replicates: int) -> dict[str, float]:
    tasks = {
        "curve": partial(fit.sensitivity, np.linspace(-1.2, 1.2, values)),
        "bootstrap": lambda: fit.bootstrap(replicates, seed=1).mean(),
    }
    first = {f"{name}, first": seconds(task) for name, task in tasks.items()}
    return first | {f"{name}, again": least_seconds(task, 3) for name, task in tasks.items()}


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[500, 5000, 50_000])
    parser.add_argument("--values", type=int, default=100)
    parser.add_argument("--replicates", type=int, default=1000)
    options = parser.parse_args()
    describe_machine()
    found = {}
    for rows in options.rows:
        survey = nj.Survey(simulated(rows, 3), "y")
        for name, model in MODELS.items():
            found[name, rows] = timings(nj.fit(model, survey), options.values, options.replicates)
    show(f"Seconds for {options.values} values and for {options.replicates:,} replicates", pd.DataFrame(found).T)


if __name__ == "__main__":
    main()
