"""Families of generalised linear models, each with its usual link."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Family(NamedTuple):
    loss: Callable[[Array, Array], Array]
    """Minus the log-likelihood of an index given an outcome, up to the dispersion and a constant."""
    link: Callable[[float], float]
    admits: Callable[[np.ndarray], np.ndarray]
    support: str


FAMILIES = {
    "normal": Family(lambda index, y: (y - index) ** 2 / 2, float, np.isfinite, "finite"),
    "bernoulli": Family(
        lambda index, y: y * jax.nn.softplus(-index) + (1 - y) * jax.nn.softplus(index),
        lambda mean: np.log(mean / (1 - mean)),
        lambda y: (y >= 0) & (y <= 1),
        "between 0 and 1",
    ),
    "poisson": Family(lambda index, y: jnp.exp(index) - y * index, np.log, lambda y: y >= 0, "at least zero"),
    "gamma": Family(lambda index, y: y * jnp.exp(-index) + index, np.log, lambda y: y > 0, "positive"),
}
