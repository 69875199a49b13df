"""How well one's own equations determine the nonignorable parameters, and the tests that need no instrument's help."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from nmar_jax.core.abilities import Contrasts, HasSurplus
from nmar_jax.core.compile.pytrees import pytree
from nmar_jax.core.solvers.continuation import Assumed
from nmar_jax.models.custom.arrays import CustomArrays, Row, Stage
from nmar_jax.models.custom.equations import UnitMeans, sum_of_products


def inverse_root(square: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """Return a matrix W for which W square W' is the identity, or nearly so if the square is singular."""
    each = jnp.eye(len(square))
    return solve_triangular(jnp.linalg.cholesky(square + 1e-12 * jnp.trace(square) * each), each, lower=True)


def contrasts(system: UnitMeans, params: Float[Array, " p"]) -> Contrasts:
    """Return the contrasts of both tests. Their directions come from `fixed`, which no multiplicity moves."""
    fixed = type(system)(system.problem, jax.lax.stop_gradient(system.bound_to))
    found = {}
    tested = [stage for stage in system.stages if stage.tested]
    if tested:
        found["identification"] = _first_stage(system, fixed, tested[-1], params)
    if any(stage.surplus for stage in system.stages):
        found["overidentification"] = _surplus(system, fixed, params)
    return {name: system.unless_smooth(contrast) for name, contrast in found.items()}


def _surplus(system: UnitMeans, fixed: UnitMeans, params: Array) -> Float[Array, " d"]:
    """Return the combinations of all the stages' gaps that no parameter can move."""

    def gaps(of: UnitMeans, at: Array) -> Array:
        return jnp.concatenate([of.gaps(stage, at) for stage in of.stages])

    axes = jnp.linalg.qr(jax.jacfwd(partial(gaps, fixed))(params), "complete")[0]
    return gaps(system, params) @ axes[:, len(params) :]


def _first_stage(system: UnitMeans, fixed: UnitMeans, stage: Stage, params: Array) -> Float[Array, " d"]:
    """Return how the gaps move with the tested parameters' weakest combination, once the others have followed it.

    The Jacobian lacks full rank if this is zero (Kleibergen and Paap 2006).
    """
    white = inverse_root(fixed.square(stage, params))
    others, tested = len(stage.axes) - stage.tested, stage.tested
    axes, triangle = jnp.linalg.qr(white @ fixed.slopes(stage, params) @ stage.axes, "complete")
    directions = stage.axes[:, others:]
    if others:
        directions -= stage.axes[:, :others] @ solve_triangular(triangle[:others, :others], triangle[:others, others:])
    beyond = axes[:, others:].T @ white @ stage.whitener

    def slope(of: UnitMeans, side: int, row: Row, direction: Array, point: Array = params) -> Array:
        tangent = jnp.zeros_like(params).at[stage.own].set(direction)
        return jax.jvp(lambda at: of.unit_equations(stage, at, side, row), (point,), (tangent,))[1]

    def products(side: int, row: Row) -> Array:
        slopes = jax.vmap(partial(slope, fixed, side, row))(directions.T) @ beyond.T
        return jnp.ravel(slopes @ slopes.T)

    weakest = directions[:, 0]
    if tested > 1:
        scaled = inverse_root(fixed.mean(stage, products).reshape(tested, tested)).T
        left, _, right = jnp.linalg.svd(triangle[others:, others:] @ scaled)
        weakest, beyond = directions @ scaled @ right[-1], left[:, tested - 1 :].T @ beyond

    def with_length(of: UnitMeans, side: int, row: Row) -> tuple[Array, Array]:
        own = beyond @ slope(of, side, row, weakest)
        return own, jnp.sqrt(own @ own + 1e-200)

    def over_root_of_length(side: int, row: Row) -> Array:
        own, length = with_length(fixed, side, row)
        return jnp.append(own, length) / jnp.sqrt(length)

    # A regression's F takes its variance from the residuals, so that one unit with large odds cannot cap that of a
    # strong instrument. Equations have no residuals. But dividing by the mean of slope slope' / length removes as much
    # variance as they would: by its root if the units' slopes point every way, and by all of it if they agree.
    moments = fixed.mean(stage, over_root_of_length, sum_of_products)
    mean, white = moments[-1, :-1], inverse_root(moments[:-1, :-1])
    fitted = white @ mean @ white
    power = (1 + mean @ fitted / moments[-1, -1]) / 2

    def residual(side: int, row: Row) -> Array:
        own, length = with_length(system, side, row)
        return own * (1 - power * jax.lax.stop_gradient(own @ fitted / length))

    found = system.mean(stage, residual) + power * mean
    if not stage.first:
        return found

    def mean_slope(at: Array) -> Array:
        return fixed.mean(stage, lambda side, row: beyond @ slope(fixed, side, row, weakest, at))

    # An instrument may enter in an earlier stage, as in Heckman's two steps, so those parameters' error counts too.
    return found + jax.jvp(mean_slope, (params,), (_earlier_change(system, fixed, stage, params),))[1]


def _earlier_change(system: UnitMeans, fixed: UnitMeans, stage: Stage, params: Array) -> Float[Array, " p"]:
    """Return zeros, with the derivative by the multiplicities that the parameters before a stage have."""
    earlier = [one for one in system.stages if one.first < stage.first]

    def gaps(of: UnitMeans, at: Array) -> Array:
        return jnp.concatenate([of.gaps(one, at) for one in earlier])

    slopes = jax.jacfwd(partial(gaps, fixed))(params)[:, : stage.first]
    moved = gaps(system, params)
    change = jnp.linalg.solve(slopes.T @ slopes, (jax.lax.stop_gradient(moved) - moved) @ slopes)
    return jnp.pad(change, (0, len(params) - stage.first))


@pytree
class ProjectedArrays(CustomArrays):
    """The matrices take all the stages' gaps to those that are solved, and to those that are left as a test."""

    solved: Float[Array, "p-1 k"]
    left_out: Float[Array, "d k"]
    held: Float[Array, " p"]
    """One over the held parameter's unit, in its place among zeros."""
    assumed: Assumed
    near: Float[Array, " p"]
    """The solution under MAR."""


class Projected(UnitMeans, HasSurplus):
    """The equations with one parameter held. The others meet fixed combinations of them, and the rest test it."""

    arrays: ProjectedArrays

    def _gaps(self, params: Array) -> Float[Array, " k"]:
        return self.unless_smooth(jnp.concatenate([self.gaps(stage, params) for stage in self.stages]))

    def starts(self) -> Float[Array, "1 p"]:
        return self.arrays.near[None]

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        held = self.arrays.held @ (self.reported(params) - self.arrays.assumed.values)
        return jnp.append(self.arrays.solved @ self._gaps(params), held)

    def surplus_gaps(self, params: Float[Array, " p"]) -> Float[Array, " d"]:
        return self.arrays.left_out @ self._gaps(params)
