"""The point that an EM iteration converges to, reached in far fewer steps.

Newton's method alone may jump to another fixed point, or to one that the iteration is repelled from. So each step
stands for many of the iteration's own, as an implicit Euler step does, and is as long as it can safely be.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nmar_jax.core.solvers.elimination import eliminate

HORIZONS = (3.0, 20.0, 150.0, 1500.0, 1e12)
"""How many plain iterations a step may stand for."""


def em_step(change: Float[Array, " d"], jacobian: Float[Array, "d d"], longest: float = 0.2) -> Float[Array, " d"]:
    """Return an accelerated EM step, from the change that one plain iteration makes and that change's Jacobian."""
    identity = jnp.eye(len(change))

    def implicit(horizon: Array) -> tuple[Array, Array]:
        step, orientation = eliminate(identity / horizon - jacobian, change)
        # The determinant changes sign where the horizon outruns a direction in which the iteration is speeding up.
        return step, (orientation > 0) & (jnp.max(jnp.abs(step)) <= longest)

    steps, safe = jax.vmap(implicit)(jnp.array(HORIZONS))
    return jnp.vstack([change, steps])[jnp.sum(jnp.cumprod(safe))]


def follow(
    change: Callable[[Array], Array], start: Float[Array, "g d"], *, max_iterations: int = 200
) -> Float[Array, "g d"]:
    """The limit of `point += change(point)` for groups that do not interact. NaN for a group that has none."""
    directions = jnp.broadcast_to(jnp.eye(start.shape[1])[:, None], (start.shape[1], *start.shape))

    def iterate(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        point, last, _, count = state
        value, jacobian = jax.vmap(lambda along: jax.jvp(change, (point,), (along,)), out_axes=(None, 2))(directions)
        step = jax.vmap(em_step)(value, jacobian)
        done = jnp.max(jnp.abs(step), axis=1) < 1e-8
        # At a kink, or where the change cannot be computed, the last step is halved instead.
        reverses = jnp.sum(step * last, axis=1) < -0.8 * jnp.sum(last**2, axis=1)
        step = jnp.where(reverses[:, None], step / 2, step)
        broken = ~jnp.all(jnp.isfinite(step), axis=1, keepdims=True)
        return point + jnp.where(broken, -last / 2, step), jnp.where(broken, last / 2, step), done, count + 1

    first = start, jnp.zeros_like(start), jnp.zeros(len(start), bool), jnp.zeros((), int)
    point, _, done, _ = jax.lax.while_loop(lambda s: ~jnp.all(s[2]) & (s[3] < max_iterations), iterate, first)
    return jnp.where(done[:, None], point, jnp.nan)
