"""What the methods that learn the response model from auxiliaries' totals have in common."""

from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from nmar_jax.core.abilities import HasSurplus
from nmar_jax.core.compile.pytrees import pytree
from nmar_jax.core.distributions.links import Link
from nmar_jax.core.sums.index_sums import Columns, cross_product, index_gradient, index_sums, linear_indices, weighted
from nmar_jax.core.system import Multiplicity, Problem
from nmar_jax.data.formulas.matrices import Term, parse_terms
from nmar_jax.data.formulas.offsets import parse_response
from nmar_jax.data.formulas.standardise import Scaling
from nmar_jax.data.sample import Sample
from nmar_jax.data.targets import Auxiliaries, Targets, read_auxiliaries, with_constant
from nmar_jax.data.templates import blocks, on, terms
from nmar_jax.errors import DataError, IdentificationError, listing
from nmar_jax.models.abilities import Advice
from nmar_jax.models.base import Prepared, pose
from nmar_jax.models.parts.adjustment_limits import advised_on_limits
from nmar_jax.models.parts.holding import without_instrument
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
from nmar_jax.models.parts.totals import Totals

RESPONSE, AUXILIARY = 0, 1
"""The positions of the two blocks of columns."""

LEAST_ODDS = 1e-8
"""Odds of nonresponse that `ProjectedCalibration` adds, so that a level where all responded has a finite root."""


@pytree
class AuxiliaryArrays(ResponseArrays):
    """The respondents' columns (response terms, auxiliaries, any further blocks) and the auxiliaries' targets."""

    columns: Columns
    targets: Targets


class AuxiliarySystem(ResponseSystem):
    """A response model whose weights should reproduce the auxiliaries' means."""

    arrays: AuxiliaryArrays

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        super().__init__(problem, multiplicity)
        self.columns = self.arrays.columns
        self.share = self.responded / self.size
        self.means = self.arrays.targets.under(self.sampled, self.size)

    def response_odds(self, params: Float[Array, " p"]) -> Float[Array, " r"]:
        return self.link.odds(*linear_indices((self.whole(params),), self.columns))

    def gap(self, gamma: Float[Array, " q"]) -> Float[Array, " k"]:
        """Return the auxiliaries' weighted means less their targets (Pfeffermann and Sikov 2011, eq. 18a)."""
        link = self.link
        whole = self.whole(gamma)
        (means,) = index_sums(lambda index, _: (None, 1 + link.odds(index[0])), (whole,), self.share, self.columns)
        return means - self.means

    def contrasts(self, params: Float[Array, " p"]) -> dict[str, Array]:
        """Return the contrasts of both tests, from the canonical correlations of response terms and auxiliaries.

        Weighted by the odds' slope, their cross product is the gap's Jacobian. The model is identified if the weakest
        correlation is not zero (Kleibergen and Paap 2006), and it fits if the gap is zero in the directions that no
        coefficient can move.
        """
        gamma = params[: self.width]
        (slope,) = index_gradient(self.link.odds, *linear_indices((self.whole(gamma),), self.columns))
        weight = jax.lax.stop_gradient(weighted(self.share, -slope))
        estimated = (slice(self.width), slice(None))

        def moment(a: int, b: int) -> Array:
            return cross_product(weight, self.columns, a, b)[estimated[a], estimated[b]]

        def whitener(block: int) -> Array:
            square = moment(block, block)
            identity = jnp.eye(len(square))
            return solve_triangular(jnp.linalg.cholesky(square + 1e-13 * identity), identity, lower=True)

        left, right = whitener(AUXILIARY), whitener(RESPONSE)
        u, correlations, vt = jnp.linalg.svd(left @ moment(AUXILIARY, RESPONSE) @ right.T)
        directions = u.T @ left
        last = self.width - 1
        # The weakest combination of response terms is regressed on the auxiliaries. The variance must come from the
        # residuals: from the combination itself, one respondent with large odds would cap the F of any instrument.
        combination = jnp.pad(vt[-1] @ right, (0, len(self.whole(gamma)) - self.width))
        weakest, fitted = linear_indices((combination, correlations[-1] * directions[last]), self.columns)
        residuals = -slope * (weakest - fitted)
        (moved,) = index_sums(lambda _, factor: (None, factor), (), self.share, self.columns, residuals)
        return {
            "identification": directions[last:] @ moved + correlations[-1] * np.eye(len(u))[last, last:],
            "overidentification": directions[self.width :] @ self.gap(gamma),
        }


class ProjectedCalibration(AuxiliarySystem, HasSurplus):
    """Calibration to the first totals, as many as there are coefficients. The other totals' gaps test the model."""

    def equations(self, params: Float[Array, " q"]) -> Float[Array, " q"]:
        cushion = LEAST_ODDS * self.share @ self.columns.blocks[AUXILIARY]
        return (self.gap(params) - cushion)[: self.width]

    def surplus_gaps(self, params: Float[Array, " q"]) -> Float[Array, " d"]:
        return self.gap(params)[self.width :]


@dataclass(frozen=True)
class Setup:
    """A response model and its auxiliaries, read from a sample and checked."""

    sample: Sample
    response: ResponseTerms
    auxiliaries: Auxiliaries
    scaling: Scaling

    @property
    def surplus(self) -> int:
        """How many more equations there are than coefficients."""
        return len(self.auxiliaries.means) - len(self.response.labels)

    def arrays(
        self, link: str | Link, rotation: np.ndarray | None = None, more: tuple[Array, ...] = ()
    ) -> AuxiliaryArrays:
        """Return the template, with the standardised auxiliaries turned by `rotation`, and `more` blocks of columns."""
        scaling = self.scaling if rotation is None else self.scaling._replace(rotation=self.scaling.rotation @ rotation)
        columns = blocks(self.response.terms, terms(self.auxiliaries.matrix.coding, scaling), *more)
        targets = self.auxiliaries.targets(scaling)
        return AuxiliaryArrays(as_link(link), self.response.basis, on("respondents", columns), targets)

    def prepared(self, system: type[AuxiliarySystem], arrays: AuxiliaryArrays) -> Prepared:
        response = self.response
        totals = self.totals
        advice = Advice(explain_failure=totals.require_attainable, weakest=totals.weakest)
        terms = covariates(self.sample, response.matrix, self.auxiliaries.matrix)
        prepared = Prepared(pose(system, arrays), response.labels, response.in_outcome, covariates=terms, advice=advice)
        held = response.held(arrays.link)
        if held is not None:
            held = held._replace(surplus=partial(self._projected_calibration, arrays.link))
        prepared = replace(prepared, held=held).advised(cause=lambda _: totals.shortfall(arrays.link))
        return advised_on_limits(prepared, totals, arrays.link)

    def _projected_calibration(self, link: Link) -> Problem:
        """Return a problem in which the first auxiliaries are the response terms' projections on them all."""
        totals = self.totals
        rotation = np.linalg.qr((totals.share * self.scaling.apply(totals.values).T) @ totals.terms, "complete")[0]
        return pose(ProjectedCalibration, self.arrays(link, rotation))

    @property
    def totals(self) -> Totals:
        return Totals(self.sample, self.response, self.auxiliaries)


def set_up(sample: Sample, response: str, auxiliary: str | list[Term]) -> Setup:
    """Read and check a response model and its auxiliaries."""
    matrix = sample.respondents_matrix(parse_response(response, sample.table), "the response model")
    require_nonresponse(sample)
    given = auxiliary if isinstance(auxiliary, list) else parse_terms(auxiliary, sample.table, "auxiliary")
    auxiliaries = read_auxiliaries(sample, with_constant(given))
    standardised = response_terms(sample, matrix, sample.respondents)
    require_levels_respond(sample, auxiliaries.matrix)
    scaling = sample.scaling(auxiliaries.matrix, sample.respondents, "the respondents' auxiliaries")
    require_means_in_range(sample, auxiliaries)
    names = auxiliaries.matrix.names
    estimated = standardised.matrix.names
    if len(names) < len(estimated):
        others = f" {without_instrument(sample)}" if standardised.in_outcome else ""
        raise IdentificationError(
            f"There are fewer auxiliaries than response parameters: {len(names)} ({listing(names)}) for "
            f"{len(estimated)} ({listing(estimated)}). Add an auxiliary that predicts the outcome and is not in "
            f"the response model, or drop a response term.{others}"
        )
    return Setup(sample, standardised, auxiliaries, scaling)


def require_means_in_range(sample: Sample, auxiliaries: Auxiliaries) -> None:
    values = auxiliaries.matrix.values[sample.respondents]
    ranges = zip(auxiliaries.matrix.names, auxiliaries.means, values.min(axis=0), values.max(axis=0), strict=True)
    for name, mean, low, high in list(ranges)[1:]:
        if not low < mean < high:
            raise DataError(
                f"The respondents cannot reach the total of {name!r}: it implies a mean of {mean:.6g}, but their "
                f"values run from {low:.6g} to {high:.6g}. Check its units, the population size, and whether it is a "
                "total or a mean."
            )
