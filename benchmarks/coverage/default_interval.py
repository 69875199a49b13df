"""How often a fit's default 95% interval covers a simulated mean, for each model, as its instruments weaken.

python -m benchmarks.coverage.default_interval [--samples 300] [--models Calibration Heckman] [--slopes 1 0.3 0]
"""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import nmar_jax as nj
from benchmarks.harness import arguments, describe_machine, show

UNITS, CLUSTERS, TRUTH = 500, 50, 1.0
SLOPES = (0.65, 0.45, 0.3, 0.1)
RESPONSE, OUTCOME, FOUR = "x + y", "y ~ x + z", "x + z0 + z1 + z2 + z3"


def covariates(rng, shared):
    """Standard normals, with the `shared` part of their variance between clusters. z is the sum of z0 to z3."""
    cluster = np.arange(UNITS) * CLUSTERS // UNITS
    own, between = rng.normal(size=(6, UNITS)), rng.normal(size=(6, CLUSTERS))[:, cluster]
    x, noise, *parts = np.sqrt(1 - shared) * own + np.sqrt(shared) * between
    columns = {"x": x, "z": sum(parts) / 2, "cluster": cluster, "half": cluster % 2}
    return pd.DataFrame(columns | {f"z{number}": part for number, part in enumerate(parts)}), noise


def selection(rng, slope, shared):
    """The outcome is normal in the population, and response is logistic in it."""
    frame, noise = covariates(rng, shared)
    y = TRUTH + 0.4 * frame.x + slope * frame.z + noise
    return frame.assign(y=y.where(rng.random(UNITS) < expit(1.4 + 0.3 * frame.x - 0.7 * y))), TRUTH


def tilted(rng, slope, shared):
    """The same response model, with an outcome that is normal among respondents instead."""

    def chance_and_mean(x, z):
        mean = TRUTH + 0.4 * x + slope * z
        return expit(1.4 + 0.3 * x - 0.7 * mean - 0.7**2 / 2), mean

    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    rate = weights @ chance_and_mean(nodes[:, None], nodes)[0] @ weights / weights.sum() ** 2
    frame, noise = covariates(rng, shared)
    chance, mean = chance_and_mean(frame.x, frame.z)
    return frame.assign(y=(mean + noise).where(rng.random(UNITS) < chance)), TRUTH + 0.7 * (1 - rate)


def threshold(rng, slope, shared):
    """Heckman's model, with rho = -0.5. The instrument moves response."""
    (frame, noise), latent = covariates(rng, shared), rng.normal(size=UNITS)
    y = TRUTH + 0.4 * frame.x - 0.5 * latent + 0.75**0.5 * noise
    return frame.assign(y=y.where(0.4 + 0.3 * frame.x + slope * frame.z + latent > 0)), TRUTH


MODELS = {
    "Calibration": (nj.Calibration(response=RESPONSE, auxiliary="x + z"), selection),
    "EmpiricalLikelihood, 4 instruments": (nj.EmpiricalLikelihood(response=RESPONSE, auxiliary=FOUR), selection),
    "Calibration, 2 terms in y": (nj.Calibration(response="x * y", auxiliary="x * z"), selection),
    "RespondentsLikelihood": (nj.RespondentsLikelihood(outcome=OUTCOME, response=RESPONSE), selection),
    "RespondentsLikelihood, 4 instruments": (
        nj.RespondentsLikelihood(outcome=f"y ~ {FOUR}", response=RESPONSE),
        selection,
    ),
    "RespondentsLikelihood, calibration": (
        nj.RespondentsLikelihood(outcome=OUTCOME, response=RESPONSE, gamma="calibration"),
        selection,
    ),
    "RespondentsLikelihood, likelihood": (
        nj.RespondentsLikelihood(outcome=OUTCOME, response=RESPONSE, gamma="likelihood"),
        selection,
    ),
    "SelectionModel": (nj.SelectionModel(outcome=OUTCOME, response=RESPONSE), selection),
    "MissingInformation": (nj.MissingInformation(outcome=OUTCOME, response=RESPONSE), tilted),
    "FullLikelihood": (nj.FullLikelihood(outcome=OUTCOME, response=RESPONSE), tilted),
    "AugmentedWeighting": (nj.AugmentedWeighting(outcome=OUTCOME, response=RESPONSE), tilted),
    "DoublyRobust": (nj.DoublyRobust(outcome="y ~ x", response=RESPONSE, shadow="z"), tilted),
    "Heckman": (nj.Heckman(outcome="y ~ x", response="x + z"), threshold),
    "Heckman, two steps": (nj.Heckman(outcome="y ~ x", response="x + z", method="two_step"), threshold),
    "StratifiedSelection": (nj.StratifiedSelection(outcome="y ~ x", response="x + z", by="half"), threshold),
}


def one_sample(name, slope, seed, clustered):
    """Give a row on the default and the normal interval, or None if the fit is refused."""
    model, draw = MODELS[name]
    frame, truth = draw(np.random.default_rng([seed, round(100 * slope)]), slope, 0.2 * clustered)
    try:
        fit = nj.fit(model, nj.Survey(frame, "y", clusters="cluster" if clustered else None))
        default, normal = fit.mean(), fit.mean(interval="normal")
    except nj.NmarError:
        return None
    return {
        "F": fit.diagnostics.identification_f,
        "normal": normal.ci[0] <= truth <= normal.ci[1],
        "default": default.ci[0] <= truth <= default.ci[1],
        "robust": default.is_robust,
        "at the end": default.reaches_end,
        "unbounded": np.isinf(default.ci).any(),
        "length": np.ptp(default.ci) / np.ptp(normal.ci),
    }


def summary(rows, samples):
    found = pd.DataFrame([row for row in rows if row is not None]).astype(float)
    if found.empty:
        return {"answered": 0.0}
    shares = 100 * found.drop(columns=["F", "length"]).mean()
    return {"answered": 100 * len(found) / samples, **found[["F"]].median(), **shares, "length": found.length.median()}


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--samples", type=int, default=300)
    parser.add_argument("--models", nargs="+", default=list(MODELS), choices=list(MODELS))
    parser.add_argument("--slopes", type=float, nargs="+", default=SLOPES)
    parser.add_argument("--clusters", action="store_true", help=f"Sample {CLUSTERS} clusters.")
    options = parser.parse_args()
    describe_machine()
    warnings.simplefilter("ignore", nj.NmarWarning)
    for name in options.models:
        rows = {
            slope: [one_sample(name, slope, seed, options.clusters) for seed in range(options.samples)]
            for slope in options.slopes
        }
        table = pd.DataFrame({slope: summary(own, options.samples) for slope, own in rows.items()}).T
        show(
            f"{name}: per cent by the instrument's slope, with the median F and length over the normal one's", table, 2
        )


if __name__ == "__main__":
    main()
