"""A family is a law for an outcome given a linear index, with its usual link.

`extra` is the log of the ancillary parameter, and is zero for a family without one.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from nmar_jax.core.compile.pytrees import AnyArray, constant
from nmar_jax.core.distributions import normal
from nmar_jax.core.distributions.quadrature import normal_rule

FamilyName = Literal["normal", "bernoulli", "poisson", "gamma", "exponential"]

MOST_FROM_ZERO = 72
"""A Poisson law that fits in this many counts has a mean so small that they may as well start at zero."""


@dataclass(frozen=True)
class Family(ABC):
    """A law for an outcome given a linear index. `support` and `ancillary` are words for messages and labels."""

    support: ClassVar[str]
    ancillary: ClassVar[str | None] = None
    ladder: ClassVar[tuple[int, ...]]
    """The numbers of quadrature nodes to try, in rising order."""

    @property
    def usual_nodes(self) -> int:
        return min(32, self.ladder[-1])

    @abstractmethod
    def admits(self, values: np.ndarray) -> np.ndarray:
        """Return which values are in the support."""

    def link(self, mean: float) -> float:
        return np.log(mean)

    @abstractmethod
    def loss(self, index: Array, value: AnyArray) -> Array:
        """Return minus the log-likelihood, up to the dispersion and a constant."""

    @abstractmethod
    def log_density(self, value: Array, index: Array, extra: Array) -> Array: ...

    @abstractmethod
    def atoms(self, index: Array, extra: Array, nodes: int) -> tuple[Array, Array]:
        """Return quadrature nodes and their probabilities for each row's law. Nodes run along the first axis."""

    @abstractmethod
    def sample(self, key: Array, index: Array, extra: Array) -> Array: ...


class Continuous(Family):
    """A family whose values are an increasing function of a nearly standard normal variable, the normal score."""

    ladder = (8, 12, 16, 24, 32, 96, 384)

    @abstractmethod
    def place(self, score: Array, index: Array, extra: Array) -> tuple[Array, Array]:
        """Return the value at a normal score, and the ratio of the score's density to the normal's, up to a factor."""

    @abstractmethod
    def score(self, value: Array, index: Array, extra: Array) -> Array:
        """Return a value's normal score, which is the inverse of `place`."""

    def atoms(self, index: Array, extra: Array, nodes: int) -> tuple[Array, Array]:
        points, weights = normal_rule(nodes)
        values, factor = self.place(jnp.asarray(points), index, extra)
        return values, weights * factor / jnp.sum(weights * factor, axis=0)


@constant
class Normal(Continuous):
    support, ancillary = "finite", "sigma"

    def admits(self, values: np.ndarray) -> np.ndarray:
        return np.isfinite(values)

    def link(self, mean: float) -> float:
        return mean

    def loss(self, index: Array, value: AnyArray) -> Array:
        return (value - index) ** 2 / 2

    def log_density(self, value: Array, index: Array, extra: Array) -> Array:
        return -(self.score(value, index, extra) ** 2) / 2 - extra - normal.LOG_ROOT_TWO_PI

    def place(self, score: Array, index: Array, extra: Array) -> tuple[Array, Array]:
        return index + jnp.exp(extra) * score, jnp.ones(())

    def score(self, value: Array, index: Array, extra: Array) -> Array:
        return (value - index) * jnp.exp(-extra)

    def sample(self, key: Array, index: Array, extra: Array) -> Array:
        return self.place(jax.random.normal(key, index.shape), index, extra)[0]


def _curvature(log_ratio: Array) -> Array:
    """Return 2 (exp(v) - 1 - v) / v^2, without the cancellation near zero."""
    small = jnp.abs(log_ratio) < 0.02
    v = jnp.where(small, 1.0, log_ratio)
    series = jnp.polyval(jnp.array([1 / 2520, 1 / 360, 1 / 60, 1 / 12, 1 / 3, 1.0]), log_ratio)
    return jnp.where(small, series, 2 * (jnp.expm1(v) - v) / v**2)


@constant
class Gamma(Continuous):
    """The gamma family with a log link. Its normal score is the signed root of the deviance."""

    support = "positive"
    ancillary: ClassVar[str | None] = "shape"

    def admits(self, values: np.ndarray) -> np.ndarray:
        return values > 0

    def loss(self, index: Array, value: AnyArray) -> Array:
        return value * jnp.exp(-index) + index

    def log_density(self, value: Array, index: Array, extra: Array) -> Array:
        shape = jnp.exp(extra)
        return shape * (extra - self.loss(index, value)) + (shape - 1) * jnp.log(value) - gammaln(shape)

    def place(self, score: Array, index: Array, extra: Array) -> tuple[Array, Array]:
        root = score * jnp.exp(-extra / 2)
        # Newton's method solves score = v sqrt(shape curvature(v)) for v, the log of the value over its mean.

        def slope(v: Array) -> Array:
            return (1 + v * _curvature(v) / 2) / jnp.sqrt(_curvature(v))

        def improve(_: int, v: Array) -> Array:
            return v - (v * jnp.sqrt(_curvature(v)) - root) / slope(v)

        rises = root > 0
        above = jnp.log1p(jnp.abs(root) + root**2 / 2)
        guess = jnp.where(rises, above, jnp.maximum(root - root**2 / 2, -1 - root**2 / 2))
        log_ratio = jax.lax.fori_loop(0, 5, improve, guess)
        return jnp.exp(index + jnp.maximum(log_ratio, -600.0)), 1 / slope(log_ratio)

    def score(self, value: Array, index: Array, extra: Array) -> Array:
        log_ratio = jnp.log(value) - index
        return log_ratio * jnp.sqrt(_curvature(log_ratio)) * jnp.exp(extra / 2)

    def sample(self, key: Array, index: Array, extra: Array) -> Array:
        return jax.random.gamma(key, jnp.exp(extra), index.shape) * jnp.exp(index - extra)


@constant
class Exponential(Gamma):
    ancillary = None

    def sample(self, key: Array, index: Array, extra: Array) -> Array:
        return jax.random.exponential(key, index.shape) * jnp.exp(index)


@constant
class Bernoulli(Family):
    support = "0 or 1"
    ladder = (2,)

    def admits(self, values: np.ndarray) -> np.ndarray:
        return (values == 0) | (values == 1)

    def link(self, mean: float) -> float:
        return np.log(mean / (1 - mean))

    def loss(self, index: Array, value: AnyArray) -> Array:
        return value * jax.nn.softplus(-index) + (1 - value) * jax.nn.softplus(index)

    def log_density(self, value: Array, index: Array, extra: Array) -> Array:
        return -self.loss(index, value)

    def atoms(self, index: Array, extra: Array, nodes: int) -> tuple[Array, Array]:
        return jnp.arange(2.0)[:, None] + jnp.zeros_like(index), jax.nn.sigmoid(jnp.stack([-index, index]))

    def sample(self, key: Array, index: Array, extra: Array) -> Array:
        return jax.random.bernoulli(key, jax.nn.sigmoid(index)).astype(index.dtype)


@constant
class Poisson(Family):
    support = "a whole number of at least zero"
    ladder = (16, 24, 32, 48, 64, 128, 512, 2048)

    def admits(self, values: np.ndarray) -> np.ndarray:
        return (values >= 0) & (values == np.round(values))

    def loss(self, index: Array, value: AnyArray) -> Array:
        return jnp.exp(index) - value * index

    def log_density(self, value: Array, index: Array, extra: Array) -> Array:
        return -self.loss(index, value) - gammaln(value + 1)

    def atoms(self, index: Array, extra: Array, nodes: int) -> tuple[Array, Array]:
        """Return consecutive counts around the mean. A short window starts at zero, so its factorials are constants."""
        counts = np.arange(float(nodes))[:, None]
        if nodes > MOST_FROM_ZERO:
            values = jnp.maximum(jnp.floor(jnp.exp(index) - 0.45 * nodes), 0.0) + counts
            return values, jnp.exp(self.log_density(values, index, extra))
        log_factorials = np.cumsum(np.log(np.maximum(counts, 1.0)), axis=0)
        return jnp.broadcast_to(counts, (nodes, *index.shape)), jnp.exp(-self.loss(index, counts) - log_factorials)

    def sample(self, key: Array, index: Array, extra: Array) -> Array:
        return jax.random.poisson(key, jnp.exp(index)).astype(index.dtype)


NORMAL = Normal()
BERNOULLI = Bernoulli()

FAMILIES: dict[str, Family] = {
    "normal": NORMAL,
    "bernoulli": BERNOULLI,
    "poisson": Poisson(),
    "gamma": Gamma(),
    "exponential": Exponential(),
}
