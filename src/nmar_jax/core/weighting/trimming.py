"""Weight trimming that keeps the weights' total."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nmar_jax.core.compile.pytrees import pytree
from nmar_jax.core.weighting.steps import Step, Weighted


@pytree
class Trimming(Step):
    """The step that caps the weights at a multiple of their mean."""

    multiple: float

    def __call__(self, before: Weighted) -> Weighted:
        return before._replace(weights=trim(before.weights, before.counts, self.multiple))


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
