"""Weighted cross products of model matrices. That of two factors is a table of sums by pair of levels."""

import operator
from functools import partial
from itertools import product
from typing import Any

from jaxtyping import Float

from nmar_jax.core.compile.pytrees import AnyArray, namespace, pytree
from nmar_jax.core.solvers.bordered import Bordered, symmetric
from nmar_jax.core.sums.terms import (
    FEW_NUMBERS,
    Block,
    Levels,
    Terms,
    absorbed_levels,
    as_terms,
    sums_by_code,
)


@pytree
class Centred:
    """A matrix less one vector in every row."""

    terms: Terms
    centre: Float[AnyArray, " k"]

    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.terms.shape

    def __matmul__(self, coefficients: Float[AnyArray, " k"]) -> Any:
        return self.terms @ coefficients - self.centre @ coefficients

    def __rmatmul__(self, weight: Float[AnyArray, " n"]) -> Any:
        return weight @ self.terms - weight.sum() * self.centre

    def gram(self, weight: Float[AnyArray, " n"]) -> Any:
        xp = namespace(self, weight)
        rest = weight.sum() / 2 * self.centre - weight @ self.terms
        left, right = xp.column_stack([self.centre, rest]), xp.column_stack([rest, self.centre])
        own = gram(weight, self.terms)
        return own.plus(left, right) if isinstance(own, Bordered) else own + left @ right.T


def _table(weight: AnyArray, left: AnyArray | Levels, right: AnyArray | Levels) -> AnyArray:
    """Return the weighted cross products of two parts of raw matrices."""
    if isinstance(right, Levels) and not isinstance(left, Levels):
        return _table(weight, right, left).T
    if not isinstance(right, Levels):
        if len(right) > FEW_NUMBERS:
            return left.totals(weight * right) if isinstance(left, Levels) else (left * weight) @ right.T
        totals = left.totals if isinstance(left, Levels) else partial(operator.matmul, left)
        return namespace(weight, left, right).column_stack([totals(weight * column) for column in right])
    assert isinstance(left, Levels)
    shape = left.count + 1, right.count + 1
    pairs = sums_by_code(
        left.weighted(right.weighted(weight)), left.codes * shape[1] + right.codes, shape[0] * shape[1]
    )
    return pairs.reshape(shape)[:-1, :-1]


def crossed(weight: Float[AnyArray, " n"], left: Block, right: Block) -> Float[AnyArray, "a b"]:
    """Return the weighted sum over rows of one matrix's columns times another's."""
    if not isinstance(left, Terms) and not isinstance(right, Terms):
        return (weight * left.T) @ right
    if absorbed_levels(right) > absorbed_levels(left):
        return crossed(weight, right, left).T
    left, right = as_terms(left), as_terms(right).unabsorbed()
    others = list(zip([right.numbers, *right.factors], right.by_part(right.rotation), strict=True))
    rows = [sum(_table(weight, own, other) @ turn for other, turn in others) for own in (left.numbers, *left.factors)]
    xp = namespace(rows)
    products = left.rotation.T @ xp.vstack(rows)
    return products if left.scale is None else xp.vstack([products, left.scale[:, None] * rows[-1]])


def gram(weight: Float[AnyArray, " n"], block: Block) -> Any:
    """Return the weighted cross products of a matrix's own columns, which are `Bordered` if it absorbs a factor."""
    if not isinstance(block, Terms):
        return (weight * block.T) @ block
    terms = block
    parts, turns = [terms.numbers, *terms.factors], terms.by_part(terms.rotation)
    squares = [factor.totals(factor.weighted(weight)) for factor in terms.factors]
    rows = [_table(weight, terms.numbers, terms.numbers) @ turns[0]]
    rows += [square[:, None] * turn for square, turn in zip(squares, turns[1:], strict=True)]
    for a, b in product(range(len(parts)), repeat=2):
        if a > b:
            table = _table(weight, parts[a], parts[b])
            rows[a], rows[b] = rows[a] + table @ turns[b], rows[b] + table.T @ turns[a]
    corner = terms.rotation.T @ namespace(rows).vstack(rows)
    if terms.scale is None:
        return corner
    return symmetric(corner, terms.scale[:, None] * rows[-1], terms.scale**2 * squares[-1])


def totals_by_level(weight: Float[AnyArray, " n"], levels: Levels, terms: Terms) -> Float[AnyArray, "count k"]:
    """Return a matrix's weighted totals within each level of another factor."""
    raw = [_table(weight, levels, part) for part in (terms.numbers, *terms.factors)]
    xp = namespace(raw)
    totals = xp.hstack(raw) @ terms.rotation
    return totals if terms.scale is None else xp.hstack([totals, terms.scale * raw[-1]])
