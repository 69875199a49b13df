"""The time of what a replicate cannot avoid, with each kind of work alone in a program and its data in the cache."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness import least_seconds

PASSES = 3
"""Newton's method needs at least this many to reach nine digits from a linearised start."""

BATCH, ROWS, REPEATS = 32, 1024, 200


class Work(NamedTuple):
    units: int
    """Each takes 32 random bits."""
    exponentials: int
    products: int
    """Multiplications in matrix products. This and the last are for all of a replicate's passes."""


def _each(step, state, count: int) -> float:
    repeated = jax.jit(lambda first: jax.lax.fori_loop(0, REPEATS, step, first))
    return least_seconds(lambda: jax.block_until_ready(repeated(state)), 5) / (REPEATS * count)


def floor_seconds(work: Work) -> float:
    with jax.enable_x64(True):
        key, values, columns = jax.random.key(0), jnp.full((BATCH, ROWS), 0.5), jnp.full((ROWS, 64), 1 / ROWS)
        words = jnp.zeros(BATCH * ROWS // 2, jnp.uint64)
        costs = (
            _each(
                lambda i, _: jax.random.bits(jax.random.fold_in(key, i), words.shape, words.dtype), words, values.size
            ),
            _each(lambda _, at: jnp.exp(-at), values, values.size),
            _each(lambda _, at: at.at[:, :64].set(at @ columns), values, 64 * values.size),
        )
    return float(np.dot(work, costs))
