"""Sverchkov's (2008) design, which has no instrument, beside the same design with one.

python -m benchmarks.papers.sverchkov_study
"""

import warnings

import pandas as pd

import nmar_jax as nj
from benchmarks.harness import arguments, describe_machine, show

parser = arguments(__doc__)
parser.add_argument("--replicates", type=int, default=500)
count = parser.parse_args().replicates
describe_machine()
warnings.simplefilter("ignore", nj.ReplicateWarning)  # The table counts the failures.

tables = {}
for design, strength, extra in (("the paper's", 0.0, "I(x**2)"), ("with an instrument", 1.5, "z")):
    models = {
        "respondents' mean": nj.RespondentMean(),
        "MAR weighting": nj.MarWeighting(response="x + z" if strength else "x"),
        "likelihood equations": nj.MissingInformation(
            outcome=f"y ~ x + {extra}" if strength else "y ~ x", response="x + y", family="bernoulli"
        ),
        "moments": nj.Calibration(response="x + y", auxiliary=f"x + {extra}"),
    }
    study = nj.simulate(nj.scenarios.BinaryOutcome(instrument=strength), models, count, seed=1)
    table = study.table.xs("mean", level="quantity")
    status = study.draws.xs("mean", level="quantity")["status"]
    tables[design] = table[["bias", "rmse", "coverage"]].assign(
        finite_root=(status == "converged").groupby("model").mean(),
        failed=table["failed"] / count,
        weak_of_solved=table["weak"] / (count - table["failed"]),
    )
show(f"The mean in {count} populations of 1,000", pd.concat(tables))
