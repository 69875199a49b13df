"""Resampling schemes: from a design to each replicate's multiplicities."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from nmar_jax.core.draws import random_words, tally
from nmar_jax.core.padding import TIGHT, pad, padded_sizes
from nmar_jax.core.sandwich import Design
from nmar_jax.core.system import Multiplicity
from nmar_jax.data.replicate_weights import ReplicateWeights

BEYOND = 2**30

UNITS_PER_BINOMIAL = 100
"""One binomial draw costs about as much as drawing this many units one at a time."""


class UnitDraws(NamedTuple):
    """Draws with replacement within strata, one slot per unit. Units are numbered stratum by stratum."""

    first: Any
    """Per slot: its stratum's first unit. Slots that draw nothing point past the last unit."""
    size: Any
    group: Any
    """Per unit, or None if every group is one unit and they are in order."""

    def __call__(self, key: Array, groups: int) -> Int[Array, " g"]:
        def drawn(words: Array, first: Array, size: Array) -> Array:
            # With 32 bits to a slot, the chances of two units differ by at most size / 2**32 of either.
            units = first + ((words.astype(jnp.uint64) * size) >> 32).astype(jnp.int32)
            return units if self.group is None else self.group.at[units].get(mode="fill", fill_value=groups)

        halves = enumerate(random_words(key, len(self.first) // 2))
        return tally(groups, *(drawn(words, self.first[half::2], self.size[half::2]) for half, words in halves))


class BinomialDraws(NamedTuple):
    """The same law by one binomial per group, for tables whose counts are far larger than their rows are many."""

    group: Any
    """The groups, stratum by stratum."""
    chance: Any
    """A group's share of the units that its stratum has left."""
    fresh: Any
    """At each stratum's first group, how many units the stratum draws."""

    def __call__(self, key: Array, groups: int) -> Float[Array, " g"]:
        def draw(left: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            group, chance, fresh = step
            drawn = jax.random.binomial(jax.random.fold_in(key, group), left + fresh, chance)
            return left + fresh - drawn, drawn

        _, drawn = jax.lax.scan(draw, jnp.zeros(()), (self.group, self.chance, self.fresh))
        return jnp.zeros(groups).at[self.group].add(drawn)


class Bootstrap(NamedTuple):
    """A row counts `base + gain * (the draws of its group)` times."""

    key: Array
    draws: UnitDraws | BinomialDraws
    group: Any
    """Per row, or None if each row is its own group."""
    base: Any
    gain: Any
    jitter: Any
    """Per respondent: the relative noise that restores the response variance; None if no correction removed any."""
    responds: Any
    """One for respondents, zero for their padding."""

    def __call__(self, replicate: Array) -> Multiplicity:
        key = jax.random.fold_in(self.key, replicate)
        if self.jitter is not None:
            key, sign_key = jax.random.split(key)
        drawn = self.draws(key, len(self.base))
        sampled = self.base + self.gain * (drawn if self.group is None else drawn[self.group])
        responded = sampled[: len(self.responds)] * self.responds
        if self.jitter is not None:
            responded *= 1 + self.jitter * jax.random.rademacher(sign_key, responded.shape, responded.dtype)
        return Multiplicity(sampled, responded)


class Jackknife(NamedTuple):
    """Drop one copy of a group, and raise the rest of its stratum to make up for it."""

    design: Design
    dropped: Any
    """Per replicate: the group."""
    responds: Any

    def __call__(self, replicate: Array) -> Multiplicity:
        design, dropped = self.design, self.dropped[replicate]
        size = design.stratum_size[dropped]
        copies = design.copies - (jnp.arange(len(design.copies)) == dropped)
        copies *= jnp.where(design.stratum == design.stratum[dropped], size / (size - 1), 1.0)
        sampled = design.share * copies[design.group]
        return Multiplicity(sampled, sampled[: len(self.responds)] * self.responds)


class Given(NamedTuple):
    multiplicities: Any
    responds: Any

    def __call__(self, replicate: Array) -> Multiplicity:
        sampled = self.multiplicities[replicate]
        return Multiplicity(sampled, sampled[: len(self.responds)] * self.responds)


class Multinomial(NamedTuple):
    """Draw as many respondents as there are, with the model's probabilities. Other rows stay as they are."""

    key: Array
    running: Any
    """The probabilities' running sum."""
    draws: Any
    """Per slot: one if it is used."""
    others: Any

    def __call__(self, replicate: Array) -> Multiplicity:
        uniform = 1 - jax.random.uniform(jax.random.fold_in(self.key, replicate), self.draws.shape)
        drawn = jnp.searchsorted(self.running, uniform * self.running[-1], method="scan_unrolled")
        responded = jnp.zeros(len(self.running)).at[drawn].add(self.draws)
        return Multiplicity(self.others.at[: len(responded)].add(responded), responded)


@dataclass(frozen=True)
class Resampling:
    scheme: Bootstrap | Jackknife | Given | Multinomial
    count: int
    rows: int
    respondents: int
    """Padded, as are the rows."""
    scale: np.ndarray | None = None
    """Per replicate, what multiplies its squared deviation from the estimate. None for random draws."""


def seed_key(seed: int) -> Array:
    return jax.random.key(seed, impl="threefry2x32")


def _unit_draws(design: Design, order: np.ndarray, spared: int, slots: int) -> UnitDraws:
    group = np.repeat(order, design.copies[order].astype(np.int64))
    stratum, size = design.stratum[group], design.stratum_size[group]
    first = np.searchsorted(stratum, stratum)
    idle = np.arange(len(group)) - first >= size - spared
    in_order = np.all(design.copies == 1) and np.array_equal(order, np.arange(len(order)))
    return UnitDraws(
        pad(np.where(idle, BEYOND, first).astype(np.int32), slots, BEYOND),
        pad(size.astype(np.uint32), slots),
        None if in_order else pad(group.astype(np.int32), slots),
    )


def _binomial_draws(design: Design, order: np.ndarray, spared: int, slots: int) -> BinomialDraws:
    order = order[design.copies[order] > 0]
    copies, stratum, size = design.copies[order], design.stratum[order], design.stratum_size[order]
    first = np.searchsorted(stratum, stratum)
    before = np.cumsum(copies) - copies
    left = size - (before - before[first])
    fresh = np.where(first == np.arange(len(order)), size - spared, 0.0)
    return BinomialDraws(pad(order, slots), pad(copies / left, slots), pad(fresh, slots))


def bootstrap_scheme(
    design: Design, respondents: int, program: Hashable, *, rescale: bool, seed: int, count: int
) -> Resampling:
    """Draw n of a stratum's n first-stage units, or with `rescale` n - 1 as Rao, Wu and Yue (1992) do."""
    groups, units = len(design.copies), int(design.copies.sum())
    one_by_one = units <= UNITS_PER_BINOMIAL * groups
    wanted = (max(len(design.group), groups), respondents, units if one_by_one else groups)
    rows, padded_respondents, slots = padded_sizes((program, one_by_one), wanted, TIGHT)
    order = np.argsort(design.stratum, kind="stable")
    draws = (_unit_draws if one_by_one else _binomial_draws)(design, order, int(rescale), slots)

    base, gain, jitter = _rescaling(design, rescale, respondents, np)
    own_groups = np.array_equal(design.group, np.arange(len(design.group)))
    scheme = Bootstrap(
        seed_key(seed),
        draws,
        None if own_groups else pad(design.group, rows),
        pad(base, rows),
        pad(gain, rows),
        None if jitter is None else pad(jitter, padded_respondents),
        pad(np.ones(respondents), padded_respondents),
    )
    return Resampling(scheme, count, rows, padded_respondents)


def traced_bootstrap(design: Design, multiplicity: Multiplicity, key: Array) -> Bootstrap:
    """Rao and Wu's scheme inside `jit`, for a design whose groups have one copy or none."""
    groups = len(design.copies)
    stratum = jnp.where(design.copies > 0, design.stratum, groups)
    order = jnp.argsort(stratum)
    first, size = jnp.searchsorted(stratum[order], stratum[order]), design.stratum_size[order]
    idle = (jnp.arange(groups) - first >= size - 1) | (stratum[order] == groups)
    draws = UnitDraws(jnp.where(idle, BEYOND, first).astype(jnp.int32), size.astype(jnp.uint32), order)
    responds = (multiplicity.responded != 0).astype(float)
    return Bootstrap(key, draws, design.group, *_rescaling(design, True, len(responds), jnp), responds)


def _rescaling(design: Design, rescale: bool, respondents: int, xp: Any) -> tuple[Any, Any, Any]:
    """A bootstrap's base, gain and jitter."""
    size, kept = design.stratum_size[design.group], xp.sqrt(1 - design.fraction[design.group])
    counts = design.share * design.copies[design.group]
    jitter = None
    if design.response_variance is not None:
        mean_square = (counts**2 + kept**2 * design.share * counts)[:respondents]
        jitter = xp.sqrt(design.response_variance / xp.where(mean_square > 0, mean_square, 1.0))
    return counts * (1 - kept), design.share * kept * size / xp.maximum(size - rescale, 1), jitter


def jackknife_scheme(design: Design, respondents: int, program: Hashable) -> Resampling:
    rows, padded_respondents = padded_sizes(program, (max(len(design.group), len(design.copies)), respondents), TIGHT)
    scale = design.copies * (1 - design.fraction) * (1 - 1 / design.stratum_size)
    dropped = np.flatnonzero(scale > 0)
    responds = pad(np.ones(respondents), padded_respondents)
    scheme = Jackknife(design.padded(rows, padded_respondents), pad(dropped, rows), responds)
    return Resampling(scheme, len(dropped), rows, padded_respondents, scale[dropped])


def given_scheme(weights: ReplicateWeights, respondents: int, program: Hashable) -> Resampling:
    count, listed = weights.multiplicities.shape
    rows, padded_respondents = padded_sizes(program, (listed, respondents), TIGHT)
    scheme = Given(pad(weights.multiplicities.T, rows).T, pad(np.ones(respondents), padded_respondents))
    return Resampling(scheme, count, rows, padded_respondents, weights.scale)


def multinomial_scheme(
    masses: np.ndarray, counts: np.ndarray, program: Hashable, *, seed: int, count: int
) -> Resampling:
    units = int(counts[: len(masses)].sum())
    rows, respondents, slots = padded_sizes((program, "multinomial"), (len(counts), len(masses), units), TIGHT)
    others = pad(np.where(np.arange(len(counts)) < len(masses), 0.0, counts), rows)
    scheme = Multinomial(seed_key(seed), np.cumsum(pad(masses, respondents)), pad(np.ones(units), slots), others)
    return Resampling(scheme, count, rows, respondents)
