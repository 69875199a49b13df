"""Work on every pair of rows, in memory that grows only with the number of rows."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

BLOCK_CELLS = 2**18


def over_rows(function: Callable[[Any], Any], rows: Any, others: int) -> Any:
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
