"""Callbacks: early and late respondents share the outcome's coefficient (Alho 1990; Miao, Li, Zhang and Sun 2025).

In phase k, a unit that has not yet answered does so with probability rho_k, whose index is v'a_k + delta t. So each
phase has its own estimate of the means of the covariates v and of the terms t in the outcome:

    M_k = (earlier respondents' sum + phase k's sum, weighted by 1 / rho_k) / N.

Each a_k brings the covariates' part of M_k to their target, and delta makes the phases agree on t. Given the data,
the errors of the M_k are uncorrelated, so with three or more phases delta is a weighted regression across them.
A covariate that is `shared` has one coefficient, which brings a weighted mean of the M_k to its target.
"""

from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from nmar_jax.core.abilities import HasFreeWeights
from nmar_jax.core.compile.pytrees import pytree, static
from nmar_jax.core.solvers.continuation import Assumed
from nmar_jax.core.sums.index_sums import Columns, cross_product, index_sums, linear_indices
from nmar_jax.core.system import Correction, Multiplicity, Problem, RowUse, Solutions
from nmar_jax.data.targets import Targets
from nmar_jax.models.callbacks.attempts import DIFFERENCE
from nmar_jax.models.parts.response import ResponseArrays, ResponseSystem
from nmar_jax.models.parts.row_groups import RowGroup


@pytree
class CallbackArrays(ResponseArrays):
    """The respondents' columns and phases. The matrices have a row for each of the response model's columns."""

    columns: Columns
    phase: Array
    by_phase: tuple[RowGroup, ...] | None
    crossed: Columns | None
    """The columns once for each phase, and zero outside it. Either this or the last may save passes over the rows."""
    targets: Targets
    of_covariates: Float[Array, "columns p"]
    """Takes the columns to the standardised covariates v, and the next to the estimated terms t, given v."""
    of_outcome: Float[Array, "columns d"]
    of_held: Float[Array, "columns h"]
    first_term: Float[Array, " columns"]
    """The coefficients that give the first term in the outcome, in its own units, given the v that vary."""
    assumed: Assumed
    places: tuple[int, ...] = static()
    """The places of the assumed values among the terms in the outcome. One is the `DIFFERENCE` if that is assumed."""
    covariates: tuple[int, ...] = static()
    """The reported coefficients' positions of the covariates that differ by phase. They come first in v."""
    count: int = static()


def _given_covariates(arrays: CallbackArrays, share: Float[Array, " r"]) -> Float[Array, "columns d"]:
    v, t = arrays.of_covariates, arrays.of_outcome
    if v.shape[1] == len(arrays.covariates):
        # The phases then agree on all of v, so its part in t does not matter.
        return t
    products = v.T @ cross_product(share, arrays.columns, 0, 0)
    return t - v @ jnp.linalg.solve(products @ v, products @ t)


class Phases(ResponseSystem, HasFreeWeights):
    """The parameters are the first phase's coefficients, and then each later phase's change in the covariates'."""

    arrays: CallbackArrays
    row_use = RowUse.MERGEABLE
    solutions = Solutions(least=0.0)
    # In which phase a unit answers is random too, and a design knows only whether it did.
    correction = Correction.NONE

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        super().__init__(problem, multiplicity)
        arrays, is_difference = self.arrays, np.equal(self.arrays.places, DIFFERENCE)
        self.difference = arrays.assumed.values[np.flatnonzero(is_difference)].sum()
        if self.basis.fixed is not None and self.basis.fixed.held is not None:
            held = Assumed(arrays.assumed.values[np.flatnonzero(~is_difference)])
            self.basis = self.basis._replace(fixed=self.basis.fixed._replace(held=held))
        self.varying = arrays.of_covariates[:, : len(arrays.covariates)]
        self.share = share = self.responded / self.size
        self.compared = _given_covariates(arrays, share)
        """Takes the columns to the terms t, less their regression on v, on which the phases must agree."""
        self.shares = share * (arrays.phase == jnp.arange(arrays.count)[:, None])
        self.split = [(group.own(share), group.columns) for group in arrays.by_phase or ()]
        """Each phase's own shares and columns, if the arrays have them apart."""
        own = self.over_phases(lambda share, columns: share @ columns.blocks[0])
        self.earlier = jnp.cumsum(own, axis=0) - own
        self.means = arrays.targets.under(self.sampled, self.size)
        self.answered = own[:, : self.width] @ self.basis.constant
        self.left = 1 - jnp.cumsum(self.answered)

    def over_phases(self, function: Callable[..., Array], *by_phase: Array) -> Array:
        """Stack each phase's totals of the columns: a function of its shares, columns and any coefficients."""
        if self.arrays.crossed is not None:
            return function(self.share, self.arrays.crossed, *map(jnp.ravel, by_phase)).reshape(self.arrays.count, -1)
        if not self.split:
            return jax.vmap(lambda share, *own: function(share, self.arrays.columns, *own))(self.shares, *by_phase)
        return jnp.stack([function(*rows, *own) for rows, *own in zip(self.split, *by_phase, strict=True)])

    def starts(self) -> Float[Array, "s q"]:
        indices = self.link.index_at(jnp.clip(self.answered / (self.answered + self.left), 1e-6, 1 - 1e-6))
        first = indices[0] * self.basis.constant + jnp.array([[0.0], [-1.0], [1.0]]) * self.basis.tilt
        later = jnp.outer(indices[1:] - indices[0], self.basis.constant @ self.varying[: self.width])
        return jnp.hstack([first, jnp.tile(later.ravel(), (len(first), 1))])

    def coefficients(self, params: Float[Array, " p"]) -> Float[Array, "phases columns"]:
        arrays = self.arrays
        changes = jnp.pad(params[self.width :].reshape(arrays.count - 1, -1), ((1, 0), (0, 0)))
        drift = self.difference * jnp.outer(jnp.linspace(0, 1, arrays.count), arrays.first_term)
        return self.whole(params) + changes @ self.varying.T + drift

    def reported(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        by_phase = self.coefficients(params) @ self.basis.to_user_scale.T
        return jnp.append(by_phase[0], by_phase[1:, np.array(self.arrays.covariates)])

    def odds_by_phase(self, params: Float[Array, " p"]) -> list[Float[Array, " r"]]:
        """Return every respondent's odds against answering in each phase, had it been left until then."""
        return [self.link.odds(*linear_indices((own,), self.arrays.columns)) for own in self.coefficients(params)]

    def response_odds(self, params: Float[Array, " p"]) -> Float[Array, " r"]:
        """Return the odds of answering in no phase."""
        return reduce(lambda earlier, own: earlier * own / (1 + earlier + own), self.odds_by_phase(params))

    def estimates(self, params: Float[Array, " p"]) -> Float[Array, "phases columns"]:
        """Return each phase's M_k."""
        link = self.link

        def of_phase(share: Array, columns: Columns, coefficients: Array) -> Array:
            return index_sums(lambda index, _: (1 + link.odds(index[0]),), (coefficients,), share, columns)[0]

        return self.earlier + self.over_phases(of_phase, self.coefficients(params))

    @property
    def precision(self) -> Float[Array, " phases"]:
        """One over the variance of each M_k under MAR, as a share of their sum."""
        precision = self.answered / (self.left * (self.left + self.answered))
        return precision / precision.sum()

    def combined(self, estimates: Float[Array, "phases columns"]) -> Float[Array, " p"]:
        """Return the equations of the a_k, of any shared covariates, and of delta."""
        arrays, precision = self.arrays, self.precision
        own, shared = jnp.split(estimates @ arrays.of_covariates - self.means, [len(arrays.covariates)], axis=1)
        # Under MAR, the slope of M_k in delta is the share that is left.
        contrast = precision * (self.left - precision @ self.left)
        agreement = contrast / (contrast @ self.left) @ estimates @ self.compared
        return jnp.concatenate([own.ravel(), precision @ shared, agreement])

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        return self.combined(self.estimates(params))
