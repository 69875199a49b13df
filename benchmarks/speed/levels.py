"""Peak memory and CPU time of each model with one large factor, on simulated data.

    python -m benchmarks.speed.levels [--rows 100000] [--levels 1000] [CASE ...]

Each case has its own process, and includes compiling. Rows times levels would take 763 MiB at the defaults.
Cases with a coefficient for each level are slow there, and `pseudo` needs far fewer rows.
"""

import subprocess
import sys
import time
import warnings
from collections.abc import Callable

import jax
import numpy as np
import pandas as pd
from scipy.special import expit

import nmar_jax as nj
from benchmarks.harness import arguments, describe_machine, peak_mebibytes

OUTCOME = "y ~ x + area"


def households(rows: int, levels: int) -> nj.Survey:
    rng = np.random.default_rng(0)
    area, (x, z, noise) = rng.permutation(rows) % levels, rng.normal(size=(3, rows))
    y = x + 0.3 * np.sin(area) + 0.7 * noise
    seen = rng.random(rows) < expit(0.7 - 0.4 * y + 0.5 * z)
    columns = {"area": pd.Categorical(area), "x": x, "z": z, "w": rng.uniform(20, 60, rows)}
    frame = pd.DataFrame(columns).assign(y=np.where(seen, y, np.nan), psu=rng.integers(rows // 40, size=rows))
    return nj.Survey(frame, "y", weights="w", clusters="psu")


def logistic(params, unit):
    return jax.nn.log_sigmoid(unit.gamma @ params.gamma * (1 if unit.responded else -1))


def chance(params, unit):
    return jax.nn.sigmoid(unit.gamma @ params.gamma)


def mean(fit: nj.Fit) -> float:
    return fit.mean(interval="normal").estimate


WEIGHTING = {"response": "y + z", "auxiliary": "x + z + area"}
CASES: dict[str, tuple[object, Callable[[nj.Fit], float]]] = {
    "calibration": (nj.Calibration(**WEIGHTING), mean),
    "identity": (nj.Calibration(**WEIGHTING, weighting="identity"), mean),
    "donors": (nj.Calibration(**WEIGHTING), lambda fit: fit.impute(seed=1, proper=False)[0]["y"].mean()),
    "weak": (nj.Calibration(response="y + z + area", auxiliary="x + z + area + w"), mean),
    "sample-means": (
        nj.RespondentsEL(response="y + z", auxiliary="x + z", sample_auxiliary="area", sampling="weights"),
        mean,
    ),
    "regression": (nj.RegressionImputation(outcome=OUTCOME), mean),
    "raking": (nj.RegressionImputation(outcome=OUTCOME), lambda fit: fit.mean(by="z > 0")["estimate"].iloc[0]),
    "stratified": (nj.StratifiedSelection(outcome="y ~ x", response="x + z + area"), mean),
    "proxy": (nj.ProxyPatternMixture(outcome="y ~ x", auxiliary="area"), mean),
    "conditional": (
        nj.RespondentsLikelihood(outcome="y ~ x + z", **WEIGHTING, gamma="calibration"),
        lambda fit: fit.conditional_mean().se,
    ),
    "own": (nj.LogLikelihood(function=logistic, parameters={"gamma": "z + area"}, probability=chance), mean),
    "pseudo": (nj.PseudoLikelihood(outcome=OUTCOME), mean),
    "cluster": (nj.ClusterModel(outcome=OUTCOME, mechanism="ignorable", chains=2, warmup=50, draws=600), mean),
}


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"by default all: {', '.join(CASES)}")
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--levels", type=int, default=1000)
    options = parser.parse_args()
    if len(options.cases) == 1:
        warnings.simplefilter("ignore", nj.NmarWarning)
        model, question = CASES[options.cases[0]]
        answer = question(nj.fit(model, households(options.rows, options.levels)))
        print(f"{options.cases[0]:<14}{peak_mebibytes():>8,.0f} MiB{time.process_time():>7.0f} s{answer:>16.9g}")
        return
    describe_machine()
    sizes = ["--rows", str(options.rows), "--levels", str(options.levels)]
    for case in options.cases or CASES:
        subprocess.run([sys.executable, "-m", "benchmarks.speed.levels", *sizes, case], check=False)


if __name__ == "__main__":
    main()
