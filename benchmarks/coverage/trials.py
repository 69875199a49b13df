"""Whether a treatment effect's interval covers at the true deltas, in simulated trials with dropouts.

Dropping out depends on the baseline and the arm. The dropouts' outcomes are then shifted, by another delta in each arm.

python -m benchmarks.coverage.trials
"""

import numpy as np
import pandas as pd
from scipy.special import expit

import nmar_jax as nj
from benchmarks.harness import arguments, describe_machine, show

CONTROL, TREATED = 0.5, -1.0
CASES = {
    "normal, 100 patients": (100, 1, False),
    "normal, 400 patients": (400, 1, False),
    "normal, 20 clusters of 20": (400, 20, False),
    "binary, 400 patients": (400, 1, True),
}


def simulated(rng: np.random.Generator, size: int, cluster_size: int, is_binary: bool) -> pd.DataFrame:
    site = np.arange(size) // cluster_size
    arm, before = site % 2, rng.normal(size=size)
    left = rng.random(size) < expit(-1.2 + 0.5 * before + 0.4 * arm)
    index = 0.6 * arm + 0.7 * before + left * np.where(arm, TREATED, CONTROL)
    noise = 0.95**0.5 * rng.normal(size=size) + 0.05**0.5 * rng.normal(size=size)[site]
    complete = 1.0 * (rng.random(size) < expit(index)) if is_binary else index + noise
    return pd.DataFrame({"site": site, "arm": arm, "before": before, "complete": complete}).assign(
        y=np.where(left, np.nan, complete)
    )


def effect(frame: pd.DataFrame, is_clustered: bool, is_binary: bool) -> pd.Series:
    formula = "y ~ arm + before"
    model = nj.SelectionModel(outcome=formula, response="1") if is_binary else nj.RegressionImputation(outcome=formula)
    fit = nj.fit(model, nj.Survey(frame, "y", clusters="site" if is_clustered else None))
    return fit.delta_by_arm("arm", 0, values=[TREATED], control_values=[CONTROL], adjust_for="before").table.iloc[0]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    samples = parser.parse_args().samples
    describe_machine()
    for name, case in CASES.items():
        # The arms have the same baselines on average, so the adjusted effect is the plain difference.
        means = simulated(np.random.default_rng(0), 4_000_000, 1, case[2]).groupby("arm")["complete"].mean()
        truth = means[1] - means[0]
        frames = (simulated(np.random.default_rng([1, seed]), *case) for seed in range(samples))
        found = pd.DataFrame([effect(frame, case[1] > 1, case[2]) for frame in frames])
        covered = (found["ci_low"] <= truth) & (truth <= found["ci_high"])
        row = {"bias / sd": (found["estimate"].mean() - truth) / found["estimate"].std(), "coverage": covered.mean()}
        show(name, pd.DataFrame([row]))


if __name__ == "__main__":
    main()
