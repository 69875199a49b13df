"""Weighted sums of per-unit functions of linear indices, with a cheap Jacobian.

Differentiating a sum over n units by p coefficients in forward mode costs p passes over the units. When the
coefficients act only through a few linear indices, one pass per index is enough: the per-unit derivative times
the products of the columns is the Jacobian, and over a batch of replicates that is one matrix product.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float

PRODUCT_BYTES = 2**28
"""Column products are stored only while they fit in this much memory."""

PerUnit = Callable[[tuple[Array, ...], Any], tuple[Array | None, ...]]
"""From the indices and the per-unit values to one factor per block of columns, or None for no sum."""


class Columns(NamedTuple):
    """Blocks of columns on the same rows."""

    blocks: tuple[Any, ...]
    products: dict[tuple[int, int], Any]
    """For blocks a <= b, every column of a times every column of b. Empty when too large to store."""


def columns(*blocks: np.ndarray) -> Columns:
    rows = len(blocks[0])
    pairs = list(combinations_with_replacement(range(len(blocks)), 2))
    if 8 * rows * sum(blocks[a].shape[1] * blocks[b].shape[1] for a, b in pairs) > PRODUCT_BYTES:
        return Columns(blocks, {})
    products = {(a, b): (blocks[a][:, :, None] * blocks[b][:, None, :]).reshape(rows, -1) for a, b in pairs}
    return Columns(blocks, products)


def cross_product(weight: Float[Array, " n"], terms: Columns, a: int, b: int) -> Float[Array, "a b"]:
    """The weighted sum over rows of block a's columns times block b's."""
    if a > b:
        return cross_product(weight, terms, b, a).T
    left, right = terms.blocks[a], terms.blocks[b]
    if terms.products:
        return (weight @ terms.products[a, b]).reshape(left.shape[1], right.shape[1])
    return (weight[:, None] * left).T @ right


def weighted(weight: Float[Array, " n"], value: Float[Array, " n"]) -> Float[Array, " n"]:
    """weight * value, where a row that is absent counts for nothing even if its value has overflowed."""
    return jnp.where(weight != 0, weight * value, 0.0)


def _indices(coefficients: Sequence[Array], terms: Columns) -> tuple[Array, ...]:
    return tuple(block @ coefficient for block, coefficient in zip(terms.blocks, coefficients, strict=False))


def _sums(
    per_unit: PerUnit, coefficients: tuple[Array, ...], weight: Array, terms: Columns, values: Any
) -> tuple[Array, ...]:
    factors = per_unit(_indices(coefficients, terms), values)
    pairs = zip(factors, terms.blocks, strict=True)
    return tuple(weighted(weight, factor) @ block for factor, block in pairs if factor is not None)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _index_sums(per_unit: PerUnit, is_gradient: bool, *operands: Any) -> tuple[Array, ...]:
    return _sums(per_unit, *operands)


@partial(_index_sums.defjvp, symbolic_zeros=True)
def _index_sums_jvp(per_unit: PerUnit, is_gradient: bool, primals: Any, tangents: Any) -> tuple[Any, Any]:
    only_coefficients_move = all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents[1:]))
    if not only_coefficients_move:
        dense = jax.tree.map(lambda t: jnp.zeros(t.shape, t.dtype) if isinstance(t, SymbolicZero) else t, tangents)
        return jax.jvp(partial(_sums, per_unit), primals, dense)

    coefficients, weight, terms, values = primals
    indices = _indices(coefficients, terms)
    jacobian: dict[tuple[int, int], Array] = {}
    changes: dict[int, Array] = {}
    for b, change in enumerate(tangents[0]):
        if isinstance(change, SymbolicZero):
            change = jnp.zeros(change.shape)
        direction = tuple(jnp.full_like(index, a == b) for a, index in enumerate(indices))
        _, slopes = jax.jvp(lambda *at: per_unit(at, values), indices, direction)
        for a, slope in enumerate(slopes):
            if slope is not None:
                mirrored = is_gradient and a < b
                jacobian[a, b] = jacobian[b, a].T if mirrored else cross_product(weighted(weight, slope), terms, a, b)
                changes[a] = changes.get(a, 0.0) + jacobian[a, b] @ change
    return _sums(per_unit, *primals), tuple(changes.values())


def index_sums(
    per_unit: PerUnit,
    coefficients: tuple[Array, ...],
    weight: Float[Array, " n"],
    terms: Columns,
    values: Any = None,
    *,
    is_gradient: bool = False,
) -> tuple[Array, ...]:
    """For each block of columns, the sum over rows of weight * factor * columns.

    The i-th coefficient vector and the i-th block give the i-th index. `per_unit(indices, values)` works row by
    row and must not close over traced arrays. `is_gradient` promises that the factors are the derivatives of one
    function by the indices, which halves the off-diagonal work.
    """
    return _index_sums(per_unit, is_gradient, coefficients, weight, terms, values)


def index_gradient(per_unit: Callable[..., Array], *indices: Array) -> tuple[Array, ...]:
    """The derivatives of a row-by-row function by each of its indices."""
    return jax.grad(lambda at: per_unit(*at).sum())(indices)
