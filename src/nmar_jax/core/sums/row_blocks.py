"""Sums over very many rows of a few columns, a block of rows at a time, so that intermediate values stay in cache."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from nmar_jax.core.compile.cores import on_cpu
from nmar_jax.core.compile.pytrees import Tree

BLOCK, LONG = 2**12, 2**16
"""The rows in a block, and the fewest that are taken in blocks. From there on, padding makes whole blocks."""

FEW_COLUMNS = 6
"""Between matrices this narrow, a product with each column in turn is quicker than one matrix product."""


def suits_blocks(across: tuple[Float[Array, "a n"], ...], values: PyTree) -> bool:
    """Whether sums over these transposed matrices gain from blocks, and the values can be cut to go with them."""
    rows = across[0].shape[1] if across else 0
    is_narrow = all(len(matrix) <= FEW_COLUMNS for matrix in across)
    is_by_row = all(jnp.shape(leaf) in ((), (rows,)) for leaf in jax.tree.leaves(values))
    return rows >= LONG and rows % BLOCK == 0 and is_narrow and is_by_row and on_cpu()


def summed_in_blocks(function: Callable[..., Tree], across: tuple[Float[Array, "a n"], ...], values: PyTree) -> Tree:
    """Add up `function(across, values)` over the blocks of rows."""
    count = across[0].shape[1] // BLOCK

    def cut(leaf: Array) -> Array:
        return leaf.reshape(count, BLOCK) if jnp.ndim(leaf) else jnp.full(count, leaf)

    def of_block(parts: tuple[Array, PyTree]) -> Tree:
        first, own = parts
        return function(tuple(jax.lax.dynamic_slice_in_dim(matrix, first, BLOCK, 1) for matrix in across), own)

    found = jax.lax.map(of_block, (BLOCK * jnp.arange(count), jax.tree.map(cut, values)))
    return jax.tree.map(lambda part: part.sum(axis=0), found)
