"""The coverage of 95% intervals under Poisson sampling, on simulated data, with the design declared and without.

python -m benchmarks.coverage.poisson_coverage [size | totals] [runs]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import nmar_jax as nj

POPULATION = 3000


def size(runs: int) -> None:
    """RespondentsEL's missing-information equations, which rest on the sample's size."""
    declared = nj.scenarios.InformativeSampling(sigma_c=0.5)
    parameters = declared._parameters
    fixed = nj.Scenario(declared._function, outcome="y", weights="weight", respondents_only=True, parameters=parameters)
    model = nj.RespondentsEL(
        response="x + y", auxiliary="c1 + c2 + c3", gamma="missing_information", sampling="weights"
    )
    for name, scenario in (("poisson", declared), ("fixed", fixed)):
        table = nj.simulate(scenario, model, runs, seed=1, progress=False).table
        print(
            name,
            table[["bias", "empirical_se", "mean_se", "coverage", "failed"]].round(3).to_string(),
            sep="\n",
            flush=True,
        )


def totals(runs: int) -> None:
    """Totals of a population whose size is not known, of which about a quarter is sampled."""
    models = {
        "Calibration": nj.Calibration(response="x + y", auxiliary="x + z"),
        "EmpiricalLikelihood": nj.EmpiricalLikelihood(response="x + y", auxiliary="x + z"),
        "SelectionModel": nj.SelectionModel(outcome="y ~ x + z", response="x + y"),
    }
    rng, rows = np.random.default_rng(1), []
    for _ in range(runs):
        x, z, noise = rng.normal(size=(3, POPULATION))
        y, chance = 5 + 0.4 * x + 0.8 * z + 0.6 * noise, 0.1 + 0.3 * expit(x)
        answer = np.where(rng.random(POPULATION) < expit(3.6 + 0.4 * x - 0.6 * y), y, np.nan)
        frame = pd.DataFrame({"x": x, "z": z, "y": answer, "w": 1 / chance})[rng.random(POPULATION) < chance]
        for sampling in ("poisson", "fixed"):
            survey = nj.Survey(frame, "y", weights="w", sampling=sampling)
            for name in models if sampling == "poisson" else ["Calibration"]:
                low, high = nj.fit(models[name], survey).total().ci
                rows.append((sampling, name, low <= y.sum() <= high))
    print(pd.DataFrame(rows, columns=["sampling", "model", "coverage"]).groupby(["sampling", "model"]).mean())


if __name__ == "__main__":
    warnings.simplefilter("ignore", nj.NmarWarning)
    for study in (size, totals):
        if sys.argv[1:2] in ([], [study.__name__]):
            study(int(sys.argv[2]) if len(sys.argv) > 2 else 1000)
