"""The simulation design of Sverchkov (2008), section 5."""

import jax
import jax.numpy as jnp
from jax import Array

from nmar_jax.errors import require_integer
from nmar_jax.studies.sampler import Draw
from nmar_jax.studies.scenario import Scenario


def _draw(key: Array, *, n: int, gamma_0: float, gamma_x: float, gamma_y: float, instrument: float) -> Draw:
    key, instrument_key = jax.random.split(key)
    x, success, response = jax.random.uniform(key, (3, n))
    z = jax.random.normal(instrument_key, (n,))
    y = (success < jax.nn.sigmoid(0.1 + x + instrument * z)).astype(float)
    responded = response < jax.nn.sigmoid(gamma_0 + gamma_x * x + gamma_y * y)
    truth = {"response/Intercept": gamma_0, "response/x": gamma_x, "response/y": gamma_y}
    return Draw({"x": x, "z": z, "y": y}, responded, sampled=jnp.ones(n, bool), truth=truth)


class BinaryOutcome(Scenario):
    """A census of a binary y, with a uniform covariate x and a normal z. The truth is each population's own mean.

    Args:
        n: The population's size.
        gamma_0, gamma_x, gamma_y: The log-odds of responding. The paper's signs are the opposite.
        instrument: The coefficient of z in the outcome's log-odds. In the paper it is zero, and the response model is
            then barely identified.

    Examples:
        >>> import nmar_jax as nj
        >>> nj.scenarios.BinaryOutcome(n=700, instrument=1.0).sample(seed=1)
        Survey('y': 487 respondents of 700 sampled)
    """

    def __init__(
        self,
        *,
        n: int = 1000,
        gamma_0: float = 1.0,
        gamma_x: float = 1.0,
        gamma_y: float = -1.0,
        instrument: float = 0.0,
    ) -> None:
        numbers = {"gamma_0": gamma_0, "gamma_x": gamma_x, "gamma_y": gamma_y, "instrument": instrument}
        parameters = {name: float(value) for name, value in numbers.items()} | {"n": require_integer("n", n, 2)}
        super().__init__(_draw, outcome="y", parameters=parameters)
