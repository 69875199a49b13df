"""The coverage of 95% intervals for inequality and poverty after a whole chain of weighting, on simulated data.

A stratified sample of clusters has richer households respond less often. Its weights are adjusted for that, raked to
the population's counts by region and household size, and trimmed. Each sample is analysed as a user's would be.

python -m benchmarks.coverage.indicators [runs] [setting ...]
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import nmar_jax as nj

REGIONS = np.array(["east", "north", "south", "west"])
CLUSTERS = np.array([20_000, 30_000, 40_000, 30_000])
"""Each region's number of clusters. All give the sample equally many, so the design weights differ."""
HOUSEHOLDS = 12

MODEL = nj.Calibration(response="log(income) + C(members)", auxiliary="register + C(members)")


class Setting(NamedTuple):
    clusters: int
    """How many are sampled in each region."""
    spread: float
    """What multiplies the deviations of log income."""


SETTINGS = {"usual": Setting(50, 1.0), "small": Setting(20, 1.0), "unequal": Setting(50, 1.4)}


def population(spread: float) -> pd.DataFrame:
    """Return households whose log income depends on their cluster, and on `register`, which is known for all."""
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(CLUSTERS.sum()), HOUSEHOLDS)
    region = np.repeat(np.arange(len(REGIONS)), CLUSTERS * HOUSEHOLDS)
    members = rng.choice([1, 2, 3, 4], len(cluster), p=[0.3, 0.3, 0.2, 0.2])
    register = 0.4 * rng.normal(size=CLUSTERS.sum())[cluster] + 0.9 * rng.normal(size=len(cluster))
    local = 0.15 * rng.normal(size=CLUSTERS.sum())[cluster]
    deviation = (
        0.06 * (region - 1.5) + 0.05 * (members - 2) + 0.42 * register + local + 0.3 * rng.normal(size=len(cluster))
    )
    columns = {"cluster": cluster, "region": REGIONS[region], "members": members, "register": register}
    chance = expit(0.8 - 1.2 * deviation + 0.15 * (members - 2))
    return pd.DataFrame(columns | {"income": 20_000 * np.exp(spread * deviation), "chance": chance})


def gini(income: np.ndarray) -> float:
    ranks = (np.arange(len(income)) + 0.5) / len(income)
    return 2 * np.sort(income) @ ranks / income.sum() - 1


def truths(everyone: pd.DataFrame) -> dict[str, float]:
    income, in_north = everyone["income"].to_numpy(), (everyone["region"] == "north").to_numpy()
    line = 0.6 * np.median(income)
    return {
        "Gini": gini(income),
        "Poverty rate": np.mean(income < line),
        "Poverty gap": np.mean(np.maximum(1 - income / line, 0)),
        "Lowest fifth's share": np.sort(income)[: len(income) // 5].sum() / income.sum(),
        "Gini, one region": gini(income[in_north]),
        "Poverty rate, one region": np.mean(income[in_north] < line),
    }


def sample(everyone: pd.DataFrame, clusters: int, rng: np.random.Generator) -> pd.DataFrame:
    starts = np.cumsum(CLUSTERS) - CLUSTERS
    drawn = np.concatenate(
        [start + rng.choice(size, clusters, False) for start, size in zip(starts, CLUSTERS, strict=True)]
    )
    frame = everyone.iloc[(drawn[:, None] * HOUSEHOLDS + np.arange(HOUSEHOLDS)).ravel()]
    weight = np.repeat(CLUSTERS / clusters, clusters * HOUSEHOLDS)
    return frame.assign(weight=weight, income=frame["income"].where(rng.random(len(frame)) < frame["chance"]))


def estimates(fit: nj.Fit) -> list[tuple[float, ...]]:
    """Return each estimate, its error and its default interval, in the order of `truths`."""
    whole = fit.gini(), fit.poverty(), fit.poverty(power=1), fit.lorenz(0.2)
    regional = fit.gini(by="region"), fit.poverty(by="region")
    return [(one.estimate, one.se, *one.ci) for one in whole] + [tuple(table.loc["north"]) for table in regional]


def study(setting: Setting, runs: int) -> pd.DataFrame:
    everyone, rng = population(setting.spread), np.random.default_rng(1)
    totals = {
        "region": everyone["region"].value_counts().to_dict(),
        "C(members)": everyone["members"].value_counts().to_dict(),
    }
    found, trimmed, plain = [], [], []
    for _ in range(runs):
        frame = sample(everyone, setting.clusters, rng)
        survey = nj.Survey(frame, "income", weights="weight", strata="region", clusters="cluster")
        fit = nj.fit(
            nj.Chain(MODEL).calibrate("region + C(members)", totals=totals, distance="raking").trim(2.5), survey
        )
        found.append(estimates(fit))
        trimmed.append(fit.diagnostics.trimmed)
        plain.append(frame["income"].notna().mean())
    truth = pd.Series(truths(everyone))
    estimate, se, low, high = np.transpose(found, (2, 0, 1))
    print(f"{np.mean(plain):.0%} respond, and on average {np.mean(trimmed):.1f} weights are trimmed.")
    return pd.DataFrame(
        {
            "truth": truth,
            "bias": estimate.mean(axis=0) - truth,
            "empirical_se": estimate.std(axis=0, ddof=1),
            "mean_se": se.mean(axis=0),
            "coverage": np.mean((low <= truth.to_numpy()) & (truth.to_numpy() <= high), axis=0),
        }
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", nj.NmarWarning)
    for name in sys.argv[2:] or SETTINGS:
        print(name, SETTINGS[name])
        print(study(SETTINGS[name], int(sys.argv[1]) if len(sys.argv) > 1 else 1000).round(4).to_string(), flush=True)
