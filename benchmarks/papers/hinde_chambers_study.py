"""On simulated farms: what the first-order approximation costs, and how imputation within small strata behaves.

python -m benchmarks.papers.hinde_chambers_study
"""

from dataclasses import replace

import numpy as np
import pandas as pd

import nmar_jax as nj
from benchmarks.harness import arguments, describe_machine, show

Farms = nj.scenarios.FarmDebt
ONE_CAUSE = nj.StratifiedSelection(outcome=Farms.outcome_formula, response=Farms.response_formula)
CAUSES = replace(ONE_CAUSE, cause="reason", cause_order=Farms.cause_order)


def errors(scenario: nj.Scenario, study: nj.Study, count: int) -> pd.DataFrame:
    """In per cent, from each sample's mean before deletion, which leaves out the sampling error that all share."""
    whole = [scenario.sample(study.seed, i, complete=True).data for i in range(count)]
    targets = np.array([np.average(frame["debt"], weights=frame["weight"]) for frame in whole])
    gaps = 100 * (study.draws.xs("mean", level="quantity")["estimate"].unstack("model").div(targets, axis=0) - 1)
    summary = {"bias": gaps.mean(), "its error": gaps.sem(), "rmse": (gaps**2).mean() ** 0.5}
    return pd.DataFrame(summary | {"99th percentile": gaps.abs().quantile(0.99), "failed": gaps.isna().sum()})


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    count = parser.parse_args().replicates
    describe_machine()
    models = {
        "exact": CAUSES,
        "first order": replace(CAUSES, integration="first_order"),
        "one cause": ONE_CAUSE,
        "regression": nj.RegressionImputation(outcome=Farms.outcome_formula),
    }
    for strength in (0.5, 1.0):
        scenario = Farms(strata=1, strength=strength)
        study = nj.simulate(scenario, models, count, seed=1)
        show(f"Three causes at strength {strength}: errors in per cent", errors(scenario, study, count), 2)
        omega = study.table[study.table.index.get_level_values("quantity").str.contains("omega")]
        truth = dict(zip(Farms.cause_order, 0.6 * strength * np.array([0.55, -0.35, 0.45]), strict=True))
        show(
            f"True omegas: {', '.join(f'{value:.3f}' for value in truth.values())}",
            omega[["mean", "empirical_se", "mean_se"]],
        )
    models = {pooling: replace(ONE_CAUSE, pooling=pooling) for pooling in ("within", "across")}
    for strata in (3, 36):
        scenario = Farms(strata=strata)
        study = nj.simulate(scenario, models, count, seed=1)
        show(f"{strata} strata of about {753 // strata} farms: errors in per cent", errors(scenario, study, count), 2)


if __name__ == "__main__":
    main()
