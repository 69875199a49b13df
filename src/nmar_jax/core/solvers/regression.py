"""Weighted likelihood fits as a step inside something larger: an estimand, a start, or a model's first stage.

Results are differentiable in the weights and values, and NaN where there is no finite solution.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, PyTree

from nmar_jax.core.distributions.families import NORMAL, Family
from nmar_jax.core.solvers.descent import Local, downhill_step, minimise, newton_descent
from nmar_jax.core.solvers.newton import value_and_jacobian
from nmar_jax.core.solvers.solution import Solution
from nmar_jax.core.sums.group_terms import group_grams, group_indices, group_totals
from nmar_jax.core.sums.index_sums import Columns, cross_product, index_gradient, index_sums, linear_indices, weighted
from nmar_jax.core.sums.terms import Block

SETTLED_STEP, LARGEST_STEP, MOST_STEPS = 1e-7, 5.0, 100
"""The first two are in coefficients of standardised terms."""

MOST_CONDITION = 1e10
"""A minimum at which the Hessian has a larger condition number is no solution."""

HOPELESS_CONDITION = 1e14
"""A group whose Hessian comes to this gives up, so that the others do not wait for it."""


def _has_settled(local: Local) -> Array:
    return jnp.max(jnp.abs(local.step)) < SETTLED_STEP


def smallest(
    loss: Callable[..., Array], score: Callable[..., Array], start: Array, weights: Array, values: PyTree
) -> Float[Array, " p"]:
    """The minimum of `loss(params, shares, values)`, whose gradient is `score`."""
    total = jax.lax.stop_gradient(weights.sum())
    share = weights / jnp.where(total > 0, total, 1.0)
    fixed, start = jax.lax.stop_gradient(((share, values), start))

    def objective(params: Array, _: None) -> Local:
        return newton_descent(loss(params, *fixed), lambda at: score(at, *fixed), params)

    found = minimise(objective, start, settled=_has_settled, largest_step=LARGEST_STEP, max_iterations=MOST_STEPS)
    hessian = value_and_jacobian(lambda at: score(at, *fixed), found.params)[1]
    usable = found.usable & (jnp.linalg.cond(hessian) < MOST_CONDITION)
    # A last Newton step, the only one that sees the data move, carries the root's derivative. Where there is no
    # root it is taken from safe values, or its NaN would spread to the derivatives of other results.
    root = jnp.where(usable, found.params, start)
    root -= jnp.where(usable, jnp.linalg.inv(hessian), 0.0) @ score(root, share, values)
    return jnp.where(usable, root, jnp.nan)


def fit_indexed(
    loss: Callable[..., Array], start: Array, weights: Array, terms: Columns, values: PyTree, ridge: Array | None = None
) -> Array:
    """The minimum of the weighted mean of `loss(values, index, *scalars)`. The terms' coefficients come first.

    A `ridge` is the matrix of a quadratic penalty.
    """
    width = terms.blocks[0].shape[1]

    def per_unit(indices: tuple[Array, ...], values: PyTree) -> tuple[Array, ...]:
        return index_gradient(lambda *at: loss(values, *at), *indices)

    def total(params: Array, share: Array, values: PyTree) -> Array:
        mean = weighted(share, loss(values, *linear_indices((params[:width], *params[width:]), terms))).sum()
        return mean if ridge is None else mean + params @ ridge @ params / 2

    def score(params: Array, share: Array, values: PyTree) -> Array:
        coefficients = (params[:width], *params[width:])
        sums = jnp.concatenate(index_sums(per_unit, coefficients, share, terms, values, is_gradient=True))
        return sums if ridge is None else sums + ridge @ params

    return smallest(total, score, start, weights, values)


def _condition(hessian: Float[Array, "*g p p"]) -> Array:
    sizes = jnp.abs(jnp.linalg.eigvalsh(hessian))
    return sizes.max(axis=-1) / sizes.min(axis=-1)


def _minimise_each(evaluate: Callable[[Array], tuple[Array, ...]], starts: Float[Array, "g p"]) -> Solution:
    """Descend in all groups at once. `evaluate` takes a point for each to their values, gradients and Hessians."""

    def objective(point: Array, _: None) -> Local:
        # The groups' descents run in step, so all their points go through one pass over the rows.
        of_all = evaluate(jax.lax.all_gather(point, "group"))
        value, gradient, hessian = (part[jax.lax.axis_index("group")] for part in of_all)
        return Local(value, gradient, downhill_step(gradient, hessian), point, _condition(hessian))

    def settled(local: Local) -> Array:
        return _has_settled(local) | ~(local.hint < HOPELESS_CONDITION)

    descend = partial(minimise, objective, settled=settled, largest_step=LARGEST_STEP, max_iterations=MOST_STEPS)
    return jax.vmap(descend, axis_name="group")(starts)


def fit_by_group(
    loss: Callable[[PyTree, Array], Array],
    start: Float[Array, " p"],
    weights: Float[Array, " n"],
    terms: Block,
    values: PyTree,
    group: Int[Array, " n"],
    groups: int,
    ridges: Float[Array, "g p p"] | None = None,
) -> Float[Array, "g p"]:
    """Do as `fit_indexed` in each group, with one pass over the rows for a step of all. Group `groups` is left out."""

    def sums(by_row: Array) -> Array:
        return jax.ops.segment_sum(by_row, group, groups)

    def slopes(index: Array, values: PyTree) -> Array:
        return index_gradient(lambda at: loss(values, at), index)[0]

    def pull(points: Array) -> Array:
        return jnp.zeros_like(points) if ridges is None else jnp.einsum("gpq,gq->gp", ridges, points)

    def indices(points: Array) -> Array:
        return jnp.where(group < groups, group_indices(terms, points, group), 0.0)

    def totals(by_row: Array) -> Array:
        return group_totals(by_row, terms, group, groups)

    total = jax.lax.stop_gradient(sums(weights))
    share = weights * (1 / jnp.where(total > 0, total, 1.0)).at[group].get(mode="fill", fill_value=0.0)
    fixed_share, fixed_values, start = jax.lax.stop_gradient((share, values, start))

    def evaluate(points: Array) -> tuple[Array, Array, Array]:
        index = indices(points)
        slope, curvature = jax.jvp(lambda at: slopes(at, fixed_values), (index,), (jnp.ones_like(index),))
        value = sums(weighted(fixed_share, loss(fixed_values, index))) + jnp.sum(points * pull(points), axis=1) / 2
        hessian = group_grams(weighted(fixed_share, curvature), terms, group, groups)
        return (
            value,
            totals(weighted(fixed_share, slope)) + pull(points),
            hessian if ridges is None else hessian + ridges,
        )

    found = _minimise_each(evaluate, jnp.tile(start, (groups, 1)))
    hessian = evaluate(found.params)[2]
    usable = (found.usable & (_condition(hessian) < MOST_CONDITION))[:, None]
    # As in `smallest`, a last Newton step carries the root's derivative.
    root = jnp.where(usable, found.params, start)
    inverse = jnp.where(usable[..., None], jnp.linalg.inv(hessian), 0.0)
    gradient = totals(weighted(share, slopes(indices(root), values))) + pull(root)
    return jnp.where(usable, root - jnp.einsum("gpq,gq->gp", inverse, gradient), jnp.nan)


def fit_family(family: Family, start: Array, weights: Array, terms: Columns, values: Array) -> Float[Array, " p"]:
    """Maximum likelihood: the coefficients, then the log of any ancillary parameter."""
    if family != NORMAL:
        return fit_indexed(lambda y, at, extra=0.0: -family.log_density(y, at, extra), start, weights, terms, values)
    (matrix,), share = terms.blocks, weights / weights.sum()
    slopes = jnp.linalg.solve(cross_product(share, terms, 0, 0), (share * values) @ matrix)
    return jnp.append(slopes, jnp.log(share @ (values - matrix @ slopes) ** 2) / 2)
