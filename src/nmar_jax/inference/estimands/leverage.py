"""Terms that vary between few first-stage units absorb their residuals, which makes a sandwich's error too small.

Under independent errors of equal variance, the design's variance estimate is a quadratic form whose mean and degrees of
freedom follow from the terms and weights alone (Bell and McCaffrey 2002). Where it matters, intervals allow for both.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr

from nmar_jax.core.statistics import Coefficients, estimands_in
from nmar_jax.data import templates
from nmar_jax.data.formulas.matrices import Term
from nmar_jax.errors import listing, warn
from nmar_jax.inference.estimands.intervals import Interval, Spread
from nmar_jax.inference.estimands.queries import Query
from nmar_jax.inference.results import critical_value
from nmar_jax.inference.solved_model import SolvedModel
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


class _Units(NamedTuple):
    """The design's variance of the respondents' influences u is the squared length of `centring @ sums @ u`."""

    sums: Any
    centring: np.ndarray


def _first_stage(solved: SolvedModel) -> _Units | None:
    """Give None unless the survey has few first-stage units, which hold several rows each."""
    from scipy.sparse import csc_array

    sample, rows = solved.sample, solved.respondents
    counts, given = sample.multiplicity.responded, solved.survey.replicate_weights
    if given is not None:
        if len(given.scale) > MOST_REPLICATES:
            return None
        return _Units(given.multiplicities[:, :rows] / counts - 1, np.diag(np.sqrt(given.scale)))
    cluster = solved.survey.sampling.cluster
    if cluster is None or cluster.max() >= MOST_CLUSTERS:
        return None
    stage = solved.sampling_design().first
    centring, scale = np.eye(len(stage.copies)), stage.copies * stage.correction
    if stage.stratum_size is not None:
        centring -= np.equal.outer(stage.stratum, stage.stratum) / stage.stratum_size
        scale = scale * stage.stratum_size / np.maximum(stage.stratum_size - 1, 1)
    sums = csc_array((np.ones(rows), (stage.group[:rows], np.arange(rows))), (len(centring), rows))
    return _Units(sums, np.sqrt(scale)[:, None] * centring)


def _shrinkage(units: _Units, terms: np.ndarray, weights: np.ndarray, counts: np.ndarray, of: np.ndarray) -> Shrinkage:
    """For a weighted regression on the terms, and for the combinations of its coefficients in the rows of `of`."""
    bread = np.linalg.pinv((weights * terms.T) @ terms, hermitian=True, rtol=1e-10)
    # A row's error is the mean of those of the units that it counts.
    meat, found = bread @ (weights**2 / counts * terms.T) @ terms @ bread, []
    for combination in of:
        scaled = units.sums * (weights * (terms @ (bread @ combination)))
        of_errors = units.centring @ ((scaled * (1 / counts)) @ scaled.T @ units.centring.T)
        fitted, crossed = (units.centring @ (scaled @ part) for part in (terms, (weights / counts)[:, None] * terms))
        shared = fitted @ bread @ crossed.T
        of_residuals = of_errors - shared - shared.T + fitted @ meat @ fitted.T
        found.append([np.trace(of_residuals), np.trace(of_errors), np.sum(of_residuals**2)])
    mean, whole, square = np.transpose(found)
    with np.errstate(divide="ignore", invalid="ignore"):
        return Shrinkage(mean / whole, mean**2 / square)


def _weights(solved: SolvedModel) -> np.ndarray:
    return np.abs(solved.described.weights[: solved.respondents])


def _covariates(solved: SolvedModel) -> list[Term]:
    prepared = solved.prepared
    return prepared.covariates or ([] if prepared.law is None else covariates(solved.sample, *prepared.law.matrices))


def _on_covariates(solved: SolvedModel, units: _Units) -> tuple[list[str], Shrinkage]:
    """Give the names of the model's covariates, and the shrinkage of their coefficients and then of a mean."""
    sample, weights = solved.sample, _weights(solved)
    matrix = sample.respondents_matrix(_covariates(solved), "the model")
    values = matrix.values[sample.respondents]
    # Centring keeps the products well conditioned. It changes the intercept alone, which the rows of `of` undo.
    centre = np.average(values, axis=0, weights=weights) * (matrix.names[0] == "Intercept")
    centre[0] = 0.0
    spread = np.maximum(np.abs(values - centre).max(axis=0), 1e-300)
    terms, of = (values - centre) / spread, np.diag(1 / spread)
    of[0] -= centre / spread
    of = np.vstack([of, np.average(terms, axis=0, weights=weights)])
    return matrix.names, _shrinkage(units, terms, weights, sample.multiplicity.responded, of)


def of_parameters(solved: SolvedModel) -> Shrinkage | None:
    """Take each of a model's coefficients as that of the same term in a regression on all its covariates."""
    units = _first_stage(solved)
    if units is None or not _covariates(solved):
        return None
    names, found = _on_covariates(solved, units)
    table = pd.DataFrame(np.transpose(found)[:-1], names).groupby(level=0).first()
    return Shrinkage(*table.reindex([term for _, term in solved.prepared.labels]).to_numpy().T)


def of_query(query: Query, solved: SolvedModel) -> Shrinkage | None:
    """A regression's errors shrink, and so do those of the population's other estimates if known totals are met."""
    sample, asked = solved.sample, query.asked
    is_regression = any(isinstance(part, Coefficients) for part in estimands_in(query.statistic))
    is_calibrated = bool((sample.totals or sample.means) and _covariates(solved) and asked.labels is None)
    units = _first_stage(solved) if is_regression or (is_calibrated and not query.may_be_known) else None
    if units is None:
        return None
    if not is_regression:
        return Shrinkage(*(part[-1] for part in _on_covariates(solved, units)[1]))
    regression = next(part for part in estimands_in(query.statistic) if isinstance(part, Coefficients))
    terms = np.asarray(solved.realised(templates.on("respondents", regression.terms)))[: solved.respondents]
    weights, codes, parts = _weights(solved), asked.codes[sample.respondents], []
    for domain in range(asked.domains):
        rows = np.flatnonzero(codes == domain)
        own = units._replace(sums=units.sums[:, rows]), terms[rows], weights[rows], sample.multiplicity.responded[rows]
        parts.append(_shrinkage(*own, np.asarray(regression.to_user_scale)))
    return Shrinkage(*np.hstack(parts))


def allowing_for(
    found: Shrinkage | None, estimate: np.ndarray, usual: Spread, interval: Interval, labels: pd.Index | None
) -> Spread:
    """Widen the default intervals that are too short, and remove the errors of which the residuals show nothing."""
    if found is None:
        return usual
    is_blind = np.broadcast_to(found.shown < LEAST_SHOWN, estimate.shape) & np.isfinite(usual.se)
    if is_blind.any():
        warn(
            f"There is no standard error or interval{'' if labels is None else f' for {listing(labels[is_blind])}'}: "
            "the terms fit the few first-stage units all but exactly, which leaves no residual to measure. Use fewer "
            "terms that are constant within those units."
        )
    low, high = usual.ci_low, usual.ci_high
    if interval.is_default:
        stretch = critical_value(interval.level, found.degrees_of_freedom) / np.sqrt(np.maximum(found.shown, 1e-9))
        is_short = stretch > TOLERATED * critical_value(interval.level, interval.degrees_of_freedom)
        margin = np.where(is_short, stretch * usual.se, np.nan)
        low, high = np.fmin(low, estimate - margin), np.fmax(high, estimate + margin)
    return Spread(*(np.where(is_blind, np.nan, part) for part in (usual.se, low, high)))


def p_values(found: Shrinkage, estimate: np.ndarray, usual: Spread, changed: Spread, given: np.ndarray) -> np.ndarray:
    """Give the p-values for zero that go with the intervals which `allowing_for` has changed."""
    with np.errstate(divide="ignore", invalid="ignore"):
        own = 2 * stdtr(found.degrees_of_freedom, -np.abs(estimate / changed.se) * np.sqrt(found.shown))
    is_kept = (changed.ci_low == usual.ci_low) & (changed.ci_high == usual.ci_high)
    return np.where(is_kept, given, np.maximum(given, own))
