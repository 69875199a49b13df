"""The sampler's matrices have a row for each term. A wide one is held by level, and multiplies as an array would."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from nmar_jax.core.compile.pytrees import AnyArray, pytree
from nmar_jax.core.sums.cross_products import crossed, gram
from nmar_jax.core.sums.rows import masked
from nmar_jax.core.sums.terms import Block, Terms, joined, turned


@pytree
class Transposed:
    """The transpose of `T`."""

    T: Terms

    def __len__(self) -> int:
        return self.T.shape[1]

    def __matmul__(self, other: Block) -> Any:
        if not isinstance(other, Terms) and other.ndim == 1:
            return other @ self.T
        ones = jnp.ones(len(other))
        return gram(ones, self.T) if other is self.T else crossed(ones, self.T, other)


ByTerm = Array | Transposed


def transposed(block: Block) -> Any:
    return Transposed(block) if isinstance(block, Terms) else block.T


def combine(columns: ByTerm, coefficients: Float[Array, " p"]) -> Float[Array, " r"]:
    if isinstance(columns, Transposed):
        return columns.T @ coefficients
    return jnp.sum(columns * coefficients[:, None], axis=0)


def only(kept: Bool[AnyArray, " r"], columns: ByTerm) -> Any:
    """Put zeros for the other units."""
    return Transposed(masked(columns.T, kept)) if isinstance(columns, Transposed) else jnp.where(kept, columns, 0.0)


def with_term(columns: ByTerm, values: Float[Array, " r"]) -> Any:
    if isinstance(columns, Transposed):
        return Transposed(joined(columns.T, values[:, None]))
    return jnp.vstack([columns, values])


def solved(square: Float[Array, "p p"], columns: ByTerm) -> Any:
    """Return the inverse of a symmetric matrix times the columns."""
    if isinstance(columns, Transposed):
        return Transposed(turned(columns.T, jnp.linalg.inv(square)))
    return jnp.linalg.solve(square, columns)


def products(left: ByTerm, right: ByTerm) -> Float[Array, "a b"]:
    """Return `left @ right.T`."""
    if isinstance(right, Transposed) and not isinstance(left, Transposed):
        return (right @ left.T).T
    return left @ right.T
