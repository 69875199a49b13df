"""The warning of weak identification, and `conditional_mean`'s errors, as a simulated instrument weakens.

python -m benchmarks.coverage.instrument_strength
"""

import warnings

import jax
import numpy as np
import pandas as pd
from scipy.special import expit

import nmar_jax as nj
from benchmarks.harness import arguments, describe_machine, show


def draw(key, slope):
    data_key, response_key = jax.random.split(key)
    x, noise = jax.random.normal(data_key, (2, 500))
    y = 1 + slope * x + noise
    responded = jax.random.bernoulli(response_key, jax.nn.sigmoid(1.2 - 0.6 * y))
    return nj.Draw({"x": x, "y": y}, responded, truth={"mean": 1.0})


def warned(replicates: int) -> None:
    rows, model = {}, nj.EmpiricalLikelihood(response="y", auxiliary="x")
    for slope in (1.0, 0.5, 0.3, 0.15, 0.0):
        study = nj.simulate(nj.Scenario(draw, outcome="y", parameters={"slope": slope}), model, replicates, seed=1)
        solved = study.draws.loc["EmpiricalLikelihood", "mean"].dropna(subset="estimate")
        covers = (solved["ci_low"] <= 1) & (solved["ci_high"] >= 1)
        rows[slope] = [len(solved), solved["weak"].sum(), covers[solved["weak"]].mean(), covers[~solved["weak"]].mean()]
    table = pd.DataFrame(rows, ["solved", "weak", "coverage if weak", "coverage if not"]).T
    show(f"Of {replicates:,} samples of 500, by the instrument's slope", table)


def conditional_errors(replicates: int) -> None:
    """The means of the covariates are known, so the constraints' totals are the same in every sample."""
    rows, model = {}, nj.RespondentsLikelihood(outcome="y ~ x + z", response="x + y")
    for share in (0.3, 0.5, 0.8):
        found = []
        for seed in range(replicates):
            rng = np.random.default_rng(seed)
            x, z, noise = rng.normal(size=(3, 2000))
            y = 1 + 0.4 * x + share**0.5 * z + (1 - share) ** 0.5 * noise
            frame = pd.DataFrame({"x": x, "z": z, "y": y, "w": 50.0})[rng.random(2000) < expit(1.2 + 0.4 * x - 0.6 * y)]
            survey = nj.Survey(frame, "y", weights="w", population_size=100_000, means={"x": 0, "z": 0})
            fit = nj.fit(model, survey)
            means = [fit.conditional_mean(residuals=kind) for kind in ("instrumental", "least_squares")]
            found.append([means[0].estimate, *(mean.se for mean in means)])
        estimates, *errors = np.transpose(found)
        rows[share] = np.mean(errors, axis=1) / estimates.std(ddof=1)
    table = pd.DataFrame(rows, ["instrumental", "least_squares"]).T
    show("conditional_mean's standard error over the true one, by the instrument's partial R²", table, 2)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--parts", nargs="+", default=["warning", "errors"], choices=["warning", "errors"])
    options = parser.parse_args()
    describe_machine()
    warnings.simplefilter("ignore", nj.NmarWarning)
    for part in options.parts:
        {"warning": warned, "errors": conditional_errors}[part](options.replicates)


if __name__ == "__main__":
    main()
