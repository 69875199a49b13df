"""Callbacks: early and late respondents share the outcome's coefficient (Alho 1990; Miao, Li, Zhang and Sun 2025).

In phase k, a unit that has not yet answered does so with probability rho_k, whose index is v'a_k + delta t. So each
phase has its own estimate of the means of the covariates v and of the terms t in the outcome:

    M_k = (earlier respondents' sum + phase k's sum, weighted by 1 / rho_k) / N.

Each a_k brings the covariates' part of M_k to their target, and delta makes the phases agree on t. Given the data,
the errors of the M_k are uncorrelated, so with three or more phases delta is a weighted regression across them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from nmar_jax.core.abilities import Contrasts, HasFreeWeights, HasSurplus
from nmar_jax.core.compile.pytrees import pytree, static
from nmar_jax.core.distributions.links import Link, LinkName
from nmar_jax.core.solvers.continuation import Assumed
from nmar_jax.core.sums.cross_products import crossed
from nmar_jax.core.sums.index_sums import Columns, cross_product, index_gradient, index_sums, linear_indices, weighted
from nmar_jax.core.sums.terms import Block
from nmar_jax.core.system import Correction, Multiplicity, Problem, RowUse, Solutions
from nmar_jax.data.formulas.offsets import parse_response
from nmar_jax.data.sample import Sample
from nmar_jax.data.targets import Targets, read_auxiliaries, with_constant
from nmar_jax.data.templates import blocks, given, on
from nmar_jax.errors import DataError
from nmar_jax.models.abilities import Advice
from nmar_jax.models.base import Model, Prepared, pose
from nmar_jax.models.parts.attempts import DIFFERENCE, held_with_difference, read_phases, wanted_held
from nmar_jax.models.parts.response import (
    ResponseArrays,
    ResponseSystem,
    ResponseTerms,
    as_link,
    covariates,
    require_levels_respond,
    require_nonresponse,
    response_terms,
)
from nmar_jax.models.parts.row_groups import RowGroup, row_groups

REMEDY = "Use fewer response terms, or phases= that have more of the respondents in the later ones."


@dataclass(frozen=True, kw_only=True)
class Callbacks(Model):
    """Learn how response depends on the outcome from how late respondents differ from early ones.

    It needs no instrument. Instead, the outcome must have the same coefficient in each phase of the fieldwork.

    Args:
        response: The terms of each phase's response model. Those without the outcome get coefficients for each phase.
        attempt: The column with the number of the attempt at which a unit answered. A nonrespondent has none.
        phases: The attempts at which the later phases begin, or "each" for all of them. By default the first attempt
            is one phase, and all others are the second. With three phases or more, the model can be tested.
        link: "logit", "probit" or "cloglog".

    Examples:
        >>> import nmar_jax as nj
        >>> survey = nj.scenarios.RepeatedCalls(n=3000).sample(seed=1)  # simulated, with -0.6 for y
        >>> fit = nj.fit(nj.Callbacks(response="x + y", attempt="attempt"), survey)
        >>> fit.params["response"].round(2).to_dict()
        {'Intercept': -0.08, 'x': 0.28, 'y': -0.59}
    """

    response: str
    attempt: str
    phases: str | Sequence[float] | None = None
    link: LinkName | Link = "logit"

    def _prepare(self, sample: Sample) -> Prepared:
        sample.require_no_reference("Callbacks", "Use Calibration.")
        require_nonresponse(sample)
        rows, link = sample.respondents, as_link(self.link)
        matrix = sample.respondents_matrix(parse_response(self.response, sample.table), "the response model")
        own, assumed = wanted_held(sample, matrix)
        response = response_terms(sample, matrix, rows, assumed=own)
        auxiliaries = read_auxiliaries(sample, with_constant(covariates(sample, matrix)))
        require_levels_respond(sample, auxiliaries.matrix)
        phases = read_phases(sample, self.attempt, self.phases, auxiliaries.matrix)
        names = [name for at, name in enumerate(response.matrix.names) if at not in response.in_outcome]
        if len(names) != len(auxiliaries.means):
            raise DataError("Callbacks needs an intercept, and the main effects of any interaction of covariates.")

        later = [(f"phase {phase}", name) for phase in range(2, phases.number + 1) for name in names]
        scaling = sample.scaling(auxiliaries.matrix, rows, "the response model")
        directions = _directions(sample, response, auxiliaries.matrix.standardised(scaling, rows), len(own))
        of_covariates, of_outcome, of_held, first_term = map(given, directions)
        arrays = CallbackArrays(
            link,
            response.basis,
            on("respondents", blocks(response.terms)),
            on("respondents", phases.template),
            row_groups(response.terms, phases.template, phases.number, len(response.labels + later)),
            auxiliaries.targets(scaling),
            of_covariates,
            of_outcome,
            of_held,
            first_term,
            Assumed(np.zeros(len(assumed))),
            tuple(assumed),
            tuple(map(response.matrix.names.index, names)),
            phases.number,
        )
        problem = pose(Phases, arrays)
        return Prepared(
            problem,
            response.labels + later,
            response.in_outcome,
            covariates=covariates(sample, matrix),
            advice=Advice(REMEDY, weakest=lambda _: "few units answered after the first phase"),
            held=held_with_difference(response.held(link), assumed, problem),
        )


def _directions(sample: Sample, response: ResponseTerms, covariates: Block, held: int) -> tuple[np.ndarray, ...]:
    """Return the four arrays of `CallbackArrays` that combine the response model's standardised columns."""
    rows, estimated = sample.respondents, len(response.matrix.names)
    share, whole = (
        sample.mass[rows] / sample.mass[rows].sum(),
        response.whole.standardised(response.whole_scaling, rows),
    )
    of_covariates = np.asarray(crossed(share, whole, covariates))
    each = np.eye(len(of_covariates))
    others = np.linalg.qr(of_covariates[:estimated], "complete")[0][:, covariates.shape[1] :]
    of_held = each[:, estimated : estimated + held]
    spread = np.sqrt([share @ np.square(whole @ column) for column in of_held.T])
    first = np.linalg.solve(response.whole_scaling.matrix, each[:, response.tied[:1]].sum(axis=1))
    explained = of_covariates @ (first @ of_covariates)
    return of_covariates, each[:, :estimated] @ others, of_held / spread, first - explained


@pytree
class CallbackArrays(ResponseArrays):
    """The respondents' columns and phases. The matrices have a row for each of the response model's columns."""

    columns: Columns
    phase: Array
    by_phase: tuple[RowGroup, ...] | None
    targets: Targets
    of_covariates: Float[Array, "columns p"]
    """Takes the columns to the standardised covariates v, and the next to the estimated terms t, given v."""
    of_outcome: Float[Array, "columns d"]
    of_held: Float[Array, "columns h"]
    first_term: Float[Array, " columns"]
    """The coefficients that give the first term in the outcome, in its own units, less its regression on v."""
    assumed: Assumed
    places: tuple[int, ...] = static()
    """The places of the assumed values among the terms in the outcome. One is the `DIFFERENCE` if that is assumed."""
    covariates: tuple[int, ...] = static()
    """The covariates' positions among the reported coefficients."""
    count: int = static()


class Phases(ResponseSystem, HasFreeWeights, HasSurplus):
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
        share = self.responded / self.size
        self.shares = share * (arrays.phase == jnp.arange(arrays.count)[:, None])
        self.split = [(group.own(share), group.columns) for group in arrays.by_phase or ()]
        """Each phase's own shares and columns, if the arrays have them apart."""
        own = self.over_phases(lambda share, columns: share @ columns.blocks[0])
        self.earlier = jnp.cumsum(own, axis=0) - own
        self.means = arrays.targets.under(self.sampled, self.size)
        self.answered = self.over_phases(lambda share, _: share.sum())
        self.left = 1 - jnp.cumsum(self.answered)

    def over_phases(self, function: Callable[..., Array], *by_phase: Array) -> Array:
        """Stack a function of each phase's shares, its columns, and its entries of any further arrays."""
        if not self.split:
            return jax.vmap(lambda share, *own: function(share, self.arrays.columns, *own))(self.shares, *by_phase)
        return jnp.stack([function(*rows, *own) for rows, *own in zip(self.split, *by_phase, strict=True)])

    def starts(self) -> Float[Array, "s q"]:
        indices = self.link.index_at(jnp.clip(self.answered / (self.answered + self.left), 1e-6, 1 - 1e-6))
        first = indices[0] * self.basis.constant + jnp.array([[0.0], [-1.0], [1.0]]) * self.basis.tilt
        later = jnp.outer(indices[1:] - indices[0], self.basis.constant @ self.arrays.of_covariates[: self.width])
        return jnp.hstack([first, jnp.tile(later.ravel(), (len(first), 1))])

    def coefficients(self, params: Float[Array, " p"]) -> Float[Array, "phases columns"]:
        arrays = self.arrays
        changes = jnp.pad(params[self.width :].reshape(arrays.count - 1, -1), ((1, 0), (0, 0)))
        drift = self.difference * jnp.outer(jnp.linspace(0, 1, arrays.count), arrays.first_term)
        return self.whole(params) + changes @ arrays.of_covariates.T + drift

    def reported(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        by_phase = self.coefficients(params) @ self.basis.to_user_scale.T
        return jnp.append(by_phase[0], by_phase[1:, np.array(self.arrays.covariates)])

    def response_odds(self, params: Float[Array, " p"]) -> Float[Array, " r"]:
        """Return the odds of answering in no phase."""
        odds, *later = (
            self.link.odds(*linear_indices((own,), self.arrays.columns)) for own in self.coefficients(params)
        )
        for own in later:
            odds = odds * own / (1 + odds + own)
        return odds

    def estimates(self, params: Float[Array, " p"]) -> Float[Array, "phases columns"]:
        """Return each phase's M_k."""
        link = self.link

        def of_phase(share: Array, columns: Columns, coefficients: Array) -> Array:
            return index_sums(lambda index, _: (1 + link.odds(index[0]),), (coefficients,), share, columns)[0]

        return self.earlier + self.over_phases(of_phase, self.coefficients(params))

    @property
    def contrast(self) -> Float[Array, " phases"]:
        """The combination of the phases that is best under MAR, where M_k has the slope `left`. Its slope is one."""
        precision = self.answered / (self.left * (self.left + self.answered))
        contrast = precision * (self.left - precision @ self.left / precision.sum())
        return contrast / (contrast @ self.left)

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        estimates = self.estimates(params)
        gaps = estimates @ self.arrays.of_covariates - self.means
        return jnp.append(gaps, self.contrast @ estimates @ self.arrays.of_outcome)

    def surplus_gaps(self, params: Float[Array, " p"]) -> Float[Array, " d"]:
        return jnp.diff(self.estimates(params) @ self.arrays.of_held, axis=0).ravel()

    def contrasts(self, params: Float[Array, " p"]) -> Contrasts:
        if not self.arrays.of_outcome.size:
            return {}
        return {"identification": self._weakest_slope(params), "overidentification": self._disagreement(params)}

    def _weakest_slope(self, params: Float[Array, " p"]) -> Float[Array, " 1"]:
        """Return the least singular value of the derivative of delta's equations, with the a_k solved for."""
        arrays = self.arrays
        v, t = arrays.of_covariates, arrays.of_outcome

        def slope(coefficients: Array, share: Array, left: Array) -> Array:
            (index,) = linear_indices((coefficients,), arrays.columns)
            (falling,) = index_gradient(self.link.odds, index)
            products = cross_product(weighted(share, -falling), arrays.columns, 0, 0)
            given_v = t - v @ jnp.linalg.solve(v.T @ products @ v, v.T @ products @ t)
            # The intercept holds the odds' total at the share that is left, so that total adds no error.
            return t.T @ products @ given_v * left / weighted(share, self.link.odds(index)).sum()

        slopes = jnp.tensordot(self.contrast, jax.vmap(slope)(self.coefficients(params), self.shares, self.left), 1)
        left, _, right = jnp.linalg.svd(jax.lax.stop_gradient(slopes))
        return (left[:, -1] @ slopes @ right[-1])[None]

    def _disagreement(self, params: Float[Array, " p"]) -> Float[Array, " d"]:
        """Return the combinations of the phases' gaps that no parameter can move."""

        def gaps(at: Array) -> Array:
            estimates = self.estimates(at)
            of_outcome = jnp.diff(estimates @ self.arrays.of_outcome, axis=0)
            return jnp.append(estimates @ self.arrays.of_covariates - self.means, of_outcome)

        axes = jnp.linalg.qr(jax.lax.stop_gradient(jax.jacfwd(gaps)(params)), "complete")[0]
        return gaps(params) @ axes[:, len(params) :]
