"""Prediction of each sampled cluster's finite-population mean (Yuan and Little 2008, section 6).

A cluster's units are its respondents, its nonrespondents and those that were not sampled. The first are known and the
second are imputed. The covariates of the rest are unknown, so their mean is that of the sampled units' expected
outcomes, with the error of a sample mean and with their own residuals.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from nmar_jax.core.compile.padding import pad
from nmar_jax.core.compile.programs import program
from nmar_jax.core.distributions import normal
from nmar_jax.core.distributions.quadrature import normal_rule
from nmar_jax.core.sums.index_sums import weighted
from nmar_jax.data.survey import CheckedSurvey
from nmar_jax.errors import DataError, NmarError
from nmar_jax.models.cluster.arrays import ClusterArrays
from nmar_jax.models.cluster.posterior import Members, State

MOST_DRAWS = 2000
NODES = 16

POOLED_DEGREES = 4.0
"""The variance of expected outcomes within a cluster borrows this many degrees of freedom from the other clusters."""


class Expected(NamedTuple):
    """Summaries of each cluster's sampled units, with a row for each draw of the parameters."""

    total: Float[Array, "d n"]
    """The outcomes' total, observed or imputed."""
    centre: Float[Array, "d n"]
    """The mean of the expected outcomes of new units like these."""
    spread: Float[Array, "d n"]
    """The variance of those expected outcomes."""
    noise: Float[Array, "d n"]
    """The mean variance of a new unit's outcome about its expectation."""


@program
def _expected(arrays: ClusterArrays, members: Members, states: State, key: Array, shares: Array) -> Expected:
    posterior = arrays.posterior(members)
    count = min(arrays.chains * arrays.draws, MOST_DRAWS)

    def of_draw(given: tuple[State, Array]) -> Expected:
        mean, sigma = posterior.unconditional(given[0])
        drawn = posterior.impute(*given)
        if arrays.is_binary:
            expected = normal.cdf(mean)
            outcomes = jnp.where(members.responded, arrays.values, drawn)
            variance = expected * (1 - expected)
        else:
            points, weights = normal_rule(NODES)
            values = arrays.outcomes(mean + sigma * points)
            expected = jnp.sum(weights * values, axis=0)
            variance = jnp.sum(weights * (values - expected) ** 2, axis=0)
            outcomes = jnp.where(members.responded, arrays.observed, arrays.outcomes(drawn))
        centre = members.totals(weighted(shares, expected))
        spread = members.totals(weighted(shares, (expected - centre[members.cluster]) ** 2))
        total = members.totals(jnp.where(members.present, outcomes, 0.0))
        return Expected(total, centre, spread, members.totals(weighted(shares, variance)))

    return jax.lax.map(of_draw, (arrays.spaced(states, count), jax.random.split(key, count)))


def _sizes(survey: CheckedSurvey, rows: np.ndarray, cluster: np.ndarray, column: str | None) -> np.ndarray:
    """Return how many units each cluster has: by a column, or else by the second stage's fpc, or else infinity."""
    sample = survey.sample
    levels = survey.sampling.labels.levels
    sampled = np.bincount(cluster)
    first = rows[np.unique(cluster, return_index=True)[1]]
    if column is None:
        place = np.argsort(sample.order)
        unit, fpc = (levels[1].unit, levels[1].fpc) if len(levels) == 2 else (None, None)
        if unit is None or fpc is None or np.bincount(unit[place[rows]]).max() > 1:
            return np.full(len(first), np.inf)
        with np.errstate(divide="ignore"):
            return fpc[place[first]] if fpc.max() > 1 else sampled / fpc[place[first]]
    if not isinstance(column, str):
        raise NmarError(f"sizes must name the column that holds each cluster's number of units, not {column!r}.")
    values = sample.table.numbers(column)
    for wrong, fault in (
        (np.isnan(values[rows]), "is missing"),
        (values[rows] != values[first][cluster], "varies within a cluster"),
        (values[rows] < sampled[cluster], "is below the number of units sampled from the cluster"),
    ):
        if wrong.any():
            where = sample.table.rows(np.isin(np.arange(len(values)), rows[wrong]))
            raise DataError(f"{column!r} {fault} in {where}. sizes= needs each cluster's number of units on every row.")
    return values[first]


def _labels(survey: CheckedSurvey, first: np.ndarray) -> pd.Index:
    """Return the stratum, if there are several, and the label of the clusters that these rows are in."""
    table, labels = survey.sample.table, survey.sampling.labels
    names = [labels.names[0]] if labels.names[0] in table.names else labels.names[0].split(" and ")
    parts = [pd.Index(table.series(name).iloc[first], name=name) for name in names]
    if len(labels.stratum_labels) > 1:
        strata = labels.stratum_labels[labels.stratum[np.argsort(survey.sample.order)[first]]]
        parts.insert(0, strata.to_flat_index().rename("stratum"))
    return parts[0] if len(parts) == 1 else pd.MultiIndex.from_arrays(parts)


def _unsampled(
    found: Expected, effective: np.ndarray, rest: np.ndarray, is_binary: bool, rng: np.random.Generator
) -> np.ndarray:
    """Draw the mean of each cluster's `rest` unsampled units, given the `effective` size of its sample."""
    centre = np.asarray(found.centre)
    squares = effective * np.asarray(found.spread)
    degrees = effective - 1
    pooled = squares.sum(axis=1, keepdims=True) / max(degrees.sum(), 1.0)
    variance = (squares + POOLED_DEGREES * pooled) / (degrees + POOLED_DEGREES)
    means = centre + np.sqrt(variance / effective) * rng.standard_t(degrees + POOLED_DEGREES, centre.shape)
    if not is_binary:
        return means + np.sqrt((variance + np.asarray(found.noise)) / rest) * rng.normal(size=centre.shape)
    trials = np.rint(np.minimum(rest, 1e12))
    return rng.binomial(trials.astype(np.int64), np.clip(means, 0.0, 1.0)) / trials


def cluster_means(
    survey: CheckedSurvey,
    rows: np.ndarray,
    arrays: ClusterArrays,
    members: Members,
    states: State,
    column: str | None,
    level: float,
    key: Array,
) -> pd.DataFrame:
    """Return each cluster's posterior mean, standard deviation and interval. `rows` has each unit's table row."""
    cluster = np.asarray(members.cluster[: len(rows)])
    weights = survey.sample.weights[rows]
    sampled = np.bincount(cluster)
    sizes = _sizes(survey, rows, cluster, column)
    # A sampled unit stands for its share of the cluster, less itself. In a census any shares will do.
    shares = np.maximum(weights / np.bincount(cluster, weights)[cluster] - 1 / sizes[cluster], 1e-12)
    shares /= np.bincount(cluster, shares)[cluster]
    key, rest_key = jax.random.split(key)
    padded = _expected(arrays, members, states, key, pad(shares, len(members.cluster)))
    found = Expected(*(part[:, : len(sizes)] for part in jax.device_get(padded)))
    if not np.isfinite(np.asarray(found)).all():
        raise DataError("Some predicted values overflow. Check the covariates, and the transform.")

    rng = np.random.default_rng(np.asarray(jax.random.key_data(rest_key)))
    effective = 1 / np.bincount(cluster, shares**2)
    known = np.asarray(found.total) / sizes
    left = 1 - sampled / sizes
    draws = known + left * _unsampled(found, effective, np.maximum(sizes - sampled, 1.0), arrays.is_binary, rng)
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    columns = {
        "estimate": np.mean(known + left * np.asarray(found.centre), axis=0),
        "se": draws.std(axis=0, ddof=1),
        "ci_low": low,
        "ci_high": high,
        "size": sizes,
        "sampled": sampled,
        "respondents": np.bincount(cluster[members.responded[: len(rows)]], minlength=len(sizes)),
    }
    return pd.DataFrame(columns, _labels(survey, rows[np.unique(cluster, return_index=True)[1]]))
