"""The generalised method of moments, for more gaps than parameters (Hansen 1982; Chang and Kott 2008).

With H the gaps' Jacobian and V one over their weight, the estimate solves H' V^-1 gap = 0. A system holds that as
H' multipliers = 0 and gap - V multipliers = 0, since every equation is then a plain sum over units.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from nmar_jax.core.solvers.bordered import Square
from nmar_jax.core.solvers.descent import Local, downhill_step
from nmar_jax.core.solvers.newton import value_and_jacobian


def weighted_gaps(gaps: Callable[[Array], Array], point: Float[Array, " q"], metric: Square) -> Local:
    """Return half the gaps' squared length under the metric V^-1, with a Gauss-Newton step and the multipliers."""
    gap, jacobian = value_and_jacobian(gaps, point)
    multipliers = metric @ gap
    gradient = multipliers @ jacobian
    step = downhill_step(gradient, jacobian.T @ metric @ jacobian)
    return Local(gap @ multipliers / 2, gradient, step, jnp.concatenate([point, multipliers]))


def diagonal_weighting(weighted: Float[np.ndarray, "j k"], surplus: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a rotation of standardised gaps that makes V diagonal, and that diagonal, the least first.

    The objective is the squared length of `weighted @ gaps`. In a user's units its weights may differ by many orders
    of magnitude, and in this basis they are never added to each other.
    """
    _, singular, rotation = np.linalg.svd(weighted, full_matrices=False)
    return rotation, (singular[-surplus] / singular) ** 2


def diagonal_metric(variances: Float[Array, " k"]) -> Float[Array, "k k"]:
    """Return a descent's metric. Without the floor it would crawl along a narrow valley; the equations have none."""
    return jnp.diag(1 / jnp.maximum(variances, 1e-3))


def diagonal_equations(gap: Array, multipliers: Array, variances: Float[Array, " k"]) -> Float[Array, " k"]:
    """Return the multipliers' equations under a diagonal V, each of order one."""
    return (gap - variances * multipliers) / (1 + variances)
