"""The convex dual of empirical likelihood (Owen 2001, section 3.14)."""

from functools import partial

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nmar_jax.core.solvers.bordered import Bordered, inverse
from nmar_jax.core.solvers.descent import Local, downhill_step, minimise
from nmar_jax.core.solvers.solution import Solution, Status
from nmar_jax.core.sums.cross_products import Centred
from nmar_jax.core.sums.index_sums import columns, cross_product

SETTLED_GAIN = 1e-13
"""One more Newton step is always taken, which about squares this."""


def pseudo_log(value: Array, threshold: Array) -> tuple[Array, Array, Array]:
    """The logarithm, continued below `threshold` by a parabola; and its first two derivatives."""
    knot = jnp.maximum(value, threshold)
    below = (value - knot) / knot
    return jnp.log(knot) + below - below**2 / 2, (1 - below) / knot, -1 / knot**2


class _Dense:
    """An array with the products of a `Centred` matrix, and with zeros in the rows that do not count."""

    def __init__(self, values: Float[Array, "n k"], counted: Array) -> None:
        self.shape = values.shape
        self.terms = columns(jnp.where(counted, values.T, 0.0).T, shared=False)

    def __matmul__(self, coefficients: Array) -> Array:
        return coefficients @ self.terms.across[0]

    def __rmatmul__(self, weight: Array) -> Array:
        return jnp.inner(weight, self.terms.across[0])

    def gram(self, weight: Array) -> Array:
        return cross_product(weight, self.terms, 0, 0)


def _newton_step(gradient: Array, curvature: Array | Bordered) -> Array:
    if not isinstance(curvature, Bordered):
        return downhill_step(gradient, curvature)
    return -(inverse(curvature, partial(jnp.linalg.pinv, rtol=1e-15)) @ gradient)


def solve_dual(
    constraints: Float[Array, "n k"] | Centred,
    weight: Float[Array, " n"],
    guess: Float[Array, " k"] | None = None,
    floor: Float[Array, ""] | float = -jnp.inf,
    idle: Float[Array, " k"] | None = None,
) -> Solution:
    """The multipliers for which the masses `weight / (1 + constraints @ multipliers)` average the constraints to zero.

    The solution's value is the log empirical-likelihood ratio per unit of weight, so at most zero. The status is
    INFEASIBLE when zero is not inside the convex hull of the rows that have weight, and also when the value is
    below `floor`, which shows long before the solution. `idle` marks any constraints that are zero throughout.
    """
    share = weight / weight.sum()
    rows = constraints if isinstance(constraints, Centred) else _Dense(constraints, share > 0)
    # No mass exceeds one, so at the solution no row is below this threshold and the parabola changes nothing.
    threshold = jnp.where(share > 0, share, 1.0)

    def dual(multipliers: Array, _: None) -> Local:
        log, slope, bend = pseudo_log(1 + rows @ multipliers, threshold)
        gradient = -share * slope @ rows
        curvature = rows.gram(-share * bend)
        step = _newton_step(gradient, curvature if idle is None else curvature + jnp.diag(idle * curvature[0, 0]))
        return Local(-share @ log, gradient, step, multipliers)

    def settled(local: Local) -> Array:
        # The predicted gain. Outside the hull the multipliers double at every step and it stays large.
        return (-local.gradient @ local.step < SETTLED_GAIN) | (local.value < floor)

    start = jnp.zeros(rows.shape[1], share.dtype)
    if guess is not None:
        start = jnp.where(jnp.all((1 + rows @ guess >= threshold) | (share <= 0)), guess, start)
    solution = minimise(dual, start, settled=settled, largest_step=jnp.inf, max_iterations=80)
    multipliers = solution.params + solution.step
    # On the hull's edge, or outside it, mass leaks away as the multipliers grow.
    log, slope, _ = pseudo_log(1 + rows @ multipliers, threshold)
    solved = (jnp.abs(share @ slope - 1) < 1e-9) & (solution.value >= floor)
    status = jnp.where(solved, solution.status, Status.INFEASIBLE).astype(jnp.int32)
    return solution._replace(params=multipliers, status=status, value=-share @ log)
