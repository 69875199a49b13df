"""What the methods that learn the response model from auxiliaries' totals have in common."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from nmar_jax.core.abilities import Contrasts, HasSurplus, Widens
from nmar_jax.core.compile.pytrees import pytree
from nmar_jax.core.distributions.links import Link
from nmar_jax.core.narrowing import Narrows
from nmar_jax.core.solvers.bordered import Bordered, Square, whitener
from nmar_jax.core.solvers.newton import value_and_jacobian
from nmar_jax.core.sums.cross_products import crossed
from nmar_jax.core.sums.index_sums import (
    Columns,
    columns,
    cross_product,
    index_gradient,
    index_sums,
    linear_indices,
    weighted,
)
from nmar_jax.core.sums.terms import Terms, absorbed_levels
from nmar_jax.core.system import Multiplicity, Problem, System
from nmar_jax.core.variance.row_sums import Contrast, RowSums, SecondMean, covariance_along
from nmar_jax.core.variance.sandwich import AnyDesign
from nmar_jax.data.formulas.matrices import Term
from nmar_jax.data.formulas.offsets import parse_response
from nmar_jax.data.formulas.parsing import parse_terms
from nmar_jax.data.formulas.scaling import Scaling
from nmar_jax.data.formulas.span import SINGULAR
from nmar_jax.data.sample import Sample
from nmar_jax.data.targets import Auxiliaries, Targets, read_auxiliaries, with_constant
from nmar_jax.data.templates import blocks, on, terms
from nmar_jax.errors import DataError, IdentificationError, listing
from nmar_jax.models.abilities import Advice
from nmar_jax.models.base import Prepared, pose
from nmar_jax.models.parts.adjustment_limits import advised_on_limits
from nmar_jax.models.parts.fewer_totals import combinations_to_test, combined_totals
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

WIDTHS = 16, 32
"""The numbers of auxiliaries that a small fit is compiled for."""

NO_TOTAL = 1e-10
"""A standardised auxiliary's target mean that is smaller than this is zero but for rounding."""

LEAST_ODDS = 1e-8
"""Odds of nonresponse that `ProjectedCalibration` adds, so that a level where all responded has a finite root."""


@pytree
class AuxiliaryArrays(ResponseArrays):
    """The respondents' columns (response terms, auxiliaries, any further blocks) and the auxiliaries' targets."""

    columns: Columns
    targets: Targets
    idle: Array | None = field(default=None, kw_only=True)
    """One for each auxiliary that is only there to fill a width, and is zero throughout; zero for the others."""
    vacant: Array | None = field(default=None, kw_only=True)
    """In a replicate, the projection on the combinations of the border's auxiliaries that none of its units has."""


class AuxiliarySystem(ResponseSystem):
    """A response model whose weights should reproduce the auxiliaries' means."""

    arrays: AuxiliaryArrays

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        super().__init__(problem, multiplicity)
        self.columns = self.arrays.columns
        self.levels = absorbed_levels(self.columns.blocks[AUXILIARY])
        """How many of the last auxiliaries are the levels of an absorbed factor."""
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

    def auxiliary_products(self, weight: Float[Array, " r"]) -> Square:
        """Return the auxiliaries' weighted cross products, with ones in place of the zeros of idle or vacant totals."""
        products = cross_product(weight, self.columns, AUXILIARY, AUXILIARY)
        vacant = self.arrays.vacant
        if vacant is not None and isinstance(products, Bordered):
            return replace(products, corner=products.corner + vacant)
        products = products if vacant is None else products + vacant
        return products if self.arrays.idle is None else products + jnp.diag(self.arrays.idle)

    def holding_idle(self, gaps: Float[Array, " k"], multipliers: Float[Array, " k"]) -> Float[Array, " k"]:
        """Return the multipliers' equations, with those that hold an idle or a vacant total's at zero."""
        vacant = self.arrays.vacant
        if vacant is not None:
            gaps = gaps - jnp.pad(vacant @ multipliers[: len(vacant)], (0, self.levels))
        return gaps if self.arrays.idle is None else gaps - self.arrays.idle * multipliers

    def _derivative_of_mean(self, values: Float[Array, " r"]) -> RowSums:
        """Return the derivative of `share * values @ auxiliaries`, with the population size held fixed."""
        factor = jnp.where(self.present, self.respondent_weight * values / self.size, 0.0)
        return RowSums(factor, self.columns.blocks[AUXILIARY], jnp.zeros(len(self.sampled)))

    def gap_derivative(self, gamma: Float[Array, " q"]) -> RowSums:
        """Return the derivative of `gap` by the multiplicities."""
        problem, targets = self.problem, self.arrays.targets
        weight = problem.design_weight * (1.0 if problem.representing is None else problem.representing)
        centre = targets.estimated(self.sampled) + jnp.zeros_like(self.means)
        fresh, second = targets.refreshed, None
        if fresh is not None:
            assert fresh.size is not None
            assert fresh.means is not None
            second = SecondMean(-jnp.asarray(fresh.weight) / fresh.size, fresh.rows, fresh.means)
        if problem.population_size is None:
            # What is divided by the estimated size falls as that rises.
            centre = -self.gap(gamma) - targets.means - (0.0 if second is None else second.centre)
        rows = targets.rows
        everyone = jnp.asarray(rows).T if targets.is_transposed else rows
        own = self._derivative_of_mean(1 + self.response_odds(gamma))
        return own._replace(sampled=-weight / self.sampled.sum(), everyone=everyone, centre=centre, second=second)

    def contrasts(self, params: Float[Array, " p"]) -> Contrasts:
        """Return the contrasts of both tests, from the canonical correlations of response terms and auxiliaries.

        Weighted by the odds' slope, their cross product is the gap's Jacobian. The model is identified if the weakest
        correlation is not zero (Kleibergen and Paap 2006), and it fits if the gap is zero in the directions that no
        coefficient can move.
        """
        gamma = params[: self.width]
        (slope,) = index_gradient(self.link.odds, *linear_indices((self.whole(gamma),), self.columns))
        weight, q = weighted(self.share, -slope), self.width
        left = whitener(self.auxiliary_products(weight), 1e-13)
        right = whitener(cross_product(weight, self.columns, RESPONSE, RESPONSE)[:q, :q], 1e-13)
        between = right.T @ cross_product(weight, self.columns, RESPONSE, AUXILIARY)[:q]
        u, correlations, vt = jnp.linalg.svd((between @ left).T, full_matrices=False)
        # The weakest combination of response terms is regressed on the auxiliaries. The variance must come from the
        # residuals: from the combination itself, one respondent with large odds would cap the F of any instrument.
        combination = jnp.pad(right @ vt[-1], (0, len(self.whole(gamma)) - q))
        weakest, fitted = linear_indices((combination, left @ (correlations[-1] * u[:, -1])), self.columns)
        first_stage = self._derivative_of_mean(-slope * (weakest - fitted))
        return {
            "identification": Contrast(vt[-1] @ between, first_stage, left, u[:, :-1]),
            "overidentification": Contrast(self.gap(gamma), self.gap_derivative(gamma), left, u),
        }


class HoldsVacantTotals(AuxiliarySystem, Narrows):
    """A system whose multipliers are not determined along any totals that a replicate has lost with their levels."""

    def narrowed(self) -> System:
        """Hold those multipliers at zero. The solver itself does so for an absorbed level that has a column."""
        products = self.auxiliary_products(jnp.abs(self.share) / jnp.abs(self.share).sum())
        targets = self.means
        if isinstance(products, Bordered):
            slopes = products.lower / jnp.where(products.diagonal > 0, products.diagonal, jnp.inf)[:, None]
            targets = targets[: -self.levels] - targets[-self.levels :] @ slopes
            products = products.corner - products.upper @ slopes
        sizes, axes = jnp.linalg.eigh(products)
        axes = jnp.where(sizes < SINGULAR, axes, 0.0)
        # A total that is not zero is out of reach without respondents, and the replicate must then fail.
        vacant = jnp.where(jnp.linalg.norm(targets @ axes) < NO_TOTAL, axes @ axes.T, 0.0)
        return replace(self.problem, arrays=replace(self.arrays, vacant=vacant)).bind(self.bound_to)


class WidensAuxiliaries(HoldsVacantTotals, Widens):
    """A system whose only blocks of columns are the response terms and any number of auxiliaries."""

    @classmethod
    def widened(cls, problem: Problem) -> tuple[Problem, int]:
        arrays = jax.device_get(problem.arrays)
        (response, auxiliaries), targets = arrays.columns.blocks, arrays.targets
        width = len(targets.means)
        if width > max(WIDTHS) or isinstance(auxiliaries, Terms):
            return problem, 0
        extra = min(size for size in WIDTHS if size >= width) - width

        def filled(values: np.ndarray | None) -> Any:
            return None if values is None else np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, extra)])

        rows = targets.rows.T if targets.is_transposed else targets.rows
        fresh = targets.refreshed and replace(targets.refreshed, rows=filled(targets.refreshed.rows))
        arrays = replace(
            arrays,
            columns=columns(response, filled(auxiliaries), shared=False),
            targets=Targets(filled(targets.means), filled(targets.totals), filled(rows), refreshed=fresh),
            idle=1 - filled(np.ones(width)),
        )
        return replace(problem, arrays=jax.device_put(arrays)), extra


class ProjectedCalibration(WidensAuxiliaries, HasSurplus):
    """Calibration to the first totals, as many as there are coefficients. The other totals' gaps test the model."""

    def equations(self, params: Float[Array, " q"]) -> Float[Array, " q"]:
        cushion = LEAST_ODDS * self.share @ self.columns.blocks[AUXILIARY]
        return (self.gap(params) - cushion)[: self.width]

    def surplus_gaps(self, params: Float[Array, " q"]) -> Float[Array, " d"]:
        return self.gap(params)[self.width :]

    def surplus_covariance(self, params: Float[Array, " q"], design: AnyDesign) -> Array | None:
        derivative, q = self.gap_derivative(params), self.width
        if not derivative.is_by_level:
            return None
        # The coefficients move to close the first gaps, and take the others with them.
        _, jacobian = value_and_jacobian(self.gap, params)
        directions = jnp.vstack([-jnp.linalg.solve(jacobian[:q].T, jacobian[q:].T), jnp.eye(len(jacobian) - q)])
        return covariance_along(design, derivative, directions)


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
        scaling = self.scaling if rotation is None else self.scaling.turned(rotation)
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
        if self.scaling.absorbed is not None:
            prepared = replace(prepared, triangular_basis=self._triangular_basis)
        prepared = replace(prepared, held=held, fewer_totals=partial(self._fewer_totals, arrays.link))
        prepared = prepared.advised(cause=lambda _: totals.shortfall(arrays.link))
        return advised_on_limits(prepared, totals, arrays.link)

    def _fewer_totals(self, link: Link, degrees_of_freedom: float) -> Problem | None:
        count = combinations_to_test(len(self.auxiliaries.means), self.surplus, degrees_of_freedom)
        return None if count is None else self._projected_calibration(link, count)

    def _projected_calibration(self, link: Link, surplus: int | None = None) -> Problem:
        """Return a problem in which the first auxiliaries are the response terms' projections on them all.

        Given a `surplus`, the auxiliaries are first combined so that only that many are left over.
        """
        rows, response, matrix = self.sample.respondents, self.response, self.auxiliaries.matrix
        share, auxiliaries = self.totals.share / self.totals.share.sum(), matrix.standardised(self.scaling, rows)
        products = np.asarray(crossed(share, auxiliaries, response.matrix.standardised(response.scaling, rows)))
        if surplus is None:
            return pose(ProjectedCalibration, self.arrays(link, np.linalg.qr(products, "complete")[0]))
        kept = combined_totals(matrix, rows, share, auxiliaries, products, self.totals.is_instrument, surplus)
        turn = np.linalg.qr(kept.T @ products, "complete")[0]
        return pose(ProjectedCalibration, self.arrays(link, kept @ turn))

    def _triangular_basis(self) -> np.ndarray:
        triangular = self.sample.scaling(self.auxiliaries.matrix, self.sample.respondents, "the auxiliaries")
        return np.linalg.solve(triangular.matrix, self.scaling.matrix)

    @cached_property
    def totals(self) -> Totals:
        return Totals(self.sample, self.response, self.auxiliaries)


def set_up(sample: Sample, response: str, auxiliary: str | list[Term], *, absorb: bool = False) -> Setup:
    """Read and check a response model and its auxiliaries.

    A model may `absorb` the largest factor if its last parameters are the auxiliaries' only multipliers.
    """
    matrix = sample.respondents_matrix(parse_response(response, sample.table), "the response model")
    require_nonresponse(sample)
    given = auxiliary if isinstance(auxiliary, list) else parse_terms(auxiliary, sample.table, "auxiliary")
    auxiliaries = read_auxiliaries(sample, with_constant(given))
    standardised = response_terms(sample, matrix, sample.respondents)
    require_levels_respond(sample, auxiliaries.matrix)
    scaling = sample.scaling(auxiliaries.matrix, sample.respondents, "the respondents' auxiliaries", absorb=absorb)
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
    summary = auxiliaries.matrix.summary(sample.respondents)
    ranges = zip(auxiliaries.matrix.names, auxiliaries.means, summary.low, summary.high, strict=True)
    for name, mean, low, high in list(ranges)[1:]:
        if not low < mean < high:
            raise DataError(
                f"The respondents cannot reach the total of {name!r}: it implies a mean of {mean:.6g}, but their "
                f"values run from {low:.6g} to {high:.6g}. Check its units, the population size, and whether it is a "
                "total or a mean."
            )
