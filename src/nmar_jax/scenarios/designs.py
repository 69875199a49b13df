"""Designs that sample from a finite population, each as a pure function of a random key."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nmar_jax.data.design.sampling import SamplingMethod
from nmar_jax.data.table import Table, nonnegative
from nmar_jax.errors import DataError, listing, require_integer


class Selection(NamedTuple):
    """One sample from a population."""

    rows: Array
    """Positions in the population."""
    sampled: Array | None
    """Which of them are in the sample; None if all are."""
    design: dict[str, Array]
    """The `weight` of each, and any `stratum`, `cluster` and `fpc`."""


class Selector(NamedTuple):
    """A design laid out on one population."""

    select: Callable[..., Selection]
    """Takes a key and the `arguments`."""
    arguments: tuple[object, ...]


class SamplingDesign(ABC):
    """How `FromFrame` draws each sample from its population."""

    columns: ClassVar[tuple[str, ...]]
    """The design columns that a sample gets."""
    sampling: ClassVar[SamplingMethod] = "fixed"

    @abstractmethod
    def _selector(self, table: Table) -> Selector:
        """Return the function with which `FromFrame` draws from this population, and its arguments."""


def without_replacement(key: Array, order: Array, place: Array, end: Array) -> Array:
    """Draw by a partial Fisher-Yates shuffle of `order`: each `place` swaps with one from there up to its `end`."""
    partners = place + (jax.random.uniform(key, place.shape) * (end - place)).astype(int)

    def swap(order: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        here, there = pair
        drawn = order[jnp.array([there, here])]
        return order.at[there].set(drawn[1]), drawn[0]

    return jax.lax.scan(swap, order, (place, partners))[1]


def inclusion_probabilities(size: np.ndarray, expected: float) -> np.ndarray:
    """Return probabilities in proportion to size that add up to `expected`. Any that would exceed one is set to one."""
    certain = np.zeros(len(size), bool)
    while True:
        chance = np.where(certain, 1.0, size * (expected - certain.sum()) / max(size[~certain].sum(), 1e-300))
        if not np.any(chance > 1):
            return chance
        certain |= chance > 1


def systematic(key: Array, chance: Array, count: int) -> Array:
    """Draw `count` units with these inclusion probabilities, at equal steps along a random order."""
    order_key, start_key = jax.random.split(key)
    order = jax.random.permutation(order_key, len(chance))
    found = jnp.searchsorted(jnp.cumsum(chance[order]), jax.random.uniform(start_key) + jnp.arange(count))
    return order[jnp.minimum(found, len(chance) - 1)]


def _grouped(table: Table, name: str) -> tuple[np.ndarray, np.ndarray, list[Hashable]]:
    """Return the rows' positions group by group, the groups' sizes, and their labels."""
    labels = table.categories(name).remove_unused_categories()
    missing = labels.isna()
    if missing.any():
        raise DataError(f"{name!r} is missing in {table.rows(missing)}. Every row needs a label.")
    return np.argsort(labels.codes, kind="stable"), np.bincount(labels.codes), list(labels.categories)


def _sample_size(value: int, available: int, what: str) -> int:
    if require_integer(f"The number of {what} to sample", value, 2) > available:
        raise DataError(f"Cannot sample {value:,} {what} from {available:,}. Sample fewer.")
    return int(value)


def _stratified(key: Array, order: Array, sizes: Array, taken: tuple[int, ...]) -> Selection:
    stratum = np.repeat(np.arange(len(taken)), taken)
    within = np.concatenate([np.arange(count) for count in taken])
    end = jnp.cumsum(sizes)[stratum]
    rows = without_replacement(key, order, end - sizes[stratum] + within, end)
    fraction = (jnp.array(taken) / sizes)[stratum]
    return Selection(rows, None, {"weight": 1 / fraction, "stratum": jnp.asarray(stratum), "fpc": fraction})


@dataclass(frozen=True)
class SimpleRandom(SamplingDesign):
    """Simple random sampling of `n` units without replacement.

    Examples:
        >>> import nmar_jax as nj
        >>> design = nj.scenarios.SimpleRandom(500)  # for FromFrame(..., design=design)
    """

    n: int
    columns = ("weight", "fpc")

    def _selector(self, table: Table) -> Selector:
        taken = _sample_size(self.n, len(table), "units")
        return Selector(_stratified, (np.arange(len(table)), np.array([len(table)]), (taken,)))


@dataclass(frozen=True)
class Stratified(SamplingDesign):
    """Simple random sampling in each stratum of the column `by`. `n` is a size by label, or a total to share by size.

    Examples:
        >>> import nmar_jax as nj
        >>> proportional = nj.scenarios.Stratified("region", 500)
        >>> by_label = nj.scenarios.Stratified("region", {"north": 200, "south": 300})
    """

    by: str
    n: int | Mapping[Any, int]
    columns = ("weight", "stratum", "fpc")

    def _selector(self, table: Table) -> Selector:
        order, sizes, labels = _grouped(table, self.by)
        if not isinstance(self.n, Mapping):
            total = _sample_size(self.n, len(table), "units")
            shares = np.diff(np.round(np.cumsum(sizes) * total / len(table)), prepend=0)
            return Selector(_stratified, (order, sizes, tuple(map(int, np.minimum(np.maximum(shares, 2), sizes)))))
        if set(self.n) != set(labels):
            raise DataError(f"n must give a size for each of the strata {listing(labels)}, and for no other.")
        strata = zip(labels, sizes, strict=True)
        taken = (_sample_size(self.n[label], size, f"units of stratum {label!r}") for label, size in strata)
        return Selector(_stratified, (order, sizes, tuple(taken)))


def _poisson(key: Array, chance: Array) -> Selection:
    return Selection(jnp.arange(len(chance)), jax.random.uniform(key, chance.shape) < chance, {"weight": 1 / chance})


@dataclass(frozen=True)
class Poisson(SamplingDesign):
    """Independent sampling of `n` units on average, with equal chances or in proportion to the column `size`.

    Examples:
        >>> import nmar_jax as nj
        >>> design = nj.scenarios.Poisson(500, size="employees")
    """

    n: int
    size: str | None = None
    columns = ("weight",)
    sampling = "poisson"

    def _selector(self, table: Table) -> Selector:
        size = np.ones(len(table)) if self.size is None else nonnegative(table, self.size, "sizes")
        never = size == 0
        if never.any():
            raise DataError(
                f"The size is zero in {table.rows(never)}, which could never be sampled. Give positive sizes."
            )
        return Selector(_poisson, (inclusion_probabilities(size, _sample_size(self.n, len(table), "units")),))


def _two_stage(key: Array, order: Array, sizes: Array, chance: Array, clusters: int, units: int) -> Selection:
    first_key, second_key = jax.random.split(key)
    cluster = jnp.repeat(systematic(first_key, chance, clusters), units)
    within = jnp.tile(jnp.arange(units), clusters)
    size = sizes[cluster]
    end = jnp.cumsum(sizes)[cluster]
    rows = without_replacement(second_key, order, end - size + jnp.minimum(within, size - 1), end)
    weight = size / jnp.minimum(size, units) / chance[cluster]
    return Selection(rows, within < size, {"weight": weight, "cluster": cluster})


@dataclass(frozen=True)
class TwoStagePPS(SamplingDesign):
    """Sampling of `clusters` of the groups in the column `by`, in proportion to size, then up to `units` in each.

    Examples:
        >>> import nmar_jax as nj
        >>> design = nj.scenarios.TwoStagePPS("school", clusters=30, units=20)
    """

    by: str
    clusters: int
    units: int
    columns = ("weight", "cluster")

    def _selector(self, table: Table) -> Selector:
        order, sizes, _ = _grouped(table, self.by)
        count = _sample_size(self.clusters, len(sizes), "clusters")
        chance = inclusion_probabilities(sizes.astype(float), count)
        return Selector(_two_stage, (order, sizes, chance, count, require_integer("units", self.units, 1)))


def selector(design: SamplingDesign, table: Table) -> Selector:
    """Lay a design out on a population. The method is private so that it is no part of the public interface."""
    return design._selector(table)  # noqa: SLF001
