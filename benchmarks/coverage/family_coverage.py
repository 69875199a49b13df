"""Whether RespondentsLikelihood recovers each family's parameters, on simulated samples of 3,000.

python -m benchmarks.coverage.family_coverage
"""

import jax
import jax.numpy as jnp
import pandas as pd

import nmar_jax as nj
from benchmarks.harness import arguments, describe_machine, show

N, BETA, GAMMA = 3000, (0.2, 0.3, 0.6), (1.0, 0.4, -0.4)


def draw(key, family):
    covariate_key, outcome_key, response_key = jax.random.split(key, 3)
    x, z = jax.random.uniform(covariate_key, (2, N), minval=-1.7, maxval=1.7)
    beta = [b * (3 if family == "bernoulli" else 1) for b in BETA]
    index = beta[0] + beta[1] * x + beta[2] * z
    y = {
        "normal": lambda: index + 0.7 * jax.random.normal(outcome_key, (N,)),
        "bernoulli": lambda: jax.random.bernoulli(outcome_key, jax.nn.sigmoid(index)),
        "poisson": lambda: jax.random.poisson(outcome_key, jnp.exp(index)),
        "gamma": lambda: jnp.exp(index) * jax.random.exponential(outcome_key, (4, N)).mean(axis=0),
        "exponential": lambda: jnp.exp(index) * jax.random.exponential(outcome_key, (N,)),
    }[family]()
    # Steeper, and the exponential's inverse probabilities would have no finite variance.
    slope = GAMMA[2] / (4 if family == "exponential" else 1)
    responded = jax.random.bernoulli(response_key, jax.nn.sigmoid(GAMMA[0] + GAMMA[1] * x + slope * y))
    names = ["outcome/Intercept", "outcome/x", "outcome/z", "response/Intercept", "response/x", "response/y"]
    truth = dict(zip(names, [*beta, *GAMMA[:2], slope], strict=True)) | {"ancillary/sigma": 0.7, "ancillary/shape": 4.0}
    return nj.Draw({"x": x, "z": z, "y": y}, responded, truth=truth | {"mean": jnp.nan})


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--families", nargs="+", default=["normal", "bernoulli", "poisson", "gamma", "exponential"])
    options = parser.parse_args()
    describe_machine()
    for family in options.families:
        model = nj.RespondentsLikelihood(outcome="y ~ x + z", response="x + y", family=family)
        scenario = nj.Scenario(draw, outcome="y", parameters={"family": family})
        table: pd.DataFrame = nj.simulate(scenario, {family: model}, options.replicates, seed=1).table.loc[family]
        show(family, table.drop(index="mean")[["truth", "mean", "empirical_se", "mean_se", "coverage", "failed"]])


if __name__ == "__main__":
    main()
