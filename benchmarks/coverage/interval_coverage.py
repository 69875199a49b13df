"""How often linearised 95% intervals for the mean cover the truth, in simulated surveys read through `Survey`.

python -m benchmarks.coverage.interval_coverage [--samples 2000]
"""

import itertools
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import nmar_jax as nj
from benchmarks.harness import arguments

UNITS, CLUSTER_SIZE, TRUE_MEAN = 2000, 20, 1.0

MODELS = {
    "Calibration, exact": nj.Calibration(response="x + y", auxiliary="x + z"),
    "Calibration, surplus": nj.Calibration(response="x + y", auxiliary="x + z + u"),
    "EmpiricalLikelihood": nj.EmpiricalLikelihood(response="x + y", auxiliary="x + z + u"),
}


def survey(seed: int, clustered: bool, respondents_only: bool) -> nj.Survey:
    rng = np.random.default_rng(seed)
    cluster = np.arange(UNITS) // CLUSTER_SIZE
    x, z, u, noise = rng.normal(size=(4, UNITS))
    if clustered:
        z, noise = z + 0.4 * rng.normal(size=UNITS)[cluster], noise + 0.6 * rng.normal(size=UNITS)[cluster]
    y = TRUE_MEAN + 0.4 * x + 0.8 * z + 0.4 * u + 0.6 * noise
    y[rng.random(UNITS) > expit(1.2 + 0.4 * x - 0.6 * y)] = np.nan
    stratum = cluster % 4
    frame = pd.DataFrame({"x": x, "z": z, "u": u, "y": y, "w": 10.0 * (1 + stratum), "h": stratum, "psu": cluster})
    design = {"weights": "w", "strata": "h", "clusters": "psu" if clustered else None}
    if not respondents_only:
        return nj.Survey(frame, "y", **design)
    known = {"sample_size": UNITS, "population_size": frame["w"].sum(), "means": dict.fromkeys("xzu", 0.0)}
    return nj.Survey(frame.dropna(), "y", **design, **known)


def covers(model: nj.Calibration | nj.EmpiricalLikelihood, data: nj.Survey) -> bool:
    """A fit that fails counts as a miss."""
    try:
        low, high = nj.fit(model, data).mean().ci
    except nj.NmarError:
        return False
    return low < TRUE_MEAN < high


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--samples", type=int, default=2000)
    samples = parser.parse_args().samples
    warnings.simplefilter("ignore", nj.WeakIdentificationWarning)
    table = {}
    for respondents_only, clustered in itertools.product((False, True), repeat=2):
        surveys = (survey(seed, clustered, respondents_only) for seed in range(samples))
        label = ("respondents only" if respondents_only else "full sample", "clusters" if clustered else "units")
        table[label] = 100 * np.mean([[covers(model, data) for model in MODELS.values()] for data in surveys], axis=0)
    print(pd.DataFrame(table, index=list(MODELS)).T.round(1).to_string())
    print(f"\nPer cent of {samples:,} samples; the Monte Carlo error is {100 * np.sqrt(0.0475 / samples):.1f}.")


if __name__ == "__main__":
    main()
