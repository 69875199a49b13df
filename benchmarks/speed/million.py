"""A million replicates of the design of Pfeffermann, Preminger and Sikov (2025), section 7.1.

    python -m benchmarks.speed.million [--checkpoint FOLDER]

Each draws a population of 10,000, samples about 3,500, fits RespondentsEL by the profile likelihood with tau = 1 / w,
and computes linearised errors.
"""

import time

import nmar_jax as nj
from benchmarks.harness import arguments, describe_machine, peak_mebibytes, report, show

parser = arguments(__doc__)
parser.add_argument("--replicates", type=int, default=1_000_000)
parser.add_argument("--checkpoint")
options = parser.parse_args()
describe_machine()

began = time.perf_counter()
model = nj.RespondentsEL(response="x + y", auxiliary="c1 + c2 + c3 + c4 + c5", sampling="weights")
study = nj.simulate(
    nj.scenarios.InformativeSampling(), model, options.replicates, seed=1, checkpoint=options.checkpoint
)
table = study.table.droplevel("model")
show(f"{options.replicates:,} replicates", table.drop(columns=["rmse", "empirical_se_mcse", "rmse_mcse"]), 4)
report(
    "The whole run",
    {
        "wall time, with compiling": f"{time.perf_counter() - began:,.0f} s",
        "peak memory": f"{peak_mebibytes():,.0f} MiB",
        "failed replicates": f"{table.loc['mean', 'failed']:,}",
    },
)
