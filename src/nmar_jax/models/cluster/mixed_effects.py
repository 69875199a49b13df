"""One joint draw of a linear mixed model's fixed and random effects, at a cost that is linear in the clusters."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

UNROLLED = 4
"""Up to this size, arithmetic across the batch beats a LAPACK call for each matrix."""


def _eliminate(rows: Float[Array, "*b k m"]) -> Float[Array, "*b k m"]:
    """Turn [A, B] into [L', inverse(L) B], where A = L L'."""
    size = rows.shape[-2]
    if size > UNROLLED:
        return solve_triangular(jnp.linalg.cholesky(rows[..., :size]), rows, lower=True)
    done: list[Array] = []
    for j in range(size):
        row = rows[..., j, :] - sum(above[..., j, None] * above for above in done)
        done.append(row / jnp.sqrt(row[..., j, None]))
    return jnp.stack(done, axis=-2)


def _substitute(upper: Float[Array, "*b k m"], target: Float[Array, "*b k"]) -> Float[Array, "*b k"]:
    """Solve with the triangle in the first columns of `upper`."""
    size = target.shape[-1]
    if size > UNROLLED:
        return solve_triangular(upper[..., :size], target[..., None])[..., 0]
    found: dict[int, Array] = {}
    for j in reversed(range(size)):
        found[j] = (target[..., j] - sum(upper[..., j, i] * value for i, value in found.items())) / upper[..., j, j]
    return jnp.stack([found[j] for j in range(size)], axis=-1)


def draw_effects(
    own: Float[Array, "n k k"],
    cross: Float[Array, "n k p+1"],
    shared: Float[Array, "p p+1"],
    fixed_noise: Float[Array, " p"],
    random_noise: Float[Array, "n k"],
) -> tuple[Float[Array, " p"], Float[Array, "n k"]]:
    """Draw the fixed effects with the random ones integrated out (a Schur complement), then the random ones.

    The arguments are blocks of the posterior's precision, priors included: each cluster's with itself, each cluster's
    with the fixed effects, and the fixed effects' own. The last column of `cross` and of `shared` holds the precision
    times the mean. The noise is standard normal; with zeros, the result is the posterior mean.
    """
    upper = _eliminate(jnp.concatenate([own, cross], axis=-1))
    reduced = upper[..., own.shape[-1] :]
    flat = reduced.reshape(-1, reduced.shape[-1])
    schur = _eliminate(shared - flat[:, :-1].T @ flat)
    fixed = _substitute(schur, schur[:, -1] + fixed_noise)
    return fixed, _substitute(upper, reduced[..., -1] - jnp.sum(reduced[..., :-1] * fixed, axis=-1) + random_noise)
