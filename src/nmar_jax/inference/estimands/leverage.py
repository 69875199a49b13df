"""The correction for few clusters. Terms that vary between few first-stage units make a sandwich's error too small.

Under independent errors of equal variance, the design's variance estimate is a quadratic form whose mean and degrees of
freedom follow from the terms and weights alone (Bell and McCaffrey 2002). Where it matters, intervals allow for both.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr

from nmar_jax.core.bounds import WorstCaseBounds
from nmar_jax.core.solvers.bordered import inverse
from nmar_jax.core.statistics import Coefficients, estimands_in
from nmar_jax.core.sums.cross_products import gram, totals_by_level
from nmar_jax.core.sums.rows import on_rows
from nmar_jax.core.sums.terms import Block, Levels, Terms
from nmar_jax.data import templates
from nmar_jax.data.design.freedom import rows_by_code
from nmar_jax.data.formulas.matrices import Term
from nmar_jax.data.formulas.span import estimable, orthonormal
from nmar_jax.errors import listing, warn
from nmar_jax.inference.estimands.combining import CombinedQuery
from nmar_jax.inference.estimands.intervals import Interval, Spread
from nmar_jax.inference.estimands.queries import Query
from nmar_jax.inference.on_survey import ModelOnSurvey
from nmar_jax.inference.results import critical_value
from nmar_jax.models.parts.response import covariates

MOST_CLUSTERS, MOST_REPLICATES = 300, 40
"""A design with more is left as it is, since the work grows with the square of their number."""

LEAST_SHOWN = 0.1
"""If the residuals show less than this share of a variance, they give no error."""

TOLERATED = 1.07
"""An interval that is too short by this factor still covers 93%, and stays the usual one."""


class Shrinkage(NamedTuple):
    """Per estimate: the share of its variance that the design's estimate shows on average, and that estimate's df."""

    shown: np.ndarray
    degrees_of_freedom: np.ndarray


class _FirstStage(NamedTuple):
    """The design's variance of the respondents' influences u is the squared length of `centring @ sums @ u`."""

    sums: Any
    centring: np.ndarray


def _first_stage(solved: ModelOnSurvey) -> _FirstStage | None:
    """Return the first stage of the design, or None unless it has few units with several rows each."""
    from scipy.sparse import csc_array

    rows = solved.respondents
    given = solved.survey.replicate_weights
    if given is not None:
        if len(given.scale) > MOST_REPLICATES:
            return None
        return _FirstStage(
            given.multiplicities[:, :rows] / solved.sample.multiplicity.responded - 1, np.diag(np.sqrt(given.scale))
        )
    cluster = solved.survey.sampling.cluster
    if cluster is None or cluster.max() >= MOST_CLUSTERS:
        return None
    stage = solved.sampling_design().first
    centring = np.eye(len(stage.copies))
    scale = stage.copies * stage.correction
    if stage.stratum_size is not None:
        centring -= np.equal.outer(stage.stratum, stage.stratum) / stage.stratum_size
        scale = scale * stage.stratum_size / np.maximum(stage.stratum_size - 1, 1)
    sums = csc_array((np.ones(rows), (stage.group[:rows], np.arange(rows))), (len(centring), rows))
    return _FirstStage(sums, np.sqrt(scale)[:, None] * centring)


def _stage_of(units: _FirstStage, rows: np.ndarray) -> _FirstStage:
    """Return the first stage of some respondents. A few of them need no more units than they reach."""
    if isinstance(units.sums, np.ndarray) or len(rows) > MOST_CLUSTERS:
        return units._replace(sums=units.sums[:, rows])
    # Each respondent's column has one entry, at its unit.
    reached, own = np.unique(units.sums.indices[rows], return_inverse=True)
    sums = np.equal.outer(np.arange(len(reached)), own).astype(float)
    return _FirstStage(sums, np.asarray(np.linalg.qr(units.centring[:, reached], mode="r")))


def _unit_totals(units: _FirstStage, weights: np.ndarray, terms: Block) -> np.ndarray:
    """Return the terms' weighted totals in each first-stage unit, centred as the design centres them."""
    if isinstance(terms, Terms) and not isinstance(units.sums, np.ndarray):
        # Each respondent's column has one entry, at its unit.
        return units.centring @ totals_by_level(weights, Levels(units.sums.indices, None, units.sums.shape[0]), terms)
    return units.centring @ ((units.sums * weights) @ terms)


def _shrinkage(units: _FirstStage, terms: Block, weights: np.ndarray, counts: np.ndarray, of: np.ndarray) -> Shrinkage:
    """Return the shrinkage of each combination in `of` of the coefficients of a weighted regression on the terms."""
    bread = inverse(gram(weights, terms), partial(np.linalg.pinv, hermitian=True, rtol=1e-10))
    # A row's error is the mean of those of the units that it counts.
    meat = gram(weights**2 / counts, terms)
    found = []
    for combination in of:
        influence = weights * (terms @ (bread @ combination))
        scaled = units.sums * influence
        of_errors = units.centring @ ((scaled * (1 / counts)) @ scaled.T @ units.centring.T)
        fitted = _unit_totals(units, influence, terms) @ bread
        shared = fitted @ _unit_totals(units, influence * weights / counts, terms).T
        of_residuals = of_errors - shared - shared.T + fitted @ meat @ fitted.T
        found.append([np.trace(of_residuals), np.trace(of_errors), np.sum(of_residuals**2)])
    mean, whole, square = np.transpose(found)
    with np.errstate(divide="ignore", invalid="ignore"):
        return Shrinkage(mean / whole, mean**2 / square)


def _covariates(solved: ModelOnSurvey) -> list[Term]:
    prepared = solved.prepared
    return prepared.covariates or ([] if prepared.law is None else covariates(solved.sample, *prepared.law.matrices))


def _on_covariates(solved: ModelOnSurvey, units: _FirstStage, wanted: list[str]) -> Shrinkage:
    """Return the shrinkage of the `wanted` coefficients of the model's covariates, and then of a mean.

    It is NaN for a name that is no covariate's.
    """
    sample, weights = solved.sample, np.abs(solved.weights)
    matrix = sample.respondents_matrix(_covariates(solved), "the model")
    scaling = orthonormal(matrix, sample.respondents, weights)
    terms = matrix.standardised(scaling, sample.respondents)
    known = [name for name in dict.fromkeys(wanted) if name in matrix.names]
    chosen = np.equal.outer([matrix.names.index(name) for name in known], np.arange(len(matrix.names))) * 1.0
    chosen = estimable(chosen, matrix, sample.respondents, weights)
    of = np.vstack([scaling.linear(chosen - chosen[:, :1] * scaling.centre), weights @ terms / weights.sum()])
    found = _shrinkage(units, terms, weights, sample.multiplicity.responded, of)
    return Shrinkage(*pd.DataFrame(np.transpose(found), [*known, ""]).reindex([*wanted, ""]).to_numpy().T)


def of_parameters(solved: ModelOnSurvey) -> Shrinkage | None:
    """Return the shrinkage of each coefficient, as that of its term in a regression on all the model's covariates."""
    # A posterior's errors come from its draws, not from residuals.
    if solved.prepared.posterior is not None or not _covariates(solved):
        return None
    units = _first_stage(solved)
    if units is None:
        return None
    found = _on_covariates(solved, units, [term for _, term in solved.prepared.labels])
    return Shrinkage(found.shown[:-1], found.degrees_of_freedom[:-1])


def _of_combined(query: CombinedQuery, solved: ModelOnSurvey) -> Shrinkage | None:
    """Return the worst shrinkage of the estimates that each entry reads."""
    found = [(part, of_query(part.query, solved)) for part in query.parts]
    shrunk = [[part.read(field) for field in own] for part, own in found if own is not None]
    return Shrinkage(*map(query.least, zip(*shrunk, strict=True))) if shrunk else None


def of_query(query: Query, solved: ModelOnSurvey) -> Shrinkage | None:
    """Return the shrinkage of a regression's coefficients, or of a population's estimate that meets known totals."""
    sample, asked = solved.sample, query.asked
    if isinstance(query.statistic, WorstCaseBounds):
        # These use the design weights alone, so no terms are fitted.
        return None
    if isinstance(query, CombinedQuery):
        return _of_combined(query, solved)
    regression = next((part for part in estimands_in(query.statistic) if isinstance(part, Coefficients)), None)
    samples = [sample, *(step.margins.sample for step in solved.prepared.steps if step.margins)]
    meets_totals = any(own.totals or own.means for own in samples) and bool(_covariates(solved))
    is_calibrated = meets_totals and asked.labels is None and not query.may_be_known
    units = _first_stage(solved) if regression is not None or is_calibrated else None
    if units is None:
        return None
    if regression is None:
        found = _on_covariates(solved, units, [])
        return Shrinkage(found.shown[-1], found.degrees_of_freedom[-1])
    terms = templates.realise(templates.on("respondents", regression.terms), solved.arrangement)
    weights = np.abs(solved.weights)
    counts = sample.multiplicity.responded
    to_user_scale = np.asarray(regression.to_user_scale)
    by_domain = [
        _shrinkage(_stage_of(units, rows), on_rows(terms, rows), weights[rows], counts[rows], to_user_scale)
        for rows in rows_by_code(asked.codes[sample.respondents], asked.domains)
    ]
    return Shrinkage(*np.hstack(by_domain))


def _stretch(found: Shrinkage, level: float) -> np.ndarray:
    """Return how many of the usual standard errors an interval should reach to either side."""
    return critical_value(level, found.degrees_of_freedom) / np.sqrt(np.maximum(found.shown, 1e-9))


def is_too_short(found: Shrinkage, level: float, degrees_of_freedom: float | np.ndarray) -> np.ndarray:
    return _stretch(found, level) > TOLERATED * critical_value(level, degrees_of_freedom)


def allowing_for(
    found: Shrinkage | None, estimate: np.ndarray, usual: Spread, interval: Interval, labels: pd.Index | None
) -> Spread:
    """Widen the default intervals that are too short, and remove the errors of which the residuals show nothing."""
    if found is None:
        return usual
    lacks_residual = (found.shown < LEAST_SHOWN) & np.isfinite(usual.se)
    if lacks_residual.any():
        which = ""
        if labels is not None and np.ndim(found.shown):
            which = f" for {listing(labels[np.atleast_2d(lacks_residual).any(axis=0)])}"
        warn(
            f"There is no standard error or interval{which}: "
            "the terms fit the few first-stage units all but exactly, which leaves no residual to measure. Use fewer "
            "terms that are constant within those units."
        )
    low, high = usual.ci_low, usual.ci_high
    if interval.is_default:
        is_short = is_too_short(found, interval.level, interval.degrees_of_freedom)
        margin = np.where(is_short, _stretch(found, interval.level) * usual.se, np.nan)
        low, high = np.fmin(low, estimate - margin), np.fmax(high, estimate + margin)
    return Spread(*(np.where(lacks_residual, np.nan, part) for part in (usual.se, low, high)))


def p_values(
    found: Shrinkage, estimate: np.ndarray, se: np.ndarray, interval: Interval, given: np.ndarray
) -> np.ndarray:
    """Return the p-values for zero that go with the intervals of `allowing_for`."""
    with np.errstate(divide="ignore", invalid="ignore"):
        own = 2 * stdtr(found.degrees_of_freedom, -np.abs(estimate / se) * np.sqrt(found.shown))
    is_widened = interval.is_default & is_too_short(found, interval.level, interval.degrees_of_freedom)
    return np.where(found.shown < LEAST_SHOWN, np.nan, np.where(is_widened, np.maximum(given, own), given))
