"""Studentised and BCa intervals, against SciPy and against NumPy on each replicate's own sample."""

from types import SimpleNamespace

import numpy as np
import pytest
from samples import CALIBRATION, fitted, simulated
from scipy import stats

import nmar_jax as nj
from nmar_jax.core.compile.pytrees import pytree
from nmar_jax.core.statistics import Statistic, Totals
from nmar_jax.inference.replicates.ends import bca_ends, studentised_ends
from nmar_jax.inference.replicates.studentising import replicate_variance

FRAME = simulated()
SKEWED = FRAME.assign(y=np.exp(FRAME["complete"]), w=1.0)
CLUSTERS = {"strata": "stratum", "clusters": "psu"}
TAILS, COUNT = [0.05, 0.95], 300


@pytree
class Sampled(Statistic):
    def __call__(self, system, params):
        return system.multiplicity.sampled


def multiplicities(replicates):
    return replicates._values(Sampled())[:, np.argsort(replicates._solved.sample.order)]


def centred(totals, drawn, stratum):
    """Each cluster's total less its stratum's mean, when the clusters are counted `drawn` times."""
    means = [np.average(totals[stratum == code], axis=0, weights=drawn[stratum == code]) for code in np.unique(stratum)]
    return totals - np.array(means)[stratum]


def calibration_influences(estimates, counts):
    """Each cluster's influence on the mean and the response coefficients, from the sandwich written out."""
    responded, y, w = FRAME["y"].notna().to_numpy(), FRAME["y"].fillna(0).to_numpy(), FRAME["w"].to_numpy()
    terms, auxiliaries = np.c_[np.ones(600), FRAME["x"], y], np.c_[np.ones(600), FRAME["x"], FRAME["z"]]
    odds, balanced = responded * np.exp(-terms @ estimates[1:]), np.c_[y - estimates[0], auxiliaries]
    equations = w[:, None] * ((responded + odds)[:, None] * balanced - np.c_[0 * y, auxiliaries])
    by_mean = np.append(counts @ (w * (responded + odds)), np.zeros(3))
    jacobian = np.c_[by_mean, (balanced.T * counts * w * odds) @ terms]
    return np.linalg.solve(jacobian, equations.T).T.reshape(60, 10, 4).sum(axis=1)


@pytest.fixture(scope="module")
def simple():
    return fitted(nj.RespondentMean(), SKEWED).bootstrap(COUNT, seed=1)


@pytest.fixture(scope="module")
def clustered():
    return fitted(CALIBRATION, FRAME, **CLUSTERS).bootstrap(COUNT, seed=1)


def ends_of_mean_and_parameters(replicates, interval):
    table = replicates.tidy(level=0.9, interval=interval)
    return np.vstack([replicates.mean(level=0.9, interval=interval).ci, table[["ci_low", "ci_high"]]])


def test_bca_matches_scipy_on_the_same_draws(simple):
    earlier = SimpleNamespace(bootstrap_distribution=simple.draws["mean"].to_numpy())
    expected = stats.bootstrap([SKEWED["y"]], np.mean, n_resamples=0, bootstrap_result=earlier, confidence_level=0.9)
    assert simple.mean(level=0.9, interval="bca").ci == pytest.approx(expected.confidence_interval, rel=1e-9)


@pytest.mark.slow
def test_studentised_means_are_the_textbooks_in_every_domain(simple, float64):
    y, domain, counts = SKEWED["y"].to_numpy(), SKEWED["psu"].to_numpy(), multiplicities(simple)
    table = simple.mean(by="psu", level=0.9, interval="studentised")
    for code in (0, 14):
        samples = [np.repeat(y, (row * (domain == code)).astype(int)) for row in [np.ones(600), *counts]]
        means, errors = np.transpose([(own.mean(), own.std() / np.sqrt(len(own))) for own in samples])
        expected = means[0] - np.quantile((means[1:] - means[0]) / errors[1:], TAILS)[::-1] * errors[0]
        np.testing.assert_allclose(table.loc[code, ["ci_low", "ci_high"]], expected, rtol=1e-8)


@pytest.mark.slow
def test_studentised_intervals_use_the_design_variance_of_the_clusters_drawn(clustered, float64):
    estimates, stratum = np.append(clustered.mean().estimate, clustered.params), np.arange(60) % 4
    own = centred(calibration_influences(estimates, np.ones(600)), np.ones(60), stratum)
    pivots = []
    for draw, counts in zip(clustered.draws.to_numpy(), multiplicities(clustered), strict=True):
        # Each of a stratum's 14 draws from 15 clusters has its weights raised by 15 / 14.
        drawn, totals = np.round(counts[::10] * 14 / 15), calibration_influences(draw, counts) * 15 / 14
        pivots.append((draw - estimates) / np.sqrt(14 / 13 * drawn @ centred(totals, drawn, stratum) ** 2))
    expected = estimates - np.quantile(pivots, TAILS, axis=0)[::-1] * np.sqrt(15 / 14 * np.sum(own**2, axis=0))
    np.testing.assert_allclose(ends_of_mean_and_parameters(clustered, "studentised"), expected.T, rtol=1e-6)


def test_bca_takes_its_acceleration_from_the_clusters_influences(clustered):
    estimates, draws = np.append(clustered.mean().estimate, clustered.params), clustered.draws.to_numpy()
    own = centred(calibration_influences(estimates, np.ones(600)), np.ones(60), np.arange(60) % 4)
    acceleration = np.sum(own**3, axis=0) / (6 * np.sum(own**2, axis=0) ** 1.5)
    bias = stats.norm.ppf(np.mean(draws < estimates, axis=0))
    shifted = bias + stats.norm.ppf(TAILS)[:, None]
    tails = stats.norm.cdf(bias + shifted / (1 - acceleration * shifted))
    expected = [np.quantile(column, at) for column, at in zip(draws.T, tails.T, strict=True)]
    np.testing.assert_allclose(ends_of_mean_and_parameters(clustered, "bca"), expected, rtol=1e-6)


def test_a_quantiles_acceleration_is_that_of_the_share_above_it(simple):
    found, draws = simple.quantile(0.9, level=0.9, interval="bca"), simple.draws_of("quantile", 0.9).to_numpy()
    skewness = stats.skew((SKEWED["y"] > found.estimate) * 1.0) / (6 * np.sqrt(600))
    assert found.ci == pytest.approx(bca_ends(draws, np.array([found.estimate]), np.array([skewness]), 0.9).ravel())


@pytest.mark.parametrize(
    "design",
    [
        {"strata": "pair", "clusters": "cluster"},
        {"strata": "triple", "clusters": "cluster", "fpc": 0.05},
        {"stages": ["cluster", "unit"], "fpc": [0.7, 0.2]},
        {"sampling": "poisson"},
    ],
    ids=["pairs", "fpc", "stages", "poisson"],
)
def test_the_replicates_variances_of_a_total_average_the_surveys(design, float64):
    row = np.arange(600)
    frame = FRAME.assign(y=FRAME["complete"], unit=row, cluster=row // 10, pair=row // 20, triple=row // 30)
    fit = fitted(nj.RespondentMean(), frame, **design)
    replicates, asked = fit.bootstrap(COUNT, seed=1), fit._builder(None, None)
    total = asked.statistic(Totals, asked.expression(None), False)
    own = replicates._values(replicate_variance(total, 1, replicates._resampled_design, rescaled=True))
    assert own.mean() == pytest.approx(fit.total().se ** 2, rel=1e-9, abs=4 * own.std() / np.sqrt(COUNT))


def test_intervals_that_the_draws_cannot_give_warn():
    draws, one = np.linspace(0, 1, 101)[:, None], np.ones(1)
    with pytest.warns(nj.ReplicateWarning, match="unbounded"):
        low, high = studentised_ends(draws, 1.0 * (draws > 0.1), one / 2, one, 0.95)
    assert (low, high) == (pytest.approx(0.025), np.inf)
    with pytest.warns(nj.ReplicateWarning, match="lie to one side"):
        assert np.isnan(bca_ends(draws, 2 * one, 0 * one, 0.95)).all()
    with pytest.warns(nj.ReplicateWarning, match="Use more replicates"):
        bca_ends(draws, 0.9 * one, 0 * one, 0.95)


def test_strata_of_two_warn_that_they_show_no_skewness():
    frame = SKEWED.assign(cluster=np.arange(600) // 10, pair=np.arange(600) // 20)
    replicates = fitted(nj.RespondentMean(), frame, strata="pair", clusters="cluster").bootstrap(COUNT, seed=1)
    with pytest.warns(nj.NmarWarning, match="strata of two"):
        replicates.mean(interval="bca", level=0.9)


def test_intervals_that_make_no_sense_are_refused(simple):
    with pytest.raises(nj.NmarError, match="no linearised error to studentise by"):
        simple.quantile(0.5, interval="studentised")
    with pytest.raises(nj.NmarError, match="BCa intervals need random replicates"):
        fitted(nj.RespondentMean(), SKEWED).mean(interval="bca")
