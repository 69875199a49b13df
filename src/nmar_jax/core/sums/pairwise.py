"""Sums over every pair of rows, in memory that grows only with the number of rows."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from nmar_jax.core.compile.pytrees import Tree

BLOCK_CELLS = 2**18
FEW_ROWS = 16
Rows = TypeVar("Rows")


def over_rows(function: Callable[[Rows], Tree], rows: Rows, others: int) -> Tree:
    """Apply `function` to blocks of rows, each of which meets `others` rows, and join its results.

    Derivatives compute each block again instead of keeping it.
    """
    count = len(jax.tree.leaves(rows)[0])
    blocks = -(-count * others // BLOCK_CELLS)
    if blocks <= 1:
        return function(rows)
    size = -(-count // blocks)
    index = jnp.minimum(jnp.arange(-(-count // size) * size), count - 1).reshape(-1, size)
    results = jax.lax.map(jax.checkpoint(function), jax.tree.map(lambda leaf: leaf[index], rows))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)


def accumulate_rows(add: Callable[[Tree, Rows], Tree], total: Tree, rows: Rows, others: int) -> Tree:
    """Add blocks of rows to a total, as `over_rows` takes them. A row of zeros must add nothing."""
    count = len(jax.tree.leaves(rows)[0])
    blocks = -(-count * others // BLOCK_CELLS)
    if blocks <= 1:
        return add(total, rows)
    size = -(-count // blocks)

    def in_blocks(leaf: Array) -> Array:
        zeros = jnp.zeros((-count % size, *leaf.shape[1:]), leaf.dtype)
        return jnp.concatenate([leaf, zeros]).reshape(-1, size, *leaf.shape[1:])

    step = jax.checkpoint(lambda total, block: (add(total, block), None))
    return jax.lax.scan(step, total, jax.tree.map(in_blocks, rows))[0]


def replace_rows(function: Callable[[Array], Array], results: Array, wanted: Bool[Array, " n"]) -> Array:
    """Replace the wanted rows of `results` by `function` of their positions, in time that grows with their number."""
    positions = jnp.flatnonzero(wanted, size=len(wanted))
    count = wanted.sum()

    def replace_some(state: tuple[Array, Array]) -> tuple[Array, Array]:
        done, results = state
        rows = positions[jnp.minimum(done + jnp.arange(FEW_ROWS), count - 1)]
        return done + FEW_ROWS, results.at[rows].set(function(rows))

    return jax.lax.while_loop(lambda state: state[0] < count, replace_some, (0 * count, results))[1]


class Chebyshev:
    """Interpolation of smooth functions over the range of some points."""

    def __init__(self, points: Float[Array, " n"], count: int) -> None:
        low, high = jax.lax.stop_gradient((points.min(), points.max()))
        self.angles = (np.arange(count) + 0.5) * np.pi / count
        self.nodes = (low + high) / 2 + (high - low + 1e-3) / 2 * np.cos(self.angles)

    def weights(self, points: Float[Array, " n"]) -> Float[Array, "n k"]:
        """Each row, divided by its sum, takes a function's values at the nodes to that at a point."""
        return (-1.0) ** np.arange(len(self.angles)) * np.sin(self.angles) / (points[:, None] - self.nodes)

    def error(self, values: Float[Array, "k m"]) -> Float[Array, " m"]:
        """For each column of values at the nodes, the size of its last two coefficients."""
        count = len(self.angles)
        return jnp.abs(2 / count * np.cos(np.outer([count - 2, count - 1], self.angles)) @ values).sum(axis=0)
