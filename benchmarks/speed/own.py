"""Time a warm bootstrap replicate of the estimators in examples/own_*.py, on one core. The data are simulated.

Each is set against a plain NumPy loop that starts from the full sample's solution, and against its built-in twin.
"""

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


def milliseconds(work: Callable[[], object], count: int) -> float:
    """The least processor time per replicate in three runs, after one that compiles."""
    times = []
    for _ in range(4):
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return 1e3 * min(times[1:]) / count


def per_replicate(model: nj.EstimatingEquations, survey: nj.Survey, count: int) -> float:
    return milliseconds(partial(nj.fit(model, survey).bootstrap, count, seed=1, progress=False), count)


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
            return 0.0
        chance = example["chance"](params, unit)
        return unit.c * jnp.sqrt(1 - chance) / chance

    return replace(example["model"], weighting="iterated", deviations=deviations)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--replicates", type=int, default=5000)
    parser.add_argument("--examples", nargs="+", default=["gmm", "two_steps", "kernel"])
    args = parser.parse_args()
    describe_machine()
    for name in args.examples:
        example = runpy.run_path(str(EXAMPLES / f"own_{name}.py"))
        survey, count = example["scenario"].sample(seed=1), args.replicates
        with one_core():
            own = per_replicate(example["model"], survey, count)
            plain = per_plain_replicate(getattr(own_numpy, name), survey, max(count // 20, 1))
            results = {"own estimator": f"{own:.3f} ms", "plain NumPy": f"{plain:.3f} ms; {plain / own:.1f}x ours"}
            if name != "kernel":
                twin = own if name == "two_steps" else per_replicate(as_calibration(example), survey, count)
                built_in = per_replicate(HECKMAN if name == "two_steps" else CALIBRATION, survey, count)
                results["the built-in model"] = f"{built_in:.3f} ms"
                results["the same estimates as one's own"] = f"{twin:.3f} ms; {twin / built_in:.1f}x the built-in"
        report(f"own_{name}.py, {len(survey.data):,} rows", results)


if __name__ == "__main__":
    main()
