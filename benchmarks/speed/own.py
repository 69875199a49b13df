"""Time the estimators in examples/own_*.py: the first fit, and a warm replicate on one core. The data are simulated.

Each is set against a plain NumPy loop that starts from the full sample's solution, and against its built-in twin.
All times are the processor's. No stored program is used, unless NMAR_JAX_CACHE=on.
"""

import os
import runpy
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import nmar_jax as nj
from benchmarks.harness import arguments, describe_machine, one_core, report
from benchmarks.speed import own_numpy

EXAMPLES = Path(__file__).parents[2] / "examples"

CALIBRATION = nj.Calibration(response="x + y", auxiliary="x + z + u")
HECKMAN = nj.Heckman(outcome="y ~ x", response="x + z", method="two_step")


def seconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def milliseconds(work: Callable[[], object], count: int) -> float:
    """The lesser time per replicate in two runs, after one that compiles."""
    work()
    with one_core():
        return 1e3 * min(seconds(work), seconds(work)) / count


def timed(model: object, scenario: nj.Scenario, resamples: int, samples: int) -> dict[str, float]:
    survey = scenario.sample(seed=1)
    times = {"first fit, s": seconds(lambda: nj.fit(model, survey).mean())}
    bootstrap = partial(nj.fit(model, survey).bootstrap, resamples, seed=1, progress=False)
    times["bootstrap replicate, ms"] = milliseconds(bootstrap, resamples)
    if samples:
        study = partial(nj.simulate, scenario, model, samples, seed=1, progress=False)
        times["study's replicate, ms"] = milliseconds(study, samples)
    return times


def per_plain_replicate(estimator: Callable[..., np.ndarray], survey: nj.Survey, count: int) -> float:
    data = {name: column.to_numpy(float) for name, column in survey.data.items()}
    rows, rng = len(survey.data), np.random.default_rng(1)
    start = estimator(data, np.ones(rows))[:-1]

    def loop() -> None:
        for _ in range(count):
            counts = np.bincount(rng.integers(rows, size=rows), minlength=rows)
            drawn = counts > 0
            estimator({name: column[drawn] for name, column in data.items()}, 1.0 * counts[drawn], start)

    return milliseconds(loop, count)


def as_calibration(example: dict) -> nj.EstimatingEquations:
    """Return the GMM example with the weighting that gives Calibration's estimates."""

    def deviations(params, unit):
        if not unit.responded:
            return 0
        chance = example["chance"](params, unit)
        return unit.c * jnp.sqrt(1 - chance) / chance

    return replace(example["model"], weighting="iterated", deviations=deviations)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--replicates", type=int, default=4000, help="of a bootstrap; the kernel has a tenth as many")
    parser.add_argument("--samples", type=int, default=1500, help="of a study")
    parser.add_argument("--examples", nargs="+", default=["gmm", "two_steps", "kernel"])
    args = parser.parse_args()
    os.environ.setdefault("NMAR_JAX_CACHE", "off")
    describe_machine()
    for name in args.examples:
        example = runpy.run_path(str(EXAMPLES / f"own_{name}.py"))
        scenario, count = example["scenario"], args.replicates // (10 if name == "kernel" else 1)
        survey = scenario.sample(seed=1)
        own = timed(example["model"], scenario, count, args.samples * (name == "two_steps"))
        plain = per_plain_replicate(getattr(own_numpy, name), survey, max(count // 10, 1))
        results = {what: f"{value:.3f}" for what, value in own.items()}
        results["plain NumPy's replicate, ms"] = f"{plain:.3f}; {plain / own['bootstrap replicate, ms']:.1f}x ours"
        if name != "kernel":
            twin = own if name == "two_steps" else timed(as_calibration(example), scenario, count, args.samples)
            built_in = HECKMAN if name == "two_steps" else CALIBRATION
            for what, theirs in timed(built_in, scenario, count, args.samples).items():
                against = f"{twin[what]:.3f} against {theirs:.3f}; {twin[what] / theirs:.1f}x"
                results[f"as one's own, and as {type(built_in).__name__}: {what}"] = against
        report(f"own_{name}.py, {len(survey.data):,} rows", results)


if __name__ == "__main__":
    main()
