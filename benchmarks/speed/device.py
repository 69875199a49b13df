"""The main jobs on JAX's default device and on the CPU: do the answers agree, and how long does each take?

    make gpu-check
    python -m benchmarks.speed.device bootstrap study

The data are simulated. The exit status is 1 if any answer differs. With no accelerator, the CPU is compared with
itself under another chunk size, which checks this script and says nothing about a GPU.
"""

import os
import time
import warnings
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
import pandas as pd

import nmar_jax as nj
from benchmarks.harness import arguments, describe_machine, show, simulated
from benchmarks.speed.agency_numpy import households

TOLERANCE = 1e-6
"""The largest difference allowed, as a share of the answer's size. The solvers stop within 1e-9 of a root."""

CHAIN_TOLERANCE = 0.1
"""Markov chains drift apart once rounding differs, so they agree only up to Monte Carlo error."""

Job = Callable[[int | None], np.ndarray]
"""Computes some answers, given a chunk size."""

OUTCOME, RESPONSE, AUXILIARY = "y ~ x1 + x2 + x3", "y + x1", "x1 + x2 + x3"
LIKELIHOOD = nj.EmpiricalLikelihood(response=RESPONSE, auxiliary=AUXILIARY)
WIDE = nj.Calibration(response=RESPONSE, auxiliary=f"{AUXILIARY} + C(area)")


def survey(rows: int, **design: str) -> nj.Survey:
    return nj.Survey(simulated(rows, 3).assign(area=np.arange(rows) % 50), "y", **design)


def bootstrap(model: object, rows: int, count: int, chunk_size: int | None) -> np.ndarray:
    fit = nj.fit(model, survey(rows))
    replicates = fit.bootstrap(count, seed=1, chunk_size=chunk_size, progress=False)
    mean, median = fit.mean(), replicates.quantile(0.5, interval="normal")
    return np.array([mean.estimate, mean.se, *mean.ci, median.se, replicates.failed, *replicates.draws["mean"]])


def agency(chunk_size: int | None) -> np.ndarray:
    design = nj.Survey(households(120_000, 400), "y", weights="w", strata="region", clusters="psu")
    fit = nj.fit(nj.EmpiricalLikelihood(response="size + y", auxiliary="size + past + cell + work"), design)
    replicates = fit.bootstrap(1000, seed=1, chunk_size=chunk_size, progress=False)
    return np.array([fit.mean().estimate, fit.mean().se, replicates.failed, *replicates.draws["mean"]])


def study(chunk_size: int | None) -> np.ndarray:
    model = nj.EmpiricalLikelihood(response="log(income) + members", auxiliary="age + earners + members")
    found = nj.simulate(nj.scenarios.HouseholdIncome(), {"el": model}, 2000, seed=1, chunk_size=chunk_size)
    return found.table[["mean", "empirical_se", "failed"]].to_numpy(float).ravel()


def curve(_: int | None) -> np.ndarray:
    return nj.fit(LIKELIHOOD, survey(5000)).sensitivity().table[["estimate", "se"]].to_numpy().ravel()


def chains(_: int | None) -> np.ndarray:
    fit = nj.fit(nj.ClusterModel(outcome=OUTCOME, mechanism="ignorable", seed=1), survey(2000, clusters="area"))
    return fit.params["outcome"][["x1", "x2", "x3"]].to_numpy()


JOBS: dict[str, Job] = {
    "few-replicates": partial(bootstrap, LIKELIHOOD, 20_000, 50),
    "bootstrap": partial(bootstrap, LIKELIHOOD, 5000, 10_000),
    "wide": partial(bootstrap, WIDE, 20_000, 500),
    "agency": agency,
    "respondents-likelihood": partial(
        bootstrap, nj.RespondentsLikelihood(outcome=OUTCOME, response=RESPONSE), 2000, 1000
    ),
    "selection": partial(bootstrap, nj.SelectionModel(outcome=OUTCOME, response=RESPONSE), 2000, 1000),
    "study": study,
    "curve": curve,
    "chains": chains,
}


def run_on(device: jax.Device, job: Job, chunk_size: int | None = None) -> tuple[np.ndarray, list[float]]:
    """Return a job's answers, and the seconds of a first call and of a second."""
    times = []
    with jax.default_device(device):
        for _ in range(2):
            began = time.perf_counter()
            answers = job(chunk_size)
            times.append(time.perf_counter() - began)
    return answers, times


def compare(name: str, device: jax.Device, cpu: jax.Device) -> dict[str, object]:
    expected, cpu_times = run_on(cpu, JOBS[name])
    found, times = run_on(device, JOBS[name], 48 if device == cpu else None)
    gaps = np.abs(found - expected) / (np.abs(expected) + 0.01)
    # A NaN on one side alone remains, and fails the check.
    difference = np.max(np.where(np.isnan(found) & np.isnan(expected), 0.0, gaps))
    return {
        "CPU, first": cpu_times[0],
        "CPU, again": cpu_times[1],
        "device, first": times[0],
        "device, again": times[1],
        "difference": f"{difference:.0e}",
        "agrees": bool(difference < (CHAIN_TOLERANCE if name == "chains" else TOLERANCE)),
    }


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("jobs", nargs="*", help=", ".join(JOBS))
    names = parser.parse_args().jobs or JOBS
    os.environ["NMAR_JAX_CACHE"] = "off"
    warnings.simplefilter("ignore", nj.NmarWarning)
    describe_machine()
    device, cpu = jax.devices()[0], jax.devices("cpu")[0]
    if device == cpu:
        print("JAX finds no accelerator, so the CPU stands in for one.\n")
    table = pd.DataFrame([compare(name, device, cpu) for name in names], names)
    show(f"Seconds on the CPU and on the device, {device.device_kind}. A first call includes compiling.", table, 2)
    peak = (device.memory_stats() or {}).get("peak_bytes_in_use")
    if peak is not None:
        print(f"The device's memory peaked at {peak / 2**30:.1f} GiB.")
    if not table["agrees"].all():
        raise SystemExit("Some answers differ from the CPU's.")


if __name__ == "__main__":
    main()
