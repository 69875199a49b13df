"""Weighted sums of per-unit functions of linear indices, with a cheap Jacobian.

Differentiating a sum over n units by p coefficients in forward mode costs p passes over the units. When the
coefficients act only through a few linear indices, one pass per index is enough: the per-unit derivative times
the products of the columns is the Jacobian, and over a batch of replicates that is one matrix product.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float, PyTree

from nmar_jax.core.compile.pytrees import AnyArray, Tree, constant
from nmar_jax.core.sums.cross_products import crossed, gram
from nmar_jax.core.sums.row_blocks import suits_blocks, summed_in_blocks
from nmar_jax.core.sums.terms import Terms, as_terms

PRODUCT_BYTES = 2**25
"""Column products are stored only while they fit in this much memory. Beyond it, reading them is the slower way."""

FEW_PRODUCTS = 64
"""Up to this many are worth storing even for one replicate, since a matrix product this narrow is slow."""

Sums = tuple[Array, ...]
PerUnit = Callable[[tuple[Any, ...], PyTree], tuple[Array | None, ...]]
"""From the indices and the per-unit values to one factor per block of columns, or None for no sum."""
Slopes = dict[tuple[int, int], Array]
"""For blocks a and b, the derivative of a's factor by b's index."""


@constant
@dataclass(frozen=True)
class RowsFirst:
    """Marks `Columns` whose stored products have one row per unit. It is known while tracing."""


class Columns(NamedTuple):
    """Blocks of a design matrix's columns, on the same rows. Further blocks are the constant one."""

    blocks: tuple[Any, ...]
    """Arrays, or `Terms` for those that are held by level. With any of the latter, nothing else is stored."""
    products: dict[tuple[int, int], Array]
    """For blocks a <= b, each distinct product of a column of a and one of b, as a row. Empty when not stored."""
    across: tuple[Array, ...] = ()
    """The blocks' transposes, if those are stored. Sums over rows are quicker along a last axis."""
    rows_first: RowsFirst | None = None
    """If set, the products are columns instead, and sums use the blocks themselves."""
    in_cache: bool | None = None
    """Set on a block of `row_blocks`, whose products are written out column by column."""


def columns(*blocks: Any, shared: bool = True) -> Columns:
    """Build `Columns` from blocks. `shared` says that many replicates use them, so that storing products pays."""
    if any(isinstance(block, Terms) for block in blocks):
        return Columns(tuple(map(as_terms, blocks)), {})
    across: tuple[Any, ...] = tuple(np.ascontiguousarray(b.T) if isinstance(b, np.ndarray) else b.T for b in blocks)
    pairs = {}
    for a, b in combinations_with_replacement(range(len(blocks)), 2):
        shape = len(across[a]), len(across[b])
        pairs[a, b] = np.triu_indices(shape[0]) if a == b else np.indices(shape).reshape(2, -1)
    count = sum(len(left) for left, _ in pairs.values())
    # A fit's own arrays are NumPy's, and it computes too few products to gain from storing any.
    is_worth_storing = shared or (count <= FEW_PRODUCTS and not isinstance(blocks[0], np.ndarray))
    if not is_worth_storing or 8 * len(blocks[0]) * count > PRODUCT_BYTES:
        return Columns(blocks, {}, across)
    products = {(a, b): across[a][left] * across[b][right] for (a, b), (left, right) in pairs.items()}
    return Columns(blocks, products, across)


def map_columns(function: Callable[[Columns], Columns], tree: Tree) -> Tree:
    """Apply a function to each `Columns` in a pytree, and leave the rest as it is."""

    def is_columns(part: object) -> bool:
        return isinstance(part, Columns)

    return jax.tree.map(lambda part: function(part) if is_columns(part) else part, tree, is_leaf=is_columns)


def with_rows_first(terms: Columns) -> Columns:
    """Turn stored products into columns, which is quicker when several replicates share a matrix product."""
    if terms.rows_first or not terms.products:
        return terms
    return terms._replace(products={pair: rows.T for pair, rows in terms.products.items()}, rows_first=RowsFirst())


def _total(weight: Float[Array, " n"], terms: Columns, block: int) -> Float[Array, " a"]:
    if block >= len(terms.blocks):
        return weight.sum()[None]
    if terms.in_cache:
        return terms.across[block] @ weight
    if terms.across and not terms.rows_first:
        return jnp.inner(weight, terms.across[block])
    return weight @ terms.blocks[block]


def cross_product(weight: Float[Array, " n"], terms: Columns, a: int, b: int) -> Any:
    """The weighted sum over rows of block a's columns times block b's. It is `Bordered` if both absorb a factor."""
    if a > b:
        return cross_product(weight, terms, b, a).T
    if b >= len(terms.blocks):
        return _total(weight, terms, a)[:, None]
    if terms.in_cache:
        return jnp.stack([terms.across[b] @ (weight * column) for column in terms.across[a]])
    left, right = terms.blocks[a], terms.blocks[b]
    if isinstance(left, Terms) or isinstance(right, Terms):
        return gram(weight, left) if a == b else crossed(weight, left, right)
    if not terms.products and terms.across:
        # XLA's product is quickest with the sum along its left operand's last axis and its right one's first.
        if left.shape[1] < right.shape[1]:
            return (terms.across[b] @ (weight[:, None] * left)).T
        return terms.across[a] @ (weight[:, None] * right)
    if not terms.products:
        return (weight[:, None] * left).T @ right
    sums = weight @ terms.products[a, b] if terms.rows_first else jnp.inner(weight, terms.products[a, b])
    if a < b:
        return sums.reshape(left.shape[1], right.shape[1])
    position = np.zeros((left.shape[1],) * 2, int)
    position[np.triu_indices(len(position))] = np.arange(len(sums))
    return sums[np.maximum(position, position.T)]


def weighted(weight: Float[Array, " n"], value: Float[Array, " n"]) -> Float[Array, " n"]:
    """Multiply values by weights, so that a row of weight zero gives zero even if its value has overflowed."""
    return jnp.where(weight != 0, weight * value, 0.0)


def linear_indices(coefficients: Sequence[Array | None], terms: Columns) -> tuple[Any, ...]:
    def index(coefficient: Array, block: int) -> Array:
        if terms.in_cache:
            return sum(map(jnp.multiply, coefficient, terms.across[block]), jnp.zeros(terms.across[block].shape[1]))
        if terms.across:
            return coefficient @ terms.across[block]
        if isinstance(terms.blocks[block], Terms):
            return terms.blocks[block] @ coefficient
        # With the coefficients on the left, a batch of indices has each replicate's rows next to each other.
        return coefficient @ terms.blocks[block].T

    return tuple(at if at is None or b >= len(terms.blocks) else index(at, b) for b, at in enumerate(coefficients))


def _slope(function: Callable[..., Tree], arguments: tuple[Array, ...], position: int) -> Tree:
    """The derivative of a row-by-row function by one argument."""

    def of_one(argument: Array) -> Tree:
        return function(*arguments[:position], argument, *arguments[position + 1 :])

    return jax.jvp(of_one, (arguments[position],), (jnp.ones_like(arguments[position]),))[1]


def _summed(
    factors: Sequence[Array | None], slopes: Slopes, weight: Array, terms: Columns
) -> tuple[Sums, dict[tuple[int, int], Array]]:
    """Sum each block's factor over the rows, and each pair's slope."""
    given = {block: factor for block, factor in enumerate(factors) if factor is not None}
    sums = tuple(_total(weighted(weight, factor), terms, block) for block, factor in given.items())
    return sums, {pair: cross_product(weighted(weight, slope), terms, *pair) for pair, slope in slopes.items()}


def _sums(
    per_unit: PerUnit, coefficients: Sequence[Array | None], weight: Array, terms: Columns, values: PyTree
) -> Sums:
    return _summed(per_unit(linear_indices(coefficients, terms), values), {}, weight, terms)[0]


def _with_jacobian(
    per_unit: PerUnit,
    is_gradient: bool,
    coefficients: Sequence[Array | None],
    moved: list[int],
    weight: Array,
    terms: Columns,
    values: PyTree,
) -> tuple[Sums, dict[tuple[int, int], Array]]:
    """Return the sums, and each one's derivative by each of the `moved` blocks' coefficients."""
    indices = linear_indices(coefficients, terms)
    slopes: Slopes = {}
    for b in moved:
        found = enumerate(_slope(lambda *at: per_unit(at, values), indices, b))
        slopes |= {(a, b): slope for a, slope in found if slope is not None}
    distinct = {(a, b): slope for (a, b), slope in slopes.items() if not (is_gradient and a < b and (b, a) in slopes)}
    sums, jacobian = _summed(per_unit(indices, values), distinct, weight, terms)
    return sums, {(a, b): jacobian[a, b] if (a, b) in jacobian else jacobian[b, a].T for a, b in slopes}


def _over_rows(
    function: Callable[[Array, Columns, PyTree], Tree], weight: Array, terms: Columns, values: PyTree
) -> Tree:
    """Call a function that sums over the rows, on a block of them at a time if that is quicker."""
    if not suits_blocks(terms.across, values):
        return function(weight, terms, values)

    def of_block(across: tuple[Array, ...], own: tuple[Array, PyTree]) -> Tree:
        return function(own[0], Columns(tuple(matrix.T for matrix in across), {}, across, in_cache=True), own[1])

    return summed_in_blocks(of_block, terms.across, (weight, values))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _index_sums(per_unit: PerUnit, is_gradient: bool, coefficients: Sequence[Array | None], *rows: PyTree) -> Sums:
    return _over_rows(partial(_sums, per_unit, coefficients), *rows)


def none_moves(tangents: object) -> bool:
    return all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents))


def instantiated(tangents: Tree) -> Tree:
    """Tangents with their symbolic zeros made into arrays."""

    def dense(leaf: SymbolicZero) -> AnyArray:
        return (np if leaf.dtype == jax.dtypes.float0 else jnp).zeros(leaf.shape, leaf.dtype)

    return jax.tree.map(lambda leaf: dense(leaf) if isinstance(leaf, SymbolicZero) else leaf, tangents)


@partial(_index_sums.defjvp, symbolic_zeros=True)
def _index_sums_jvp(per_unit: PerUnit, is_gradient: bool, primals: PyTree, tangents: PyTree) -> tuple[Sums, Sums]:
    if not none_moves(tangents[1:]):
        moving = [not none_moves(tangent) for tangent in tangents]

        def of_moving(*operands: PyTree) -> Sums:
            given = iter(operands)
            return _sums(per_unit, *(next(given) if moves else at for moves, at in zip(moving, primals, strict=True)))

        pairs = [pair for moves, *pair in zip(moving, primals, instantiated(tangents), strict=True) if moves]
        return jax.jvp(of_moving, [at for at, _ in pairs], [change for _, change in pairs])

    coefficients, weight, terms, values = primals
    moved = [b for b, change in enumerate(tangents[0]) if not none_moves(change)]
    sums, jacobian = _over_rows(
        partial(_with_jacobian, per_unit, is_gradient, coefficients, moved), weight, terms, values
    )
    changes: dict[int, Array] = {}
    for (a, b), block in sorted(jacobian.items()):
        changes[a] = changes.get(a, 0.0) + block @ jnp.atleast_1d(tangents[0][b])
    return sums, tuple(changes.values())


def index_sums(
    per_unit: PerUnit,
    coefficients: tuple[Array | None, ...],
    weight: Float[Array, " n"],
    terms: Columns,
    values: PyTree = None,
    *,
    is_gradient: bool = False,
) -> Sums:
    """Sum weight * factor * columns over the rows, for each block of columns.

    The i-th coefficient vector and the i-th block give the i-th index, or None gives none. Coefficients beyond the
    blocks are scalars, and are their own indices. `per_unit(indices, values)` works row by row and must not close
    over traced arrays. `is_gradient` promises that the factors are the derivatives of one function by the indices,
    which halves the off-diagonal work.
    """
    # Jitted so that it is traced once, and not once more for each index that it is differentiated by.
    return _index_sums(jax.jit(per_unit), is_gradient, coefficients, weight, terms, values)


def index_gradient(per_unit: Callable[..., Array], *indices: Array) -> tuple[Array, ...]:
    """The derivatives of a row-by-row function by each of its indices."""
    if all(jnp.ndim(index) for index in indices):
        return jax.grad(lambda at: per_unit(*at).sum())(indices)
    return tuple(_slope(per_unit, indices, position) for position in range(len(indices)))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def row_by_row(function: Callable[..., Tree], *arguments: Array) -> Tree:
    """Apply a costly row-wise function, differentiating it once per column of its arguments, not per parameter."""
    return function(*arguments)


@row_by_row.defjvp
def _row_by_row_jvp(function: Callable[..., Tree], primals: list[Array], tangents: list[Array]) -> tuple[Tree, Tree]:
    columns, changes = jnp.column_stack(primals), jnp.column_stack(tangents)
    ends = np.cumsum([primal.size // len(primal) for primal in primals])[:-1]

    def of_columns(at: Array) -> Tree:
        return function(*(part.reshape(like.shape) for part, like in zip(jnp.split(at, ends, 1), primals, strict=True)))

    def along(direction: Array) -> tuple[Tree, Tree]:
        return jax.jvp(of_columns, (columns,), (jnp.broadcast_to(direction, columns.shape),))

    values, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.eye(columns.shape[1]))
    return values, jax.tree.map(lambda slope: jnp.einsum("cn...,nc->n...", slope, changes), slopes)
