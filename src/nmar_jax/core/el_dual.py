"""The convex dual of empirical likelihood (Owen 2001, section 3.14)."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nmar_jax.core.descent import Local, downhill_step, minimise
from nmar_jax.core.solution import Solution, Status


def pseudo_log(value: Array, threshold: Array) -> tuple[Array, Array, Array]:
    """The logarithm, continued below `threshold` by a parabola; and its first two derivatives."""
    knot = jnp.maximum(value, threshold)
    below = (value - knot) / knot
    return jnp.log(knot) + below - below**2 / 2, (1 - below) / knot, -1 / knot**2


def solve_dual(constraints: Float[Array, "n k"], weight: Float[Array, " n"]) -> Solution:
    """The multipliers for which the masses `weight / (1 + constraints @ multipliers)` average the constraints to zero.

    The solution's value is the log empirical-likelihood ratio per unit of weight, so at most zero. The status is
    INFEASIBLE when zero is not inside the convex hull of the rows that have weight.
    """
    share = weight / weight.sum()
    constraints = jnp.where(share[:, None] > 0, constraints, 0.0)
    # No mass exceeds one, so at the solution no row is below this threshold and the parabola changes nothing.
    threshold = jnp.where(share > 0, share, 1.0)

    def dual(multipliers: Array, _: None) -> Local:
        log, slope, bend = pseudo_log(1 + constraints @ multipliers, threshold)
        gradient = -(share * slope) @ constraints
        curvature = -(constraints.T * (share * bend)) @ constraints
        return Local(-share @ log, gradient, downhill_step(gradient, curvature), multipliers)

    def settled(local: Local) -> Array:
        # The predicted gain. Outside the hull the multipliers double at every step and it stays large.
        return -local.gradient @ local.step < 1e-18

    start = jnp.zeros(constraints.shape[1], constraints.dtype)
    solution = minimise(dual, start, settled=settled, largest_step=jnp.inf, max_iterations=80)
    multipliers = solution.params + solution.step
    # On the hull's edge, or outside it, mass leaks away as the multipliers grow.
    mass = share @ pseudo_log(1 + constraints @ multipliers, threshold)[1]
    status = jnp.where(jnp.abs(mass - 1) < 1e-9, solution.status, Status.INFEASIBLE).astype(jnp.int32)
    return solution._replace(params=multipliers, status=status)
