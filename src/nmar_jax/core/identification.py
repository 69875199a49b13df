"""Signs that the data say little about a model's parameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nmar_jax.core.sandwich import AnyDesign, covariance, without_padding
from nmar_jax.core.system import Multiplicity, Problem

WEAK_F = 10.0

WEAK_SE = 1.0
"""A standardised coefficient this uncertain leaves the odds of response unknown within a factor of seven each way."""


class Identification(NamedTuple):
    contrasts: dict[str, Array]
    covariances: dict[str, Array]
    strength: Array
    """The identification F, or NaN if the model has none or the design cannot estimate it."""
    vague: Array
    """Whether some coefficient has a very large standard error."""
    lacks_instrument: Array

    @property
    def is_weak(self) -> Array:
        return self.vague | self.lacks_instrument | (self.strength < WEAK_F)


def assess(
    problem: Problem,
    multiplicity: Multiplicity,
    params: Array,
    of_params: Multiplicity,
    design: AnyDesign,
) -> Identification:
    system = problem.bind(multiplicity)
    contrasts = system.contrasts(params)
    derivatives = jax.jacrev(lambda m: problem.bind(m).contrasts(params))(multiplicity) if contrasts else {}
    covariances = {name: covariance(design, without_padding(part, multiplicity)) for name, part in derivatives.items()}
    strength = jnp.asarray(jnp.nan)
    if "identification" in contrasts:
        se = jnp.sqrt(jnp.diagonal(covariances["identification"]))
        sizes, axes = jnp.linalg.eigh(covariances["identification"] / jnp.outer(se, se))
        strength = jnp.where(
            sizes[0] > 1e-12, jnp.mean(((contrasts["identification"] / se) @ axes) ** 2 / sizes), jnp.nan
        )
    watched = jax.tree.map(lambda part: part[system.watched], of_params)
    vague = jnp.any(jnp.sum(design.root(watched) ** 2, axis=1) > WEAK_SE**2)
    return Identification(contrasts, covariances, strength, vague, jnp.asarray(system.lacks_instrument))


def first_stage_contrast(share: Array, controls: Array, instruments: Array, outcome: Array) -> Array:
    """The instruments' covariances with the outcome, given the controls. They are zero if they say nothing of it."""
    fixed = jax.lax.stop_gradient(share)[:, None] * controls
    both = jnp.column_stack([outcome, instruments])
    both -= controls @ jnp.linalg.solve(fixed.T @ controls, fixed.T @ both)
    return (share * both[:, 0]) @ both[:, 1:]
