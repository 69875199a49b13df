"""Whether the intervals of bounds and of delta adjustments cover their targets, on simulated samples of 1,000.

The targets come from one sample of two million, by plain NumPy.

python -m benchmarks.coverage.bounds
"""

import numpy as np
import pandas as pd
from scipy.special import expit

import nmar_jax as nj
from benchmarks.harness import arguments, describe_machine, show

N, CLUSTER, RATIOS, DELTAS = 1000, 20, [1.0, 2.0, 4.0], [-1.0, 0.0, 1.0]
DESIGNS = {"simple": {}, "clusters": {"clusters": "cluster", "weights": "w"}}


def simulated(rng: np.random.Generator, size: int, clustered: bool) -> pd.DataFrame:
    """Response depends on x alone. `y` is normal and `b` is binary, and both are complete."""
    cluster = np.arange(size) // (CLUSTER if clustered else 1)
    x, noise = 0.9**0.5 * rng.normal(size=(2, size)) + 0.1**0.5 * rng.normal(size=(2, size))[:, cluster]
    columns = {"x": x, "y": x + noise, "b": 1.0 * (rng.random(size) < expit(x - 0.5)), "cluster": cluster}
    return pd.DataFrame(columns).assign(w=rng.uniform(1, 4, size), seen=rng.random(size) < expit(0.7 + 0.6 * x))


def targets() -> dict[str, np.ndarray]:
    """Each row is a pair that an interval must hold."""
    everyone = simulated(np.random.default_rng(0), 2_000_000, False)
    seen, unseen = everyone[everyone["seen"]].sort_values("y"), everyone[~everyone["seen"]]
    y, odds, missing = seen["y"].to_numpy(), np.exp(-0.7 - 0.6 * seen["x"].to_numpy()), len(unseen) / len(everyone)

    def means(below: float) -> np.ndarray:
        size, total = (np.sum(v * (1 + odds / below)) + (below - 1 / below) * np.cumsum(v * odds) for v in (y**0, y))
        return total / size

    least = seen["b"].sum() / len(everyone)
    shares = [least + missing * expit(unseen["x"] - 0.5 + delta).mean() for delta in DELTAS]
    return {
        "odds ratio": np.array([(means(ratio).min(), means(1 / ratio).max()) for ratio in RATIOS]),
        "worst case": np.array([(least, least + missing)]),
        "delta, normal": np.column_stack([missing * np.array(DELTAS)] * 2),
        "delta, binary": np.column_stack([shares] * 2),
    }


def intervals(frame: pd.DataFrame, design: dict, replicates: int, seed: int) -> dict[str, pd.DataFrame]:
    normal, binary = (nj.Survey(frame.assign(v=frame[name].where(frame["seen"])), "v", **design) for name in "yb")
    logistic = nj.fit(nj.SelectionModel(outcome="v ~ x", response="1", family="bernoulli"), binary)
    weighting = nj.fit(nj.MarWeighting(response="x"), normal)
    return {
        "odds ratio": weighting.bounds(RATIOS, replicates=replicates, seed=seed).table,
        "worst case": logistic.bounds(outcome_range=(0, 1)).table,
        "delta, normal": nj.fit(nj.RegressionImputation(outcome="v ~ x"), normal).delta_adjustment(DELTAS).table,
        "delta, binary": logistic.delta_adjustment(DELTAS).table,
    }


def covered(wanted: dict[str, np.ndarray], design: dict, replicates: int, seed: int) -> pd.Series:
    """Whether each interval of one sample holds its target."""
    tables = intervals(simulated(np.random.default_rng([1, seed]), N, bool(design)), design, replicates, seed)
    held = {
        kind: (table["ci_low"] <= wanted[kind][:, 0]) & (table["ci_high"] >= wanted[kind][:, 1])
        for kind, table in tables.items()
    }
    return pd.concat(held)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--designs", nargs="+", default=list(DESIGNS), choices=DESIGNS)
    options = parser.parse_args()
    describe_machine()
    wanted = targets()
    for name in options.designs:
        samples = [covered(wanted, DESIGNS[name], options.replicates, seed) for seed in range(options.samples)]
        show(name, pd.concat(samples, axis=1).mean(axis=1).to_frame("coverage"))


if __name__ == "__main__":
    main()
