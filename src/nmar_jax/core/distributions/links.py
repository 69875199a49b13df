"""A link takes a linear index to the probability of responding.

Each quantity has its own formula, because `1 - probability` loses every digit in the upper tail.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal, SupportsIndex

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from nmar_jax.core.compile.identity import Identified
from nmar_jax.core.distributions import normal
from nmar_jax.core.distributions.quadrature import derivative_means, logistic_means, normal_mean

LinkName = Literal["logit", "probit", "cloglog"]


@dataclass(frozen=True, repr=False)
class Link(Identified):
    """The probability of responding, rho, and related quantities, as functions of a linear index."""

    name: str
    probability: Callable[[Array], Array]
    complement: Callable[[Array], Array]
    odds: Callable[[Array], Array]
    """(1 - rho) / rho: how many nonrespondents a respondent stands for."""
    log_probability: Callable[[Array], Array]
    log_complement: Callable[[Array], Array]
    index_at: Callable[[Array], Array]
    """The index at which the probability takes a given value."""

    @property
    def identity(self) -> str | None:
        return f"link {self.name}" if LINKS.get(self.name) is self else None

    def current(self) -> "Link":
        """Return the link as it computes now, since a user's functions may read values that change."""
        return self

    def mean_chance(self, responds: bool, nodes: int, centre: Array, spread: Array) -> Array:
        """Return the mean chance of responding, or of not responding, over a normal index."""
        if self.probability is jax.nn.sigmoid:
            return normal_mean(logistic_means, nodes, centre if responds else -centre, spread)
        if self.probability is normal.cdf:
            return normal.cdf((centre if responds else -centre) / jnp.sqrt(1 + spread**2))
        return normal_mean(partial(derivative_means, self.chance(responds)), nodes, centre, spread)

    def chance(self, responds: bool) -> Callable[[Array], Array]:
        return self.probability if responds else self.complement

    def __repr__(self) -> str:
        return f"Link({self.name!r})"

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[object, ...]:
        # By name, so that a worker recognises the link and keeps its compiled programs.
        return (_named, (self.name,)) if LINKS.get(self.name) is self else super().__reduce_ex__(protocol)


def _named(name: str) -> Link:
    return LINKS[name]


@jax.custom_jvp
def _log_sigmoid(index: Array) -> Array:
    return jax.nn.log_sigmoid(index)


@_log_sigmoid.defjvp
def _log_sigmoid_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # JAX's own rule needs the logarithm itself, which a score otherwise does without.
    return _log_sigmoid(primals[0]), jax.nn.sigmoid(-primals[0]) * tangents[0]


@jax.custom_jvp
def _probit_odds(index: Array) -> Array:
    tail = normal.smaller_tail(index)
    return jnp.where(index > 0, tail, 1 - tail) / jnp.where(index > 0, 1 - tail, tail)


@_probit_odds.defjvp
def _probit_odds_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The quotient rule would square a tiny probability, and underflow long before the slope overflows.
    (index,) = primals
    (change,) = tangents
    odds, density = _probit_odds(index), normal.density(index)
    return odds, -(density * (1 + odds)) * (1 + odds) * change


def _hazard(index: Array) -> Array:
    # Past this cap exp(-hazard) is zero already, and an infinite hazard would turn derivatives into NaN.
    return jnp.exp(jnp.minimum(index, 10.0))


@jax.custom_jvp
def _cloglog_odds(index: Array) -> Array:
    hazard = _hazard(index)
    return jnp.exp(-hazard) / -jnp.expm1(-hazard)


@_cloglog_odds.defjvp
def _cloglog_odds_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (index,) = primals
    (change,) = tangents
    odds = _cloglog_odds(index)
    return odds, -(_hazard(index) * odds) * (1 + odds) * change


def _cloglog_log_probability(index: Array) -> Array:
    low = index - jnp.exp(jnp.minimum(index, 0.0)) / 2
    middle = jnp.log(-jnp.expm1(-_hazard(jnp.maximum(index, -21.0))))
    high = jnp.log1p(-jnp.exp(-_hazard(jnp.maximum(index, -1.0))))
    return jnp.where(index < -20, low, jnp.where(index < 0, middle, high))


LINKS = {
    "logit": Link(
        name="logit",
        probability=jax.nn.sigmoid,
        complement=lambda index: jax.nn.sigmoid(-index),
        odds=lambda index: jnp.exp(-index),
        log_probability=_log_sigmoid,
        log_complement=lambda index: _log_sigmoid(-index),
        index_at=lambda probability: jnp.log(probability) - jnp.log1p(-probability),
    ),
    "probit": Link(
        name="probit",
        probability=normal.cdf,
        complement=lambda index: normal.cdf(-index),
        odds=_probit_odds,
        log_probability=normal.log_cdf,
        log_complement=lambda index: normal.log_cdf(-index),
        index_at=ndtri,
    ),
    "cloglog": Link(
        name="cloglog",
        probability=lambda index: -jnp.expm1(-_hazard(index)),
        complement=lambda index: jnp.exp(-_hazard(index)),
        odds=_cloglog_odds,
        log_probability=_cloglog_log_probability,
        log_complement=lambda index: -jnp.exp(index),
        index_at=lambda probability: jnp.log(-jnp.log1p(-probability)),
    ),
}
