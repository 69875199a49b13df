"""A resample's own linearised variance, which the studentised bootstrap divides by (Efron and Tibshirani 1993, ch. 12).

A unit that a replicate counts f times is taken as f units of its stratum. Without a finite-population correction, that
is the design's usual variance on the units that were drawn.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from nmar_jax.core.compile.padding import resized
from nmar_jax.core.compile.pytrees import pytree, static
from nmar_jax.core.statistics import Statistic
from nmar_jax.core.system import Multiplicity, System
from nmar_jax.core.variance.sandwich import BLOCK, Design, Stage, params_derivative, total_derivative
from nmar_jax.data.templates import derive
from nmar_jax.data.units import Rows

TRACE = 1e-30
"""A multiplicity too small to move an estimate, which lets a row that was not drawn have an influence."""


def _is_paired(stage: Stage, rescaled: bool) -> Bool[Array, " g"]:
    """Mark the groups whose stratum has two units, of which a replicate draws one, and so cannot measure a spread."""
    if stage.stratum_size is None or not rescaled:
        return jnp.zeros(len(stage.copies), bool)
    return jnp.asarray(stage.stratum_size) <= 2


def _stage_variance(
    stage: Stage, influence: Float[Array, "k n"], drawn: Array, counts: Array, rescaled: bool
) -> Float[Array, " k"]:
    """Return one stage's variance. `drawn` are the rows' multiplicities in the resample, and `counts` in the survey."""
    groups = len(stage.copies)
    paired = _is_paired(stage, rescaled)
    times, usual = (jax.ops.segment_sum(part * (stage.share > 0), stage.group, groups) for part in (drawn, counts))
    copies = stage.copies * jnp.where(paired | (usual == 0), 1.0, jnp.maximum(times, 0.0) / jnp.maximum(usual, TRACE))
    if stage.centring is not None:
        influence -= jnp.outer(influence @ drawn, jnp.asarray(stage.centring))
    totals = jax.ops.segment_sum((influence * stage.share).T, stage.group, groups)
    scale = copies * stage.correction
    if stage.stratum_size is not None:
        size = jax.ops.segment_sum(copies, stage.stratum, groups)
        free = jnp.maximum(stage.stratum_size - 1, 1)
        means = jax.ops.segment_sum(totals * copies[:, None], stage.stratum, groups) / jnp.maximum(size, TRACE)[:, None]
        totals -= means[stage.stratum]
        # Centring on the draws' own mean loses this many degrees of freedom, beyond the one that the design allows for.
        lost = stage.correction if stage.reach is None else stage.correction / (2 - stage.reach)
        scale *= stage.stratum_size / (free - jnp.where(paired, 0.0, lost * rescaled))
    return scale @ totals**2


@pytree
class ReplicateVariance(Statistic):
    """The linearised variance of each of a statistic's entries, within one resample."""

    statistic: Statistic
    design: Design
    counts: Multiplicity
    """The multiplicities in the survey itself."""
    entries: int = static()
    rescaled: bool = static()
    """Whether a replicate draws one unit fewer than a stratum has."""

    def cells(self) -> int:
        return max(self.statistic.cells(), len(self.counts.sampled)) * min(self.entries + 1, BLOCK)

    def __call__(self, system: System, params: Array) -> Float[Array, " k"]:
        sampled, responded = system.multiplicity
        stages, counts = self.design.stages, self.counts.sampled
        drawn = jnp.where(resized(self.counts.responded, len(counts)) > 0, resized(responded, len(counts)), sampled)
        # The variance that no stage holds, such as that of responding, is summed as it is in the survey itself.
        rest = self.design._replace(stages=tuple(stage._replace(fraction=0 * stage.fraction + 1) for stage in stages))
        needed = jnp.stack([_is_paired(stage, self.rescaled)[stage.group] for stage in stages]).any(axis=0)
        if rest.response_variance is not None:
            needed |= resized(jnp.asarray(rest.response_variance), len(counts)) > 0
        at = jax.tree.map(lambda own, usual: own + TRACE * usual * needed[: len(own)], system.multiplicity, self.counts)
        of_params = params_derivative(system.problem, at, params, system.linearised(params)[1])
        sharing = self.design.sharing
        recounted = self.design._replace(sharing=None if sharing is None else replace(sharing, counts=drawn))

        def block(entries: Array) -> Array:
            derivative = total_derivative(self.statistic, system.problem, at, params, of_params, entries)[1]
            influence = recounted.influence(derivative)
            by_stage = sum(_stage_variance(stage, influence, drawn, counts, self.rescaled) for stage in stages)
            return jnp.sum(rest.root(derivative) ** 2, axis=1) + by_stage

        if self.entries <= BLOCK:
            return block(jnp.arange(self.entries))
        blocks = jnp.arange(self.entries + -self.entries % BLOCK).reshape(-1, BLOCK)
        return jax.lax.map(block, blocks).ravel()[: self.entries]


def _padded(rows: Rows, design: Design) -> Design:
    return design.padded(*map(len, rows.arrangement.multiplicity))


def _counts(rows: Rows) -> Multiplicity:
    counts, representing = rows.arrangement.multiplicity, rows.arrangement.representing
    return counts if representing is None else counts._replace(sampled=counts.sampled * representing)


def replicate_variance(statistic: Statistic, entries: int, design: Design, rescaled: bool) -> ReplicateVariance:
    """Return the template, from a statistic's and the unpadded design that the replicates follow."""
    return ReplicateVariance(statistic, derive(_padded, design), derive(_counts), entries, rescaled)
