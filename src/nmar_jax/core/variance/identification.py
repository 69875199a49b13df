"""Signs that the data say little about a model's parameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from nmar_jax.core import abilities
from nmar_jax.core.abilities import Identifiable
from nmar_jax.core.system import Multiplicity, Problem
from nmar_jax.core.variance.sandwich import AnyDesign, covariance, without_padding

WEAK_F = 10.0

EXACT_F = 1e14
"""Beyond this the first stage has no residuals but those of rounding, and its F is infinite."""

WEAK_SE = 1.0
"""A standardised coefficient this uncertain leaves the odds of response unknown within a factor of seven each way."""


class Identification(NamedTuple):
    """The evidence on how well a fit is identified."""

    contrasts: dict[str, Array]
    """By test: a vector that is zero under its null hypothesis. The next has their covariance matrices."""
    covariances: dict[str, Array]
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


def assess(
    problem: Problem, multiplicity: Multiplicity, params: Array, of_params: Multiplicity, design: AnyDesign
) -> Identification:
    """Compute the system's contrasts, their covariances under the design, and the signs of weak identification.

    The "identification" contrast holds a first stage's coefficients on orthonormal instruments. Its F is their squared
    length over their summed variances, which a rare level with hardly any residual cannot inflate.
    """
    system = problem.bind(multiplicity)
    contrasts = abilities.contrasts(system, params)
    derivatives = jax.jacrev(lambda m: abilities.contrasts(problem.bind(m), params))(multiplicity) if contrasts else {}
    covariances = {name: covariance(design, without_padding(part, multiplicity)) for name, part in derivatives.items()}
    strength = jnp.asarray(jnp.nan)
    if "identification" in contrasts:
        slopes = contrasts["identification"]
        strength = slopes @ slopes / jnp.trace(covariances["identification"])
        strength = jnp.where(strength > EXACT_F, jnp.inf, strength)

    def watched(part: Array) -> Array:
        chosen = system.watched if isinstance(system, Identifiable) else slice(0)
        return part[chosen] if isinstance(chosen, slice) else chosen @ part[: len(chosen)]

    variances = jnp.sum(design.root(jax.tree.map(watched, of_params)) ** 2, axis=1)
    return Identification(contrasts, covariances, strength, variances, abilities.lacks_instrument(system))


def first_stage_contrast(share: Array, controls: Array, instruments: Array, outcome: Array) -> Array:
    """Regress the outcome on the instruments, made orthonormal given the controls, and return their coefficients.

    They are in units of the residual's spread, and their derivative by the shares is that of a regression's.
    """
    columns, own = jnp.column_stack([controls, instruments, outcome]), slice(controls.shape[1], -1)
    root = jnp.linalg.cholesky((jax.lax.stop_gradient(share) * columns.T) @ columns)
    whitened = solve_triangular(root, jnp.eye(len(root)), lower=True) @ columns.T
    return root[-1, own] / root[-1, -1] + whitened[own] @ (share * whitened[-1])
