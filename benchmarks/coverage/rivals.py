"""Bias and coverage of FullLikelihood, AugmentedWeighting and DoublyRobust, under right and wrong models.

python -m benchmarks.coverage.rivals
"""

import jax
import jax.numpy as jnp
import numpy as np

import nmar_jax as nj
from benchmarks.harness import arguments, show

N, REACH = 1500, 1.7
CUMULANTS = {"normal": lambda index: index**2 / 2, "bernoulli": jax.nn.softplus}
FAMILIES = [*CUMULANTS, "poisson"]
SLOPES = {"normal": -0.6, "bernoulli": -1.0}
WRONG = {"neither": {}, "outcome": {"outcome_wave": 0.8}, "response": {"response_bend": -0.5}}


def draw(key, family, outcome_wave=0.0, response_bend=0.0):
    """Response is logistic in x and y. The fitted models have neither the outcome's wave nor the response's bend.

    The shadow variable z is linear in x and y with normal residuals, so the respondents' index is linear in z too.
    """
    cumulant, slope = CUMULANTS[family], SLOPES[family]

    def laws(x):
        """Return the chance of responding given x, and the respondents' index."""
        index = 0.2 + 0.4 * x + 0.3 * (x**2 - 1) + outcome_wave * jnp.sin(3 * x)
        level = 1.0 + 0.4 * x + response_bend * (x**2 - 1)
        return jax.nn.sigmoid(level - cumulant(index - slope) + cumulant(index)), index

    keys = jax.random.split(key, 4)
    x = jax.random.uniform(keys[0], (N,), minval=-REACH, maxval=REACH)
    chance, index = laws(x)
    responded = jax.random.bernoulli(keys[1], chance)
    index -= slope * ~responded
    if family == "normal":
        y = index + jax.random.normal(keys[2], (N,))
    else:
        y = 1.0 * jax.random.bernoulli(keys[2], jax.nn.sigmoid(index))
    z = 0.3 * x + (1.0 if family == "normal" else 2.0) * y + jax.random.normal(keys[3], (N,))

    points, weights = np.polynomial.legendre.leggauss(24)
    (chance, index), mean = laws(REACH * points), jax.vmap(jax.grad(cumulant))
    truth = weights @ (chance * mean(index) + (1 - chance) * mean(index - slope)) / 2
    return nj.Draw({"x": x, "z": z, "y": y}, responded, truth={"mean": truth, "response/y": slope})


def counts(key):
    """The respondents' counts are Poisson given x and z. Without z they are not, so `DoublyRobust` has a wrong law."""
    slope = -0.2

    def laws(x, z):
        mean = jnp.exp(0.5 + 0.2 * x + 0.5 * z)
        return jax.nn.sigmoid(1.4 + 0.4 * x - mean * jnp.expm1(-slope)), mean

    keys = jax.random.split(key, 3)
    x, z = jax.random.uniform(keys[0], (2, N), minval=-REACH, maxval=REACH)
    chance, mean = laws(x, z)
    responded = jax.random.bernoulli(keys[1], chance)
    y = jax.random.poisson(keys[2], mean * jnp.exp(-slope * ~responded))
    points, weights = np.polynomial.legendre.leggauss(24)
    chance, mean = laws(REACH * points[:, None], REACH * points)
    truth = weights @ (mean * (chance + (1 - chance) * jnp.exp(-slope))) @ weights / 4
    return nj.Draw({"x": x, "z": z, "y": y}, responded, truth={"mean": truth, "response/y": slope})


def scenarios(family):
    if family == "poisson":
        return {"neither": nj.Scenario(counts, outcome="y")}
    return {name: nj.Scenario(draw, outcome="y", parameters={"family": family, **own}) for name, own in WRONG.items()}


def models(family):
    terms, shared = "x + I(x**2)", {"response": "x + y", "family": family}
    rivals = [
        nj.FullLikelihood(outcome=f"y ~ {terms} + z", **shared),
        nj.AugmentedWeighting(outcome=f"y ~ {terms} + z", **shared),
        nj.DoublyRobust(outcome=f"y ~ {terms}", shadow="z", **shared),
    ]
    return rivals + [nj.Calibration(response="x + y", auxiliary=f"{terms} + z")] * (family == "normal")


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--families", nargs="+", default=FAMILIES, choices=FAMILIES)
    options = parser.parse_args()
    columns = ["truth", "bias", "bias_mcse", "empirical_se", "mean_se", "coverage", "failed", "weak"]
    for family in options.families:
        for wrong, scenario in scenarios(family).items():
            table = nj.simulate(scenario, models(family), options.replicates, seed=1).table
            show(f"{family}; wrong model: {wrong}", table.swaplevel().loc[["mean", "response/y"], columns], digits=4)


if __name__ == "__main__":
    main()
