"""Whether ProxyPatternMixture's intervals cover the mean, on samples simulated from its own model.

python -m benchmarks.coverage.proxy
"""

import warnings
from itertools import combinations_with_replacement

import jax
import jax.numpy as jnp
import pandas as pd
from jax.scipy.stats import norm

import nmar_jax as nj
from benchmarks.harness import arguments, describe_machine, show

N, CLUSTER, RATE, SHIFT, CUT = 1000, 10, 0.6, 0.5, 0.3
NAMES, SLOPES = ("a", "b"), (0.8, 0.6)
PRODUCTS = {f"I({NAMES[i]}**2)" if i == j else "a:b": (i, j) for i, j in combinations_with_replacement(range(2), 2)}

CASES = {
    "normal, full file": {"kind": "normal"},
    "normal, clusters and weights": {"kind": "normal", "clustered": True},
    "normal, known means": {"kind": "normal", "known": "means"},
    "log-normal, full file": {"kind": "log"},
    "binary, full file": {"kind": "binary"},
    "binary, clusters and weights": {"kind": "binary", "clustered": True},
    "binary, known means": {"kind": "binary", "known": "means", "spread": 1.0},
    "binary, known second moments": {"kind": "binary", "known": "products"},
}


def draw(key, kind, phi=0.5, rho=0.6, spread=1.15, clustered=False, known=""):
    """The patterns differ in the law of v = (1 - phi) proxy + phi outcome alone, by SHIFT and `spread`."""
    unit_key, cluster_key, response_key, weight_key = jax.random.split(key, 4)
    cluster = jnp.arange(N) // CLUSTER
    normals = jax.random.normal(unit_key, (N, 3))
    if clustered:
        normals = 0.9**0.5 * normals + 0.1**0.5 * jax.random.normal(cluster_key, (N // CLUSTER, 3))[cluster]
    proxy = jnp.array([*SLOPES, 0.0])
    outcome = rho * proxy + jnp.sqrt(1 - rho**2) * jnp.eye(3)[2]
    direction = (1 - phi) * proxy + phi * outcome
    direction /= jnp.linalg.norm(direction)
    responded = jax.random.bernoulli(response_key, RATE, (N,))
    normals += jnp.outer(~responded * (SHIFT + (spread - 1) * normals @ direction), direction)

    latent, along = normals @ outcome, direction @ outcome
    means, sds = jnp.array([0.0, SHIFT * along]), jnp.sqrt(jnp.array([1.0, 1 + (spread**2 - 1) * along**2]))
    y, by_pattern = {
        "normal": (latent, means),
        "log": (jnp.exp(latent / 2), jnp.exp(means / 2 + sds**2 / 8)),
        "binary": (1.0 * (latent > CUT), norm.cdf((means - CUT) / sds)),
    }[kind]
    second = jnp.eye(3) + (1 - RATE) * (SHIFT**2 + spread**2 - 1) * jnp.outer(direction, direction)
    moments = dict(zip(NAMES, (1 - RATE) * SHIFT * direction, strict=False)) if known else {}
    moments |= {name: second[pair] for name, pair in PRODUCTS.items() if known == "products"}
    weight = jax.random.uniform(weight_key, (N,), minval=1, maxval=4) if clustered else jnp.ones(N)
    columns = {"a": normals[:, 0], "b": normals[:, 1], "y": y, "w": weight, "cluster": cluster}
    return nj.Draw(columns, responded, truth={"mean": by_pattern @ jnp.array([RATE, 1 - RATE])}, means=moments)


def study(case: dict, phi: float, rho: float, replicates: int) -> pd.Series:
    design = {"weights": "w", "clusters": "cluster"} if case.get("clustered") else {}
    parameters = case | {"phi": phi, "rho": rho}
    scenario = nj.Scenario(draw, outcome="y", respondents_only="known" in case, parameters=parameters, **design)
    model = nj.ProxyPatternMixture(
        outcome=f"{'log(y)' if case['kind'] == 'log' else 'y'} ~ a + b",
        phi=phi,
        family="bernoulli" if case["kind"] == "binary" else "normal",
        auxiliary=" + ".join(PRODUCTS) if case.get("known") == "products" else None,
    )
    row = nj.simulate(scenario, {"proxy": model}, replicates, seed=1).table.loc["proxy", "mean"]
    return row[["bias", "empirical_se", "mean_se", "coverage", "failed"]]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--replicates", type=int, default=2000)
    parser.add_argument("--rho", type=float, nargs="+", default=[0.6, 0.3])
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=CASES, metavar="CASE")
    options = parser.parse_args()
    describe_machine()
    # Failed replicates are counted in the table.
    warnings.simplefilter("ignore", nj.NmarWarning)
    for name in options.cases:
        settings = [(rho, phi) for rho in options.rho for phi in (0.0, 0.5, 1.0)]
        rows = {(rho, phi): study(CASES[name], phi, rho, options.replicates) for rho, phi in settings}
        show(name, pd.DataFrame(rows).T.rename_axis(["rho", "phi"]).astype(float), 4)


if __name__ == "__main__":
    main()
