"""Chang and Kott's (2008) calibration, as in Pfeffermann and Sikov (2011), section 3.5."""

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
from nmar_jax.core.solvers.bordered import Bordered, Square, inverse
from nmar_jax.core.solvers.descent import Local, Metric
from nmar_jax.core.solvers.moments import diagonal_equations, diagonal_metric, diagonal_weighting
from nmar_jax.core.sums.index_sums import weighted
from nmar_jax.core.sums.terms import Terms
from nmar_jax.core.system import Multiplicity, Problem, RowUse, Solutions
from nmar_jax.data.margins import every_level
from nmar_jax.data.sample import Sample
from nmar_jax.data.targets import Auxiliaries
from nmar_jax.data.templates import derive, given
from nmar_jax.data.units import Rows
from nmar_jax.models.base import Model, Prepared
from nmar_jax.models.parts.auxiliaries import (
    AuxiliaryArrays,
    AuxiliarySystem,
    Setup,
    WidensAuxiliaries,
    set_up,
)
from nmar_jax.models.parts.group_sizes import by_group_sizes
from nmar_jax.models.parts.refreshed import refreshment_variance
from nmar_jax.models.parts.surplus_totals import SurplusCalibration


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
