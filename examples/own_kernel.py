"""Shao and Wang's (2016) tilting: the odds of nonresponse are exp(g(u) + gamma y), for any g. Data are simulated."""

import jax
import jax.numpy as jnp

import nmar_jax as nj


def chance(params, unit, sample):
    u, share = sample.everyone.u, sample.everyone.share
    bandwidth = 1.5 * jnp.sqrt(share @ (u - share @ u) ** 2) * sample.count ** (-1 / 3)
    seen, unseen = sample.respondents, sample.nonrespondents
    near_seen, near_unseen = (jnp.exp(-(((rows.u - unit.u) / bandwidth) ** 2) / 2) for rows in (seen, unseen))
    baseline = near_unseen @ unseen.share / (near_seen @ (seen.share * jnp.exp(params.gamma * seen.y)))
    return 1 / (1 + baseline * jnp.exp(params.gamma * unit.y))


def equations(params, unit, sample):  # The kernel has already met the intercept's equation.
    return unit.z[1:] * (1 / chance(params, unit, sample) - 1 if unit.responded else -1)


def draw(key):
    level_key, data_key, response_key = jax.random.split(key, 3)
    z, (u, noise) = jax.random.randint(level_key, (500,), 0, 3), jax.random.normal(data_key, (2, 500))
    y = z + 0.5 * u + 0.7 * noise
    responded = jax.random.bernoulli(response_key, jax.nn.sigmoid(1.5 - 0.5 * jnp.sin(2 * u) - 0.6 * y))
    return nj.Draw({"z": z, "u": u, "y": y}, responded, truth={"mean": 1.0, "ancillary/gamma": 0.6})


model = nj.EstimatingEquations(
    function=equations,
    parameters={"gamma": 0.0},
    values=["y", "u"],
    terms={"z": "C(z)"},
    probability=chance,
    nonignorable=["gamma"],
    whole_sample=True,
)
scenario = nj.Scenario(draw, outcome="y")

if __name__ == "__main__":
    print(nj.fit(model, scenario.sample(seed=1)).summary(), nj.simulate(scenario, model, 200, seed=1), sep="\n\n")
