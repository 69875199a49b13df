"""A system solved again with some reported parameters held fixed, by following its solution from the free one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from nmar_jax.core import abilities
from nmar_jax.core.solvers.newton import find_root
from nmar_jax.core.solvers.search import INTEGRATION_TOLERANCE
from nmar_jax.core.solvers.solution import Status
from nmar_jax.core.statistics import Statistic
from nmar_jax.core.system import Multiplicity, Problem, System
from nmar_jax.core.variance.sandwich import Design, ReplicatedDesign, without_padding

MOST_STAGES = 60


class _Path(NamedTuple):
    point: Array
    velocity: Array
    covered: Array
    """The share of the way from the free solution to the wanted values."""
    stride: Array
    orientation: Array
    stages: Array


def held_at(
    problem: Problem,
    multiplicity: Multiplicity,
    params: Float[Array, " p"],
    design: Design | ReplicatedDesign,
    statistic: Statistic,
    positions: Int[Array, " k"],
    values: Float[Array, " k"],
) -> dict[str, Array]:
    """A scalar statistic and its linearised error, which takes the held values as known."""
    system, count = problem.bind(multiplicity), len(positions)
    fitted = system.reported(params)[positions]

    def gradients(system: System, at: Array) -> Array:
        return jax.jacfwd(system.reported)(at)[positions]

    scale = jnp.linalg.norm(gradients(system, params), axis=1)

    def equations(system: System, point: Array, target: Array) -> Array:
        at, force = point[:-count], point[-count:]
        slack = jax.vmap(lambda gradient: abilities.slack(system, at, gradient))(gradients(system, at) / scale[:, None])
        return jnp.append(system.equations(at) - force @ slack, (system.reported(at)[positions] - target) / scale)

    def advance(path: _Path) -> _Path:
        """The first stage stays put, and so learns the sign that the Jacobian's determinant keeps along the path."""
        is_first = path.stages == 0
        stride = jnp.where(is_first, 0.0, jnp.minimum(path.stride, 1 - path.covered))
        target, guess = fitted + (path.covered + stride) * (values - fitted), path.point + stride * path.velocity
        root = find_root(lambda point: equations(system, point, target), guess, retreat=path.point, max_iterations=10)
        velocity = (root.params - path.point) / jnp.where(is_first, 1.0, stride)
        onward = _Path(root.params, velocity, path.covered + stride, 1.5 * path.stride, root.orientation, path.stages)
        accepted = root.usable & (is_first | (root.orientation == path.orientation))
        path = jax.tree.map(lambda yes, no: jnp.where(accepted, yes, no), onward, path._replace(stride=stride / 3))
        return path._replace(stages=path.stages + 1)

    def unfinished(path: _Path) -> Array:
        return (path.covered < 1 - 1e-14) & (path.stride > 1e-6) & (path.stages < MOST_STAGES)

    start, zero = jnp.append(params, jnp.zeros(count)), jnp.zeros(())
    stride = jnp.minimum(1.0, 0.2 / jnp.max(jnp.abs(values - fitted) / scale))
    path = jax.lax.while_loop(unfinished, advance, _Path(start, 0 * start, zero, stride, zero, jnp.zeros((), int)))

    def estimate(point: Array, counts: Multiplicity) -> Array:
        return statistic(problem.bind(counts), point[:-count])[0]

    value, (by_point, direct) = jax.value_and_grad(estimate, (0, 1))(path.point, multiplicity)
    jacobian = jax.jacfwd(lambda point: equations(system, point, values))(path.point)
    _, pull_back = jax.vjp(lambda counts: equations(problem.bind(counts), path.point, values), multiplicity)
    (through,) = pull_back(-jnp.linalg.solve(jacobian.T, by_point))
    derivative = without_padding(jax.tree.map(lambda one, other: (one + other)[None], direct, through), multiplicity)
    accurate = abilities.integration_error(system, path.point[:-count]) < INTEGRATION_TOLERANCE
    status = jnp.where(accurate, Status.CONVERGED, Status.INACCURATE)
    return {
        "estimate": value,
        "se": jnp.linalg.norm(design.root(derivative)),
        "status": jnp.where(path.covered < 1 - 1e-14, Status.STALLED, status),
    }
