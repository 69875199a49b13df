"""A combination of a few long rows is written out term by term, so that XLA fuses it with what follows.

That is done after tracing, because every derivative and batch of the single terms would be traced too.
"""

from collections.abc import Callable
from functools import cache, reduce
from typing import cast

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from nmar_jax.core.compile.rewriting.once import computed_once

MOST_TERMS = 24

CHEAP_TERMS = 4
"""Up to this many cost less to compute again than to store."""

_MARK = lax.Precision.HIGHEST
"""This changes nothing in double precision, and derivatives and batches keep it."""

Axes = tuple[tuple[int, ...], tuple[int, ...]]
"""Some of the left operand's axes, and some of the right one's."""


def combination(coefficients: Array, across: Array) -> Array:
    """Compute `coefficients @ across`, marked as one to write out."""
    return jnp.matmul(coefficients, across, precision=_MARK)


@cache
def _term_by_term(summed: Axes, paired: Axes) -> Callable[..., Array]:
    def product(*operands: Array) -> Array:
        free = [
            [axis for axis in range(operand.ndim) if axis not in summed[side] + paired[side]]
            for side, operand in enumerate(operands)
        ]

        def factor(side: int, term: int) -> Array:
            """Slice an operand, and give the slice the product's axes: the paired, the left's, the right's."""
            operand, order = operands[side], [*paired[side], *free[side]]
            shared, own = ([operand.shape[axis] for axis in axes] for axes in (paired[side], free[side]))
            others = [1] * len(free[1 - side])
            part = lax.slice_in_dim(operand, term, term + 1, axis=summed[side][0])
            moved = None if order == sorted(order) else (*order, *summed[side])
            return lax.reshape(part, shared + (others + own if side else own + others), moved)

        terms = [lax.mul(factor(0, term), factor(1, term)) for term in range(operands[0].shape[summed[0][0]])]
        total = reduce(lax.add, terms)
        return total if len(terms) <= CHEAP_TERMS else computed_once(total)

    return product


def short_combinations(equation: JaxprEqn) -> Callable[..., Array] | None:
    """Give a function with the same result, if the operation is a `combination` of few rows."""
    if equation.primitive.name != "dot_general" or equation.params["precision"] != (_MARK, _MARK):
        return None
    summed, paired = (tuple(map(tuple, axes)) for axes in equation.params["dimension_numbers"])
    left, right, result = (cast(Array, atom.aval) for atom in (*equation.invars, *equation.outvars))
    # A derivative by the coefficients keeps the mark, but sums along the rows.
    if len(summed[1]) != 1 or right.ndim - 1 in summed[1] or not left.dtype == right.dtype == result.dtype == float:
        return None
    return _term_by_term(summed, paired) if 0 < right.shape[summed[1][0]] <= MOST_TERMS else None
