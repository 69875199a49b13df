"""A resampling scheme takes a replicate's number to its multiplicities. Each is built from a sampling design."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from nmar_jax.core.compile.padding import TIGHT, pad, pad_all, padded_sizes, resized, slack_for
from nmar_jax.core.compile.pytrees import AnyArray
from nmar_jax.core.system import Multiplicity
from nmar_jax.core.variance.design import first_sample
from nmar_jax.core.variance.sandwich import Design, ReplicatedDesign, Stage
from nmar_jax.core.variance.sharing import Sharing
from nmar_jax.data.design.replicate_weights import ReplicateWeights
from nmar_jax.replicate.resampling.stage_draws import Draws, PoissonDraws, binomial_draws, traced_draws, unit_draws

UNITS_PER_BINOMIAL = 100
"""One binomial draw costs about as much as drawing this many units one at a time."""


class Rescaled(NamedTuple):
    """One stage of a bootstrap, which gives a row `base + gain * (the draws of its group)`.

    That is its multiplicity at the first stage, and a factor on that at a later one.
    """

    draws: Draws
    group: AnyArray | None
    """Per row, or None if each row is its own group."""
    base: AnyArray
    gain: AnyArray
    centring: AnyArray | None

    def __call__(self, key: Array) -> Float[Array, " n"]:
        drawn = self.draws(key, len(self.base))
        return jnp.asarray(self.base + self.gain * (drawn if self.group is None else drawn[self.group]).astype(float))


class Bootstrap(NamedTuple):
    """The scheme that draws independently at each stage of sampling, and a row's multiplicity is the product."""

    key: Array
    stages: tuple[Rescaled, ...]
    counts: AnyArray | None
    """Per row: its multiplicity in the data. None unless the first stage is centred."""
    jitter: AnyArray | None
    """Per respondent: the relative noise that restores the response variance; None if no correction removed any."""
    unlisted: AnyArray | None
    """Per respondent: the noise in the number of unlisted nonrespondents like it; None if their total is fixed."""
    responds: AnyArray
    """One for respondents, zero for their padding."""

    def __call__(self, replicate: Array) -> Multiplicity:
        key = jax.random.fold_in(self.key, replicate)
        if self.jitter is not None:
            key, sign_key = jax.random.split(key)
        if self.unlisted is not None:
            key, unlisted_key = jax.random.split(key)
        keys = [key] if len(self.stages) == 1 else list(jax.random.split(key, len(self.stages)))
        sampled: Any = self.counts
        for position, (stage, own_key) in enumerate(zip(self.stages, keys, strict=True)):
            before = sampled
            sampled = stage(own_key) if position == 0 else before * stage(own_key)
            if stage.centring is not None:
                # To first order this is `Stage.root`'s subtraction, and it makes no multiplicity negative.
                sampled /= jnp.maximum(1 + stage.centring @ (sampled - before), 1e-9)
        responded = sampled[: len(self.responds)] * self.responds
        if self.jitter is not None:
            responded *= 1 + self.jitter * jax.random.rademacher(sign_key, responded.shape, responded.dtype)
        if self.unlisted is not None:
            noise = self.unlisted * jax.random.rademacher(unlisted_key, responded.shape, responded.dtype)
            sampled = sampled.at[: len(noise)].add(noise)
        return Multiplicity(sampled, responded)


class Jackknife(NamedTuple):
    """The scheme that drops one copy of a group. Unless sampling is Poisson, the rest of its stratum makes up."""

    stages: tuple[Stage, ...]
    dropped: AnyArray
    """Per replicate and stage: the group, or -1 at the stages that stay whole."""
    responds: AnyArray

    def __call__(self, replicate: Array) -> Multiplicity:
        sampled = self.stages[0].counts
        for position, stage in enumerate(self.stages):
            dropped = self.dropped[replicate, position]
            copies = stage.copies - (jnp.arange(len(stage.copies)) == dropped).astype(float)
            if stage.stratum_size is not None:
                size = stage.stratum_size[dropped]
                raised = (stage.stratum == stage.stratum[dropped]) & (dropped >= 0)
                copies *= jnp.where(raised, size / jnp.maximum(size - 1, 1), 1.0)
            before = sampled
            sampled = (stage.share if position == 0 else before) * copies[stage.group]
            if stage.centring is not None:
                sampled -= (stage.centring @ (sampled - before)) * before
        return Multiplicity(sampled, sampled[: len(self.responds)] * self.responds)


class GivenWeights(NamedTuple):
    """The scheme of a survey's own replicate weights."""

    multiplicities: AnyArray
    responds: AnyArray

    def __call__(self, replicate: Array) -> Multiplicity:
        sampled = self.multiplicities[replicate]
        return Multiplicity(sampled, sampled[: len(self.responds)] * self.responds)


class Multinomial(NamedTuple):
    """The scheme that draws as many respondents as there are, with the model's probabilities. Other rows stay."""

    key: Array
    running: AnyArray
    """The probabilities' running sum."""
    draws: AnyArray
    """Per slot: one if it is used."""
    others: AnyArray

    def __call__(self, replicate: Array) -> Multiplicity:
        uniform = 1 - jax.random.uniform(jax.random.fold_in(self.key, replicate), self.draws.shape)
        drawn = jnp.searchsorted(self.running, uniform * self.running[-1], method="scan_unrolled")
        responded = jnp.zeros(len(self.running)).at[drawn].add(self.draws)
        return Multiplicity(jnp.asarray(self.others).at[: len(responded)].add(responded), responded)


class SignedReplicates(NamedTuple):
    """The scheme that adds up the deviations of all given replicate weights, each with a random sign.

    The sum has their covariance whichever method made them, so it can stand beside a bootstrap of another sample.
    """

    key: Array
    counts: AnyArray
    deviations: AnyArray

    def __call__(self, replicate: Array) -> Multiplicity:
        signs = jax.random.rademacher(jax.random.fold_in(self.key, replicate), (len(self.deviations),), float)
        return Multiplicity(self.counts + signs @ self.deviations, jnp.zeros(0))


class TwoSamples(NamedTuple):
    """The scheme that resamples a survey and a second, independent one. Each is zero on the other's rows."""

    own: "Scheme"
    second: "Scheme"

    def __call__(self, replicate: Array) -> Multiplicity:
        own, second = self.own(replicate), self.second(replicate).sampled
        rows = max(len(own.sampled), len(second))
        return own._replace(sampled=resized(own.sampled, rows) + resized(second, rows))


class Turn(NamedTuple):
    """Another scheme, whose `replicates` are numbered from `first`. All others leave its sample as it is."""

    scheme: "Scheme"
    counts: Multiplicity
    """The multiplicities in the data."""
    first: AnyArray
    replicates: AnyArray

    def __call__(self, replicate: Array) -> Multiplicity:
        number = replicate.astype(int) - self.first
        is_own = (number >= 0) & (number < self.replicates)
        changed = self.scheme(jnp.where(is_own, number, 0))
        return jax.tree.map(lambda own, usual: jnp.where(is_own, own, usual), changed, self.counts)


class Shared(NamedTuple):
    """Another scheme, after which the weight of units of unknown eligibility is shared out anew."""

    scheme: Bootstrap | Jackknife
    sharing: Sharing

    def __call__(self, replicate: Array) -> Multiplicity:
        sampled, responded = self.scheme(replicate)
        ratios = self.sharing.ratios(sampled)
        return Multiplicity(sampled * ratios, responded * ratios[: len(responded)])


Scheme = Bootstrap | Jackknife | GivenWeights | Multinomial | SignedReplicates | TwoSamples | Turn | Shared

REFERENCE_STREAM = 0x9E3779B97F4A7C15
"""These bits of the seed are flipped for the reference's draws, which gives a key that no user's seed does."""


@dataclass(frozen=True)
class Resampling:
    """A scheme, with its number of replicates and the lengths of its multiplicities."""

    scheme: Scheme
    count: int
    rows: int
    respondents: int
    """Padded, as are the rows."""
    scale: np.ndarray | None = None
    """Per replicate, what multiplies its squared deviation from the estimate. None for random draws."""


def seed_words(seed: int) -> Array:
    """Return the words of `jax.random.key(seed)`. A program takes them as that key, and they are quicker to pass."""
    return jax.device_put(np.array(divmod(seed, 2**32), np.uint32))


def seed_key(seed: int) -> Array:
    """Make the key that `jax.random.key(seed)` gives, without compiling anything."""
    return jax.random.wrap_key_data(seed_words(seed), impl="threefry2x32")


def bootstrap_scheme(
    design: Design, respondents: int, program: Hashable, *, rescale: bool, seed: int, count: int
) -> Resampling:
    """Draw n of a stratum's n units, or with `rescale` n - 1 as Rao, Wu and Yue (1992) do."""
    if design.reference is not None:
        own = bootstrap_scheme(first_sample(design), respondents, program, rescale=rescale, seed=seed, count=count)
        return with_draws_of(design.reference, own, program, rescale=rescale, seed=seed)
    groups = max(len(stage.copies) for stage in design.stages)
    units = max(int(stage.copies.sum()) * (stage.stratum_size is not None) for stage in design.stages)
    one_by_one = units <= UNITS_PER_BINOMIAL * groups
    wanted = (design.groups, respondents, units if one_by_one else groups)
    rows, padded_respondents, slots = padded_sizes((program, one_by_one), wanted, slack_for(count))

    def draws(stage: Stage) -> Draws:
        if stage.stratum_size is None:
            return PoissonDraws(pad(stage.copies, rows) if stage.copies.max() > 1 else None)
        order = np.argsort(stage.stratum, kind="stable")
        return (unit_draws if one_by_one else binomial_draws)(stage, stage.stratum_size, order, int(rescale), slots)

    def padded(stage: Rescaled) -> Rescaled:
        own_groups = stage.group is None or np.array_equal(stage.group, np.arange(len(stage.group)))
        parts = None if own_groups else stage.group, stage.base, stage.gain, stage.centring
        return Rescaled(stage.draws, *pad_all(parts, rows))

    exact = _bootstrap(design, seed_words(seed), draws, rescale, np.ones(respondents), np)
    by_respondent = pad_all((exact.jitter, exact.unlisted, exact.responds), padded_respondents)
    scheme = Bootstrap(exact.key, tuple(map(padded, exact.stages)), pad_all(exact.counts, rows), *by_respondent)
    return Resampling(_with_sharing(scheme, design, rows), count, rows, padded_respondents)


def _with_sharing(scheme: Bootstrap | Jackknife, design: Design, rows: int) -> Scheme:
    return scheme if design.sharing is None else Shared(scheme, pad_all(design.sharing, rows))


def with_draws_of(
    second: Design | ReplicatedDesign, own: Resampling, program: Hashable, *, rescale: bool, seed: int
) -> Resampling:
    """Add independent draws of a second sample to each of a survey's random replicates."""
    seed ^= REFERENCE_STREAM
    if isinstance(second, Design):
        other = bootstrap_scheme(second, 0, (program, "reference"), rescale=rescale, seed=seed, count=own.count)
        scheme, rows = other.scheme, own.rows if own.rows >= len(_counts(second)) else other.rows
    else:
        counts = _counts(second)
        rows = own.rows if own.rows >= len(counts) else padded_sizes((program, "signed"), (len(counts),), TIGHT)[0]
        scheme = SignedReplicates(seed_words(seed), pad(counts, rows), second.padded(rows, 0).deviations)
    return replace(own, scheme=TwoSamples(own.scheme, scheme), rows=rows)


def traced_bootstrap(design: Design, multiplicity: Multiplicity, key: Array) -> Bootstrap | TwoSamples:
    """Build the rescaled bootstrap inside `jit`, for a design whose groups have one copy or none."""
    responds = (multiplicity.responded != 0).astype(float)
    if not isinstance(design.reference, Design):
        return _bootstrap(design, key, traced_draws, True, responds, jnp)
    own_key, other_key = jax.random.split(key)
    own = _bootstrap(first_sample(design, jnp), own_key, traced_draws, True, responds, jnp)
    return TwoSamples(own, _bootstrap(design.reference, other_key, traced_draws, True, jnp.zeros(0), jnp))


def _bootstrap(
    design: Design, key: Array, draws: Callable[[Stage], Draws], rescale: bool, responds: AnyArray, xp: ModuleType
) -> Bootstrap:
    """Return the scheme whose multiplicities have the design's mean and covariance, without padding."""
    counts = design.first.counts
    stages = []
    for stage in design.stages:
        # The earlier stages' factors have a mean square of 2 - reach, which multiplies this one's variance.
        variance = stage.correction if stage.reach is None else stage.correction / (2 - stage.reach)
        kept = xp.sqrt(variance[stage.group])
        share, mean = (stage.share, counts) if stage.reach is None else (1.0, 1.0)
        if stage.reach is None:
            mean_square = counts**2 + kept**2 * stage.share * counts
        else:
            mean_square = mean_square * (1 + kept**2)
        if stage.stratum_size is None:
            gain = share * kept * (counts > 0)
        else:
            size = stage.stratum_size[stage.group]
            gain = share * kept * size / xp.maximum(size - rescale, 1)
        stages.append(Rescaled(draws(stage), stage.group, mean * (1 - kept), gain, stage.centring))
    jitter = None
    if design.response_variance is not None:
        mean_square = mean_square[: len(responds)]
        jitter = xp.sqrt(design.response_variance / xp.where(mean_square > 0, mean_square, 1.0))
    unlisted = None if design.unlisted_variance is None else xp.sqrt(design.unlisted_variance)
    return Bootstrap(key, tuple(stages), None if design.first.centring is None else counts, jitter, unlisted, responds)


def jackknife_scheme(design: Design, respondents: int, program: Hashable) -> Resampling:
    """Build the jackknife, which has one replicate for each group that adds variance, stage by stage."""
    if design.reference is not None:
        own = jackknife_scheme(first_sample(design), respondents, program)
        counts = np.asarray(design.first.counts)
        return followed_by(design.reference, own, Multiplicity(counts, counts[:respondents]), program)
    rows, padded_respondents = padded_sizes(program, (design.groups, respondents), TIGHT)
    stages = design.stages
    dropped, scales = [], []
    for position, stage in enumerate(stages):
        scale = stage.copies * stage.correction * (1 if stage.stratum_size is None else 1 - 1 / stage.stratum_size)
        groups = np.flatnonzero(scale > 0)
        dropped.append(np.where(np.arange(len(stages)) == position, groups[:, None], -1))
        scales.append(scale[groups])
    table = pad(np.concatenate(dropped), rows * len(stages))
    responds = pad(np.ones(respondents), padded_respondents)
    scheme = Jackknife(tuple(stage.padded(rows) for stage in stages), table, responds)
    scale = np.concatenate(scales)
    return Resampling(_with_sharing(scheme, design, rows), len(scale), rows, padded_respondents, scale)


def _counts(design: Design | ReplicatedDesign) -> np.ndarray:
    return np.asarray(design.first.counts if isinstance(design, Design) else design.counts)


def followed_by(
    second: Design | ReplicatedDesign | None, own: Resampling, counts: Multiplicity, program: Hashable
) -> Resampling:
    """Follow a survey's fixed replicates with any second sample's: its jackknife, or else its replicate weights.

    `counts` are the first sample's multiplicities in the data.
    """
    if second is None:
        return own
    theirs = _counts(second)
    if isinstance(second, Design):
        other = jackknife_scheme(second, 0, (program, "reference"))
    else:
        # The deviations already hold the roots of their scales.
        given = ReplicateWeights(theirs + np.asarray(second.deviations), np.ones(len(second.deviations)))
        other = given_scheme(given, 0, (program, "reference"))

    def turn(part: Resampling, usual: Multiplicity, first: int) -> Turn:
        padded = Multiplicity(pad(usual.sampled, part.rows), pad(usual.responded, part.respondents))
        return Turn(part.scheme, padded, np.asarray(first), np.asarray(part.count))

    scheme = TwoSamples(turn(own, counts, 0), turn(other, Multiplicity(theirs, np.zeros(0)), own.count))
    scale = np.concatenate([np.asarray(own.scale), np.asarray(other.scale)])
    return Resampling(scheme, len(scale), own.rows if own.rows >= len(theirs) else other.rows, own.respondents, scale)


def given_scheme(weights: ReplicateWeights, respondents: int, program: Hashable) -> Resampling:
    count, listed = weights.multiplicities.shape
    rows, padded_respondents = padded_sizes(program, (listed, respondents), TIGHT)
    scheme = GivenWeights(pad(weights.multiplicities.T, rows).T, pad(np.ones(respondents), padded_respondents))
    return Resampling(scheme, count, rows, padded_respondents, weights.scale)


def multinomial_scheme(
    masses: np.ndarray, counts: np.ndarray, program: Hashable, *, seed: int, count: int
) -> Resampling:
    units = int(counts[: len(masses)].sum())
    rows, respondents, slots = padded_sizes((program, "multinomial"), (len(counts), len(masses), units), TIGHT)
    others = pad(np.where(np.arange(len(counts)) < len(masses), 0.0, counts), rows)
    scheme = Multinomial(seed_words(seed), np.cumsum(pad(masses, respondents)), pad(np.ones(units), slots), others)
    return Resampling(scheme, count, rows, respondents)
