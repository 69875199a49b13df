"""Weighted likelihood fits as a step inside something larger: an estimand, a start, or a model's first stage.

Results are differentiable in the weights and values, and NaN where there is no finite solution.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from nmar_jax.core.compile.batching import choose
from nmar_jax.core.compile.pytrees import AnyArray
from nmar_jax.core.distributions.families import NORMAL, Family
from nmar_jax.core.solvers.descent import Local, downhill_step, minimise, newton_descent
from nmar_jax.core.solvers.newton import value_and_jacobian
from nmar_jax.core.sums.groups import group_products
from nmar_jax.core.sums.index_sums import Columns, cross_product, index_gradient, index_sums, linear_indices, weighted

SETTLED_STEP, LARGEST_STEP, MOST_STEPS = 1e-7, 5.0, 100
"""The first two are in coefficients of standardised terms."""

MOST_CONDITION = 1e10
"""A minimum at which the Hessian has a larger condition number is no solution."""

HOPELESS_CONDITION = 1e14
"""A group whose Hessian comes to this gives up, so that the others do not wait for it."""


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
        return jnp.max(jnp.abs(local.step)) < SETTLED_STEP

    found = minimise(objective, start, settled=settled, largest_step=LARGEST_STEP, max_iterations=MOST_STEPS)
    hessian = value_and_jacobian(lambda at: score(at, *fixed), found.params)[1]
    usable = found.usable & (jnp.linalg.cond(hessian) < MOST_CONDITION)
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


class _Descents(NamedTuple):
    """The last point that each group's descent has accepted, and the step that it proposes from there."""

    point: Float[Array, "g p"]
    value: Float[Array, " g"]
    gradient: Float[Array, "g p"]
    hessian: Float[Array, "g p p"]
    step: Float[Array, "g p"]
    condition: Float[Array, " g"]


def _minimise_each(
    evaluate: Callable[[Array], tuple[Array, ...]], starts: Array
) -> tuple[_Descents, Bool[Array, " g"]]:
    """Descend as `minimise` does, in all groups at once, and mark those that settle.

    `evaluate` takes a point for each group to their values, gradients and Hessians.
    """

    def at(points: Array) -> _Descents:
        value, gradient, hessian = evaluate(points)
        sizes = jnp.abs(jnp.linalg.eigvalsh(hessian))
        step = jax.vmap(downhill_step)(gradient, hessian)
        return _Descents(points, value, gradient, hessian, step, sizes.max(axis=1) / sizes.min(axis=1))

    def longest(steps: Array) -> Array:
        return jnp.max(jnp.abs(steps), axis=1)

    def iterate(state: tuple[_Descents, Array, Array, Array]) -> tuple[_Descents, Array, Array, Array]:
        last, fraction, going, iterations = state
        step = fraction[:, None] * last.step
        trial = at(last.point + step)
        enough = last.value + 1e-4 * jnp.sum(last.gradient * step, axis=1) + 1e-14 * (1 + jnp.abs(last.value))
        accept = going & (trial.value <= enough) & jnp.isfinite(trial.value) & jnp.isfinite(trial.step).all(axis=1)
        has_more = (longest(trial.step) >= SETTLED_STEP) & (trial.condition < HOPELESS_CONDITION)
        going &= jnp.where(accept, has_more, longest(step) >= 1e-12)
        fraction = jnp.where(accept, jnp.minimum(1.0, LARGEST_STEP / longest(trial.step)), fraction / 2)
        return jax.vmap(choose)(accept, trial, last), fraction, going, iterations + 1

    # A zero step from an infinite value makes the first iteration evaluate the start.
    groups, width = starts.shape
    infinite, zeros = jnp.full(groups, jnp.inf), jnp.zeros_like(starts)
    blank = _Descents(starts, infinite, zeros, jnp.zeros((groups, width, width)), zeros, infinite)
    first = blank, jnp.ones(groups), jnp.ones(groups, bool), jnp.zeros((), int)
    last, *_ = jax.lax.while_loop(lambda state: state[2].any() & (state[3] < MOST_STEPS), iterate, first)
    return last, longest(last.step) < SETTLED_STEP


def fit_by_group(
    loss: Callable[[PyTree, Array], Array],
    start: Float[Array, " p"],
    weights: Float[Array, " n"],
    terms: Float[Array, "n p"],
    values: PyTree,
    group: Int[AnyArray, " n"],
    groups: int,
) -> Float[Array, "g p"]:
    """Do as `fit_indexed` in each group, with one pass over the rows for a step of all. Group `groups` is left out."""

    def sums(by_row: Array) -> Array:
        return jax.ops.segment_sum(by_row, group, groups)

    def on_rows(by_group: Array) -> Array:
        return by_group.at[group].get(mode="fill", fill_value=0.0)

    def slopes(index: Array, values: PyTree) -> Array:
        return index_gradient(lambda at: loss(values, at), index)[0]

    total = jax.lax.stop_gradient(sums(weights))
    share = weights * on_rows(1 / jnp.where(total > 0, total, 1.0))
    fixed_share, fixed_values, start = jax.lax.stop_gradient((share, values, start))

    def evaluate(points: Array) -> tuple[Array, Array, Array]:
        index = jnp.sum(terms * on_rows(points), axis=1)
        slope, curvature = jax.jvp(lambda at: slopes(at, fixed_values), (index,), (jnp.ones_like(index),))
        value = sums(weighted(fixed_share, loss(fixed_values, index)))
        gradient = sums(weighted(fixed_share, slope)[:, None] * terms)
        return value, gradient, group_products(weighted(fixed_share, curvature), terms, group, groups)

    found, is_settled = _minimise_each(evaluate, jnp.tile(start, (groups, 1)))
    usable = (is_settled & (found.condition < MOST_CONDITION))[:, None]
    # As in `smallest`, a last Newton step carries the root's derivative.
    root = jnp.where(usable, found.point, start)
    inverse = jnp.where(usable[..., None], jnp.linalg.inv(found.hessian), 0.0)
    slope = slopes(jnp.sum(terms * on_rows(root), axis=1), values)
    root -= jnp.einsum("gpq,gq->gp", inverse, sums(weighted(share, slope)[:, None] * terms))
    return jnp.where(usable, root, jnp.nan)


def fit_family(family: Family, start: Array, weights: Array, terms: Columns, values: Array) -> Float[Array, " p"]:
    """Maximum likelihood: the coefficients, then the log of any ancillary parameter."""
    if family != NORMAL:
        return fit_indexed(lambda y, at, extra=0.0: -family.log_density(y, at, extra), start, weights, terms, values)
    (matrix,), share = terms.blocks, weights / weights.sum()
    slopes = jnp.linalg.solve(cross_product(share, terms, 0, 0), (share * values) @ matrix)
    return jnp.append(slopes, jnp.log(share @ (values - matrix @ slopes) ** 2) / 2)
