"""How often the robust and the usual 95% intervals cover a simulated mean, as the instruments weaken.

python -m benchmarks.coverage.robust_coverage [--replicates 2000]
"""

import itertools
import warnings

import jax
import jax.numpy as jnp
import pandas as pd

import nmar_jax as nj
from benchmarks.harness import arguments, describe_machine, show

UNITS, CLUSTERS, SHARED = 500, 50, 0.2
"""The last is the share of each variable's variance that lies between clusters."""

SLOPES = (1.0, 0.5, 0.3, 0.15, 0.0)


def draw(key, slope=1.0, shared=0.0, instruments=1):
    """The instruments are equally good, and together have the given slope."""
    own_key, cluster_key, response_key = jax.random.split(key, 3)
    cluster = jnp.arange(UNITS) * CLUSTERS // UNITS
    between = jax.random.normal(cluster_key, (instruments + 1, CLUSTERS))[:, cluster]
    noise, *z = jnp.sqrt(1 - shared) * jax.random.normal(own_key, (instruments + 1, UNITS)) + jnp.sqrt(shared) * between
    y = 1 + slope * sum(z) / instruments**0.5 + noise
    columns = {"y": y, "cluster": cluster} | {f"z{number}": values for number, values in enumerate(z)}
    return nj.Draw(columns, jax.random.bernoulli(response_key, jax.nn.sigmoid(1.2 - 0.6 * y)), truth={"mean": 1.0})


def summary(draws: pd.DataFrame) -> dict[str, float]:
    """The usual interval is judged on the samples that have a fit, and the robust one on all."""
    fitted = draws.dropna(subset="estimate")
    usual, robust = fitted["ci_high"] - fitted["ci_low"], draws["robust_high"] - draws["robust_low"]
    return {
        "no fit": 100 * (1 - len(fitted) / len(draws)),
        "usual": 100 * ((fitted["ci_low"] <= 1) & (fitted["ci_high"] >= 1)).mean(),
        "robust": 100 * ((draws["robust_low"] <= 1) & (draws["robust_high"] >= 1)).mean(),
        "empty": 100 * robust.isna().mean(),
        "at the end": 100 * draws["robust_open"].mean(),
        "mean length": 100 * robust.mean() / usual.mean(),
        "median length": 100 * robust.median() / usual.median(),
    }


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--replicates", type=int, default=2000)
    parser.add_argument("--totals", type=int, nargs="+", default=[1, 4], help="How many surplus totals.")
    options = parser.parse_args()
    describe_machine()
    warnings.simplefilter("ignore", nj.NmarWarning)
    for totals, clustered in itertools.product(options.totals, (False, True)):
        model = nj.EmpiricalLikelihood(response="y", auxiliary=" + ".join(f"z{number}" for number in range(totals)))
        parameters = {"instruments": totals, "shared": SHARED * clustered}
        scenario = nj.Scenario(draw, outcome="y", clusters="cluster" if clustered else None, parameters=parameters)
        study = nj.simulate(scenario, model, options.replicates, seed=1, grid={"slope": SLOPES}, robust=True)
        rows = {slope: summary(study.draws.loc[slope, "EmpiricalLikelihood", "mean"]) for slope in SLOPES}
        title = f"{totals} surplus, {'clusters' if clustered else 'units'}: per cent, with lengths over the usual ones"
        show(title, pd.DataFrame(rows).T, 1)


if __name__ == "__main__":
    main()
