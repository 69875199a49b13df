"""Solving a system along a line of assumed values, each solution starting from those before it."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from nmar_jax.core import abilities
from nmar_jax.core.abilities import HasFreeWeights, HasSurplus, Integrates
from nmar_jax.core.compile.batching import choose
from nmar_jax.core.compile.pytrees import AnyArray, pytree
from nmar_jax.core.solvers.descent import Local
from nmar_jax.core.solvers.newton import find_root
from nmar_jax.core.solvers.search import INTEGRATION_TOLERANCE, whole_start
from nmar_jax.core.solvers.solution import Status
from nmar_jax.core.system import Multiplicity, Problem, Solutions, System

FIRST_STRIDE, SHORTEST_STRIDE = 0.25, 1e-4
"""In the units of the assumed values."""

MOST_STAGES = 40
"""From one point of a line to the next."""


class Assumed(NamedTuple):
    """The values that a sensitivity curve varies. They may stand anywhere among a problem's arrays."""

    values: AnyArray


def assuming(problem: Problem, values: AnyArray) -> Problem:
    """Return the problem with these assumed values, wherever it has any."""

    def changed(part: object) -> object:
        return Assumed(values) if isinstance(part, Assumed) else part

    return jax.tree.map(changed, problem, is_leaf=lambda part: isinstance(part, Assumed))


@pytree
class PinnedArrays:
    free: Problem
    positions: AnyArray
    """Of the pinned parameters, among the reported ones."""
    units: AnyArray
    assumed: Assumed
    start: AnyArray | None = None
    """Parameters of the free system to search from, in place of its own first start."""


def pinned(arrays: PinnedArrays) -> Problem:
    return replace(arrays.free, system=Pinned, arrays=arrays)


class Pinned(HasFreeWeights, HasSurplus, Integrates):
    """Any system with some of its reported parameters fixed, by Lagrange's method.

    The parameters are the free system's, then a multiplier for each fixed one, by which an equation gives way.
    """

    solutions = Solutions(least=0.0)
    arrays: PinnedArrays

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        super().__init__(problem, multiplicity)
        self.free = replace(self.arrays.free, nodes=problem.nodes).bind(multiplicity)
        self.count = len(self.arrays.positions)

    @classmethod
    def cells(cls, problem: Problem) -> int:
        return problem.arrays.free.system.cells(problem.arrays.free)

    def starts(self) -> Float[Array, "1 p"]:
        start = whole_start(self.free) if self.arrays.start is None else self.arrays.start
        return jnp.pad(start, (0, self.count))[None]

    def reported(self, params: Float[Array, " p"]) -> Float[Array, " reported"]:
        return self.free.reported(params[: -self.count])

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        own, multipliers, arrays = params[: -self.count], params[-self.count :], self.arrays
        gradients = jax.jacrev(lambda at: self.free.reported(at)[arrays.positions])(own)
        gradients /= jnp.linalg.norm(gradients, axis=1, keepdims=True)
        slack = jax.vmap(lambda gradient: abilities.slack(self.free, own, gradient))(gradients)
        gaps = (self.reported(params)[arrays.positions] - arrays.assumed.values) / arrays.units
        return jnp.append(self.free.equations(own) - multipliers @ slack, gaps)

    def surplus_gaps(self, params: Float[Array, " p"]) -> Float[Array, " d"]:
        """The multipliers say by how much the dropped equations are missed."""
        return params[-self.count :]

    def settled(self, local: Local) -> Bool[Array, ""]:
        return jnp.max(jnp.abs(local.step)) < 1e-6

    def is_absurd(self, params: Float[Array, " p"]) -> Bool[Array, ""]:
        return abilities.is_absurd(*unpinned(self, params))

    def integration_error(self, params: Float[Array, " p"]) -> Float[Array, ""]:
        return abilities.integration_error(*unpinned(self, params))


def unpinned(system: System, params: Array) -> tuple[System, Array]:
    """Return the model's own system and parameters, of which statistics are functions."""
    return (system.free, params[: -system.count]) if isinstance(system, Pinned) else (system, params)


class _Place(NamedTuple):
    """The last solution on a line, with its first two divided differences."""

    values: Array
    params: Array
    velocity: Array
    bend: Array
    behind: Array
    """How far back the solution before it lies."""
    orientation: Array


class _Path(NamedTuple):
    place: _Place
    stride: Array
    stages: Array
    """Since the last point was reached."""
    reached: Array
    params: Array
    status: Array


def follow_line(
    problem: Problem,
    multiplicity: Multiplicity,
    origin: tuple[Float[Array, " k"], Float[Array, " p"]],
    points: Float[Array, "c k"],
    count: Int[Array, ""],
    units: Float[Array, " k"],
) -> tuple[Float[Array, "c p"], Int[Array, " c"]]:
    """Solve at the first `count` points, which lead straight away from an `origin` of assumed values and their root.

    Strides lengthen while Newton's method keeps to the branch, on which the Jacobian's determinant keeps its sign.
    Where the branch ends, the remaining points have the status STALLED.
    """

    def verdict(system: System, params: Array) -> Array:
        status = jnp.where(abilities.is_absurd(system, params), Status.ABSURD, Status.CONVERGED)
        accurate = abilities.integration_error(system, params) < INTEGRATION_TOLERANCE
        return jnp.where(accurate, status, Status.INACCURATE).astype(jnp.int32)

    def advance(path: _Path) -> _Path:
        place, goal = path.place, points[path.reached]
        # The first stage stays put, and so learns the orientation.
        is_first, distance = place.orientation == 0, jnp.max(jnp.abs(goal - place.values) / units)
        step = jnp.where(is_first, 0.0, jnp.minimum(path.stride, distance))
        values = jnp.where(step == distance, goal, place.values + (goal - place.values) * step / distance)
        system = assuming(problem, values).bind(multiplicity)
        guess = place.params + step * (place.velocity + (step + place.behind) * place.bend)
        root = find_root(system.equations, guess, linearised=system.linearised, retreat=place.params, max_iterations=10)

        velocity = (root.params - place.params) / step
        bend = jnp.where(place.behind > 0, (velocity - place.velocity) / (step + place.behind), 0.0)
        onward = _Place(values, root.params, velocity, bend, step, root.orientation)
        # Differences over a very short step would be rounding.
        onward = choose(step > 1e-6, onward, place._replace(values=values, params=root.params))
        accepted = root.usable & (is_first | (root.orientation == place.orientation))
        arrived, stalled = accepted & (step == distance), jnp.int32(Status.STALLED)
        status = jax.lax.cond(arrived, lambda: verdict(system, root.params), lambda: stalled)
        return _Path(
            choose(accepted, onward._replace(orientation=root.orientation), place._replace(bend=0 * place.bend)),
            jnp.where(accepted, jnp.maximum(path.stride, 1.5 * step), step / 3),
            jnp.where(arrived, 0, path.stages + 1),
            path.reached + arrived,
            path.params.at[path.reached].set(root.params),
            path.status.at[path.reached].set(status),
        )

    def unfinished(path: _Path) -> Array:
        return (path.reached < count) & (path.stride > SHORTEST_STRIDE) & (path.stages < MOST_STAGES)

    (values, params), zero, none = origin, jnp.zeros(()), jnp.zeros((), int)
    blank = jnp.zeros((len(points), len(params))), jnp.full(len(points), Status.STALLED, jnp.int32)
    first = _Path(_Place(values, params, 0 * params, 0 * params, zero, zero), zero + FIRST_STRIDE, none, none, *blank)
    last = jax.lax.while_loop(unfinished, advance, first)
    return last.params, last.status
