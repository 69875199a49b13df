"""Whole processes of `nmar-jax fit` on 500 simulated rows: against the bare imports, and against R's NMAR package.

python benchmarks/cold_start.py
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import describe_machine, finish_r, has_r_package, report, seconds, simulated, start_r

RUNS, REPLICATES = 3, 10_000


def main(folder: Path) -> None:
    simulated(500, 1).to_csv(file := folder / "survey.csv", index=False)
    flags = ["--method", "empirical-likelihood", "--outcome", "y", "--response", "y", "--auxiliary", "x1"]
    fit = [Path(sys.executable).with_name("nmar-jax"), "fit", file, *flags]
    commands = {"fit": fit, "bootstrap": [*fit, "--bootstrap", str(REPLICATES), "--seed", "1"]}

    def timed(command: list, cache: str) -> float:
        environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_COMPILATION")}
        environment["XDG_CACHE_HOME"] = str(folder / cache)
        return seconds(lambda: subprocess.check_output(command, env=environment))

    # Interleaved, so that a change in the machine's speed touches all alike.
    rounds = [
        [
            timed([sys.executable, "-c", "import jax, pandas, formulaic"], ""),
            *(timed(command, f"{name}{run}") for name, command in commands.items() for _ in ("first", "cached")),
        ]
        for run in range(RUNS)
    ]
    imports, *times = np.median(rounds, axis=0)
    names = [
        f"{name}, {cache}" for name in ("one fit", f"{REPLICATES:,} replicates") for cache in ("first time", "cached")
    ]
    rows = {"import jax, pandas, formulaic": f"{imports:.2f} s"}
    rows |= {name: f"{time:.2f} s ({time / imports:.2f}x)" for name, time in zip(names, times, strict=True)}
    if has_r_package("NMAR"):
        start = np.median(
            [seconds(lambda: finish_r(start_r("nmar.R", file, 0, 1, "y ~ x1", "el"))) for _ in range(RUNS)]
        )
        each = finish_r(start_r("nmar.R", file, 400, 1, "y ~ x1", "el"))["per_replicate"]
        rows["R NMAR: one fit; each replicate"] = f"{start:.2f} s; {1e3 * each:.1f} ms"
        ahead = [f"{(time - start) / each:,.0f}" for time in times[2:]]
        rows["replicates that overtake R: first time; cached"] = "; ".join(ahead)
    report(f"Median of {RUNS} runs", rows)


if __name__ == "__main__":
    describe_machine()
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
