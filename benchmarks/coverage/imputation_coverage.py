"""How often Rubin's rules cover the true mean after `impute`, with and without `proper=True`, on simulated samples.

python -m benchmarks.coverage.imputation_coverage
"""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import nmar_jax as nj
from benchmarks.harness import arguments, describe_machine, show

N, TRUTH = 600, 1.0

MODELS = {
    "RespondentsLikelihood": nj.RespondentsLikelihood(outcome="y ~ x + z", response="x + y"),
    "Heckman": nj.Heckman(outcome="y ~ x + z", response="x + s", method="two_step"),
    "Calibration": nj.Calibration(response="x + y", auxiliary="x + z"),
}


def draw(name: str, seed: int) -> nj.Survey:
    """A sample in which the model is true, and about a third do not respond."""
    rng = np.random.default_rng(seed)
    x, z, s, noise, latent = rng.normal(size=(5, N))
    y = TRUTH + 0.4 * x + 0.8 * z + 0.6 * noise
    if name == "Heckman":
        responded = 0.6 + 0.3 * x + s - 0.5 * noise + 0.75**0.5 * latent > 0
    else:
        responded = rng.random(N) < expit(1.3 + 0.4 * x - 0.6 * y)
    return nj.Survey(pd.DataFrame({"x": x, "z": z, "s": s, "y": np.where(responded, y, np.nan)}), "y")


def intervals(name: str, seed: int, imputations: int) -> pd.DataFrame:
    fit = nj.fit(MODELS[name], draw(name, seed))
    mean = fit.mean()
    rows = {"linearised": [mean.estimate, mean.se, *mean.ci]}
    for label, proper in (("proper", True), ("not proper", False)):
        completed = [frame["y"] for frame in fit.impute(imputations, seed=seed, proper=proper)]
        pooled = nj.pool([y.mean() for y in completed], [y.sem() for y in completed], df=N - 1)
        rows[label] = pooled.iloc[0, :4].tolist()
    return pd.DataFrame(rows, ["estimate", "se", "low", "high"]).T


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--imputations", type=int, default=10)
    parser.add_argument("--models", nargs="+", default=list(MODELS), choices=list(MODELS))
    options = parser.parse_args()
    describe_machine()
    warnings.simplefilter("ignore", nj.NmarWarning)
    for name in options.models:
        found, failures = [], []
        for seed in range(options.samples):
            try:
                found.append(intervals(name, seed, options.imputations))
            except nj.NmarError as error:
                failures.append(error)
        runs = pd.concat(found)
        runs["covers"] = (runs["low"] <= TRUTH) & (runs["high"] >= TRUTH)
        table = runs.groupby(level=0, sort=False).agg(
            bias=("estimate", lambda estimates: estimates.mean() - TRUTH),
            empirical_se=("estimate", "std"),
            mean_se=("se", "mean"),
            coverage=("covers", "mean"),
        )
        show(f"{name}: {len(failures)} of {options.samples} samples failed", table, 4)


if __name__ == "__main__":
    main()
