"""Signs that the data say little about a model's parameters."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nmar_jax.core import abilities
from nmar_jax.core.abilities import Identifiable, UnderstatesGaps
from nmar_jax.core.solvers.bordered import Bordered, whitener
from nmar_jax.core.sums.cross_products import gram
from nmar_jax.core.sums.terms import Block, is_by_level, joined
from nmar_jax.core.system import Multiplicity, Problem
from nmar_jax.core.variance.row_sums import Contrast
from nmar_jax.core.variance.sandwich import AnyDesign, covariance, without_padding

WEAK_F = 10.0

EXACT_F = 1e14
"""Beyond this the first stage has no residuals but those of rounding, and its F is infinite."""

WEAK_SE = 1.0
"""A standardised coefficient this uncertain leaves the odds of response unknown within a factor of seven each way."""


class Identification(NamedTuple):
    """The evidence on how well a fit is identified."""

    surplus: tuple[Array, Array] | None
    """A vector that is zero if the model fits, and its covariance. None if that is left to `surplus_test`."""
    strength: Array
    """The identification F, or NaN if the model has none."""
    variances: Array
    """Of the standardised coefficients that the system watches."""
    lacks_instrument: Array

    @property
    def vague(self) -> Array:
        """Which of the watched coefficients have very large standard errors."""
        return self.variances > WEAK_SE**2

    @property
    def is_weak(self) -> Array:
        return self.vague.any() | self.lacks_instrument | (self.strength < WEAK_F)


def surplus_test(problem: Problem, multiplicity: Multiplicity, params: Array, design: AnyDesign) -> tuple[Array, Array]:
    """Return the gaps that no parameter can close, and their covariance, for a system that has left them out."""
    gaps = abilities.contrasts(problem.bind(multiplicity), params)["overidentification"]
    assert isinstance(gaps, Contrast)
    return gaps.with_covariance(design)


def _contrast(name: str, problem: Problem, params: Array, multiplicity: Multiplicity) -> Array | Contrast:
    return abilities.contrasts(problem.bind(multiplicity), params)[name]


def _total_variance(problem: Problem, multiplicity: Multiplicity, params: Array, design: AnyDesign) -> Array:
    """Return the summed variances of a first stage's coefficients."""
    slopes, pull_back = jax.vjp(partial(_contrast, "identification", problem, params), multiplicity)

    def variance(chosen: Array) -> Array:
        (derivative,) = jax.vmap(pull_back)(chosen)
        return jnp.sum(design.root(without_padding(derivative, multiplicity)) ** 2)

    each = jnp.eye(len(slopes))
    return jax.lax.map(variance, each[:, None]).sum() if is_by_level(problem) else variance(each)


def assess(
    problem: Problem, multiplicity: Multiplicity, params: Array, of_params: Multiplicity | Array, design: AnyDesign
) -> Identification:
    """Compute the signs of weak identification, and the test of the surplus equations unless that is large.

    The "identification" contrast holds a first stage's coefficients on orthonormal instruments. Its F is their squared
    length over their summed variances, which a rare level with hardly any residual cannot inflate. `of_params` is the
    parameters' derivative by the multiplicities, or their covariance.
    """
    system = problem.bind(multiplicity)
    contrasts = abilities.contrasts(system, params)
    first_stage, gaps = contrasts.get("identification"), contrasts.get("overidentification")
    strength = jnp.asarray(jnp.nan)
    if isinstance(first_stage, Contrast):
        # The variance is a difference, which rounding can make negative.
        strength = first_stage.squared_length / jnp.abs(first_stage.total_variance(design))
    elif first_stage is not None:
        strength = first_stage @ first_stage / _total_variance(problem, multiplicity, params, design)
    strength = jnp.where(strength > EXACT_F, jnp.inf, strength)
    surplus = None
    if not isinstance(gaps, Contrast):
        surplus = jnp.zeros(0), jnp.zeros((0, 0))
        if gaps is not None and len(gaps):
            derivative = jax.jacrev(partial(_contrast, "overidentification", problem, params))(multiplicity)
            unseen = system.unseen_in_test(params) if isinstance(system, UnderstatesGaps) else 0.0
            surplus = gaps, covariance(design, without_padding(derivative, multiplicity)) + unseen
    elif not gaps.derivative.is_by_level:
        surplus = gaps.with_covariance(design)

    def watched(part: Array) -> Array:
        chosen = system.watched if isinstance(system, Identifiable) else slice(0)
        return part[chosen] if isinstance(chosen, slice) else chosen @ part[: len(chosen)]

    if isinstance(of_params, Multiplicity):
        variances = jnp.sum(design.root(jax.tree.map(watched, of_params)) ** 2, axis=1)
    else:
        variances = jnp.diagonal(watched(watched(of_params).T))
    return Identification(surplus, strength, variances, abilities.lacks_instrument(system))


def first_stage_contrast(share: Array, controls: Block, instruments: Block, outcome: Array) -> Array:
    """Regress the outcome on the instruments, made orthonormal given the controls, and return their coefficients.

    They are in units of the residual's spread, and their derivative by the shares is that of a regression's.
    """
    columns, own = joined(controls, instruments, outcome[:, None]), slice(controls.shape[1], -1)
    products = gram(jax.lax.stop_gradient(share), columns)
    white = whitener(products, 0.0)
    assert not isinstance(white, Bordered)
    coefficients = products[-1] @ white[:, own] * white[-1, -1]
    return coefficients + ((share * (columns @ white[:, -1])) @ columns) @ white[:, own]
