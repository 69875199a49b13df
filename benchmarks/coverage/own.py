"""Whether the intervals of the estimators in examples/own_*.py cover a simulated mean, as the instrument weakens.

python -m benchmarks.coverage.own [--samples 1000] [--fits 100] [--examples gmm two_steps kernel] [--first-stages 50]
"""

import runpy
import warnings
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import nmar_jax as nj
from benchmarks.harness import arguments, describe_machine

EXAMPLES = Path(__file__).parents[2] / "examples"
UNITS, TRUTH = 500, {"mean": 1.0}
SLOPES = (1.0, 0.4, 0.15)


def gmm(key, slope=1.0):
    data_key, response_key = jax.random.split(key)
    x, z, u, noise = jax.random.normal(data_key, (4, UNITS))
    y = 1 + 0.4 * x + slope * (0.9 * z + 0.45 * u) + 0.8 * noise
    responded = jax.random.bernoulli(response_key, jax.nn.sigmoid(1.2 + 0.4 * x - 0.6 * y))
    return nj.Draw({"x": x, "z": z, "u": u, "y": y}, responded, truth=TRUTH)


def two_steps(key, slope=1.0):
    x, z, shared, noise = jax.random.normal(key, (4, UNITS))
    data = {"x": x, "z": z, "y": 1 + 0.5 * x + 0.6 * shared + 0.8 * noise}
    return nj.Draw(data, 0.5 + 0.3 * x + slope * z + shared > 0, truth=TRUTH)


def kernel(key, slope=1.0):
    level_key, data_key, response_key = jax.random.split(key, 3)
    z, (u, noise) = jax.random.randint(level_key, (UNITS,), 0, 3), jax.random.normal(data_key, (2, UNITS))
    y = 1 + slope * (z - 1) + 0.5 * u + 0.7 * noise
    responded = jax.random.bernoulli(response_key, jax.nn.sigmoid(1.5 - 0.5 * jnp.sin(2 * u) - 0.6 * y))
    return nj.Draw({"z": z, "u": u, "y": y}, responded, truth=TRUTH)


DRAWS = {"gmm": gmm, "two_steps": two_steps, "kernel": kernel}


def model_of(name):
    return runpy.run_path(str(EXAMPLES / f"own_{name}.py"))["model"]


def scenario_of(name, slope):
    return nj.Scenario(DRAWS[name], outcome="y", parameters={"slope": slope})


def fitted(model, survey):
    try:
        return nj.fit(model, survey)
    except nj.NmarError:
        return None


def studied(name, slope, samples):
    """The normal interval and the test are judged where there is a solution, and the robust interval everywhere."""
    study = nj.simulate(scenario_of(name, slope), {name: model_of(name)}, samples, seed=1, robust=True, progress=False)
    mean, rejected = study.table.loc[name, "mean"], study.tests["rejected"].get((name, "overidentification"))
    print(
        f"{name}, slope {slope}, {samples} samples: {mean['failed']:.0f} failed, {mean['weak']:.0f} weak; "
        f"normal covers {mean['coverage']:.1%}, robust {mean['robust_coverage']:.1%}"
        + ("" if rejected is None else f"; the surplus test rejects {rejected:.1%}"),
        flush=True,
    )


def by_default(name, slope, samples):
    """Fit each sample as a user would, so that the F chooses the interval."""
    model, scenario = model_of(name), scenario_of(name, slope)
    fits = filter(None, (fitted(model, scenario.sample(seed=1, replicate=number)) for number in range(samples)))
    rows = [(fit.diagnostics.identification_f, (mean := fit.mean()).is_robust, *mean.ci) for fit in fits]
    strength, is_robust, low, high = np.array(rows, float).T
    covers = np.mean((low <= TRUTH["mean"]) & (TRUTH["mean"] <= high))
    print(
        f"{name}, slope {slope}, {len(rows)} fits of {samples}: median F {np.median(strength):.1f}; the default covers "
        f"{covers:.1%}, and is robust in {is_robust.mean():.0%}",
        flush=True,
    )


def first_stages(totals, slope, samples):
    """Set the identification F beside the built-in model's, on the same samples and equations."""
    models = replace(model_of("gmm"), terms={"c": totals}), nj.Calibration(response="x + y", auxiliary=totals)
    surveys = (scenario_of("gmm", slope).sample(seed=1, replicate=number) for number in range(samples))
    pairs = ([fitted(model, survey) for model in models] for survey in surveys)
    own, built_in = np.transpose([[fit.diagnostics.identification_f for fit in pair] for pair in pairs if all(pair)])
    low, middle, high = np.quantile(own / built_in, [0.05, 0.5, 0.95])
    agree = np.mean(np.digitize(own, [10, 30]) == np.digitize(built_in, [10, 30]))
    print(
        f"{totals}, slope {slope}: median built-in F {np.median(built_in):.1f}; own over it {middle:.2f}, and in 90% "
        f"from {low:.2f} to {high:.2f}; on the same side of 10 and of 30 in {agree:.0%}",
        flush=True,
    )


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--samples", type=int, default=1000, help="for the normal and the robust interval")
    parser.add_argument("--fits", type=int, default=100, help="the samples for the default interval")
    parser.add_argument("--first-stages", type=int, default=50, help="the samples in which the F is compared")
    parser.add_argument("--examples", nargs="*", default=list(DRAWS), choices=list(DRAWS))
    parser.add_argument("--slopes", type=float, nargs="+", default=SLOPES)
    options = parser.parse_args()
    describe_machine()
    warnings.simplefilter("ignore", nj.NmarWarning)
    parts = [(first_stages, ("x + z", "x + z + u"), options.first_stages)]
    parts += [(studied, options.examples, options.samples), (by_default, options.examples, options.fits)]
    for measure, cases, samples in parts:
        for case in cases if samples else ():
            for slope in options.slopes:
                measure(case, slope, samples)


if __name__ == "__main__":
    main()
