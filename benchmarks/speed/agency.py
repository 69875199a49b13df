"""An agency's survey, simulated: whole scripts beside plain NumPy and R survey, and growth with rows and levels.

    python -m benchmarks.speed.agency
    python -m benchmarks.speed.agency --growth

The model is empirical likelihood with two numbers and two factors as auxiliaries, under a stratified, clustered design.
Each script is a new process, timed whole: first with an empty cache, and then again. The NumPy script solves the same
equations, and it and R are timed on 100 and 10 replicates, and scaled. R survey has no such model, so it does less:
it rakes the same respondents to the same totals, under MAR.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

from benchmarks.harness import arguments, describe_machine, finish_r, has_r_package, peak_mebibytes, show, start_r
from benchmarks.speed.agency_numpy import households

ROWS, LEVELS, REPLICATES = 120_000, 400, 1000
PLAIN_REPLICATES, R_REPLICATES = 100, 10

GROWTH = [(120_000, 400), (400_000, 400), (1_200_000, 400), (1_200_000, 4000), (1_200_000, 20_000)]
GROWTH_REPLICATES = 16

SCRIPT = """
import json, sys, time
import nmar_jax as nj
from benchmarks.speed.agency_numpy import households
rows, levels, count, again = map(int, sys.argv[1:])
survey = nj.Survey(households(rows, levels), "y", weights="w", strata="region", clusters="psu")
model = nj.EmpiricalLikelihood(response="size + y", auxiliary="size + past + cell + work")
for _ in range(1 + again):
    began = time.perf_counter()
    fit = nj.fit(model, survey)
    mean = fit.mean()
    fitted = time.perf_counter()
    replicates = fit.bootstrap(count, seed=1)
    found = {"mean": mean.estimate, "se": replicates.mean().se, "failed": replicates.failed}
print(json.dumps(found | {"fit, s": fitted - began, "replicate, ms": 1e3 * (time.perf_counter() - fitted) / count}))
"""


def timed(command: list[object], **settings: str) -> dict[str, float]:
    """Run Python, and return what it prints with its whole time and peak memory."""
    began = time.perf_counter()
    child = subprocess.Popen([sys.executable, *map(str, command)], stdout=subprocess.PIPE, env=os.environ | settings)
    output = child.stdout.read()
    usage = os.wait4(child.pid, 0)[2]
    return {"seconds": time.perf_counter() - began, "MiB": peak_mebibytes(usage), **json.loads(output)}


def whole_scripts(folder: str) -> pd.DataFrame:
    ours = ["-c", SCRIPT, ROWS, LEVELS, REPLICATES, 0]
    runs = {name: timed(ours, XDG_CACHE_HOME=folder) for name in ("first", "again")}
    plain = timed(["-m", "benchmarks.speed.agency_numpy", ROWS, LEVELS, PLAIN_REPLICATES], OPENBLAS_NUM_THREADS="1")
    plain["seconds"] += (REPLICATES - PLAIN_REPLICATES) * plain["replicate, ms"] / 1e3
    runs["NumPy"] = plain
    if has_r_package("survey"):
        households(ROWS, LEVELS).to_csv(file := Path(folder) / "survey.csv", index=False)
        peer = finish_r(start_r("agency.R", file, R_REPLICATES))
        runs["R survey"] = {"seconds": peer["start"] + REPLICATES * peer["each"], "replicate, ms": 1e3 * peer["each"]}
    return pd.DataFrame(runs)


def growth(folder: str) -> pd.DataFrame:
    runs = {case: timed(["-c", SCRIPT, *case, GROWTH_REPLICATES, 1], XDG_CACHE_HOME=folder) for case in GROWTH}
    return pd.DataFrame(runs).T.rename_axis(["rows", "levels"])[["fit, s", "replicate, ms", "MiB", "failed"]]


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--growth", action="store_true", help="time warm fits and replicates at other sizes")
    grows = parser.parse_args().growth
    describe_machine()
    with tempfile.TemporaryDirectory() as place:
        if grows:
            show("Times are warm. Memory includes compiling.", growth(place), 1)
        else:
            show(f"{ROWS:,} rows, {LEVELS + 21} totals, {REPLICATES:,} replicates", whole_scripts(place), 6)
