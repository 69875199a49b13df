"""The coverage of 95% intervals for simulated volunteers with a simulated reference survey.

python -m benchmarks.coverage.volunteer_coverage [models | designs | replicates] [runs]

Each run draws a new population, so the truth is that population's own mean, total or domain mean.
"""

import sys
import warnings
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import expit

import nmar_jax as nj

CLUSTERS, MEMBERS, STRATA, TAKEN = 2000, 20, 20, 4

CALIBRATION = nj.Calibration(response="x + y", auxiliary="x + z")
MODELS = {
    "Calibration": CALIBRATION,
    "EmpiricalLikelihood": nj.EmpiricalLikelihood(response="x + y", auxiliary="x + z + u"),
    "RespondentsLikelihood": nj.RespondentsLikelihood(outcome="y ~ x + z + u", response="x + y"),
    "RespondentsEL": nj.RespondentsEL(response="x + y", auxiliary="x + z + u"),
    "RespondentsLikelihood, calibrated": nj.RespondentsLikelihood(
        outcome="y ~ x + z + u", response="x + y", auxiliary="x + z + u", gamma="calibration"
    ),
}

Row = tuple[str, nj.Estimate, float]


def population(rng: np.random.Generator) -> pd.DataFrame:
    """40,000 units, whose instrument z is alike within clusters."""
    cluster = np.repeat(np.arange(CLUSTERS), MEMBERS)
    x, z, u, noise = rng.normal(size=(4, len(cluster)))
    z = 0.9 * z + 0.44 * rng.normal(size=CLUSTERS)[cluster]
    y = 1 + 0.4 * x + 0.8 * z + 0.4 * u + 0.6 * noise
    return pd.DataFrame({"x": x, "z": z, "u": u, "y": y, "cluster": cluster, "stratum": cluster % STRATA})


def volunteers(rng: np.random.Generator, units: pd.DataFrame, level: float = -3.9) -> pd.DataFrame:
    """About 1,500 at the default level."""
    return units[rng.random(len(units)) < expit(level + 0.3 * units["x"] + 0.4 * units["y"])]


def clustered(rng: np.random.Generator, units: pd.DataFrame, *, replicated: bool = False) -> nj.Reference:
    """Four whole clusters from each of 20 strata, with the design's columns or with its jackknife weights."""
    each = CLUSTERS // STRATA
    drawn = np.concatenate([h + STRATA * rng.choice(each, TAKEN, replace=False) for h in range(STRATA)])
    rows = units[units["cluster"].isin(drawn)].drop(columns="y").assign(w=each / TAKEN)
    if not replicated:
        return nj.Reference(rows, weights="w", strata="stratum", clusters="cluster", fpc=each)
    raised = {c: np.where(rows["stratum"] == c % STRATA, TAKEN / (TAKEN - 1), 1.0) for c in drawn}
    columns = pd.DataFrame({f"r{c}": rows["w"] * factor * (rows["cluster"] != c) for c, factor in raised.items()})
    scale = (TAKEN - 1) / TAKEN
    return nj.Reference(rows.join(columns), weights="w", replicate_weights=list(columns), replicate_scale=scale)


def draw(key, by_outcome=False):
    """The same population, volunteers and clustered reference, for `simulate`."""
    keys, cluster = jax.random.split(key, 4), jnp.repeat(jnp.arange(CLUSTERS), MEMBERS)
    x, z, u, noise = jax.random.normal(keys[0], (4, len(cluster)))
    z = 0.9 * z + 0.44 * jax.random.normal(keys[1], (CLUSTERS,))[cluster]
    y = 1 + 0.4 * x + 0.8 * z + 0.4 * u + 0.6 * noise
    joined = jax.random.bernoulli(keys[2], jax.nn.sigmoid(-3.9 + 0.3 * x * (not by_outcome) + 0.4 * y))
    ranks = jnp.argsort(jax.random.uniform(keys[3], (CLUSTERS // STRATA, STRATA)), axis=0).ravel()
    columns = {"x": x, "z": z, "u": u, "y": y, "cluster": cluster, "stratum": cluster % STRATA}
    return nj.Draw(columns | {"each": CLUSTERS // STRATA}, joined, sampled=ranks[cluster] < TAKEN)


def models(runs: int) -> None:
    """The proxy model gets volunteers who select themselves by the outcome alone, as `phi=1` assumes."""
    scenario = nj.Scenario(draw, outcome="y", reference=True, strata="stratum", clusters="cluster", fpc="each")
    proxy = nj.ProxyPatternMixture(outcome="y ~ x + z + u", phi=1)
    for own, chosen in ((scenario, MODELS), (scenario.with_parameters(by_outcome=True), proxy)):
        table = nj.simulate(own, chosen, runs, seed=1).table.xs("mean", level="quantity")
        print(table[["bias", "empirical_se", "mean_se", "coverage", "failed"]].round(4).to_string(), flush=True)


def designs(rng: np.random.Generator, units: pd.DataFrame) -> Iterator[Row]:
    joined, truth = volunteers(rng, units), units["y"].mean()
    chance = 0.01 + 0.04 * expit(units["z"])
    drawn = units.assign(w=1 / chance)[rng.random(len(units)) < chance]
    poisson = nj.fit(
        CALIBRATION, nj.Survey(joined, "y", reference=nj.Reference(drawn, weights="w", sampling="poisson"))
    )
    yield "Poisson reference", poisson.mean(), truth
    yield "Poisson reference, total", poisson.total(), units["y"].sum()
    yield "Poisson reference, median", poisson.quantile(0.5), units["y"].median()
    domain = poisson.mean(by="u > 0").iloc[1]
    interval = (domain["ci_low"], domain["ci_high"])
    yield (
        "Poisson reference, domain",
        nj.Estimate(domain["estimate"], domain["se"], interval, 0.95),
        units["y"][units["u"] > 0].mean(),
    )
    yield (
        "Replicate weights",
        nj.fit(CALIBRATION, nj.Survey(joined, "y", reference=clustered(rng, units, replicated=True))).mean(),
        truth,
    )

    few = units.iloc[:3000]
    half = nj.Reference(few.sample(1500, random_state=rng), fpc=0.5)
    yield (
        "Half of all in each sample",
        nj.fit(CALIBRATION, nj.Survey(volunteers(rng, few, -0.4), "y", reference=half)).mean(),
        few["y"].mean(),
    )
    means = {name: np.average(drawn[name], weights=drawn["w"]) for name in "xz"}
    fixed = nj.Survey(joined, "y", population_size=len(units), means=means)
    yield "Reference's means taken as known", nj.fit(CALIBRATION, fixed).mean(), truth


def replicates(rng: np.random.Generator, units: pd.DataFrame) -> Iterator[Row]:
    joined, seed = volunteers(rng, units), int(rng.integers(2**31))
    for name, replicated in (("Bootstrap", False), ("Bootstrap with replicate weights", True)):
        fit = nj.fit(CALIBRATION, nj.Survey(joined, "y", reference=clustered(rng, units, replicated=replicated)))
        yield name, fit.bootstrap(400, seed=seed, progress=False).mean(), units["y"].mean()


def main(names: list[str], runs: int) -> None:
    if names in ([], ["models"]):
        models(runs)
    for study in (designs, replicates):
        if names not in ([], [study.__name__]):
            continue
        rng, rows = np.random.default_rng(1), []
        for _ in range(runs):
            for name, found, truth in study(rng, population(rng)):
                rows.append((name, found.estimate - truth, found.se, found.ci[0] <= truth <= found.ci[1]))
        table = pd.DataFrame(rows, columns=["case", "error", "se", "covers"]).groupby("case", sort=False)
        figures = {"bias": ("error", "mean"), "empirical_se": ("error", "std"), "mean_se": ("se", "mean")}
        print(table.agg(**figures, coverage=("covers", "mean")).round(4).to_string(), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", nj.NmarWarning)
    main(sys.argv[1:2], int(sys.argv[2]) if len(sys.argv) > 2 else 1000)
