"""Tests of the law that the model implies for the respondents (Pfeffermann and Sikov 2011, section 6)."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from nmar_jax.core import abilities
from nmar_jax.core.compile.pytrees import pytree
from nmar_jax.core.distributions.families import NORMAL
from nmar_jax.core.distributions.laws import probit
from nmar_jax.core.statistics import Statistic
from nmar_jax.core.system import System
from nmar_jax.models.parts.outcome_and_response import Covariates
from nmar_jax.models.respondents_likelihood.equations import RespondentsSystem


def distances(uniforms: Float[Array, " r"], present: Bool[Array, " r"]) -> Float[Array, " 3"]:
    """Return the Kolmogorov-Smirnov (two-sided), Cramer-von Mises and Anderson-Darling distances from uniformity."""
    # Positive floats sort as their bit patterns do, and integers sort several times faster.
    bits = jax.lax.bitcast_convert_type(jnp.where(present, jnp.clip(uniforms, 1e-300, 1 - 1e-16), 1.0), jnp.int64)
    ordered = jax.lax.bitcast_convert_type(jax.lax.sort(bits, is_stable=False), uniforms.dtype)
    count = present.sum()
    middle = (jnp.arange(len(ordered)) + 0.5) / count
    counted = jnp.arange(len(ordered)) < count
    gap = jnp.where(counted, ordered - middle, 0.0)
    logs = jnp.where(counted, middle * jnp.log(ordered) + (1 - middle) * jnp.log1p(-ordered), 0.0)
    return jnp.array([jnp.abs(gap).max() + 0.5 / count, gap @ gap + 1 / (12 * count), -count - 2 * logs.sum()])


@pytree
class ResidualTests(Statistic):
    """The tests of eq. 30 to 34. Outside the normal family, a residual is the outcome's normal score."""

    covariates: Covariates
    uniform: Float[Array, " r"]

    def __call__(self, system: System, params: Array) -> Float[Array, " 5"]:
        assert isinstance(system, RespondentsSystem)
        law = system.law(params, self.covariates, "responded")
        if system.family == NORMAL:
            residuals = NORMAL.score(system.values, law.index, law.extra)
        else:
            residuals = probit(*law.untilted().tails(system.values, self.uniform))
        powers = jnp.column_stack([residuals**3, residuals**4 - 3])
        moments = abilities.inverse_probabilities(system, params) @ powers / system.size
        uniforms = law.tails(system.values, self.uniform)[0]
        found = distances(uniforms, system.responded != 0)
        return jnp.append(found, moments / jnp.sqrt(system.conditional_variance(params, powers)))
