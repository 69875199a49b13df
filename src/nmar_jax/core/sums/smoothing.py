"""Nadaraya-Watson regression on mixed variables (Racine and Li 2004).

The kernel is exp(-sum of rate * squared difference) over columns. With categories as scaled indicators, that is a
Gaussian kernel in each number, times a constant for each category that differs.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from nmar_jax.core.sums.gridding import TOLERANCE, Grid, grid_sums
from nmar_jax.core.sums.pairwise import over_rows

FLOOR = -300.0
"""Of the kernel's log, so that a point far from all others gets the overall mean instead of 0 / 0."""


def kernel(rows: Float[Array, "a c"], others: Float[Array, "b c"], rates: Float[Array, " c"]) -> Float[Array, "a b"]:
    if len(rates) <= 6:
        squares = (rate * (rows[:, c, None] - others[:, c]) ** 2 for c, rate in enumerate(rates))
        distance = sum(squares, jnp.zeros((1, 1)))
    else:
        distance = (rows**2 @ rates)[:, None] + others**2 @ rates - 2 * (rows * rates) @ others.T
    return jnp.exp(jnp.maximum(-distance, FLOOR))


@jax.custom_batching.custom_vmap
def _in_every_replicate(holds: Bool[Array, ""]) -> Bool[Array, ""]:
    """Make a condition the same for a whole batch. Otherwise `vmap` computes both branches of a `cond` on it."""
    return holds


@_in_every_replicate.def_vmap
def _in_whole_batch(size: int, batched: list[bool], holds: Bool[Array, " b"]) -> tuple[Array, bool]:
    return _in_every_replicate(holds.all()), False


class Smoother(NamedTuple):
    """A kernel regression's points and rates. It takes each point's count and value, and returns smoothed values."""

    points: Float[Array, "r c"]
    rates: Float[Array, " c"]
    grid: Grid | None = None
    """None if sums over all pairs are quicker."""

    def __call__(self, at: Float[Array, "a c"], counts: Float[Array, " r"], values: Float[Array, " r"]) -> Array:
        """Evaluate the regression anywhere, by sums over all pairs."""
        both = jnp.stack([counts, counts * values])
        sums = over_rows(lambda rows: (both @ kernel(rows, self.points, self.rates).T).T, at, len(counts))
        return sums[:, 1] / sums[:, 0]

    def fitted(self, counts: Float[Array, " r"], values: Float[Array, " r"]) -> Float[Array, " r"]:
        """Evaluate the regression at its own points. One that counts zero times may get any mean of the values."""
        if self.grid is None:
            return self(self.points, counts, values)
        both = jnp.column_stack([counts, counts * values])
        sums, error = grid_sums(self.grid, self.points, self.rates, both)
        mass, total = (sums[:, 0] + math.exp(FLOOR) * both.sum(axis=0)).T
        is_accurate = jnp.all((error <= TOLERANCE * mass) | (counts == 0))
        branches = (lambda: total / mass), (lambda: self(self.points, counts, values))
        return jax.lax.cond(_in_every_replicate(is_accurate), *branches)
