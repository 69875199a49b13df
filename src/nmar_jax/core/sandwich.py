"""The one mechanism for linearised variances.

A unit's influence on a result is the derivative of that result by the unit's multiplicity. The design then says how
influences add up to a variance.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from nmar_jax.core.padding import pad
from nmar_jax.core.system import Multiplicity, Problem, System


class Design(NamedTuple):
    """The first stage of sampling. A group is `copies` identical primary units: one cluster, or one counted row."""

    group: Any
    """Per row: its group."""
    share: Any
    """Per row: how many of its units one copy of the group holds."""
    copies: Any
    stratum: Any
    """Per group, as are the next two."""
    stratum_size: Any
    """The number of primary units sampled in the group's stratum."""
    fraction: Any
    """The sampling fraction in the group's stratum."""
    response_variance: Any
    """Per respondent: the variance of its responded multiplicity that a finite-population correction must not remove.

    Even a census has nonresponse error (Shao and Steel 1999). None if there is no correction.
    """

    def root(self, derivative: Multiplicity) -> Float[Array, "k m"]:
        """A matrix whose product with its transpose is the covariance of k results, given their derivatives."""
        groups = len(self.copies)
        totals = jax.ops.segment_sum((unit_influence(derivative) * self.share).T, self.group, groups)
        stratum_totals = jax.ops.segment_sum(totals * self.copies[:, None], self.stratum, groups)
        deviations = totals - stratum_totals[self.stratum] / self.stratum_size[:, None]
        scale = self.copies * (1 - self.fraction) * self.stratum_size / jnp.maximum(self.stratum_size - 1, 1)
        root = deviations.T * jnp.sqrt(scale)
        if self.response_variance is None:
            return root
        return jnp.concatenate([root, derivative.responded * jnp.sqrt(self.response_variance)], axis=1)

    def padded(self, rows: int, respondents: int) -> "Design":
        """With `rows` entries per row and per group alike, so that the numbers of groups and strata compile nothing."""
        return Design(
            group=pad(self.group, rows),
            share=pad(self.share, rows),
            copies=pad(self.copies, rows),
            stratum=pad(self.stratum, rows),
            stratum_size=pad(self.stratum_size, rows, 1),
            fraction=pad(self.fraction, rows),
            response_variance=None if self.response_variance is None else pad(self.response_variance, respondents),
        )


class SimpleDesign(NamedTuple):
    """A `Design` without strata, clusters or correction, which needs no sums by group."""

    copies: Any

    def root(self, derivative: Multiplicity) -> Float[Array, "k m"]:
        influence, size = unit_influence(derivative), self.copies.sum()
        return (influence - (influence @ self.copies)[:, None] / size) * jnp.sqrt(self.copies * size / (size - 1))


class ReplicatedDesign(NamedTuple):
    """A design known only through its replicate weights."""

    deviations: Any
    """Per replicate and row: the change in multiplicity, times the root of the replicate's scale."""

    def root(self, derivative: Multiplicity) -> Float[Array, "k m"]:
        return unit_influence(derivative) @ self.deviations.T


AnyDesign = Design | SimpleDesign | ReplicatedDesign


def unit_influence(derivative: Multiplicity) -> Float[Array, "k n"]:
    """The effect on k results of sampling each row once more, from their derivatives by the multiplicities."""
    lacking = derivative.sampled.shape[1] - derivative.responded.shape[1]
    return derivative.sampled + jnp.pad(derivative.responded, ((0, 0), (0, lacking)))


def without_padding(derivative: Multiplicity, multiplicity: Multiplicity) -> Multiplicity:
    """The respondents' padding lies over nonrespondents' rows, whose influence it must not add to."""
    return derivative._replace(responded=jnp.where(multiplicity.responded != 0, derivative.responded, 0.0))


def params_derivative(problem: Problem, multiplicity: Multiplicity, params: Array, jacobian: Array) -> Multiplicity:
    """How the root `params` moves with the multiplicities, by the implicit function theorem."""
    _, pull_back = jax.vjp(lambda counts: problem.bind(counts).equations(params), multiplicity)
    return without_padding(jax.vmap(pull_back)(-jnp.linalg.inv(jacobian))[0], multiplicity)


def total_derivative(
    result: Callable[[System, Array], Array],
    problem: Problem,
    multiplicity: Multiplicity,
    params: Float[Array, " p"],
    of_params: Multiplicity,
    entries: Int[Array, " k"] | None = None,
) -> tuple[Array, Multiplicity]:
    """A result, and how its entries move with the multiplicities, directly and through `params`."""
    value, pull_back = jax.vjp(lambda at, counts: result(problem.bind(counts), at), params, multiplicity)
    chosen = jnp.eye(len(value)) if entries is None else jax.nn.one_hot(entries, len(value), dtype=value.dtype)
    by_params, direct = jax.vmap(pull_back)(chosen)
    return value, jax.tree.map(
        lambda own, through: own + by_params @ through, without_padding(direct, multiplicity), of_params
    )


def covariance(design: AnyDesign, derivative: Multiplicity) -> Float[Array, "k k"]:
    root = design.root(derivative)
    return root @ root.T


def unless_modelled(found: Float[Array, "k k"], system: System, params: Array) -> Float[Array, "k k"]:
    """A covariance whose last rows are the reported parameters', with the model's own entries if it has some."""
    own = system.model_covariance(params)
    if own is None:
        return found
    return found.at[-len(own) :, -len(own) :].set(jnp.where(jnp.isnan(own), found[-len(own) :, -len(own) :], own))
