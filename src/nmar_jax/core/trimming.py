"""Weight trimming that keeps the weights' total."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float


def trim(weights: Float[Array, " r"], counts: Float[Array, " r"], multiple: float) -> Float[Array, " r"]:
    """Cap the weights at `multiple` times their mean, and scale the others up to make good the loss."""

    def cap_and_factor(weights: Array, counts: Array, capped: Array) -> tuple[Array, Array]:
        total = counts @ weights
        cap = multiple * total / counts.sum()
        return cap, (total - cap * (counts @ capped)) / (counts @ jnp.where(capped, 0.0, weights))

    # Scaling up can push more weights over the cap. Which ones end there is locally constant, so has no derivative.
    fixed_weights, fixed_counts = jax.lax.stop_gradient((weights, counts))

    def widen(state: tuple[Array, Array]) -> tuple[Array, Array]:
        capped, _ = state
        cap, factor = cap_and_factor(fixed_weights, fixed_counts, capped)
        wider = capped | (factor * fixed_weights > cap)
        return wider, jnp.any(wider != capped)

    capped, _ = jax.lax.while_loop(lambda state: state[1], widen, (jnp.zeros(len(weights), bool), jnp.asarray(True)))
    cap, factor = cap_and_factor(weights, counts, capped)
    return jnp.where(capped, cap, factor * weights)
