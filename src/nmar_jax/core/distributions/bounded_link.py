"""A link that keeps each nonresponse adjustment between two limits: Deville and Särndal's (1992) logit distance."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

import jax
import jax.numpy as jnp
from jax import Array

from nmar_jax.core.distributions.links import Link
from nmar_jax.errors import NmarError

MARGIN = 1e-3
"""To start a search, an adjustment at or beyond a limit is moved inside it by this share of the range."""


@dataclass(frozen=True, repr=False, eq=False)
class BoundedLink(Link):
    """A link under which one over the probability is lower + 1 / (exp(index) + 1 / (upper - lower))."""

    lower: float
    upper: float

    @property
    def identity(self) -> str:
        return f"link {self!r}"

    def __repr__(self) -> str:
        return f"bounded_link({self.lower!r}, {self.upper!r})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BoundedLink) and self.identity == other.identity

    def __hash__(self) -> int:
        return hash(self.identity)

    def __reduce__(self) -> tuple[Callable[[float, float], Link], tuple[float, float]]:
        return bounded_link, (self.lower, self.upper)


def bounded_link(lower: float, upper: float) -> Link:
    """Make a value for `link=` under which each adjustment, one over the response probability, stays within limits.

    Args:
        lower: The least factor by which a design weight is multiplied. It is at least 1.
        upper: The greatest. With `lower=1` and `upper=math.inf`, this is the logit link.

    Examples:
        >>> import nmar_jax as nj
        >>> link = nj.bounded_link(1, 5)
        >>> model = nj.Calibration(response="log(income)", auxiliary="earners", link=link)
        >>> model.link
        bounded_link(1.0, 5.0)
    """
    if not all(isinstance(limit, Real) for limit in (lower, upper)) or not lower < upper:
        raise NmarError(f"bounded_link takes two numbers, the lower first, such as 1 and 5; not {lower!r}, {upper!r}.")
    if lower < 1:
        raise NmarError(
            f"An adjustment is one over a response probability, so lower must be at least 1, not {lower!r}. If your "
            "limits are relative to the average adjustment, divide both by the response rate."
        )
    lower, upper = float(lower), float(upper)
    width = upper - lower

    def odds(index: Array) -> Array:
        return lower - 1 + (jnp.exp(-index) if math.isinf(width) else width * jax.nn.sigmoid(-index - math.log(width)))

    def index_at(probability: Array) -> Array:
        excess = jnp.clip(1 / probability - lower, MARGIN * min(width, 1.0), (1 - MARGIN) * width)
        return jnp.log(1 / excess - 1 / width)

    return BoundedLink(
        name="bounded",
        probability=lambda index: 1 / (1 + odds(index)),
        complement=lambda index: odds(index) / (1 + odds(index)),
        odds=odds,
        log_probability=lambda index: -jnp.log1p(odds(index)),
        log_complement=lambda index: jnp.log(odds(index)) - jnp.log1p(odds(index)),
        index_at=index_at,
        lower=lower,
        upper=upper,
    )
