"""A few dozen sums over the same rows are quickest in one loop, which computes each row's factors and stores none."""

import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

MOST_IN_LOOP = 27
"""More running sums than this no longer fit in a CPU's vector registers."""


class Product(NamedTuple):
    """This stands for `(left * weight) @ right.T`. A side that is None is a row of ones."""

    weight: Float[Array, " n"]
    left: Float[Array, "a n"] | None
    right: Float[Array, "b n"] | None


def _rows(side: Array | None) -> list[Array | None]:
    return [None] if side is None else [jax.lax.index_in_dim(side, row, keepdims=False) for row in range(len(side))]


def _times(values: Array, factor: Array | None) -> Array:
    return values if factor is None else jax.lax.mul(values, factor)


def _added(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
    return list(map(operator.add, left, right))


def in_one_loop(products: Sequence[Product]) -> list[Float[Array, "a b"]]:
    """Compute the products, and only half of one whose sides are the same array."""
    terms, places = list[Array](), []
    for weight, left, right in products:
        lefts, rights = _rows(left), _rows(right)
        place = np.zeros((len(lefts), len(rights)), int)
        for a, row in enumerate(lefts):
            weighted = _times(weight, row)
            for b, other in enumerate(rights):
                if left is right and b < a:
                    place[a, b] = place[b, a]
                else:
                    place[a, b] = len(terms)
                    terms.append(_times(weighted, other))
        places.append(place)

    loops = math.ceil(len(terms) / MOST_IN_LOOP)
    size, sums = math.ceil(len(terms) / loops), []
    for first in range(0, len(terms), size):
        group = terms[first : first + size]
        sums += jax.lax.reduce(group, [0.0] * len(group), _added, (0,))
    return [jnp.stack([sums[at] for at in place.flat]).reshape(place.shape) for place in places]
