"""The variances of many sums over separate sets of rows, such as domains or a factor's levels, in one pass.

Entry d's influence is the given one on the rows whose code is d, and zero elsewhere. No array has a row for each entry.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from nmar_jax.core.compile.padding import resized
from nmar_jax.core.system import Multiplicity
from nmar_jax.core.variance.sandwich import AnyDesign, Design, ReplicatedDesign, SimpleDesign, Stage
from nmar_jax.core.variance.sharing import Sharing


def variances_by_code(
    design: AnyDesign, derivative: Multiplicity, codes: Int[Array, " n"], count: int
) -> Float[Array, " count"]:
    """Return the variance of each code's part of one derivative. A row whose code is `count` belongs to none."""
    influence = derivative.sampled + resized(derivative.responded, len(codes))

    def sums(values: Array) -> Array:
        return jax.ops.segment_sum(values, codes[: len(values)], count)

    if isinstance(design, SimpleDesign):
        size = design.copies.sum()
        return (sums(design.copies * influence**2) - sums(design.copies * influence) ** 2 / size) * size / (size - 1)
    if isinstance(design, ReplicatedDesign):
        return jnp.sum(jax.lax.map(lambda change: sums(change * influence), design.deviations) ** 2, axis=0)
    parts = [_of_stage(stage, influence, codes, count) for stage in design.stages]
    if design.sharing is not None:
        parts.append(_of_sharing(design.stages, design.sharing, influence, codes, count))
    if design.response_variance is not None:
        parts.append(sums(design.response_variance * derivative.responded**2))
    if design.unlisted_variance is not None:
        parts.append(sums(design.unlisted_variance * derivative.sampled[: len(design.unlisted_variance)] ** 2))
    if design.reference is not None:
        parts.append(variances_by_code(design.reference, derivative, codes, count))
    return jnp.sum(jnp.stack(parts), axis=0)


def _of_sharing(
    stages: tuple[Stage, ...], sharing: Sharing, influence: Float[Array, " n"], codes: Int[Array, " n"], count: int
) -> Array:
    """Return what the factors for unknown eligibility add to each code's variance, with a pass for each class."""
    classes = jnp.asarray(sharing.classes)
    totals = jnp.zeros((count, sharing.count)).at[codes, classes].add(influence * sharing.counts, mode="drop")

    def half_variance(one: Array) -> Array:
        return jnp.sum(Design(stages).root(Multiplicity(one[None], jnp.zeros((1, 0)))) ** 2) / 2

    def of_class(number: Array) -> Array:
        weighted = jax.grad(half_variance)(jnp.where(classes == number, sharing.slope, 0.0))
        with_own = jax.ops.segment_sum(weighted * influence, codes, count)
        with_added = totals @ jax.ops.segment_sum(weighted * sharing.slope, classes, sharing.count)
        return totals[:, number] * (2 * with_own + with_added)

    return jax.lax.map(of_class, jnp.arange(sharing.count)).sum(axis=0)


def _of_stage(stage: Stage, influence: Float[Array, " n"], codes: Int[Array, " n"], count: int) -> Array:
    """Return the squared length of each code's `stage.root`."""
    plain = stage._replace(centring=None)
    variances = _without_centring(plain, influence, codes, count)
    if stage.centring is None:
        return variances
    # Each entry loses its own total times the centring.
    centring = jnp.asarray(stage.centring)
    own, gradient = jax.value_and_grad(lambda at: jnp.sum(plain.root(at[None]) ** 2))(centring)
    totals, crossed = (jax.ops.segment_sum(influence * part, codes, count) for part in (stage.counts, gradient))
    return variances - totals * crossed + totals**2 * own


def _without_centring(stage: Stage, influence: Float[Array, " n"], codes: Int[Array, " n"], count: int) -> Array:
    """Sort the rows, so that those of one code in a stratum, and in a group, are next to each other."""
    stage = jax.tree.map(jnp.asarray, stage)
    groups = len(stage.copies)
    key = codes.astype(jnp.int64) * groups + stage.stratum[stage.group]
    key, group, values = jax.lax.sort((key, stage.group, influence * stage.share), num_keys=2, is_stable=False)
    new_stratum = jnp.diff(key, prepend=key[0]) != 0
    new_group = new_stratum | (jnp.diff(group, prepend=group[0]) != 0)

    def run_totals(is_first: Array, summed: Array) -> Array:
        run = jnp.cumsum(is_first, dtype=jnp.int32)
        return jax.ops.segment_sum(summed, run, len(run), indices_are_sorted=True)[run]

    scale = stage.scale
    factor = scale[group] * run_totals(new_group, values)
    if stage.stratum_size is not None:
        # A group without the code still differs from its stratum's mean, so the square is multiplied out.
        part = (stage.copies / stage.stratum_size)[group]
        stratum_scale = jax.ops.segment_sum(scale, stage.stratum, groups)[stage.stratum[group]]
        factor += run_totals(new_stratum, part * values) * (stratum_scale * part - 2 * scale[group])
    return jax.ops.segment_sum(values * factor, key // groups, count)
