"""Weighted likelihood fits as a step inside something larger: an estimand, a start, or a model's first stage.

Results are differentiable in the weights and values, and NaN where there is no finite solution.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from nmar_jax.core.distributions.families import NORMAL, Family
from nmar_jax.core.solvers.descent import Local, minimise, newton_descent
from nmar_jax.core.solvers.newton import value_and_jacobian
from nmar_jax.core.sums.index_sums import Columns, cross_product, index_gradient, index_sums, linear_indices, weighted


def smallest(
    loss: Callable[..., Array], score: Callable[..., Array], start: Array, weights: Array, values: PyTree
) -> Float[Array, " p"]:
    """The minimum of `loss(params, shares, values)`, whose gradient is `score`."""
    total = jax.lax.stop_gradient(weights.sum())
    share = weights / jnp.where(total > 0, total, 1.0)
    fixed, start = jax.lax.stop_gradient(((share, values), start))

    def objective(params: Array, _: None) -> Local:
        return newton_descent(loss(params, *fixed), lambda at: score(at, *fixed), params)

    def settled(local: Local) -> Array:
        return jnp.max(jnp.abs(local.step)) < 1e-7

    found = minimise(objective, start, settled=settled, largest_step=5.0, max_iterations=100)
    hessian = value_and_jacobian(lambda at: score(at, *fixed), found.params)[1]
    usable = found.usable & (jnp.linalg.cond(hessian) < 1e10)
    # A last Newton step, the only one that sees the data move, carries the root's derivative. Where there is no
    # root it is taken from safe values, or its NaN would spread to the derivatives of other results.
    root = jnp.where(usable, found.params, start)
    root -= jnp.where(usable, jnp.linalg.inv(hessian), 0.0) @ score(root, share, values)
    return jnp.where(usable, root, jnp.nan)


def fit_indexed(loss: Callable[..., Array], start: Array, weights: Array, terms: Columns, values: PyTree) -> Array:
    """The minimum of the weighted sum of `loss(values, index, *scalars)`. The terms' coefficients come first."""
    width = terms.blocks[0].shape[1]

    def per_unit(indices: tuple[Array, ...], values: PyTree) -> tuple[Array, ...]:
        return index_gradient(lambda *at: loss(values, *at), *indices)

    def total(params: Array, share: Array, values: PyTree) -> Array:
        return weighted(share, loss(values, *linear_indices((params[:width], *params[width:]), terms))).sum()

    def score(params: Array, share: Array, values: PyTree) -> Array:
        coefficients = (params[:width], *params[width:])
        return jnp.concatenate(index_sums(per_unit, coefficients, share, terms, values, is_gradient=True))

    return smallest(total, score, start, weights, values)


def fit_family(family: Family, start: Array, weights: Array, terms: Columns, values: Array) -> Float[Array, " p"]:
    """Maximum likelihood: the coefficients, then the log of any ancillary parameter."""
    if family != NORMAL:
        return fit_indexed(lambda y, at, extra=0.0: -family.log_density(y, at, extra), start, weights, terms, values)
    (matrix,), share = terms.blocks, weights / weights.sum()
    slopes = jnp.linalg.solve(cross_product(share, terms, 0, 0), (share * values) @ matrix)
    return jnp.append(slopes, jnp.log(share @ (values - matrix @ slopes) ** 2) / 2)
