"""How firmly the phases identify the outcome's coefficient, and the gaps by which they test a value of it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nmar_jax.core.abilities import Contrasts, HasSurplus, UnderstatesGaps
from nmar_jax.core.solvers.bordered import Square
from nmar_jax.core.sums.index_sums import cross_product, index_gradient, linear_indices, weighted
from nmar_jax.models.callbacks.equations import Phases

MOST_UNDERSTATED = 3.0
"""The most by which a variance is raised. Without a limit, no test could reject an extreme coefficient.

With a limit of two, the steep case of benchmarks/coverage/fieldwork.py covers only 90%.
"""


def _excess(pooled: Float[Array, "d d"], shown: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """Return the first covariance less the second, in the directions where that is positive, up to the limit."""
    root = jnp.linalg.cholesky(shown + 1e-14 * jnp.eye(len(shown)))
    ratios, axes = jnp.linalg.eigh(jnp.linalg.solve(root, jnp.linalg.solve(root, pooled).T))
    directions = root @ axes
    return (directions * (jnp.clip(ratios, 1.0, MOST_UNDERSTATED) - 1)) @ directions.T


def _differences(estimates: Float[Array, "phases columns"], terms: Float[Array, "columns d"]) -> Array:
    return jnp.diff(estimates @ terms, axis=0).ravel()


class AssessedPhases(Phases, HasSurplus, UnderstatesGaps):
    """The phases' equations, with what the diagnostics, the test of the model and the robust interval need."""

    def surplus_gaps(self, params: Float[Array, " p"]) -> Float[Array, " d"]:
        return _differences(self.estimates(params), self.arrays.of_held)

    def unseen_in_surplus(self, params: Float[Array, " p"], inverse: Square) -> Float[Array, "d d"]:
        _, moved = jax.linearize(self.estimates, params)

        def gaps(estimates: Array) -> Array:
            return _differences(estimates - moved(inverse @ self.combined(estimates)), self.arrays.of_held)

        return self._unseen(params, gaps)

    def unseen_in_test(self, params: Float[Array, " p"]) -> Float[Array, "d d"]:
        return self._unseen(params, self._disagreement(params))

    def _unseen(self, params: Float[Array, " p"], gaps: Callable[[Array], Array]) -> Float[Array, "d d"]:
        """Return by how much the phases' own respondents understate the covariance of a function of the M_k.

        A phase's few respondents seldom include its least likely ones, who make most of its variance. The model gives
        every respondent a chance of having answered in that phase, so all of them can estimate that variance.
        """
        slopes = jax.jacrev(gaps)(self.estimates(params))
        squares = self.responded * self.respondent_weight / self.size**2
        left_like_it, shown, pooled = 1 + self.response_odds(params), [], []
        for phase, odds in enumerate(self.odds_by_phase(params)):
            (effects,) = jax.vmap(lambda own: linear_indices((own,), self.arrays.columns))(slopes[:, phase])
            shown.append((effects * weighted(squares * (self.arrays.phase == phase), odds * (1 + odds))) @ effects.T)
            pooled.append((effects * weighted(squares, odds * left_like_it)) @ effects.T)
            left_like_it *= odds / (1 + odds)
        return _excess(jnp.stack(pooled).sum(axis=0), jnp.stack(shown).sum(axis=0))

    def contrasts(self, params: Float[Array, " p"]) -> Contrasts:
        if not self.arrays.of_outcome.size:
            return {}
        disagreement = self._disagreement(params)(self.estimates(params))
        return {"identification": self._weakest_slope(params), "overidentification": disagreement}

    def _weakest_slope(self, params: Float[Array, " p"]) -> Float[Array, " 1"]:
        """Return the least singular value of the derivative of delta's equations, with the a_k solved for."""
        columns, delta = self.arrays.columns, self.arrays.of_outcome[: self.width]

        def slope(coefficients: Array, share: Array, left: Array) -> Array:
            (index,) = linear_indices((coefficients,), columns)
            (falling,) = index_gradient(self.link.odds, index)
            products = cross_product(weighted(share, -falling), columns, 0, 0)
            # The intercept holds the odds' total at the share that is left, so that total adds no error.
            return products * left / weighted(share, self.link.odds(index)).sum()

        by_phase = jax.vmap(slope)(self.coefficients(params), self.shares, self.left)
        jacobian = jax.jacfwd(lambda at: self.combined(jnp.einsum("kab,kb->ka", by_phase, self.coefficients(at))))
        moved = jnp.linalg.solve(jacobian(params), jnp.eye(len(params))[:, -delta.shape[1] :])
        slopes = jnp.linalg.inv(delta.T @ moved[: self.width])
        left, _, right = jnp.linalg.svd(jax.lax.stop_gradient(slopes))
        return (left[:, -1] @ slopes @ right[-1])[None]

    def _disagreement(self, params: Float[Array, " p"]) -> Callable[[Array], Array]:
        """Return the function from the M_k to those combinations of their gaps that no parameter can move."""
        terms = self.compared

        def gaps(estimates: Array) -> Array:
            return jnp.append(self.combined(estimates)[: -terms.shape[1]], _differences(estimates, terms))

        jacobian = jax.jacfwd(lambda at: gaps(self.estimates(at)))(params)
        axes = jnp.linalg.qr(jax.lax.stop_gradient(jacobian), "complete")[0]
        return lambda estimates: gaps(estimates) @ axes[:, len(params) :]
