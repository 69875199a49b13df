"""Bounds on a mean, as pure functions of a solved system.

In the marginal sensitivity model (Zhao, Small and Bhattacharya 2019) a respondent's weight is `w (1 + z odds)`, for any
z between 1 / ratio and ratio. The mean is largest when z is the ratio for the values above that mean and its inverse
for those below, so running sums over the sorted values give both bounds at any number of ratios.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from nmar_jax.core.compile.pytrees import pytree
from nmar_jax.core.statistics import Estimand, Statistic
from nmar_jax.core.system import System


class Sorted(NamedTuple):
    """The respondents by domain and value. Replicates change only their weights, so share this order."""

    order: Int[Array, " r"]
    values: Float[Array, " r"]
    edges: Int[Array, " d+1"]
    """Where each domain starts, and where the last ends."""


class _Split(NamedTuple):
    """The respondents' weights, as the part that stands for themselves and the part that stands for nonrespondents."""

    size: Float[Array, " d"]
    total: Float[Array, " d"]
    """Of the values under the first part, of which `size` is the sum."""
    others: Float[Array, " r"]


def _split(estimand: Estimand, system: System, params: Array, unseen: Array | float) -> _Split:
    weights = system.weights(params)
    odds = jnp.maximum(system.response_odds(params)[: len(weights)], 0.0)
    own = jnp.where(weights != 0, weights / (1 + unseen * odds), 0.0)
    total = estimand.domain_totals(own, estimand.values[:, None])
    return _Split(estimand.domain_sizes(own)[:, 0], total[:, 0], weights - own)


@pytree
class OddsRatioBounds(Statistic):
    """The lower bounds and then the upper ones, each domain by domain and ratio by ratio."""

    estimand: Estimand
    rows: Sorted
    ratios: Float[Array, "d k"]
    unseen: Array | float = 1.0
    """The whole sample's odds of nonresponse over those of the rows that the model kept, if that is above one."""

    def __call__(self, system: System, params: Array) -> Float[Array, " 2*d*k"]:
        split, rows = _split(self.estimand, system, params, self.unseen), self.rows
        others = split.others[rows.order]
        running = jnp.cumsum(jnp.pad(jnp.stack([others, others * rows.values]), ((0, 0), (1, 0))), axis=1)
        # A lower bound is the upper one's formula at the inverse ratio.
        above = jnp.stack([1 / self.ratios, self.ratios])
        first, last = (jnp.broadcast_to(edge[:, None], above.shape) for edge in (rows.edges[:-1], rows.edges[1:]))
        own = jnp.stack([split.size, split.total])[:, None, :, None]
        fixed = own + above * running[:, last] - running[:, first] / above

        def mean(cut: Array) -> Array:
            size, total = fixed + (1 / above - above) * running[:, cut]
            return total / size

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            """Bisect toward the first value that is no less than the mean that a cut just before it gives."""
            low, high = ends
            middle = (low + high) // 2
            is_short = (rows.values.at[middle].get(mode="clip") < mean(middle)) & (low < high)
            return jnp.where(is_short, middle + 1, low), jnp.where(is_short, high, middle)

        cut, _ = jax.lax.fori_loop(0, len(others).bit_length(), halve, (first, last))
        return jnp.where(split.size[:, None] > 0, mean(cut), jnp.nan).ravel()


@pytree
class ReachingRatio(Statistic):
    """Per domain, the least ratio whose bounds hold a threshold; infinite if no value lies beyond that.

    The weighted deviations from the threshold must add up to zero, which is a quadratic equation in the ratio.
    """

    estimand: Estimand
    threshold: Array
    unseen: Array | float = 1.0

    def __call__(self, system: System, params: Array) -> Float[Array, " d"]:
        split, gaps = _split(self.estimand, system, params, self.unseen), self.estimand.values - self.threshold
        above, below = self.estimand.domain_totals(split.others, jnp.maximum(jnp.stack([gaps, -gaps], axis=1), 0.0)).T
        own = split.total - self.threshold * split.size
        balance = own + above - below
        beyond, against = jnp.where(balance < 0, above, below), jnp.where(balance < 0, -own, own)
        ratio = (against + jnp.sqrt(own**2 + 4 * above * below)) / (2 * beyond)
        ratio = jnp.where(balance == 0, 1.0, jnp.where(beyond > 0, jnp.maximum(ratio, 1.0), jnp.inf))
        return jnp.where(split.size > 0, ratio, jnp.nan)


@pytree
class WorstCaseBounds(Statistic):
    """Manski's bounds: the mean with every nonrespondent at one end of the range, and then at the other."""

    estimand: Estimand
    everyone: Estimand | None
    """The estimand on every sampled unit, for its domains. None if the file does not list them all."""
    ends: Float[Array, " 2"]

    def __call__(self, system: System, params: Array) -> Float[Array, " 2*d"]:
        size = system.size if self.everyone is None else self.everyone.domain_sizes(system.sampled)
        totals = self.estimand.domain_totals(system.responded, self.estimand.values[:, None] - self.ends)
        return jnp.where(size > 0, self.ends + totals / jnp.where(size > 0, size, 1.0), jnp.nan).T.ravel()
