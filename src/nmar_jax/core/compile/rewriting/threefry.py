"""JAX's random bits, Threefry-2x32 (Salmon and others 2011), in a form that XLA compiles well for a CPU.

There JAX's own keeps its rounds in a loop, which passes over memory in each and takes a kernel for each step.
"""

import math
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn
from jaxtyping import UInt32

FEWEST_WORDS = 64
"""For fewer than this from one key, JAX's own loop costs nothing."""

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)


def random_words(key: Array, count: int) -> tuple[UInt32[Array, "*keys count"], UInt32[Array, "*keys count"]]:
    """Give the low and the high halves of `jax.random.bits(key, (count,), uint64)`."""
    words = jax.random.key_data(key)
    first, second = words[..., :1], words[..., 1:]
    schedule = first, second, first ^ second ^ np.uint32(0x1BD11BDA)
    high, low = first, jnp.arange(count, dtype=jnp.uint32) + second
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            high = high + low
            low = high ^ (low << np.uint32(bits) | low >> np.uint32(32 - bits))
        high, low = high + schedule[group % 3], low + (schedule[(group + 1) % 3] + np.uint32(group))
    return low, high


def written_out(equation: JaxprEqn) -> Callable[[Array], Array] | None:
    """Give a function with the same result, if the operation draws many bits from Threefry keys."""
    if equation.primitive.name != "random_bits" or equation.params.get("num_streams", 1) != 1:
        return None
    with equation.ctx.manager:
        if not jax.threefry_partitionable.value:
            return None
    keys, width, shape = cast(Array, equation.invars[0].aval), equation.params["bit_width"], equation.params["shape"]
    if str(keys.dtype) != "key<fry>" or width < 32 or not FEWEST_WORDS <= math.prod(shape) < 2**32:
        return None

    def bits(key: Array) -> Array:
        low, high = (half.reshape(*key.shape, *shape) for half in random_words(key, math.prod(shape)))
        return low ^ high if width == 32 else high.astype(np.uint64) << np.uint64(32) | low.astype(np.uint64)

    return bits
