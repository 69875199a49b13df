"""A link from a user's distribution function."""

from collections.abc import Callable
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nmar_jax.core.links import Link
from nmar_jax.core.precision import in_float64
from nmar_jax.errors import NmarError

Curve = Callable[[Array], Array]


@lru_cache(maxsize=64)
@in_float64
def custom_link(probability: Curve, complement: Curve | None = None) -> Link:
    """A value for any model's `link=`.

    Args:
        probability: A smooth JAX function that rises from 0 to 1, applied element by element to the index.
        complement: One less that, if you can compute it without losing digits where the probability nears one.
    """
    falling = complement or (lambda index: 1 - probability(index))
    grid = np.linspace(-3, 3, 25)
    try:
        rising, rest = (np.asarray(jax.jit(curve)(grid)) for curve in (probability, falling))
    except TypeError as error:
        raise NmarError(f"A link must be a function of one array, written with jax.numpy: {error}") from error
    if rising.shape != grid.shape or not (np.all(np.diff(rising) >= 0) and 0 <= rising[0] < rising[-1] <= 1):
        raise NmarError("A link must take each index to a probability that rises with it, as jax.nn.sigmoid does.")
    if not np.allclose(rising + rest, 1):
        raise NmarError("The link's probability and its complement do not add up to one. Correct one of them.")

    def index_at(chance: Array) -> Array:
        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            short = probability(jnp.sinh(middle)) < chance
            return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

        reach = jnp.full(jnp.shape(chance), 15.0)
        return jnp.sinh(jax.lax.fori_loop(0, 50, halve, (-reach, reach))[1])

    return Link(
        name=getattr(probability, "__name__", "custom"),
        probability=probability,
        complement=falling,
        odds=lambda index: falling(index) / probability(index),
        log_probability=lambda index: jnp.log(probability(index)),
        log_complement=lambda index: jnp.log(falling(index)),
        index_at=index_at,
    )
