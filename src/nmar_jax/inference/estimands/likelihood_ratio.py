"""Likelihood-ratio intervals: where the profile deviance of each parameter reaches the chi-square quantile."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from nmar_jax.core.abilities import HasDeviance
from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.compile.programs import program
from nmar_jax.core.solvers.newton import find_root
from nmar_jax.errors import NmarError, warn
from nmar_jax.inference.on_survey import ModelOnSurvey
from nmar_jax.inference.solved_model import Point, SolvedModel

STAGES = 8
"""An end is approached in this many steps of the deviance's root, so that Newton's method always starts close."""


@program
def _end(point: Point, gradient: Array, reach: Array) -> Array:
    """Return how far a parameter moves along its profile before the deviance has risen by `reach` squared.

    On the profile, the equations are a multiple of the parameter's `gradient`. That multiplier is the last unknown.
    """
    system = point.problem.bind(point.multiplicity)
    assert isinstance(system, HasDeviance)
    least = system.deviance(point.params)
    units = point.multiplicity.responded.sum()
    direction = jnp.linalg.solve(units * jax.jacfwd(system.equations)(point.params), gradient)
    se = jnp.sqrt(gradient @ direction)
    stride = jnp.append(direction / se, 1.0) * reach / STAGES

    def onward(state: tuple[Array, Array], stage: Array) -> tuple[tuple[Array, Array], Array]:
        def equations(at: Array) -> Array:
            rise = (system.deviance(at[:-1]) - least) / (reach * stage / STAGES) ** 2 - 1
            return jnp.append(system.equations(at[:-1]) - at[-1] * gradient / (se * units), rise)

        root = find_root(equations, state[0] + state[1], retreat=state[0] + state[1] / 4)
        return (root.params, root.params - state[0]), root.usable & (root.params[-1] * reach > 0)

    (end, _), found = jax.lax.scan(onward, (jnp.append(point.params, 0.0), stride), jnp.arange(1, STAGES + 1))
    return jnp.where(jnp.all(found), gradient @ (end[:-1] - point.params), jnp.nan)


@in_float64
def likelihood_ratio_ends(solved: ModelOnSurvey, level: float) -> np.ndarray:
    """Return the lower and the upper end for each parameter."""
    if not isinstance(solved, SolvedModel) or not issubclass(solved.problem.system, HasDeviance) or solved.on_boundary:
        raise NmarError("Likelihood-ratio intervals need RespondentsEL with gamma='profile', and a finite solution.")
    solved.sample.require_no_reference("A likelihood-ratio interval", "Leave interval= out.")
    if solved.survey.sampling.cluster is not None:
        warn(
            "Likelihood-ratio intervals take respondents to be independent, so they leave out any effect of clustering."
        )
    reach = ndtri((1 + level) / 2)
    described = solved.described
    ends = np.array([[_end(solved.point, row, side * reach) for row in described.to_reported] for side in (-1, 1)])
    if np.isnan(ends).any():
        warn("The profile likelihood is too flat for some intervals to have an end. Those ends are NaN.")
    return described.reported + ends
