"""Two-step GMM with more instruments than it needs for a logistic response model. The data are simulated."""

import jax
import jax.numpy as jnp

import nmar_jax as nj


def chance(params, unit):
    return 1 / (1 + jnp.exp(-unit.response @ params.response))


def equations(params, unit):
    return unit.c * (1 / chance(params, unit) - 1 if unit.responded else -1)


def draw(key):
    data_key, response_key = jax.random.split(key)
    x, z, u, noise = jax.random.normal(data_key, (4, 1500))
    y = 1 + 0.4 * x + 0.8 * z + 0.4 * u + 0.6 * noise
    responded = jax.random.bernoulli(response_key, jax.nn.sigmoid(1.2 + 0.4 * x - 0.6 * y))
    return nj.Draw({"x": x, "z": z, "u": u, "y": y}, responded, truth={"mean": 1.0, "response/y": -0.6})


model = nj.EstimatingEquations(
    function=equations, parameters={"response": "x + y"}, terms={"c": "x + z + u"}, probability=chance
)
scenario = nj.Scenario(draw, outcome="y")

if __name__ == "__main__":
    print(nj.fit(model, scenario.sample(seed=1)).summary(), nj.simulate(scenario, model, 200, seed=1), sep="\n\n")
