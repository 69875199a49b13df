"""Heckman's (1979) two steps: a probit for response, then a regression with Mills' ratio. The data are simulated."""

import jax
import jax.numpy as jnp

import nmar_jax as nj
from nmar_jax.functional import log_normal_cdf, mills_ratio


def probit(params, unit):
    return log_normal_cdf(unit.gamma @ params.gamma * (1 if unit.responded else -1))


def expected(params, unit):
    side = 1 if unit.responded else -1
    return unit.beta @ params.beta + params.mills * side * mills_ratio(side * unit.gamma @ params.gamma)


def regression(params, unit):
    columns = jnp.append(unit.beta, mills_ratio(unit.gamma @ params.gamma))
    return columns * (unit.y - expected(params, unit)) if unit.responded else 0


def draw(key):
    x, z, shared, noise = jax.random.normal(key, (4, 1500))
    data = {"x": x, "z": z, "y": 1 + 0.5 * x + 0.6 * shared + 0.8 * noise}
    return nj.Draw(data, 0.5 + 0.3 * x + z + shared > 0, truth={"mean": 1.0, "ancillary/mills": 0.6})


model = nj.EstimatingEquations(
    function=regression,
    parameters={"beta": "x", "mills": 0.0},
    values=["y"],
    expectation=expected,
    nonignorable=["mills"],
    after=nj.LogLikelihood(function=probit, parameters={"gamma": "x + z"}),
)
scenario = nj.Scenario(draw, outcome="y")

if __name__ == "__main__":
    print(nj.fit(model, scenario.sample(seed=1)).summary(), nj.simulate(scenario, model, 200, seed=1), sep="\n\n")
