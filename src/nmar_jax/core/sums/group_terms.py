"""Products with a model matrix when each group of rows has its own coefficients, in one pass for all the groups."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from nmar_jax.core.sums.groups import group_sums, outer
from nmar_jax.core.sums.rows import entries
from nmar_jax.core.sums.terms import Block, Terms

MOST_OUTER = 8
"""Up to this many columns, every row's products are formed at once. With more, they take a column at a time."""


def group_indices(block: Block, coefficients: Float[Array, "g p"], group: Int[Array, " n"]) -> Float[Array, " n"]:
    """Return each row times its own group's coefficients."""
    if not isinstance(block, Terms):
        return jnp.sum(block * coefficients[group], axis=1)
    terms = block.unabsorbed()
    positions, values = entries(terms)
    return jnp.sum(values * (coefficients @ terms.rotation.T)[group, positions], axis=0)


def group_totals(weight: Float[Array, " n"], block: Block, group: Int[Array, " n"], groups: int) -> Float[Array, "g p"]:
    """Return the columns' weighted totals in each group. Rows of a later group are left out."""
    if not isinstance(block, Terms):
        return group_sums(weight, jnp.asarray(block), group, groups)
    terms = block.unabsorbed()
    positions, values = entries(terms)
    raw = jnp.zeros((groups, len(terms.rotation))).at[group, positions].add(weight * values, mode="drop")
    return raw @ terms.rotation


def group_grams(
    weight: Float[Array, " n"], block: Block, group: Int[Array, " n"], groups: int
) -> Float[Array, "g p p"]:
    """Return the columns' weighted cross products in each group."""
    if not isinstance(block, Terms):
        array = jnp.asarray(block)
        if array.shape[1] <= MOST_OUTER:
            return group_sums(weight, outer(array, array), group, groups)
        of_column = jax.checkpoint(lambda column: group_sums(weight * column, array, group, groups))
        return jax.lax.map(of_column, array.T).swapaxes(0, 1)
    terms = block.unabsorbed()
    positions, values = entries(terms)
    width = len(terms.rotation)
    products = weight * values[:, None] * values
    raw = jnp.zeros((groups, width, width)).at[group, positions[:, None], positions].add(products, mode="drop")
    return terms.rotation.T @ raw @ terms.rotation
