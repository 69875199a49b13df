"""A warm replicate of each method that uses the fieldwork, against Calibration's on the same simulated rows.

python -m benchmarks.speed.fieldwork
"""

import time

import pandas as pd

import nmar_jax as nj
from benchmarks.harness import arguments, describe_machine, show
from nmar_jax.scenarios import AreaRates, RefreshedPanel, RepeatedCalls

Job = tuple[object, nj.Survey]


def cases(rows: int) -> dict[str, tuple[Job, Job]]:
    """Return each method with its survey, and Calibration with as many response terms on the same rows."""
    calls = RepeatedCalls(n=rows, attempts=4, gamma_0=-0.7).sample(seed=1)
    known_mean = nj.Calibration(response="x + y", auxiliary="x + y"), nj.Survey(calls.data, "y", means={"y": 0.0})
    areas = AreaRates(n=rows, areas=50).sample(seed=1)
    by_area = {"response": "log(income)", "auxiliary": "C(area)"}
    panel = RefreshedPanel(n=rows, fresh=rows // 2).sample(seed=1)
    both_waves = nj.Calibration(response="before + after", auxiliary="before + after")
    return {
        "Callbacks, two phases": ((nj.Callbacks(response="x + y", attempt="attempt"), calls), known_mean),
        "Callbacks, four phases": (
            (nj.Callbacks(response="x + y", attempt="attempt", phases="each"), calls),
            known_mean,
        ),
        "group_sizes": (
            (nj.Calibration(**by_area, weighting="group_sizes"), areas),
            (nj.Calibration(**by_area), areas),
        ),
        "refreshment, half as large": (
            (both_waves, panel),
            (both_waves, nj.Survey(panel.data, "after", means={"after": 0.2})),
        ),
    }


def milliseconds(job: Job, replicates: int) -> float:
    """Return the CPU time of one replicate, in the quickest of three runs after one that compiles."""
    fit = nj.fit(*job)
    found = []
    for seed in range(4):
        began = time.process_time()
        fit.bootstrap(replicates, seed=seed, progress=False)
        found.append(time.process_time() - began)
    return 1000 * min(found[1:]) / replicates


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--rows", type=int, default=20_000)
    parser.add_argument("--replicates", type=int, default=2000)
    parser.add_argument("--only", default="", help="the cases whose names have this text")
    asked = parser.parse_args()
    describe_machine()
    times = {
        name: [milliseconds(job, asked.replicates) for job in jobs]
        for name, jobs in cases(asked.rows).items()
        if asked.only in name
    }
    table = pd.DataFrame(times, ["method", "Calibration"]).T
    table["ratio"] = table["method"] / table["Calibration"]
    show(f"CPU milliseconds for a bootstrap replicate of {asked.rows:,} rows", table)
