"""The simulation design of Pfeffermann, Preminger and Sikov (2025), section 7.1."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nmar_jax.errors import NmarError, require_integer
from nmar_jax.replicate.resampling.draws import uniforms
from nmar_jax.studies.sampler import Draw
from nmar_jax.studies.scenario import Scenario

BETA = (-0.8, 0.8)
POPULATION_SEED = 2025
SIGNALS = (0, 0, 1, 1, 0, 1), (0, 1, 0, 1, 2, 2)
"""The powers of y and of x in c0 to c5."""


def _draw(
    key: Array,
    *,
    n: int,
    sigma_c: float,
    gamma_0: float,
    gamma_x: float,
    gamma_y: float,
    bend: float,
    vertex: float,
    _x: Array,
    _chance: Array,
) -> Draw:
    """Draw the sample's rows alone. The other units' noise matters only through its total, drawn as one normal."""
    population_key, jitter_key, response_key, noise_key, rest_key = jax.random.split(key, 5)
    size = len(_x)
    rows = min(len(_x), n + math.ceil(7 * math.sqrt(n)))
    success, selection = uniforms(population_key, size)
    jitter = jnp.concatenate(uniforms(jitter_key, math.ceil(size / 2)))[:size]
    y = (success < _chance).astype(float)
    inverse = 1 / jnp.maximum((_x + 1.1) * (2 * y + 1) + 0.4 * (jitter - 0.5), 0.01)
    chance = jnp.minimum(n * inverse / inverse.sum(), 0.9999)
    chosen = selection < chance
    place = jnp.where(chosen, jnp.cumsum(chosen, dtype=jnp.int32) - 1, rows)
    units = jnp.zeros(rows, jnp.int32).at[place].set(jnp.arange(size, dtype=jnp.int32), mode="drop")
    sampled = jnp.arange(rows) < chosen.sum()

    columns = {"x": _x[units], "y": y[units], "weight": 1 / chance[units]}
    # Single precision is fine enough for noise, and several times quicker.
    centred = (
        jnp.clip((2 * half - 1).astype(jnp.float32), 1e-7 - 1, 1 - 1e-7) for half in uniforms(noise_key, 3 * rows)
    )
    halves = [sigma_c * math.sqrt(2) * jax.lax.erf_inv(part).astype(float).reshape(3, rows) for part in centred]
    noise = [*halves[0], *halves[1]]
    unseen = sigma_c * jnp.sqrt(size - sampled.sum()) * jax.random.normal(rest_key, (6,))
    powers = jnp.stack([jnp.ones(size), _x, _x**2])
    signal = jnp.stack([powers.sum(axis=1), powers @ y])[SIGNALS]
    totals = signal + jnp.concatenate([half @ sampled for half in halves]) + unseen
    for j, (with_y, power) in enumerate(zip(*SIGNALS, strict=True)):
        columns[f"c{j}"] = columns["y"] ** with_y * columns["x"] ** power + noise[j]
    index = gamma_0 + gamma_x * columns["x"] + (gamma_y + bend * (columns["x"] - vertex) ** 2) * columns["y"]
    responded = uniforms(response_key, rows)[0] < jax.nn.sigmoid(index)
    truth: dict[str, Array | float] = {"mean": y.mean(), "beta/Intercept": BETA[0], "beta/x": BETA[1]}
    truth |= {"response/Intercept": gamma_0, "response/x": gamma_x, "response/y": gamma_y}
    known = {f"c{j}": total for j, total in enumerate(totals)}
    return Draw(columns, responded, sampled=sampled, truth=truth, population_size=size, totals=known)


class InformativeSampling(Scenario):
    """A binary y whose chances of being sampled and of responding both depend on it. The sample is Poisson.

    The columns are x, y, weight, and c0 to c5: noisy copies of 1, x, y, xy, x^2 and x^2 y, whose totals are known. The
    population's x is drawn once. The truth includes its logistic regression of y on x, under the name "beta".

    Args:
        population_size, n: The population's size, and the sample's on average.
        sigma_c: The standard deviation of the noise in c0 to c5.
        gamma_0, gamma_x, gamma_y: The logistic response model.
        bend, vertex: Add bend * y * (x - vertex)^2 to its index, as in Remark 12.
        respondents_only: Hide the nonrespondents' rows.

    Examples:
        >>> import nmar_jax as nj
        >>> nj.scenarios.InformativeSampling(population_size=2000, n=700).sample(seed=1)
        Survey('y': 482 respondents of 708 sampled, respondents-only file, Poisson sampling)
    """

    def __init__(
        self,
        *,
        population_size: int = 10_000,
        n: int = 3500,
        sigma_c: float = 1.0,
        gamma_0: float = 0.7,
        gamma_x: float = 0.5,
        gamma_y: float = -1.5,
        bend: float = 0.0,
        vertex: float = 1.0,
        respondents_only: bool = True,
    ) -> None:
        if require_integer("n", n, 2) > require_integer("population_size", population_size, 2):
            raise NmarError(f"Cannot sample n={n:,} from a population of {population_size:,}. Lower n.")
        x = np.random.default_rng(POPULATION_SEED).gamma(2.0, 1 / 2, population_size)
        numbers = {"sigma_c": sigma_c, "gamma_0": gamma_0, "gamma_x": gamma_x, "gamma_y": gamma_y}
        parameters = {name: float(value) for name, value in (numbers | {"bend": bend, "vertex": vertex}).items()}
        given = parameters | {"n": int(n), "_x": x, "_chance": 1 / (1 + np.exp(-BETA[0] - BETA[1] * x))}
        super().__init__(
            _draw,
            outcome="y",
            weights="weight",
            sampling="poisson",
            respondents_only=respondents_only,
            parameters=given,
        )
