"""Sums and small linear systems, group by group."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from nmar_jax.core.compile.pytrees import AnyArray

MOST_DENSE = 32
"""Up to this many groups, a matrix product is quicker than scattering."""


def group_sums(
    weight: Float[Array, " n"], values: Float[Array, "n *s"], group: Int[AnyArray, " n"], groups: int
) -> Float[Array, "g *s"]:
    flat = values.reshape(len(values), -1)
    if groups <= MOST_DENSE:
        sums = jnp.where(group == jnp.arange(groups)[:, None], weight, 0.0) @ flat
    else:
        sums = jax.ops.segment_sum(weight[:, None] * flat, group, groups)
    return sums.reshape(groups, *values.shape[1:])


def outer(left: Float[Array, "n a"], right: Float[Array, "n b"]) -> Float[Array, "n a b"]:
    return left[:, :, None] * right[:, None, :]


def solve_each(square: Float[Array, "g p p"], right: Float[Array, "g p"]) -> Float[Array, "g p"]:
    return jnp.linalg.solve(square, right[..., None])[..., 0]


def is_regular(square: Float[Array, "g p p"]) -> Bool[Array, " g"]:
    """Whether each matrix of cross products comes from columns that are not collinear."""
    square = jax.lax.stop_gradient(square)
    pivots = jnp.diagonal(jnp.linalg.cholesky(square), axis1=1, axis2=2) ** 2
    return jnp.all(pivots > 1e-11 * jnp.trace(square, axis1=1, axis2=2)[:, None], axis=1)
