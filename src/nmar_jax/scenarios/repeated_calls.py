"""A survey that calls again on those who have not answered."""

import jax
import jax.numpy as jnp
from jax import Array

from nmar_jax.errors import require_integer
from nmar_jax.studies.sampler import Draw
from nmar_jax.studies.scenario import Scenario


def _draw(key: Array, *, n: int, attempts: int, gamma_0: float, gamma_y: float, fall: float, difference: float) -> Draw:
    data_key, response_key = jax.random.split(key)
    x, noise = jax.random.normal(data_key, (2, n))
    y = 0.6 * x + 0.8 * noise
    lateness = jnp.linspace(0, 1, attempts)[:, None]
    index = gamma_0 - fall * lateness + 0.3 * x + (gamma_y + difference * lateness) * y
    answers = jax.random.uniform(response_key, (attempts, n)) < jax.nn.sigmoid(index)
    responded = answers.any(axis=0)
    attempt = jnp.where(responded, answers.argmax(axis=0) + 1.0, 0.0)
    truth = {"mean": 0.0, "response/Intercept": gamma_0, "response/x": 0.3, "response/y": gamma_y}
    return Draw({"x": x, "y": y, "attempt": attempt}, responded, truth=truth)


class RepeatedCalls(Scenario):
    """A simple random sample of a standard normal y, with a covariate x and the `attempt` that got an answer, or zero.

    Args:
        n: The sample's size.
        attempts: How many are made at most.
        gamma_0, gamma_y: The intercept and the coefficient of y in the log-odds of answering at the first.
        fall: How much lower the intercept is at the last attempt. It falls in equal steps.
        difference: How much higher the coefficient of y is there. `Callbacks` assumes zero.

    Examples:
        >>> import nmar_jax as nj
        >>> nj.scenarios.RepeatedCalls(n=700).sample(seed=1)
        Survey('y': 509 respondents of 700 sampled)
    """

    def __init__(
        self,
        *,
        n: int = 2000,
        attempts: int = 2,
        gamma_0: float = 0.0,
        gamma_y: float = -0.6,
        fall: float = 0.0,
        difference: float = 0.0,
    ) -> None:
        numbers = {"gamma_0": gamma_0, "gamma_y": gamma_y, "fall": fall, "difference": difference}
        sizes = {"n": require_integer("n", n, 2), "attempts": require_integer("attempts", attempts, 2)}
        super().__init__(_draw, outcome="y", parameters={name: float(value) for name, value in numbers.items()} | sizes)
