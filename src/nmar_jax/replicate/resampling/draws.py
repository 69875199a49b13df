"""The two costs of drawing a resample, in forms that XLA compiles well: random bits, and counting."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, UInt32

from nmar_jax.core.compile.pytrees import AnyArray

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)


def random_words(key: Array, count: int) -> tuple[UInt32[Array, " count"], UInt32[Array, " count"]]:
    """The low and the high halves of `jax.random.bits(key, (count,), uint64)`.

    This is Threefry-2x32 (Salmon and others 2011). On a CPU, JAX's own keeps its rounds in a loop, which passes over
    memory in each and takes a kernel for each step.
    """
    first, second = jax.random.key_data(key)
    schedule = first, second, first ^ second ^ np.uint32(0x1BD11BDA)
    high, low = first, jnp.arange(count, dtype=jnp.uint32) + second
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            high = high + low
            low = high ^ (low << np.uint32(bits) | low >> np.uint32(32 - bits))
        high, low = high + schedule[group % 3], low + (schedule[(group + 1) % 3] + np.uint32(group))
    return low, high


def tally(size: int, *drawn: Int[Array, " n"]) -> Int[Array, " size"]:
    """How often each number below `size` was drawn. Larger ones are ignored."""

    def count(*parts: Array) -> Array:
        counts = jnp.zeros(size, jnp.int32)
        for part in parts:
            counts = counts.at[part].add(1, mode="drop", wrap_negative_indices=False)
        return counts

    # On a CPU, a batched scatter spends most of its time building a pair of indices for every draw.
    return jax.lax.platform_dependent(*drawn, cpu=jax.custom_batching.sequential_vmap(count), default=count)


def add_up(values: Float[Array, " n"], group: Int[AnyArray, " n"], groups: int) -> Float[Array, " groups"]:
    """The sum of the values in each group."""

    def sums(parts: Array, places: Array) -> Array:
        return jnp.zeros(groups).at[places].add(parts, mode="drop", wrap_negative_indices=False)

    return jax.lax.platform_dependent(values, group, cpu=jax.custom_batching.sequential_vmap(sums), default=sums)


def uniforms(key: Array, count: int) -> tuple[Float[Array, " count"], ...]:
    """Two independent sets of numbers between 0 and 1, with 32 random bits each."""
    return tuple((words.astype(float) + 0.5) / 2**32 for words in random_words(key, count))
