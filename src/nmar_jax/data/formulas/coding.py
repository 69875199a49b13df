"""The recipe for a model matrix's columns, which gives them as an array or, if there are many, by level."""

import operator
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from itertools import starmap
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from nmar_jax.core.compile.pytrees import AnyArray, constant
from nmar_jax.core.sums.terms import Block, Levels, Terms
from nmar_jax.data.formulas.expressions import Expression
from nmar_jax.data.formulas.scaling import Scaling
from nmar_jax.data.table import as_numbers, level_codes

LARGE_FACTOR, MOST_DENSE = 30, 128
"""A matrix is held by level if one factor or interaction has the first of these many columns, or all have more than the
second. In a narrower one, sums by level gain too little to repay their longer compiling.

They decide the solver's basis, as the next does, so a change to one needs a migration of what users have stored.
"""

FEWEST_CODED = 4
"""A factor with fewer columns than this is held as numbers."""

Read = Callable[[int], AnyArray]
"""From a factor's position to its numbers, or to its levels' codes, which are -1 for a level that the coding lacks."""


class Piece(NamedTuple):
    """The columns that differ only in their levels of some factors, so that a row is in at most one of them."""

    columns: np.ndarray
    numbers: tuple[int, ...]
    """The positions of the factors that are numbers. `categories` has those of the others."""
    categories: tuple[int, ...]
    places: np.ndarray
    """With an axis for each category: the place among `columns` of each cell, or their number if it has none."""

    def levels(self, read: Read, xp: ModuleType) -> Levels:
        codes = xp.asarray(self.places)[tuple(map(read, self.categories))]
        values = reduce(operator.mul, map(read, self.numbers)) if self.numbers else None
        return Levels(codes, values, len(self.columns))


@constant
@dataclass(frozen=True)
class Coding:
    """The recipe for a model matrix's columns, in a form that also runs inside `jit`."""

    factors: tuple[tuple[Expression, tuple[Hashable, ...] | None], ...]
    """Each factor with its levels, or with None if it is a number."""
    columns: tuple[tuple[tuple[int, int | None], ...], ...]
    """Each column is a product of factors, given by position, or of indicators of their levels."""

    def select(self, columns: Iterable[int]) -> "Coding":
        return Coding(self.factors, tuple(self.columns[column] for column in columns))

    @cached_property
    def pieces(self) -> tuple[Piece, ...]:
        """The sets of columns that are held by level, the largest last. A narrow matrix has none."""
        alike = defaultdict(list)
        for column, parts in enumerate(self.columns):
            alike[tuple((position, level is None) for position, level in parts)].append(column)
        if len(self.columns) <= MOST_DENSE and all(len(own) < LARGE_FACTOR for own in alike.values()):
            return ()
        return tuple(map(self._piece, sorted((own for own in alike.values() if len(own) >= FEWEST_CODED), key=len)))

    def _piece(self, columns: list[int]) -> Piece:
        numbers = tuple(position for position, level in self.columns[columns[0]] if level is None)
        categories = tuple(position for position, level in self.columns[columns[0]] if level is not None)
        places = np.full([len(self.factors[position][1] or ()) for position in categories], len(columns), np.int32)
        cells = [[level for _, level in self.columns[column] if level is not None] for column in columns]
        places[tuple(np.transpose(cells))] = np.arange(len(columns))
        return Piece(np.array(columns), numbers, categories, places)

    @cached_property
    def numbers(self) -> np.ndarray:
        """The columns that are neither the constant nor held by level."""
        is_number = np.array([bool(parts) for parts in self.columns], bool)
        for piece in self.pieces:
            is_number[piece.columns] = False
        return np.flatnonzero(is_number)

    def reader(self, lookup: Callable[[str], object], xp: ModuleType) -> Read:
        """Return the function that evaluates a factor on the columns which `lookup` gives by name."""

        @cache
        def read(position: int) -> AnyArray:
            expression, levels = self.factors[position]
            values = expression.without_coding.evaluate(lookup, xp)
            return as_numbers(values, expression.text, xp) if levels is None else level_codes(values, levels, xp)

        return read

    def evaluate(self, lookup: Callable[[str], object], xp: ModuleType, shape: tuple[int, ...]) -> Any:
        return self.dense(self.reader(lookup, xp), xp, shape)

    def dense(self, read: Read, xp: ModuleType, shape: tuple[int, ...]) -> Any:
        """Return the columns along a last axis. They are NaN where a factor has a level that this coding lacks."""

        def part(position: int, level: int | None) -> AnyArray:
            values = read(position)
            return values if level is None else xp.where(values < 0, np.nan, values == level)

        ones = xp.ones(shape)
        columns = [reduce(operator.mul, starmap(part, parts), ones) for parts in self.columns]
        if not columns:
            return xp.zeros((*shape, 0))
        # NumPy is several times quicker to copy columns whole than to interleave them.
        return np.moveaxis(np.stack(columns), 0, -1) if xp is np else xp.stack(columns, axis=-1)

    def standardised(
        self, read: Read, xp: ModuleType, rows: int, scaling: Scaling, only: Sequence[int] | None = None
    ) -> Block:
        """Return the standardised matrix, or the part of it that comes from `only` some of the columns."""
        wanted = np.arange(len(self.columns)) if only is None else np.array(only)
        if not self.pieces:
            own = Scaling(scaling.centre[wanted], scaling.rotation[wanted])
            return own.apply(self.select(wanted).dense(read, xp, (rows,)))

        numbers = np.intersect1d(self.numbers, wanted)
        pieces = [piece for piece in self.pieces if np.isin(piece.columns, wanted).any()]
        factors = [piece.levels(read, xp) for piece in pieces]
        ones = xp.ones(rows)
        for position in {position for piece in pieces for position in piece.categories}:
            ones = xp.where(read(position) < 0, np.nan, ones)
        if scaling.scale is not None and (not pieces or pieces[-1] is not self.pieces[-1]):
            pieces.append(self.pieces[-1])
            factors.append(Levels(xp.full(rows, len(scaling.scale), np.int32), None, len(scaling.scale)))

        # Centring an indicator would fill in its zeros, so its centre is taken off the constant instead.
        others = np.setdiff1d(wanted, numbers)
        is_constant = np.array([not self.columns[column] for column in others])
        of_ones = (is_constant - scaling.centre[others]) @ scaling.rotation[others]
        # The numbers are mixed here as the scaling would mix them, so that their cross products lose no precision.
        of_numbers, mixing = xp.linalg.qr(scaling.rotation[numbers].T)
        centred = self.select(numbers).dense(read, xp, (rows,)) - scaling.centre[numbers]
        of_factors = [scaling.rotation[piece.columns] * np.isin(piece.columns, wanted)[:, None] for piece in pieces]
        rotation = xp.vstack([of_ones, of_numbers.T, *of_factors])
        return Terms(xp.vstack([ones, mixing @ centred.T]), tuple(factors), rotation, scaling.scale)
