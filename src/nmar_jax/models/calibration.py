"""Chang and Kott's (2008) calibration, as in Pfeffermann and Sikov (2011), section 3.5."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from nmar_jax.core import abilities
from nmar_jax.core.abilities import Contrasts, HasFreeWeights, HasMetric, Identifiable, Staged
from nmar_jax.core.compile.pytrees import pytree
from nmar_jax.core.distributions.links import Link, LinkName
from nmar_jax.core.solvers.bordered import Bordered, Square, bordered_jacobian, inverse, solve
from nmar_jax.core.solvers.descent import Local, Metric
from nmar_jax.core.solvers.moments import diagonal_equations, diagonal_metric, diagonal_weighting, weighted_gaps
from nmar_jax.core.sums.index_sums import index_gradient, index_sums, weighted
from nmar_jax.core.sums.terms import Terms
from nmar_jax.core.system import Multiplicity, Problem, RowUse, Solutions
from nmar_jax.data.margins import every_level
from nmar_jax.data.sample import Sample
from nmar_jax.data.targets import Auxiliaries
from nmar_jax.data.templates import derive, given
from nmar_jax.data.units import Rows
from nmar_jax.errors import DataError, listing
from nmar_jax.models.base import Model, Prepared
from nmar_jax.models.parts.auxiliaries import (
    AUXILIARY,
    AuxiliaryArrays,
    AuxiliarySystem,
    Setup,
    WidensAuxiliaries,
    set_up,
)
from nmar_jax.models.parts.levels import named, spanned_partitions
from nmar_jax.models.parts.refreshed import refreshment_variance

ABSURD_EXCESS = 4.0
"""A root whose weights stand for this many times the nonrespondents that there are is no solution."""


@dataclass(frozen=True, kw_only=True)
class Calibration(Model):
    """Choose the response model so that the weighted respondents reproduce the auxiliaries' totals.

    This is Chang and Kott's (2008) estimator: eq. 18a and 19 of Pfeffermann and Sikov (2011).

    Args:
        response: The terms of the response model, which may use the outcome.
        auxiliary: The terms to calibrate. With the constant, there must be at least as many as response parameters.
        link: "logit", "probit" or "cloglog".
        weighting: How to weigh the gaps when they cannot all be closed: by their inverse covariance ("optimal"),
            equally, in the auxiliaries' own units and with every level of a factor ("identity"); or, for response
            rates by area, by one over each area's size ("group_sizes").

    Examples:
        >>> import nmar_jax as nj
        >>> survey = nj.scenarios.HouseholdIncome(n=700).sample(seed=1)  # simulated
        >>> model = nj.Calibration(response="log(income) + members", auxiliary="age + earners + members")
        >>> round(nj.fit(model, survey).mean().estimate)
        4875
    """

    response: str
    auxiliary: str
    link: LinkName | Link = "logit"
    weighting: Literal["optimal", "identity", "group_sizes"] = "optimal"

    def _prepare(self, sample: Sample) -> Prepared:
        setup = set_up(sample, self.response, self.auxiliary, absorb=self.weighting != "identity")
        if self.weighting == "group_sizes":
            return by_group_sizes(setup, self.link)
        return calibrated(setup, self.link, self.weighting)


@pytree
class CalibrationArrays(AuxiliaryArrays):
    """The auxiliaries' arrays, with the `variance_factors` of the gap's covariance V (eq. 19)."""

    variance: tuple[Array, Array, Array]
    of_targets: Float[Array, "b b"] | None = None
    """What a refreshment sample's means add to V, on the auxiliaries that are not absorbed."""


@pytree
class IdentityArrays(AuxiliaryArrays):
    """The auxiliaries' arrays, with the diagonal of V in a basis that makes the user's identity matrix diagonal."""

    variances: Array


def calibrated(setup: Setup, link: str | Link, weighting: str = "optimal") -> Prepared:
    """Prepare Chang and Kott's estimator, on its own or as the first stage of another."""
    if setup.surplus:
        # Least squares would return a number even for totals that are out of all reach.
        setup.totals.require_reachable()
    if not setup.surplus or weighting == "optimal":
        variance = variance_factors(setup.sample, setup.auxiliaries)
        of_targets = refreshment_variance(setup) if setup.surplus else None
        arrays = CalibrationArrays(**vars(setup.arrays(link)), variance=variance, of_targets=of_targets)
        return setup.prepared(OptimalCalibration if setup.surplus else ExactCalibration, arrays)
    rotation, variances = diagonal_weighting(_to_every_level(setup), setup.surplus)
    rotated = IdentityArrays(**vars(setup.arrays(link, rotation[::-1].T)), variances=given(variances[::-1].copy()))
    return setup.prepared(IdentityCalibration, rotated)


def by_group_sizes(setup: Setup, link: str | Link) -> Prepared:
    """Prepare the estimator of Korinek, Mistiaen and Ravallion (2007), whose auxiliaries are the areas' indicators."""
    sample, auxiliaries = setup.sample, setup.auxiliaries
    rows, matrix = sample.respondents, auxiliaries.matrix
    partitions = spanned_partitions(matrix, sample.active if sample.in_reference is None else sample.responding)
    areas = next((cells for cells in partitions if len(cells.labels) == len(matrix.names)), None)
    if areas is None:
        raise DataError(
            "weighting='group_sizes' needs one factor in auxiliary=, such as 'state', 'C(code)' or 'state:urban', and "
            f"nothing else. It has {listing(matrix.names[1:])}."
        )
    prepared = setup.prepared(GroupSizesCalibration, setup.arrays(link))
    # Under weights, a total may be the population's, from which the sample's differs by chance.
    if not auxiliaries.known[1:].any() or sample.in_reference is not None or np.any(sample.weights[rows] != 1):
        return prepared
    # The regression weights that meet the totals are each area's size over its number of respondents.
    slopes = setup.scaling.apply(auxiliaries.means) * sample.size / sample.mass[rows].sum()
    raising = matrix.standardised(setup.scaling, rows) @ slopes
    excess = np.unique(areas.codes[rows[raising < 1 - 1e-9]])
    if len(excess):
        raise DataError(
            f"More units responded than were sampled in {named(list(map(areas.cell, excess[:100])))}. The totals must "
            "count each area's respondents and nonrespondents together."
        )
    return replace(prepared, fixed_groups=areas.codes)


def _to_every_level(setup: Setup) -> np.ndarray:
    """Return the map from the standardised auxiliaries to the user's, in which a factor's first level counts too."""
    auxiliaries, rows = setup.auxiliaries, setup.sample.respondents
    levels = every_level(auxiliaries.matrix, auxiliaries.reading.terms, rows)[1]
    share = setup.sample.mass[rows]
    share = share / share.sum()
    terms = auxiliaries.matrix.standardised(setup.scaling, rows)
    if isinstance(terms, Terms):
        return np.array([share * levels[[level]].toarray()[0] @ terms for level in range(levels.shape[0])])
    return levels @ (terms * share[:, None])


def variance_factors(sample: Sample, auxiliaries: Auxiliaries) -> tuple[Array, Array, Array]:
    """Return the scale of the weights, and the slope and intercept of e as a linear function of the weight w.

    A respondent adds (w / rho) (w odds + e) c c' to the gap's covariance. Against the full sample's totals only
    response is random, and e = 0. Against the population's, sampling is too, and e = w - 1. Weights below one are not
    inverse probabilities, so they get the with-replacement limit e = w.
    """
    scale = sample.counts[sample.respondents].sum() / sample.size
    return derive(_variance_factors, float(auxiliaries.known.any()), scale)


def _variance_factors(rows: Rows, from_outside: Array, scale: Array) -> tuple[Array, Array, Array]:
    units = rows.units
    least = rows.xp.where(units.responded & (units.count > 0), units.weight, np.inf).min()
    return scale, scale * from_outside, -scale * from_outside * (least >= 1)


def _respondents_factors(system: AuxiliarySystem) -> tuple[Array, Array]:
    """Return each respondent's w and e, which `variance_factors` defines."""
    assert isinstance(system.arrays, CalibrationArrays)
    scale, slope, intercept = system.arrays.variance
    return scale * system.respondent_weight, slope * system.respondent_weight + intercept


def _variance(odds: Array, weight: Array, excess: Array) -> Array:
    return (1 + odds) * (weight * odds + excess)


def _gap_covariance(system: AuxiliarySystem, gamma: Float[Array, " q"]) -> Square:
    """Return V of eq. 19."""
    variance = _variance(system.response_odds(gamma), *_respondents_factors(system))
    products = system.auxiliary_products(weighted(system.share, variance))
    assert isinstance(system.arrays, CalibrationArrays)
    added = system.arrays.of_targets
    if added is None:
        return products
    if isinstance(products, Bordered):
        return replace(products, corner=products.corner + added)
    return products + jnp.pad(added, (0, len(products) - len(added)))


class ExactCalibration(AuxiliarySystem):
    """Calibration with as many totals as coefficients, which closes every gap (eq. 18a)."""

    row_use = RowUse.MERGEABLE
    solutions = Solutions(least=0.0)

    def equations(self, params: Float[Array, " q"]) -> Float[Array, " q"]:
        return self.gap(params)


class SurplusCalibration(AuxiliarySystem, HasMetric, HasFreeWeights):
    """Calibration with more totals than coefficients: H' V^-1 gap = 0, where H is the gap's Jacobian (eq. 19).

    The parameters are gamma and the multipliers V^-1 gap, as in `core.solvers.moments`.
    """

    row_use = RowUse.MERGEABLE

    def objective(self, free: Float[Array, " q"], metric: Metric) -> Local:
        assert metric is not None
        return weighted_gaps(self.gap, free, metric)

    def is_absurd(self, params: Float[Array, " p"]) -> Array:
        """Detect a root at which a few huge weights inflate V until any gap looks small, so that no total is fitted."""
        implied = weighted(self.share, self.response_odds(params)).sum()
        missing = 1 - self.share.sum()
        allowance: float | Array = 0.02
        if self.problem.population_size is not None:
            # Against a known size, sampling error is part of what seems to be missing.
            allowance += 4 * jnp.sqrt(jnp.abs(self.share @ self.respondent_weight) / self.size)
        return implied > ABSURD_EXCESS * jnp.maximum(missing, 0.0) + allowance

    def linearised(self, params: Float[Array, " p"]) -> tuple[Array, Square]:
        if not self.levels:
            return super().linearised(params)
        return bordered_jacobian(self.equations, params, jnp.zeros((self.levels, 0)))

    def sums(self, params: Float[Array, " p"], variance: Callable[..., Array], *factors: Array) -> tuple[Array, Array]:
        """Return H' multipliers, and the gap less V multipliers. A respondent adds `variance(odds, *factors)` to V."""
        link = self.link

        def per_unit(indices: tuple[Array, ...], factors: tuple[Array, ...]) -> tuple[Array, Array]:
            index, projection = indices
            odds = link.odds(index)
            (slope,) = index_gradient(link.odds, index)
            return slope * projection, 1 + odds - variance(odds, *factors) * projection

        coefficients = (self.whole(params), params[self.width :])
        stationarity, means = index_sums(per_unit, coefficients, self.share, self.columns, factors)
        return stationarity[: self.width], self.holding_idle(means - self.means, params[self.width :])


class OptimalCalibration(SurplusCalibration, WidensAuxiliaries):
    """Eq. 19 with the gap's estimated covariance as V."""

    arrays: CalibrationArrays
    # A wild solution can look good merely by inflating V.
    solutions = Solutions(ranked=False)

    def metric(self, free: Float[Array, " q"]) -> Square:
        return inverse(_gap_covariance(self, free))

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        stationarity, gaps = self.sums(params, _variance, *_respondents_factors(self))
        added = self.arrays.of_targets
        if added is not None:
            gaps = gaps.at[: len(added)].add(-added @ params[self.width :][: len(added)])
        return jnp.concatenate([stationarity, gaps])


class GroupSizesCalibration(SurplusCalibration, WidensAuxiliaries):
    """Eq. 19 for one factor's levels, with their totals on the diagonal of V."""

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        super().__init__(problem, multiplicity)
        slopes = solve(self.auxiliary_products(self.share), self.means).solution
        self.raising = self.columns.blocks[AUXILIARY] @ slopes
        """Per respondent: its area's total over that of the area's respondents."""

    def metric(self, free: Float[Array, " q"]) -> Square:
        return inverse(self.auxiliary_products(self.share * self.raising))

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        return jnp.concatenate(self.sums(params, lambda _, raising: raising, self.raising))


class IdentityCalibration(SurplusCalibration):
    """Eq. 19 with V the identity in the auxiliaries' own units."""

    arrays: IdentityArrays

    def metric(self, free: Float[Array, " q"]) -> Float[Array, "k k"]:
        return diagonal_metric(self.arrays.variances)

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        stationarity, gap = self.sums(params, jnp.zeros_like)
        return jnp.concatenate([stationarity, diagonal_equations(gap, params[self.width :], self.arrays.variances)])


class AfterCalibration(Identifiable, HasMetric, HasFreeWeights, Staged):
    """A system whose first parameters are Chang and Kott's, and do not depend on its later ones.

    Its arrays hold the calibration problem as `calibration`.
    """

    solutions = Solutions(ranked=False)

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        super().__init__(problem, multiplicity)
        first = replace(problem.arrays.calibration, design_weight=problem.design_weight).bind(multiplicity)
        self.first: AuxiliarySystem = first

    def starts(self) -> Float[Array, "s q"]:
        return self.first.starts()

    def metric(self, free: Float[Array, " q"]) -> Metric:
        return abilities.metric(self.first, free)

    def objective(self, free: Float[Array, " q"], metric: Metric) -> Local:
        return self.first.objective(free, metric)

    def is_absurd(self, params: Float[Array, " p"]) -> Array:
        return abilities.is_absurd(self.first, params)

    def contrasts(self, params: Float[Array, " p"]) -> Contrasts:
        return self.first.contrasts(params)
