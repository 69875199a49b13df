"""Whether ClusterModel's probit, and its cluster means, cover at 95% on simulated samples that follow the model.

    python -m benchmarks.coverage.cluster_coverage probit
    python -m benchmarks.coverage.cluster_coverage means --replicates 40

Each sample has 30 clusters of 40 units, of which 10 are sampled. The chains are short, to save time.
"""

import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import nmar_jax as nj
from benchmarks.harness import arguments, describe_machine, show

CLUSTERS, SIZE, SAMPLED = 30, 40, 10
DELTA = {"outcome": 0.5, "cluster": 0.5, "response_rate": 1.5, "ignorable": 0.0}
MODEL = nj.ClusterModel(outcome="y ~ x", response="v", chains=1, warmup=100, draws=400, imputations=50)


def population(rng, mechanism, clusters, size, xp):
    """The covariates, who would respond, and a normal outcome, from a source of standard normal arrays."""
    (x, v, latent, noise), (alpha, chi) = rng((4, clusters, size)), rng((2, clusters, 1))
    z, delta = 0.5 + v + 0.7 * chi + latent, DELTA[mechanism]
    rate = xp.mean(z[:, :SAMPLED] > 0, axis=1, keepdims=True)
    tie = {"outcome": z - 0.5, "cluster": 0.7 * chi, "response_rate": rate - 0.6, "ignorable": 0.0}[mechanism]
    sigma = (1 - delta**2) ** 0.5 if mechanism == "outcome" else 1.0
    return x, v, z > 0, -0.3 + 0.6 * x + 0.5 * alpha + delta * tie + sigma * noise


def draw(key, mechanism, share):
    keys = iter(jax.random.split(key))
    parts = population(lambda shape: jax.random.normal(next(keys), shape), mechanism, CLUSTERS, SAMPLED, jnp)
    x, v, responded, y = map(jnp.ravel, parts)
    columns = {"x": x, "v": v, "y": (y > 0) * 1.0, "cluster": jnp.repeat(jnp.arange(CLUSTERS), SAMPLED)}
    return nj.Draw(columns, responded, truth={"mean": share, "outcome/x": 0.6, "ancillary/delta": DELTA[mechanism]})


def probit(mechanism: str, replicates: int) -> None:
    share = float(np.mean(population(np.random.default_rng(0).standard_normal, mechanism, 300_000, SAMPLED, np)[3] > 0))
    scenario = nj.Scenario(draw, outcome="y", clusters="cluster", parameters={"mechanism": mechanism, "share": share})
    model = replace(MODEL, family="bernoulli", mechanism=mechanism)
    table = nj.simulate(scenario, {mechanism: model}, replicates, seed=1).table.loc[mechanism].dropna(subset="truth")
    show(mechanism, table[["truth", "mean", "empirical_se", "mean_se", "coverage", "coverage_mcse", "failed"]])


def means(mechanism: str, replicates: int) -> None:
    """Clusters of one sample share its errors, so the Monte Carlo error is taken between samples."""
    rng, rows = np.random.default_rng(1), []
    for family in ("normal", "bernoulli"):
        for _ in range(replicates):
            x, v, responded, y = population(rng.standard_normal, mechanism, CLUSTERS, 50 * SIZE, np)
            y = y if family == "normal" else (y > 0) * 1.0
            columns = {"x": x, "v": v, "y": np.where(responded, y, np.nan)}
            frame = pd.DataFrame({name: values[:, :SAMPLED].ravel() for name, values in columns.items()})
            survey = nj.Survey(frame.assign(cluster=frame.index // SAMPLED, size=SIZE), "y", clusters="cluster")
            fit = nj.fit(replace(MODEL, family=family, mechanism=mechanism), survey)
            for sizes, size in (("size", SIZE), (None, 50 * SIZE)):
                found, truth = fit.cluster_means(sizes=sizes), y[:, :size].mean(axis=1)
                covered = (found["ci_low"] <= truth + 1e-9) & (truth - 1e-9 <= found["ci_high"])
                errors = found["estimate"] - truth
                rows.append((family, size, covered.mean(), errors.mean(), (errors**2).mean(), found["se"].mean()))
    groups = pd.DataFrame(rows, columns=["family", "size", "coverage", "bias", "rmse", "se"]).groupby(
        ["family", "size"]
    )
    show(mechanism, groups.mean().assign(rmse=lambda t: t["rmse"] ** 0.5, coverage_mcse=groups["coverage"].sem()))


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("study", choices=["probit", "means"])
    parser.add_argument("--replicates", type=int, default=400)
    parser.add_argument("--mechanisms", nargs="+", choices=list(DELTA))
    options = parser.parse_args()
    describe_machine()
    warnings.filterwarnings("ignore", "The chains have not mixed")
    for mechanism in options.mechanisms or (DELTA if options.study == "probit" else ["outcome"]):
        (probit if options.study == "probit" else means)(mechanism, options.replicates)


if __name__ == "__main__":
    main()
