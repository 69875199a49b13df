"""Gaussian elimination that also gives the determinant's sign, and skips `jnp.linalg.solve`'s loop over pivots."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax.linalg import lu, triangular_solve
from jaxtyping import Float


class Eliminated(NamedTuple):
    solution: Array
    orientation: Array
    """The sign of the determinant."""


def eliminate(square: Float[Array, "p p"], right: Float[Array, "p *k"]) -> Eliminated:
    """Solve `square @ solution = right`. The right side is factored with the matrix, so its rows are swapped alike."""
    size, sides = len(square), right[:, None] if right.ndim == 1 else right
    # A GPU factors a batch at once only if its matrices are square. No pivot comes from the rows that make them so.
    border = np.eye(sides.shape[1], size + sides.shape[1], size)
    triangles, pivots, _ = lu(jnp.concatenate([jnp.concatenate([square, sides], axis=1), border]))
    upper = triangles[:size, :size]
    solution = triangular_solve(upper, triangles[:size, size:], left_side=True)
    signs = jnp.where(pivots[:size] != np.arange(size), -1.0, 1.0) * jnp.sign(jnp.diagonal(upper))
    return Eliminated(solution.reshape(right.shape), jnp.prod(signs))
