"""An income survey whose areas differ in wealth, and so in their response rates."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from nmar_jax.errors import require_integer
from nmar_jax.studies.sampler import Draw
from nmar_jax.studies.scenario import Scenario

LOG_MEDIAN, WITHIN = 10.0, 0.6


def _draw(key: Array, *, n: int, areas: int, between: float, gamma: float, area_effect: float) -> Draw:
    income_key, response_key = jax.random.split(key)
    area = np.arange(n) % areas
    wealth = between * ndtri((area + 0.5) / areas)
    deviation = wealth + WITHIN * jax.random.normal(income_key, (n,))
    responded = jax.random.bernoulli(response_key, jax.nn.sigmoid(1.5 + gamma * deviation + area_effect * wealth))
    mean = jnp.exp(LOG_MEDIAN + wealth + WITHIN**2 / 2).mean()
    truth = {"mean": mean, "response/log(income)": jnp.asarray(gamma)}
    return Draw({"area": area, "income": jnp.exp(LOG_MEDIAN + deviation)}, responded, truth=truth)


class AreaRates(Scenario):
    """A sample of log-normal `income`, with equal numbers from each `area`. The areas are numbered, and are strata.

    Args:
        n, areas: The numbers of households and of areas.
        between: The standard deviation of the areas' mean log incomes. Within an area it is 0.6.
        gamma: The coefficient of log income in the log-odds of responding.
        area_effect: That of the area's mean log income. Response rates by area identify `gamma` only if it is zero.

    Examples:
        >>> import nmar_jax as nj
        >>> nj.scenarios.AreaRates(n=700).sample(seed=1)
        Survey('income': 546 respondents of 700 sampled, 20 strata)
    """

    def __init__(
        self, *, n: int = 10_000, areas: int = 20, between: float = 0.4, gamma: float = -1.0, area_effect: float = 0.0
    ) -> None:
        numbers = {"between": float(between), "gamma": float(gamma), "area_effect": float(area_effect)}
        sizes = {"n": require_integer("n", n, 2), "areas": require_integer("areas", areas, 2)}
        super().__init__(_draw, outcome="income", strata="area", parameters=numbers | sizes)
