"""A sampling design's arrays, derived from each row's labels.

This is the only statement of a design's logic. `xp` is NumPy for a survey, and `jax.numpy` for a simulated sample,
and the arrays that a function returns are of the same library.
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from nmar_jax.core.compile.pytrees import AnyArray
from nmar_jax.core.variance.sandwich import Design, ReplicatedDesign, Stage

Scalar = AnyArray | float
Flag = AnyArray | np.bool_ | bool


class Level(NamedTuple):
    """One stage of sampling, row by row, as the data give it."""

    unit: Any
    """Per row: the number of its unit, as `nested` gives it. None if the rows are the units."""
    fpc: Any
    """Per row: a sampling fraction, or how many units there were to sample from. None if there is no correction."""
    listed: AnyArray | None = None
    """Per row: the counts that decide whether its unit is seen, if they are not the row's own."""
    unlisted: Any = None
    """Per stratum: how many sampled units have no row."""


def nested(outer: AnyArray | None, labels: AnyArray, xp: ModuleType) -> Any:
    """Number the labels in sorted order, telling apart equal ones that lie in different `outer` units."""
    fixed = {} if xp is np else {"size": len(labels)}
    codes = xp.unique(labels, return_inverse=True, **fixed)[1]
    return codes if outer is None else xp.unique(outer * len(labels) + codes, return_inverse=True, **fixed)[1]


def _sums(values: AnyArray, codes: AnyArray, xp: ModuleType) -> AnyArray:
    """Sums by code. Inside `jit` there is a place for as many codes as there are values."""
    return np.bincount(codes, values) if xp is np else jnp.zeros(len(codes)).at[codes].add(values)


def _largest(values: AnyArray, codes: AnyArray | None, xp: ModuleType) -> AnyArray:
    """The largest value with each code, or zero. Without codes, each value stands alone."""
    if codes is None:
        return values
    if xp is not np:
        return jnp.zeros(len(codes), values.dtype).at[codes].max(values)
    found = np.zeros(codes.max() + 1, values.dtype)
    np.maximum.at(found, codes, values)
    return found


def _stage(outer: AnyArray | None, level: Level, counts: AnyArray, xp: ModuleType) -> Stage:
    """A stage that draws a fixed number of units from each of the `outer` strata, or from the one if that is None."""
    rows = len(counts)
    group, share, copies = xp.arange(rows), xp.ones(rows), counts
    if level.unit is not None:
        group, share = level.unit, counts
        copies = xp.minimum(_largest(counts if level.listed is None else level.listed, group, xp), 1.0)
    stratum = xp.zeros(rows, int) if outer is None else outer
    stratum = _largest(stratum, level.unit, xp)
    size = copies.sum() if outer is None else _sums(copies, stratum, xp)[stratum]
    size = xp.maximum(size if level.unlisted is None else size + level.unlisted[stratum], xp.ones(len(copies)))
    fraction = xp.zeros(len(copies))
    if level.fpc is not None:
        fpc = _largest(level.fpc, level.unit, xp)
        fraction = xp.where(fpc.max() <= 1, fpc, xp.minimum(size / xp.maximum(fpc, 1.0), 1.0))
    return Stage(group, share, copies, stratum, size, fraction)


def _as_poisson(stage: Stage, level: Level, weights: AnyArray, xp: ModuleType) -> Stage:
    """Without an fpc, a cluster's chance is taken as its least likely row's, which it cannot be below."""
    if level.fpc is not None:
        return stage._replace(stratum_size=None)
    weight = _largest(weights, level.unit, xp)
    return stage._replace(stratum_size=None, fraction=xp.where(weight > 0, 1 / xp.maximum(weight, 1.0), 0.0))


def lay_out(
    stratum: AnyArray | None,
    levels: Sequence[Level],
    counts: AnyArray,
    poisson_weights: AnyArray | None,
    xp: ModuleType,
    settle: Callable[[int, Stage], Stage] = lambda _, stage: stage,
) -> tuple[Stage, ...]:
    """Derive a design's stages. `poisson_weights` are the design weights if the first is Poisson, or else None.

    `settle` takes each stage's position and the stage, and may alter it before the next one is derived.
    """
    stages: list[Stage] = []
    for position, level in enumerate(levels):
        stage = _stage(stratum, level, counts, xp)
        if stages:
            stage = stage._replace(reach=_largest(inclusion(stages[-1]), level.unit, xp))
        elif poisson_weights is not None:
            stage = _as_poisson(stage, level, poisson_weights, xp)
        stages.append(settle(position, stage))
        stratum = level.unit
    return tuple(stages)


def inclusion(stage: Stage) -> Any:
    """Return each row's inclusion probability: the product of the sampling fractions down to this stage."""
    return (stage.fraction if stage.reach is None else stage.reach * stage.fraction)[stage.group]


def is_alone(stage: Stage) -> Any:
    """Mark the groups that add a variance that cannot be estimated, since their stratum has no other unit."""
    if stage.stratum_size is None:
        return stage.copies < 0
    alone = (stage.stratum_size == 1) & (stage.fraction < 1) & (stage.copies > 0)
    return alone if stage.reach is None else alone & (stage.reach > 0)


def overall_centring(stage: Stage, amount: AnyArray, xp: ModuleType) -> AnyArray:
    """Return the `centring` that takes `amount` times the mean total of the stage's units off each group's total."""
    members = _sums(stage.share, stage.group, xp)[stage.group]
    return amount[stage.group] / (stage.copies.sum() * xp.maximum(members, 1.0))


def without_correction(stage: Stage, xp: ModuleType) -> Stage:
    """Remove a Poisson stage's correction, for a model that cannot set its nonresponse variance apart.

    The variance of the sample's size keeps its correction, since nonresponse plays no part in it. By the
    Cauchy-Schwarz inequality, that removes no more than the full correction would.
    """
    known = stage.fraction > 0
    population = xp.sum(stage.copies / xp.where(known, stage.fraction, 1.0))
    fraction = xp.where(xp.all(known | (stage.copies == 0)), stage.copies.sum() / population, 0.0)
    amount = xp.full(len(stage.copies), 1 - xp.sqrt(1 - fraction))
    return stage._replace(fraction=0 * stage.fraction, centring=overall_centring(stage, amount, xp))


def with_response(
    stages: tuple[Stage, ...], counts: AnyArray, odds: AnyArray, is_random: Flag, unlisted: float | None = None
) -> Design:
    """Complete a design with the variance of responding, from the respondents' counts and odds of nonresponse.

    `is_random` says whether a correction has removed response variance. For a Poisson sample, `unlisted` is the share
    of the nonrespondents who have no row.
    """
    rows = slice(len(counts))
    response = counts * inclusion(stages[-1])[rows] * odds / (1 + odds) if is_random else None
    if unlisted is None:
        return Design(stages, response)
    return Design(stages, response, unlisted * counts * odds * (1 - inclusion(stages[0])[rows]))


class Volunteers(Design):
    """The design of units that select themselves, for whom being sampled and responding are one event."""


def first_sample(design: Design, xp: ModuleType = np) -> Design:
    """Return the design by which the first of two samples is resampled."""
    return design.as_one_poisson_stage(xp) if isinstance(design, Volunteers) else design._replace(reference=None)


def beyond_jackknife(design: Design) -> Design | None:
    """Return the part of the variance that dropping the listed units of all samples does not show, if there is one."""
    return (design if design.reference is None else first_sample(design)).beyond_stages()


def together(own: ReplicatedDesign, second: Design | ReplicatedDesign | None) -> Design | ReplicatedDesign:
    """Return a design whose variance is the sum of two independent samples', on the same rows."""
    if isinstance(second, ReplicatedDesign):
        return ReplicatedDesign(np.vstack([own.deviations, second.deviations]))
    return own if second is None else second._replace(reference=own)


def of_volunteers(
    cluster: AnyArray | None, counts: AnyArray, weights: AnyArray, odds: AnyArray, is_corrected: bool, xp: ModuleType
) -> Design:
    """Return the design of units, or clusters, that select themselves independently. `weights` are those of all rows.

    If `is_corrected`, one with the final weight a adds (1 - 1 / a) times its squared influence (Chen, Li and Wu 2020).
    """
    level = Level(cluster, None if is_corrected else xp.zeros(len(weights)))
    stages = lay_out(None, [level], xp.pad(counts, (0, len(weights) - len(counts))), weights, xp)
    return Volunteers(*with_response(stages, counts, odds, is_corrected))


def units_and_strata(
    stage: Stage, members: AnyArray, xp: ModuleType, *, clustered: bool = True, stratified: bool = True
) -> tuple[AnyArray, AnyArray | float]:
    """Count a stage's units that hold any of the rows in a mask, and the strata that hold those units."""
    held = _largest(members.astype(float), stage.group if clustered else None, xp)
    units = held * stage.copies[: len(held)]
    if not stratified:
        return units.sum(), 1.0
    return units.sum(), xp.count_nonzero(_sums(units, stage.stratum[: len(held)], xp))


def degrees_of_freedom(units: Scalar, strata: Scalar, respondents: Scalar, is_certain: Flag, xp: ModuleType) -> Any:
    """Return the design's degrees of freedom: first-stage units less strata, and at most respondents less one.

    Where every stratum has one unit, the units are compared with each other, unless all were certain to be sampled.
    """
    free = xp.where(units > strata, units - strata, xp.where(is_certain, xp.inf, units - 1))
    return xp.maximum(xp.minimum(free, respondents - 1), 1.0)
