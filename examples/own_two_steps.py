"""Heckman's (1979) two steps: a probit for response, then a regression with Mills' ratio. The data are simulated."""

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc

import nmar_jax as nj


def normal_cdf(index):
    return erfc(-index / 2**0.5) / 2


def mills(index):
    return jax.scipy.stats.norm.pdf(index) / normal_cdf(index)


def probit(params, unit):
    return jnp.log(normal_cdf(unit.gamma @ params.gamma * (1 if unit.responded else -1)))


def regression(params, unit):
    if not unit.responded:
        return jnp.zeros(len(unit.beta) + 1)
    ratio = mills(unit.gamma @ params.gamma)
    residual = unit.y - unit.beta @ params.beta - params.mills * ratio
    return unit.beta * residual, ratio * residual


def unobserved(params, unit):
    return unit.beta @ params.beta - params.mills * mills(-unit.gamma @ params.gamma)


def draw(key):
    x, z, shared, noise = jax.random.normal(key, (4, 1500))
    data = {"x": x, "z": z, "y": 1 + 0.5 * x + 0.6 * shared + 0.8 * noise}
    return nj.Draw(data, 0.5 + 0.3 * x + z + shared > 0, truth={"mean": 1.0, "ancillary/mills": 0.6})


model = nj.EstimatingEquations(
    function=regression,
    parameters={"beta": "x", "mills": 0.0},
    values={"y": "y"},
    expectation=unobserved,
    nonignorable=["mills"],
    after=nj.LogLikelihood(function=probit, parameters={"gamma": "x + z"}),
)
scenario = nj.Scenario(draw, outcome="y")

if __name__ == "__main__":
    print(nj.fit(model, scenario.sample(seed=1)).summary(), nj.simulate(scenario, model, 200, seed=1), sep="\n\n")
