"""An agency's weighting, simulated: a nonresponse model and then raking, beside plain NumPy, R survey and svy.

    python -m benchmarks.speed.two_steps [--census] [--svy PYTHON]

Both steps are redone in each replicate of a stratified, clustered bootstrap. Each script is a new process, timed whole:
first with an empty cache, and then again. The NumPy script solves the same equations on one core. R survey and svy have
no such model, so they do less: they rake to fixed totals under MAR, svy after weighting classes. The three peers are
timed on fewer replicates, and scaled. `--census` leaves out R survey and svy.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.harness import PEERS, arguments, describe_machine, finish_r, has_r_package, show, start_r
from benchmarks.speed.agency import timed
from benchmarks.speed.agency_numpy import OCCUPATIONS, households

SURVEY, CENSUS = (120_000, 400, 5000), (2_000_000, 4000, 200)
"""Rows, levels of the largest factor, and replicates."""

PLAIN_SHARE, PEER_REPLICATES = 10, 100

SCRIPT = """
import json, sys, time
import nmar_jax as nj
from benchmarks.speed.agency_numpy import households
rows, levels, count = map(int, sys.argv[1:])
survey = nj.Survey(households(rows, levels), "y", weights="w", strata="region", clusters="psu")
fit = nj.fit(nj.Calibration(response="size + y", auxiliary="size + past"), survey)
final = fit.calibrate("cell + work", distance="raking")
mean, began = final.mean(), time.perf_counter()
replicates = final.bootstrap(count, seed=1)
found = {"mean": mean.estimate, "se": replicates.mean().se, "failed": replicates.failed}
print(json.dumps(found | {"replicate, ms": 1e3 * (time.perf_counter() - began) / count}))
"""


def has_svy(python: str) -> bool:
    found = subprocess.run([python, "-c", "import svy"], capture_output=True).returncode == 0
    if not found:
        print("svy is not installed, so there is no comparison with it. Name a Python that has it in --svy.\n")
    return found


def peers(folder: str, rows: int, levels: int, count: int, python: str) -> dict[str, dict[str, float]]:
    households(rows, levels).to_csv(file := Path(folder) / "survey.csv", index=False)
    found = {}
    if has_r_package("survey"):
        found["R survey"] = finish_r(start_r("two_steps.R", file, PEER_REPLICATES))
    if has_svy(python):
        script = [python, PEERS / "two_steps_svy.py", file, str(PEER_REPLICATES)]
        found["svy"] = finish_r(subprocess.Popen(script, stdout=subprocess.PIPE, text=True))
    return {
        name: {"seconds": peer["start"] + count * peer["each"], "replicate, ms": 1e3 * peer["each"]}
        for name, peer in found.items()
    }


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--census", action="store_true", help="2,000,000 rows and 4,020 totals")
    parser.add_argument("--svy", default=sys.executable, metavar="PYTHON", help="an interpreter that has svy")
    given = parser.parse_args()
    rows, levels, count = CENSUS if given.census else SURVEY
    describe_machine()
    with tempfile.TemporaryDirectory() as folder:
        runs = {name: timed(["-c", SCRIPT, rows, levels, count], XDG_CACHE_HOME=folder) for name in ("first", "again")}
        fewer = count // PLAIN_SHARE
        plain = timed(["-m", "benchmarks.speed.two_steps_numpy", rows, levels, fewer], OPENBLAS_NUM_THREADS="1")
        plain["seconds"] += (count - fewer) * plain["replicate, ms"] / 1e3
        runs["NumPy"] = plain
        if not given.census:
            runs |= peers(folder, rows, levels, count, given.svy)
    show(f"{rows:,} rows, {levels + OCCUPATIONS:,} totals, {count:,} replicates", pd.DataFrame(runs), 6)


if __name__ == "__main__":
    main()
