"""How often a bootstrap draws each unit of one stage of sampling."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from nmar_jax.core.compile.padding import pad
from nmar_jax.core.compile.pytrees import AnyArray
from nmar_jax.core.variance.sandwich import Stage
from nmar_jax.replicate.resampling.draws import random_words, tally

BEYOND = 2**30
"""A unit's number that is larger than any real one, so that drawing it counts for nothing."""

_POISSON_STEPS = (np.cumsum(np.exp(-1) / np.cumprod([1, *range(1, 12)])) * 2**32).astype(np.uint32)
"""The distribution function of a Poisson variable with mean one, in units of 32 random bits."""


class UnitDraws(NamedTuple):
    """Draws with replacement within strata, one slot per unit. Units are numbered stratum by stratum."""

    first: AnyArray
    """Per slot: its stratum's first unit. Slots that draw nothing point past the last unit."""
    size: AnyArray
    group: AnyArray | None
    """Per unit, or None if every group is one unit and they are in order."""

    def __call__(self, key: Array, groups: int) -> Int[Array, " g"]:
        def drawn(words: Array, first: AnyArray, size: AnyArray) -> Array:
            # With 32 bits to a slot, the chances of two units differ by at most size / 2**32 of either.
            return jnp.asarray(first) + ((words.astype(jnp.uint64) * size) >> 32).astype(jnp.int32)

        halves = enumerate(random_words(key, len(self.first) // 2))
        units = (drawn(words, self.first[half::2], self.size[half::2]) for half, words in halves)
        return tally(groups, *units, group=self.group)


class BinomialDraws(NamedTuple):
    """Draws with the law of `UnitDraws` that take one binomial per group, which suits tables of large counts."""

    group: AnyArray
    """The groups, stratum by stratum."""
    chance: AnyArray
    """A group's share of the units that its stratum has left."""
    fresh: AnyArray
    """At each stratum's first group, how many units the stratum draws."""

    def __call__(self, key: Array, groups: int) -> Float[Array, " g"]:
        def draw(left: Array, step: tuple[AnyArray, AnyArray, AnyArray]) -> tuple[Array, Array]:
            group, chance, fresh = step
            drawn = jax.random.binomial(jax.random.fold_in(key, group), left + fresh, chance)
            return left + fresh - drawn, drawn

        _, drawn = jax.lax.scan(draw, jnp.zeros(()), (self.group, self.chance, self.fresh))
        return jnp.zeros(groups).at[self.group].add(drawn)


class PoissonDraws(NamedTuple):
    """Each group is drawn a Poisson number of times, independently of the others."""

    copies: AnyArray | None
    """Per group: the mean. None if it is always one."""

    def __call__(self, key: Array, groups: int) -> Int[Array, " g"]:
        if self.copies is None:
            words = jax.random.bits(key, (groups,), jnp.uint32)
            return jnp.sum(words[:, None] >= _POISSON_STEPS[None], axis=1)
        # With a key of its own, a group's draw does not depend on the padding.
        draw = jax.vmap(lambda group, mean: jax.random.poisson(jax.random.fold_in(key, group), mean))
        return draw(jnp.arange(groups), self.copies)


Draws = UnitDraws | BinomialDraws | PoissonDraws


def unit_draws(stage: Stage, sizes: AnyArray, order: np.ndarray, spared: int, slots: int) -> UnitDraws:
    """Lay out a stage's draws. `order` sorts its groups by stratum, and each stratum draws its size less `spared`."""
    group = np.repeat(order, stage.copies[order].astype(np.int64))
    stratum, size = stage.stratum[group], sizes[group]
    first = np.searchsorted(stratum, stratum)
    idle = np.arange(len(group)) - first >= size - spared
    in_order = np.all(stage.copies == 1) and np.array_equal(order, np.arange(len(order)))
    first = pad(np.where(idle, BEYOND, first).astype(np.int32), slots, BEYOND)
    size = pad(size.astype(np.uint32), slots)
    return UnitDraws(first, size, None if in_order else pad(group.astype(np.int32), slots))


def binomial_draws(stage: Stage, sizes: AnyArray, order: np.ndarray, spared: int, slots: int) -> BinomialDraws:
    order = order[stage.copies[order] > 0]
    copies, stratum, size = stage.copies[order], stage.stratum[order], sizes[order]
    first = np.searchsorted(stratum, stratum)
    before = np.cumsum(copies) - copies
    left = size - (before - before[first])
    fresh = np.where(first == np.arange(len(order)), size - spared, 0.0)
    return BinomialDraws(pad(order, slots), pad(copies / left, slots), pad(fresh, slots))


def traced_draws(stage: Stage) -> UnitDraws | PoissonDraws:
    """Lay out a stage's rescaled draws inside `jit`, where each group has one copy or none."""
    if stage.stratum_size is None:
        return PoissonDraws(None)
    groups = len(stage.copies)
    stratum = jnp.where(stage.copies > 0, stage.stratum, groups)
    order = jnp.argsort(stratum)
    first = jnp.searchsorted(stratum[order], stratum[order])
    size = stage.stratum_size[order]
    idle = (jnp.arange(groups) - first >= size - 1) | (stratum[order] == groups)
    return UnitDraws(jnp.where(idle, BEYOND, first).astype(jnp.int32), size.astype(jnp.uint32), order)
