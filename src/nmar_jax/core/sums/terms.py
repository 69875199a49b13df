"""A model matrix in which each factor is one column of codes, and the products that models take with it.

A product with a factor's indicators is a look-up or a sum by level. The map to standardised columns is applied to those
sums and to coefficients, never to the rows.

`Terms` multiplies with `@` as an array does, in NumPy or in JAX. A narrow matrix, for which a dense product is quicker,
is a plain array, and the functions here take either.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from nmar_jax.core.compile.pytrees import AnyArray, namespace, pytree, static

FEW_NUMBERS = 4
"""XLA takes products with up to this many columns more quickly one column at a time."""

TABLES, FEW_LEVELS = 4, 4096
"""Sums by up to `FEW_LEVELS` are taken in this many parts, which all stay in a processor's cache."""


@pytree
class Levels:
    """`count` columns, of which each row has at most one that is not zero: a factor's, or an interaction's."""

    codes: Int[AnyArray, " n"]
    """Each row's column, or `count` if it has none."""
    values: Float[AnyArray, " n"] | None
    """Each row's entry in that column. None if all are one."""
    count: int = static()

    def weighted(self, weight: AnyArray) -> AnyArray:
        return weight if self.values is None else weight * self.values

    def __matmul__(self, coefficients: Float[AnyArray, " count"]) -> AnyArray:
        xp = namespace(self, coefficients)
        padded = xp.pad(coefficients, (0, 1))
        return self.weighted(padded[self.codes] if xp is np else padded.at[self.codes].get(**_IN_BOUNDS))

    def totals(self, weight: Float[AnyArray, "*j n"]) -> Float[AnyArray, "count *j"]:
        return sums_by_code(self.weighted(weight), self.codes, self.count + 1)[:-1]


_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def sums_by_code(values: Float[AnyArray, "*j n"], codes: Int[AnyArray, " n"], count: int) -> AnyArray:
    if namespace(values, codes) is np:
        return np.apply_along_axis(partial(np.bincount, codes, minlength=count), -1, values).T
    # In a file that is sorted by level, each addition would wait for the last. So neighbours add to separate tables.
    tables = TABLES if count <= FEW_LEVELS else 1
    places = codes + count * (jnp.arange(len(codes), dtype=jnp.int32) & (tables - 1))
    sums = jnp.zeros((tables * count, *values.shape[:-1])).at[places].add(values.T, **_IN_BOUNDS)
    return sums.reshape(tables, count, *values.shape[:-1]).sum(axis=0)


def _each(function: Callable[[AnyArray], AnyArray], rows: AnyArray, terms: object) -> AnyArray:
    """Apply a function to each row of a matrix."""
    return np.array([function(row) for row in rows]) if namespace(rows, terms) is np else jax.vmap(function)(rows)


@pytree
class Terms:
    """The matrix [raw @ rotation, the last factor's columns * scale], where raw is the numbers and then the factors."""

    numbers: Float[AnyArray, "d n"]
    factors: tuple[Levels, ...]
    rotation: Float[AnyArray, "raw m"]
    scale: Float[AnyArray, " levels"] | None = None
    """If given, the last factor is absorbed: its columns stay apart, so that their cross products are diagonal."""

    # With this, NumPy leaves `array @ terms` to `__rmatmul__`.
    __array_ufunc__ = None

    def __len__(self) -> int:
        return self.numbers.shape[1]

    @property
    def levels(self) -> int:
        """How many of the last columns are absorbed."""
        return 0 if self.scale is None else len(self.scale)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.rotation.shape[1] + self.levels

    def by_part(self, raw: AnyArray) -> list[AnyArray]:
        """Split an array's first axis into the numbers' part and each factor's."""
        ends = np.cumsum([len(self.numbers), *(factor.count for factor in self.factors)])
        return namespace(raw).split(raw, ends[:-1])

    def __matmul__(self, coefficients: AnyArray) -> Any:
        if coefficients.ndim == 2:
            return _each(self.__matmul__, coefficients.T, self).T
        width = self.rotation.shape[1]
        of_numbers, *of_factors = self.by_part(self.rotation @ coefficients[:width])
        if self.scale is not None:
            of_factors[-1] = of_factors[-1] + self.scale * coefficients[width:]
        parts = [factor @ own for factor, own in zip(self.factors, of_factors, strict=True)]
        if len(self.numbers) > FEW_NUMBERS or not parts:
            return sum(parts, of_numbers @ self.numbers)
        return sum(parts + [own * column for own, column in zip(of_numbers, self.numbers, strict=True)])

    def __rmatmul__(self, weight: AnyArray) -> Any:
        if weight.ndim == 2:
            return _each(self.__rmatmul__, weight, self)
        raw = [self.numbers @ weight, *(factor.totals(weight) for factor in self.factors)]
        xp = namespace(raw)
        totals = xp.concatenate(raw) @ self.rotation
        return totals if self.scale is None else xp.concatenate([totals, self.scale * raw[-1]])

    def scaled(self, factor: Float[AnyArray, " n"]) -> "Terms":
        """Multiply each row by a number."""
        factors = tuple(replace(levels, values=levels.weighted(factor)) for levels in self.factors)
        return replace(self, numbers=self.numbers * factor, factors=factors)

    def resized(self, rows: int) -> "Terms":
        """Keep the first rows, or add rows of zeros."""
        xp, more = namespace(self), (0, max(rows - len(self), 0))

        def of_levels(levels: Levels) -> Levels:
            values = None if levels.values is None else xp.pad(levels.values[:rows], more)
            return Levels(xp.pad(levels.codes[:rows], more, constant_values=levels.count), values, levels.count)

        numbers = xp.pad(self.numbers[:, :rows], ((0, 0), more))
        return replace(self, numbers=numbers, factors=tuple(map(of_levels, self.factors)))

    def unabsorbed(self) -> "Terms":
        """Return the same matrix with all its columns in the rotation."""
        if self.scale is None:
            return self
        xp = namespace(self)
        own = xp.eye(len(self.rotation), self.levels, self.levels - len(self.rotation)) * self.scale
        return replace(self, rotation=xp.hstack([self.rotation, own]), scale=None)


Block = AnyArray | Terms
"""A model matrix in either form."""


def is_by_level(tree: object) -> bool:
    """Whether any matrix in a pytree holds a factor as codes."""
    return any(isinstance(part, Levels) for part in jax.tree.leaves(tree, lambda part: isinstance(part, Levels)))


def absorbed_levels(block: Block) -> int:
    return block.levels if isinstance(block, Terms) else 0


def as_terms(block: Block) -> Terms:
    if isinstance(block, Terms):
        return block
    return Terms(
        np.ascontiguousarray(block.T) if isinstance(block, np.ndarray) else block.T, (), np.eye(block.shape[1])
    )


def dense(block: Block) -> Any:
    """Return a matrix as an array, which takes memory for every row and level."""
    return block @ np.eye(block.shape[1]) if isinstance(block, Terms) else block


def turned(block: Block, matrix: AnyArray) -> Any:
    """Return `block @ matrix`, in the block's own form."""
    if not isinstance(block, Terms):
        return block @ matrix
    terms = block.unabsorbed()
    return replace(terms, rotation=terms.rotation @ matrix)


def first_columns(block: Block, count: int) -> Any:
    return turned(block, np.eye(block.shape[1], count)) if isinstance(block, Terms) else block[:, :count]


def joined(*blocks: Block) -> Any:
    """Put matrices side by side."""
    if not any(isinstance(block, Terms) for block in blocks):
        return namespace(blocks).hstack(blocks)
    widths = [block.shape[1] for block in blocks]
    places = np.split(np.eye(sum(widths)), np.cumsum(widths)[:-1])
    return summed([turned(as_terms(block), place) for block, place in zip(blocks, places, strict=True)])


def stacked(upper: Block, lower: Block) -> Any:
    """Put one matrix above another, which has the same terms on other rows."""
    xp = namespace(upper, lower)
    if not isinstance(upper, Terms) or not isinstance(lower, Terms):
        return xp.vstack([dense(upper), dense(lower)])
    factors = jax.tree.map(xp.append, upper.factors, lower.factors)
    return replace(upper, numbers=xp.hstack([upper.numbers, lower.numbers]), factors=factors)


def summed(blocks: Sequence[Terms]) -> Terms:
    """Add matrices of the same shape."""
    blocks, xp = [block.unabsorbed() for block in blocks], namespace(blocks)
    parts = [block.by_part(block.rotation) for block in blocks]
    rotation = xp.vstack([own[0] for own in parts] + [rows for own in parts for rows in own[1:]])
    factors = tuple(factor for block in blocks for factor in block.factors)
    return Terms(xp.vstack([block.numbers for block in blocks]), factors, rotation)
