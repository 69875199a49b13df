"""The two costs of drawing a resample, in forms that XLA compiles well: uniform numbers, and counting."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from nmar_jax.core.compile.pytrees import AnyArray


def scattering(function: Callable[..., Array], *arguments: object) -> Array:
    """Call a function that scatters, on a CPU for one replicate at a time: a batch would spend its time on indices."""
    return jax.lax.platform_dependent(*arguments, cpu=jax.custom_batching.sequential_vmap(function), default=function)


def tally(size: int, *drawn: Int[Array, " n"], group: Int[AnyArray, " units"] | None = None) -> Int[Array, " size"]:
    """Count the draws of each number below `size`, or of each `group` of the units drawn. Larger ones are ignored."""

    def count(parts: tuple[Array, ...], group: Array | None) -> Array:
        counts = jnp.zeros(size, jnp.int32)
        for part in parts:
            if group is not None:
                # Looked up any earlier, the groups would keep XLA from vectorising the random bits.
                part = group.at[part].get(mode="fill", fill_value=size, wrap_negative_indices=False)
            counts = counts.at[part].add(1, mode="drop", wrap_negative_indices=False)
        return counts

    return scattering(count, drawn, group)


def random_words(key: Array, count: int) -> tuple[Array, Array]:
    """Draw two sets of `count` random 32-bit words: the low and the high halves of JAX's 64-bit ones."""
    words = jax.random.bits(key, (count,), jnp.uint64)
    return words.astype(jnp.uint32), (words >> 32).astype(jnp.uint32)


def uniforms(key: Array, count: int) -> tuple[Float[Array, " count"], ...]:
    """Draw two independent sets of numbers between 0 and 1, with 32 random bits each."""
    return tuple((words.astype(float) + 0.5) / 2**32 for words in random_words(key, count))
