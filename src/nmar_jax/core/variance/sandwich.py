"""Every linearised (sandwich) variance in the package is computed here.

A unit's influence on a result is the derivative of that result by the unit's multiplicity. The design then says how
influences add up to a variance.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from nmar_jax.core.compile.padding import pad, pad_all
from nmar_jax.core.compile.pytrees import AnyArray
from nmar_jax.core.solvers.bordered import Bordered, Square, inverse
from nmar_jax.core.sums.terms import is_by_level
from nmar_jax.core.system import Multiplicity, Problem, System
from nmar_jax.core.variance.sharing import Sharing

BLOCK = 8
"""How many results are differentiated at once, which bounds memory however many domains there are."""

MOST_STORED = 2**23
"""The most rows times parameters for which a model that is held by level stores each row's influence on each."""

OfParams = Multiplicity | Square
"""The derivative of a root by the multiplicities; or where that would be large, the inverse of its Jacobian."""

Result = Callable[[System, Array], Array]


class Stage(NamedTuple):
    """A stage of sampling, held as groups, each of `copies` identical units: one cluster, or one counted row.

    The strata of a later stage are the units of the stage before it.
    """

    group: AnyArray
    """Per row: its group."""
    share: AnyArray
    """Per row: how many of its units one copy of the group holds."""
    copies: AnyArray
    stratum: AnyArray
    """Per group, as are the next three."""
    stratum_size: AnyArray | None
    """The number of units sampled in the group's stratum. None under Poisson sampling, where it is not fixed."""
    fraction: AnyArray
    """The group's chance of being sampled at this stage, or zero if sampling counts as with replacement."""
    reach: AnyArray | None = None
    """The product of the earlier stages' fractions. None at the first stage."""
    centring: AnyArray | None = None
    """Per row: the multiple of the whole sample's influence that is taken off its own. None if that is always zero."""

    @property
    def counts(self) -> AnyArray:
        """Per row: its multiplicity in the data."""
        return self.share * self.copies[self.group]

    @property
    def correction(self) -> AnyArray:
        """Per group: what multiplies the variance that sampling with replacement would give this stage."""
        return 1 - self.fraction if self.reach is None else self.reach * (1 - self.fraction)

    @property
    def scale(self) -> AnyArray:
        """Per group: what multiplies the square of its centred total in the variance."""
        scale = self.copies * self.correction
        return scale if self.stratum_size is None else scale * self.stratum_size / (self.stratum_size - 1).clip(min=1)

    def root(self, influence: Float[Array, "k n"]) -> Float[Array, "k g"]:
        """Return the groups' centred and scaled totals of influence, whose squares sum to the stage's variance."""
        if self.centring is not None:
            influence -= jnp.outer(influence @ self.counts, jnp.asarray(self.centring))
        groups = len(self.copies)
        totals = jax.ops.segment_sum((influence * self.share).T, self.group, groups)
        if self.stratum_size is not None:
            stratum_totals = jax.ops.segment_sum(totals * self.copies[:, None], self.stratum, groups)
            totals -= stratum_totals[self.stratum] / self.stratum_size[:, None]
        return totals.T * jnp.sqrt(self.scale)

    def padded(self, rows: int) -> "Stage":
        """Pad every array to `rows` entries, so that other numbers of groups and strata need no other program."""
        padded = pad_all(self, rows)
        return padded if self.stratum_size is None else padded._replace(stratum_size=pad(self.stratum_size, rows, 1))

    def placed(self, positions: np.ndarray, rows: int) -> "Stage":
        """Move the stage's rows to these positions in a longer sample, whose other rows belong to none of its units."""
        by_row = jax.tree.map(lambda part: _placed(part, positions, rows), (self.group, self.share, self.centring))
        return self._replace(group=by_row[0], share=by_row[1], centring=by_row[2])


def _placed(values: AnyArray, positions: np.ndarray, rows: int) -> np.ndarray:
    placed = np.zeros((*values.shape[:-1], rows), values.dtype)
    placed[..., positions] = values
    return placed


class Design(NamedTuple):
    """The stages of sampling, whose variances add up, and the variances due to nonresponse."""

    stages: tuple[Stage, ...]
    response_variance: AnyArray | None = None
    """Per respondent: the variance of its responded multiplicity that a finite-population correction must not remove.

    Even a census has nonresponse error (Shao and Steel 1999). None if there is no correction.
    """
    unlisted_variance: AnyArray | None = None
    """Per respondent: the variance of the number of unlisted nonrespondents like it in a Poisson sample, or None."""
    reference: "Design | ReplicatedDesign | None" = None
    """The design of a second sample, which has rows of its own and was drawn independently."""
    sharing: Sharing | None = None
    """How the weights follow from the sample, if the eligibility of some units is unknown."""

    @property
    def first(self) -> Stage:
        return self.stages[0]

    @property
    def groups(self) -> int:
        """The most entries that any of its arrays has."""
        return max(len(self.first.group), *(len(stage.copies) for stage in self.stages))

    def influence(self, derivative: Multiplicity) -> Float[Array, "k n"]:
        """Return the influences that the stages sum."""
        influence = unit_influence(derivative)
        return influence if self.sharing is None else influence + self.sharing.added(influence)

    def root(self, derivative: Multiplicity) -> Float[Array, "k m"]:
        """A matrix whose product with its transpose is the covariance of k results, given their derivatives."""
        influence = self.influence(derivative)
        parts = [stage.root(influence) for stage in self.stages]
        if self.response_variance is not None:
            parts.append(derivative.responded * jnp.sqrt(self.response_variance))
        if self.unlisted_variance is not None:
            parts.append(derivative.sampled[:, : len(self.unlisted_variance)] * jnp.sqrt(self.unlisted_variance))
        if self.reference is not None:
            parts.append(self.reference.root(derivative))
        return jnp.concatenate(parts, axis=1)

    def beyond_stages(self) -> "Design | None":
        """The part of the variance that dropping listed units does not show, if there is one."""
        if self.reference is not None or (self.response_variance is None and self.unlisted_variance is None):
            return None
        return self._replace(stages=tuple(stage._replace(fraction=0 * stage.fraction + 1) for stage in self.stages))

    def padded(self, rows: int, respondents: int) -> "Design":
        variances = pad_all((self.response_variance, self.unlisted_variance), respondents)
        reference = None if self.reference is None else self.reference.padded(rows, respondents)
        stages = tuple(stage.padded(rows) for stage in self.stages)
        return Design(stages, *variances, reference=reference, sharing=pad_all(self.sharing, rows))

    def placed(self, positions: np.ndarray, rows: int) -> "Design":
        return Design(tuple(stage.placed(positions, rows) for stage in self.stages))

    def as_one_poisson_stage(self, xp: ModuleType = np) -> "Design":
        """The first sample's design as one Poisson stage, whose fractions include the chances of responding."""
        stage = self.first
        if self.response_variance is None:
            return Design((stage,))
        lacking = len(stage.copies) - len(self.response_variance)
        removed = xp.pad(self.response_variance, (0, lacking)) / xp.maximum(stage.copies, 1.0)
        return Design((stage._replace(fraction=stage.fraction - removed),))


class SimpleDesign(NamedTuple):
    """A `Design` without strata, clusters or correction, which needs no sums by group."""

    copies: AnyArray

    def root(self, derivative: Multiplicity) -> Float[Array, "k m"]:
        influence, size = unit_influence(derivative), self.copies.sum()
        return (influence - (influence @ self.copies)[:, None] / size) * jnp.sqrt(self.copies * size / (size - 1))


class ReplicatedDesign(NamedTuple):
    """A design known only through its replicate weights."""

    deviations: AnyArray
    """Per replicate and row: the change in multiplicity, times the root of the replicate's scale."""
    counts: AnyArray | None = None
    """Per row: its multiplicity in the data. Only a reference survey's design keeps these, to be resampled."""

    def root(self, derivative: Multiplicity) -> Float[Array, "k m"]:
        return unit_influence(derivative) @ self.deviations.T

    def padded(self, rows: int, respondents: int) -> "ReplicatedDesign":
        return ReplicatedDesign(pad(self.deviations.T, rows).T)

    def placed(self, positions: np.ndarray, rows: int) -> "ReplicatedDesign":
        return jax.tree.map(lambda part: _placed(part, positions, rows), self)


AnyDesign = Design | SimpleDesign | ReplicatedDesign


def plainest(design: Design | ReplicatedDesign) -> AnyDesign:
    """Return a design of NumPy's arrays as a `SimpleDesign` if it is one, since XLA sums by group one row at a time."""
    if not isinstance(design, Design) or jax.tree.leaves(design._replace(stages=design.stages[1:])):
        return design
    stage = design.first
    if stage.stratum_size is None or stage.centring is not None or stage.reach is not None:
        return design
    drawn, listed = stage.copies != 0, stage.counts != 0
    units = stage.copies.sum()
    is_by_row = np.all(stage.share[listed] == 1) and len(np.unique(stage.group[listed])) == listed.sum() == drawn.sum()
    is_one_stratum = len(np.unique(stage.stratum[drawn])) == 1 and np.all(stage.stratum_size[drawn] == units)
    is_simple = is_by_row and is_one_stratum and units >= 2 and not stage.fraction[drawn].any()
    return SimpleDesign(stage.counts) if is_simple else design


def unit_influence(derivative: Multiplicity, xp: ModuleType = jnp) -> Float[Array, "k n"]:
    """Return the effect on k results of sampling each row once more, from their derivatives by the multiplicities."""
    lacking = derivative.sampled.shape[1] - derivative.responded.shape[1]
    return derivative.sampled + xp.pad(derivative.responded, ((0, 0), (0, lacking)))


def without_padding(derivative: Multiplicity, multiplicity: Multiplicity) -> Multiplicity:
    """Zero a derivative on the respondents' padding, which would otherwise add to nonrespondents' influence."""
    return derivative._replace(responded=jnp.where(multiplicity.responded != 0, derivative.responded, 0.0))


def through_params(
    problem: Problem, multiplicity: Multiplicity, params: Array, of_params: OfParams
) -> Callable[[Float[Array, "j p"]], Multiplicity]:
    """Return the linear function from combinations of the root's parameters to their derivatives."""
    if isinstance(of_params, Multiplicity):
        return lambda combinations: jax.tree.map(lambda part: combinations @ part, of_params)
    _, pull_back = jax.vjp(lambda counts: problem.bind(counts).equations(params), multiplicity)
    return lambda combinations: without_padding(jax.vmap(pull_back)(-combinations @ of_params)[0], multiplicity)


def params_derivative(problem: Problem, multiplicity: Multiplicity, params: Array, jacobian: Square) -> OfParams:
    """Differentiate the root `params` by the multiplicities, with the implicit function theorem."""
    is_large = is_by_level(problem) and len(params) * len(problem.design_weight) > MOST_STORED
    if is_large or isinstance(jacobian, Bordered):
        return inverse(jacobian)
    return through_params(problem, multiplicity, params, jnp.linalg.inv(jacobian))(jnp.eye(len(params)))


def evaluated(result: Result, system: System, params: Array) -> Array:
    """Return a result, all of whose parts share one run of any steps that follow the model."""
    if system.problem.steps:
        system.keep_weights(params)
    return result(system, params)


def derivative_function(
    result: Result, problem: Problem, multiplicity: Multiplicity, params: Float[Array, " p"], of_params: OfParams
) -> tuple[Array, Callable[[Float[Array, "j k"]], Multiplicity]]:
    """Evaluate a result, and return the linear function from combinations of its entries to their derivatives.

    Those are by the multiplicities, both directly and through `params`.
    """
    value, pull_back = jax.vjp(lambda at, counts: evaluated(result, problem.bind(counts), at), params, multiplicity)
    through = through_params(problem, multiplicity, params, of_params)

    def derivative(combinations: Array) -> Multiplicity:
        by_params, direct = jax.vmap(pull_back)(combinations)
        return jax.tree.map(jnp.add, without_padding(direct, multiplicity), through(by_params))

    return value, derivative


def total_derivative(
    result: Result,
    problem: Problem,
    multiplicity: Multiplicity,
    params: Float[Array, " p"],
    of_params: OfParams,
    entries: Int[Array, " k"] | None = None,
) -> tuple[Array, Multiplicity]:
    """Evaluate a result, and differentiate its entries by the multiplicities."""
    value, derivative = derivative_function(result, problem, multiplicity, params, of_params)
    chosen = jnp.eye(len(value)) if entries is None else jax.nn.one_hot(entries, len(value), dtype=value.dtype)
    return value, derivative(chosen)


def root_of_one(design: AnyDesign, derivative: Multiplicity) -> Float[Array, " m"]:
    """Return the vector whose squared length is one result's variance, given its derivative."""
    return design.root(jax.tree.map(lambda part: part[None], derivative))[0]


def covariance(design: AnyDesign, derivative: Multiplicity) -> Float[Array, "k k"]:
    root = design.root(derivative)
    return root @ root.T


def root_function(
    result: Result, problem: Problem, multiplicity: Multiplicity, params: Array, of_params: OfParams, design: AnyDesign
) -> tuple[Array, Callable[[Array], Array]]:
    """Return a result, and the linear function from a combination of its entries to its root of the covariance."""
    value, derivative = derivative_function(result, problem, multiplicity, params, of_params)
    return value, lambda combination: design.root(derivative(combination[None]))[0]


def covariance_by_columns(
    result: Result, problem: Problem, multiplicity: Multiplicity, params: Array, of_params: OfParams, design: AnyDesign
) -> Float[Array, "k k"]:
    """Return a result's covariance one column at a time, which takes no more memory than the rows do."""
    value, root = root_function(result, problem, multiplicity, params, of_params, design)
    _, transposed = jax.vjp(root, jnp.zeros_like(value))

    def column(combination: Array) -> Array:
        own = root(combination)
        # As a sum of squares, a variance that should be zero cannot round to below that.
        return jnp.where(combination != 0, own @ own, transposed(own)[0])

    found = jax.lax.map(column, jnp.eye(len(value)))
    return (found + found.T) / 2


def parameters_covariances(
    problem: Problem, multiplicity: Multiplicity, params: Array, of_params: OfParams, design: AnyDesign
) -> tuple[Array, Array]:
    """Return the covariance of the solver's parameters, less any multipliers by level, and that of the reported."""
    if isinstance(of_params, Multiplicity):
        _, of_reported = total_derivative(
            lambda system, at: system.reported(at), problem, multiplicity, params, of_params
        )
        return covariance(design, of_params), covariance(design, of_reported)
    count = len(problem.bind(multiplicity).reported(params) if isinstance(of_params, Bordered) else params)

    def both(system: System, at: Array) -> Array:
        return jnp.append(at[:count], system.reported(at))

    found = covariance_by_columns(both, problem, multiplicity, params, of_params, design)
    return found[:count, :count], found[count:, count:]
