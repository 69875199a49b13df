"""A new estimator: calibration in which a third of units always respond. The data are simulated."""

import jax

import nmar_jax as nj


def chance(params, unit):
    return 1 / 3 + 2 / 3 * jax.nn.sigmoid(unit.response @ params.response)


def equations(params, unit):
    return unit.c * (1 / chance(params, unit) - 1 if unit.responded else -1)


def draw(key):
    data_key, response_key = jax.random.split(key)
    z, noise = jax.random.normal(data_key, (2, 700))
    responded = jax.random.bernoulli(response_key, 1 / 3 + 2 / 3 * jax.nn.sigmoid(-0.7 * (z + 0.5 * noise)))
    return nj.Draw({"z": z, "y": z + 0.5 * noise}, responded, truth={"mean": 0.0, "response/y": -0.7})


model = nj.EstimatingEquations(function=equations, parameters={"response": "y"}, terms={"c": "z"}, probability=chance)
scenario = nj.Scenario(draw, outcome="y")
fit = nj.fit(model, scenario.sample(seed=1))
print(fit.summary(), fit.bootstrap(500, seed=1).mean(), nj.simulate(scenario, model, 200, seed=1), sep="\n\n")
