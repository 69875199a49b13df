"""The empirical-likelihood bootstrap against R's NMAR package, on the same file in the same run.

    python benchmarks/el_bootstrap.py
    python benchmarks/el_bootstrap.py --file survey.csv --outcome spending --auxiliary "income + persons"

Without a file it simulates two data sets, of 500 and 19,330 rows. Response depends on the outcome alone.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from harness import describe_machine, finish_r, has_r_package, median_seconds, report, seconds, start_r
from scipy.special import expit

import nmar_jax as nj

WHOLE_PROCESS = """
import sys, pandas, nmar_jax as nj
file, outcome, auxiliary, replicates = sys.argv[1:]
model = nj.EmpiricalLikelihood(response=outcome, auxiliary=auxiliary)
nj.fit(model, nj.Survey(pandas.read_csv(file), outcome)).bootstrap(int(replicates), seed=1).mean()
"""


def simulated(rows: int, auxiliaries: int) -> pd.DataFrame:
    rng = np.random.default_rng(rows)
    x = rng.normal(size=(rows, auxiliaries))
    y = x @ np.linspace(0.8, 0.3, auxiliaries) + 0.8 * rng.normal(size=rows)
    frame = pd.DataFrame(x, columns=[f"x{i + 1}" for i in range(auxiliaries)])
    return frame.assign(y=np.where(rng.random(rows) < expit(0.7 - 0.4 * y), y, np.nan))


def measure(file: Path, outcome: str, auxiliary: str, replicates: int, with_peer: bool) -> None:
    frame = pd.read_csv(file)
    model, survey = nj.EmpiricalLikelihood(response=outcome, auxiliary=auxiliary), nj.Survey(frame, outcome)
    first = seconds(lambda: nj.fit(model, survey).bootstrap(2, seed=0).mean())
    again = seconds(lambda: nj.fit(model, survey).bootstrap(2, seed=0).mean())
    fit = nj.fit(model, survey)
    ours = median_seconds(lambda: fit.bootstrap(replicates, seed=1, progress=False).mean()) / replicates
    result = fit.bootstrap(replicates, seed=1, progress=False)
    mean, draws = result.mean(), result.draws["mean"]
    command = [sys.executable, "-c", WHOLE_PROCESS, file, outcome, auxiliary, str(replicates)]
    process = seconds(lambda: subprocess.check_call(command))
    farthest = (draws - mean.estimate).abs().max() / mean.se
    rows = {
        "nmar-jax, per replicate, warm": f"{1e3 * ours:.3f} ms",
        "nmar-jax, compiling, once": f"{first - again:.1f} s",
        f"nmar-jax, whole process, {replicates:,} replicates": f"{process:.1f} s",
        "nmar-jax, mean and standard error": f"{mean.estimate:.8g}, {mean.se:.4g}",
        "failed replicates; farthest, in standard errors": f"{result.failed}; {farthest:.1f}",
    }
    if with_peer:
        count = 400 if len(frame) < 5000 else 100
        arguments = ("nmar_el.R", file, f"{outcome} ~ {auxiliary}", count)
        peer: dict[str, float] = {}
        whole = seconds(lambda: peer.update(finish_r(start_r(*arguments, 1))))
        both = [finish_r(process) for process in [start_r(*arguments, seed) for seed in (2, 3)]]
        parallel = 1 / sum(1 / run["per_replicate"] for run in both)
        rows |= {
            "R NMAR, per replicate": f"{1e3 * peer['per_replicate']:.1f} ms ({peer['per_replicate'] / ours:.0f}x)",
            "R NMAR, per replicate, on two processes": f"{1e3 * parallel:.1f} ms ({parallel / ours:.0f}x)",
            f"R NMAR, whole process, {count} replicates": f"{whole:.1f} s",
            "R NMAR, mean and standard error": f"{peer['mean']:.8g}, {peer['se']:.4g}",
        }
        # The estimates must be equal, and the errors within four of the peer's Monte Carlo errors.
        if abs(peer["mean"] - mean.estimate) > 1e-4 * mean.se or abs(peer["se"] / mean.se - 1) > 4 / np.sqrt(2 * count):
            raise SystemExit(f"The answers differ, so the times cannot be compared: {rows}")
    report(f"{file.name}: {len(frame):,} rows, {outcome} ~ {auxiliary}", rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--file", type=Path)
    parser.add_argument("--outcome", default="y")
    parser.add_argument("--auxiliary", default="x")
    parser.add_argument("--replicates", type=int, default=10_000)
    options = parser.parse_args()
    describe_machine()
    with_peer = has_r_package("NMAR")
    if options.file:
        measure(options.file, options.outcome, options.auxiliary, options.replicates, with_peer)
        return
    with tempfile.TemporaryDirectory() as folder:
        for rows, auxiliaries in ((500, 1), (19_330, 2)):
            file, frame = Path(folder) / f"simulated_{rows}.csv", simulated(rows, auxiliaries)
            frame.to_csv(file, index=False)
            measure(file, "y", " + ".join(frame.columns[:-1]), options.replicates, with_peer)


if __name__ == "__main__":
    main()
