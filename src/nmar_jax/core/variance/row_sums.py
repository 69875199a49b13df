"""The variance of a model matrix's weighted totals, from each row's one factor in them.

A row's influence on the totals is that factor times the row. Differentiating total by total would take a pass over the
rows for every level, and here a factor's levels share one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from nmar_jax.core.compile.padding import resized
from nmar_jax.core.solvers.bordered import Bordered, Square
from nmar_jax.core.sums.cross_products import gram, totals_by_level
from nmar_jax.core.sums.terms import Block, Levels, Terms, is_by_level, summed
from nmar_jax.core.system import Multiplicity
from nmar_jax.core.variance.by_code import variances_by_code
from nmar_jax.core.variance.sandwich import (
    BLOCK,
    AnyDesign,
    ReplicatedDesign,
    SimpleDesign,
    Stage,
    covariance,
    root_of_one,
)

CELLS_PER_ROW = 4
"""Clusters' totals are taken a block at a time, which holds this many numbers for each row of the data."""

MOST_TABULATED, LEVELS_PER_PASS = 1000, 16
"""With more levels than the first, and than the second for each combination, no table of their pairs is made."""


class SecondMean(NamedTuple):
    """The derivative of a second sample's means by the sampled multiplicities: `factor` times `rows` less `centre`."""

    factor: Float[Array, " n"]
    rows: Block
    centre: Float[Array, " k"]


class RowSums(NamedTuple):
    """The derivative of k totals by the multiplicities.

    For a respondent it is `responded` times its row of `respondents`. For any unit it is also `sampled` times its row
    of `everyone` less the `centre`.
    """

    responded: Float[Array, " r"]
    respondents: Block
    sampled: Float[Array, " n"]
    everyone: Block | None = None
    centre: Float[Array, " k"] | None = None
    """None if the totals do not depend on the sampled multiplicities."""
    second: SecondMean | None = None

    def along(self, direction: Float[Array, " k"]) -> Multiplicity:
        """Return the derivative of one combination of the totals."""
        own = 0.0 if self.everyone is None else self.everyone @ direction
        shift = 0.0 if self.centre is None else self.centre @ direction
        sampled, second = self.sampled * (own - shift), self.second
        if second is not None:
            sampled += second.factor * (second.rows @ direction - second.centre @ direction)
        return Multiplicity(sampled, self.responded * (self.respondents @ direction))

    @property
    def is_by_level(self) -> bool:
        return is_by_level(self.respondents)


class Contrast(NamedTuple):
    """Totals that are zero under a hypothesis, once they are whitened and some orthonormal directions are ignored."""

    totals: Float[Array, " k"]
    derivative: RowSums
    whitener: Square
    ignored: Float[Array, "k j"]

    @property
    def squared_length(self) -> Array:
        whitened = self.totals @ self.whitener
        return jnp.sum((whitened - self.ignored @ (whitened @ self.ignored)) ** 2)

    def with_covariance(self, design: AnyDesign) -> tuple[Array, Array]:
        """Return the vector to test, and its covariance."""
        tested = self.whitener @ jnp.linalg.qr(self.ignored, "complete")[0][:, self.ignored.shape[1] :]
        return self.totals @ tested, covariance_along(design, self.derivative, tested)

    def total_variance(self, design: AnyDesign) -> Array:
        """Return the trace of that covariance, for totals over the respondents alone."""
        whitener, sums = self.whitener, self.derivative
        border = len(whitener.corner if isinstance(whitener, Bordered) else whitener)

        def variance(direction: Array) -> Array:
            return jnp.sum(root_of_one(design, sums.along(direction)) ** 2)

        directions = whitener @ jnp.hstack([jnp.eye(len(whitener), border), self.ignored])
        variances = jax.lax.map(variance, directions.T) if sums.is_by_level else jax.vmap(variance)(directions.T)
        total = variances[:border].sum() - variances[border:].sum()
        if not isinstance(whitener, Bordered):
            return total
        assert isinstance(sums.respondents, Terms)
        assert sums.respondents.scale is not None
        levels, rows = sums.respondents.factors[-1], len(sums.sampled)
        derivative = Multiplicity(jnp.zeros(rows), levels.weighted(sums.responded))
        of_levels = variances_by_code(design, derivative, resized(jnp.asarray(levels.codes), rows), levels.count)
        return total + (whitener.diagonal * sums.respondents.scale) ** 2 @ of_levels


def covariance_along(design: AnyDesign, sums: RowSums, directions: Float[Array, "k d"]) -> Float[Array, "d d"]:
    """Return the covariance of some combinations of the totals."""
    if not sums.is_by_level:
        return covariance(design, jax.vmap(sums.along)(directions.T))
    assert isinstance(sums.respondents, Terms)
    if len(sums.respondents.rotation) > max(MOST_TABULATED, LEVELS_PER_PASS * directions.shape[1]):
        return _one_by_one(design, sums, directions)
    rows = len(sums.sampled)
    responded = sums.respondents.scaled(sums.responded).unabsorbed()
    parts = [] if sums.centre is None else [Terms(sums.sampled[None], (), -sums.centre[None])]
    if isinstance(sums.everyone, Terms):
        parts.append(sums.everyone.scaled(sums.sampled))
    if sums.second is not None:
        factor, fresh, centre = sums.second
        assert isinstance(fresh, Terms)
        parts += [fresh.scaled(factor), Terms(factor[None], (), -centre[None])]
    both = summed([responded.resized(rows), *parts])
    return directions.T @ _of_design(design, both, responded, parts) @ directions


def _one_by_one(design: AnyDesign, sums: RowSums, directions: Float[Array, "k d"]) -> Float[Array, "d d"]:
    """Return the covariance a column at a time, each by one pass to the design's root and one back."""

    def root(combination: Array) -> Array:
        return root_of_one(design, sums.along(directions @ combination))

    each = jnp.eye(directions.shape[1])
    _, transposed = jax.vjp(root, jnp.zeros(len(each)))
    found = jax.lax.map(lambda combination: transposed(root(combination))[0], each)
    return (found + found.T) / 2


def _of_design(design: AnyDesign, both: Terms, responded: Terms, sampled: list[Terms]) -> Float[Array, "k k"]:
    """Return what `sandwich.covariance` would, for the units' influences and their two parts."""
    if isinstance(design, SimpleDesign):
        size, total = design.copies.sum(), design.copies @ both
        return (gram(design.copies, both) - jnp.outer(total, total) / size) * size / (size - 1)
    if isinstance(design, ReplicatedDesign):
        root = jax.lax.map(lambda change: change @ both, design.deviations)
        return root.T @ root
    influence = both
    if design.sharing is not None:
        classes = Levels(design.sharing.classes, None, design.sharing.count)
        totals = totals_by_level(jnp.asarray(design.sharing.counts), classes, both)
        slopes = Terms(jnp.zeros((0, len(both))), (classes,), totals).scaled(design.sharing.slope)
        influence = summed([both, slopes])
    parts = [_of_stage(jax.tree.map(jnp.asarray, stage), influence) for stage in design.stages]
    if design.response_variance is not None:
        parts.append(gram(design.response_variance, responded))
    if design.unlisted_variance is not None and sampled:
        parts.append(gram(resized(jnp.asarray(design.unlisted_variance), len(both)), summed(sampled)))
    if design.reference is not None:
        parts.append(_of_design(design.reference, both, responded, sampled))
    return jnp.sum(jnp.stack(parts), axis=0)


def _of_stage(stage: Stage, influence: Terms) -> Float[Array, "k k"]:
    if stage.centring is not None:
        influence = summed([influence, Terms(stage.centring[None], (), -(stage.counts @ influence)[None])])
    group, scale, groups = jnp.asarray(stage.group), jnp.asarray(stage.scale), len(stage.copies)
    share = jnp.asarray(stage.share)
    # A group of one row needs no total. The others are numbered from zero.
    is_cluster = jax.ops.segment_sum((share != 0).astype(jnp.int32), group, groups) > 1
    cluster = jnp.where(is_cluster, jnp.cumsum(is_cluster, dtype=jnp.int32) - 1, -1)[group]
    root = share * jnp.sqrt(scale)[group]
    found = gram(jnp.where(cluster < 0, root**2, 0.0), influence) + _products_of_totals(influence, cluster, root)
    if stage.stratum_size is None:
        return found
    # The square of a total less its stratum's mean is multiplied out.
    part = share * (stage.copies / stage.stratum_size)[group]
    stratum = jnp.asarray(stage.stratum)[group]
    other = share * scale[group] - part * jax.ops.segment_sum(scale, stage.stratum, groups)[stratum] / 2
    mixed = _products_of_totals(influence, stratum, part, other)
    return found - mixed - mixed.T


def _products_of_totals(terms: Terms, codes: Int[Array, " n"], *weights: Float[Array, " n"]) -> Float[Array, "k k"]:
    """Sum, over the codes from zero up, the outer product of a code's totals under the first and the last weights."""
    rows, width = terms.shape
    count = max(CELLS_PER_ROW * rows // len(terms.rotation), BLOCK)

    def add(block: Array, found: Array) -> Array:
        own = codes - block * count
        levels = Levels(jnp.where((own >= 0) & (own < count), own, count).astype(jnp.int32), None, count)
        totals = [totals_by_level(weight, levels, terms) for weight in weights]
        return found + totals[0].T @ totals[-1]

    return jax.lax.fori_loop(0, codes.max() // count + 1, add, jnp.zeros((width, width)))
