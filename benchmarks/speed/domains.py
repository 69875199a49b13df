"""Time and peak memory of estimates by domain, against the domains and the rows, on simulated clustered surveys.

python -m benchmarks.speed.domains

Each line runs in a process of its own, so that its peak memory is its own. That includes the fit's.
"""

import multiprocessing
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from scipy.special import expit

import nmar_jax as nj
from benchmarks.harness import describe_machine, least_seconds, peak_mebibytes, seconds, show

SIZES = [(120_000, 30), (120_000, 300), (120_000, 3_000), (480_000, 3_000), (480_000, 12_000)]
"""Rows and domains."""

CLUSTER_SIZE, CLUSTERS_PER_STRATUM = 20, 60

CALIBRATION = nj.Calibration(response="y + x", auxiliary="x + z")

QUESTIONS: dict[str, tuple[object, Callable[[nj.Fit], object]]] = {
    "mean": (CALIBRATION, lambda fit: fit.mean(by="area")),
    "four proportions": (CALIBRATION, lambda fit: fit.proportions("work", by="area")),
    "median": (CALIBRATION, lambda fit: fit.quantile(0.5, by="area")),
    "regression": (CALIBRATION, lambda fit: fit.regress("y ~ x", by="area")),
    "Gini coefficient": (CALIBRATION, lambda fit: fit.gini(by="area")),
    "poverty rate": (CALIBRATION, lambda fit: fit.poverty(by="area")),
    "mean, with a class for each domain": (nj.WeightingClasses(by="area"), lambda fit: fit.mean(by="area")),
    "mean, imputed by a regression in each domain": (
        nj.RegressionImputation(outcome="y ~ x", by="area"),
        lambda fit: fit.mean(by="area"),
    ),
}


def simulated(rows: int, domains: int) -> nj.Survey:
    rng = np.random.default_rng(0)
    x, z, error = rng.normal(size=(3, rows))
    y = 5 + x + z + error
    cluster = np.arange(rows) // CLUSTER_SIZE
    columns = {"x": x, "z": z, "area": rng.permutation(rows) % domains, "work": rng.integers(4, size=rows)}
    design = {"w": rng.uniform(20, 60, rows), "cluster": cluster, "stratum": cluster // CLUSTERS_PER_STRATUM}
    frame = pd.DataFrame(columns | design).assign(y=np.where(rng.random(rows) < expit(2.5 - 0.3 * y), y, np.nan))
    return nj.Survey(frame, "y", weights="w", strata="stratum", clusters="cluster")


def measure(name: str, rows: int, domains: int) -> dict[str, float]:
    warnings.simplefilter("ignore", nj.NmarWarning)
    model, ask = QUESTIONS[name]
    fit = nj.fit(model, simulated(rows, domains))
    first = seconds(lambda: ask(fit))
    again = least_seconds(lambda: ask(fit), 2)
    return {"rows": rows, "domains": domains, "first call, s": first, "again, s": again, "peak, MiB": peak_mebibytes()}


if __name__ == "__main__":
    describe_machine()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for name in QUESTIONS:
            lines = [pool.submit(measure, name, *size).result() for size in SIZES]
            show(name, pd.DataFrame(lines).set_index(["rows", "domains"]), 2)
