"""Imputation, the bootstraps that draw from a model, and the tests that rest on them."""

import numpy as np
import pandas as pd
import pytest
from reference import Joint
from samples import CALIBRATION, RESPONDENTS, TRUE_MEANS, fitted, simulated
from scipy import stats

import nmar_jax as nj

FRAME = simulated()
MISSING = FRAME["y"].isna()


def test_expectations_and_draws_follow_the_nonrespondents_law():
    fit = fitted(RESPONDENTS)
    joint = Joint(FRAME, fit.params.to_numpy())
    (expected,) = fit.impute(method="expectation")
    np.testing.assert_allclose(expected["y"], np.where(MISSING, joint.imputed(), FRAME["y"]), atol=1e-7)
    np.testing.assert_array_equal(expected["imputed"], MISSING)

    draws = np.array([frame["y"] for frame in fit.impute(30, seed=1, proper=False)])
    masses = joint.masses * (1 - joint.chance(joint.values)) / (1 - joint.overall)
    below = np.cumsum(masses, axis=0) - masses / 2
    uniforms = [np.interp(draws[:, row], joint.values[:, row], below[:, row]) for row in np.flatnonzero(MISSING)]
    assert stats.kstest(np.ravel(uniforms), "uniform").pvalue > 0.01


def test_donors_reproduce_the_weighted_mean():
    fit = fitted(CALIBRATION)
    frames = fit.impute(40, seed=1, proper=False)
    means = [np.average(frame["y"], weights=frame["w"]) for frame in frames]
    assert np.mean(means) == pytest.approx(fit.mean().estimate, abs=0.25 * fit.mean().se)
    assert set(frames[0]["y"]) == set(FRAME["y"].dropna())
    pd.testing.assert_frame_equal(fit.impute(1, seed=1, proper=False)[0], frames[0])
    with pytest.raises(nj.NmarError, match="RespondentsLikelihood"):
        fit.impute(method="expectation")


def test_a_respondents_only_file_is_completed_with_covariates():
    fit = fitted(CALIBRATION, FRAME.dropna(), sample_size=600, population_size=12_000, means=TRUE_MEANS)
    frames = fit.impute(40, seed=2, proper=False)
    assert (len(frames[0]), frames[0]["w"].sum()) == (600, pytest.approx(12_000))
    assert np.mean([np.average(frame["z"], weights=frame["w"]) for frame in frames]) == pytest.approx(0, abs=0.03)


@pytest.mark.slow
def test_the_unconditional_bootstrap_is_centred_on_the_fit_with_the_sandwichs_spread():
    fit = fitted(RESPONDENTS)
    replicates, table = fit.bootstrap(300, seed=1, kind="unconditional"), fit.tidy()
    assert np.all(np.abs(replicates.draws.mean().to_numpy()[1:] - table["estimate"]) < 0.3 * table["se"])
    np.testing.assert_allclose(replicates.tidy()["se"], table["se"], rtol=0.25)


@pytest.mark.slow
def test_goodness_of_fit_measures_the_probability_transforms_and_notices_skewness():
    fit = fitted(RESPONDENTS)
    table, joint = fit.goodness_of_fit(99, seed=1).table, Joint(FRAME, fit.params.to_numpy())
    nodes, weights = np.polynomial.legendre.leggauss(100)
    values = np.nan_to_num(joint.y) - 4 * (nodes[:, None] + 1)
    uniforms = (4 * weights @ (joint.law.pdf(values) * joint.chance(values)) / joint.overall)[~MISSING]
    assert (list(table.index), list(table)) == (["KS", "CM", "AD", "C3", "C4"], ["statistic", "p_value"])
    assert table.loc["KS", "statistic"] == pytest.approx(stats.kstest(uniforms, "uniform").statistic, rel=1e-5)
    assert table.loc["CM", "statistic"] == pytest.approx(stats.cramervonmises(uniforms, "uniform").statistic, rel=1e-5)
    assert table["p_value"].min() > 0.02

    rng = np.random.default_rng(0)
    y = 0.4 * (1 + FRAME["x"] + 2 * FRAME["z"] + FRAME["u"]) + rng.exponential(0.6, len(FRAME))
    skewed = FRAME.assign(y=y.where(rng.logistic(size=len(y)) < 1.2 + 0.4 * FRAME["x"] - 0.6 * y))
    assert fitted(RESPONDENTS, skewed).goodness_of_fit(99, seed=1).table["p_value"][["AD", "C3"]].max() <= 0.02


def test_a_model_without_such_draws_names_one_that_has_them():
    fit = fitted(CALIBRATION)
    for attempt in (fit.goodness_of_fit, lambda: fit.bootstrap(kind="conditional")):
        with pytest.raises(nj.NmarError, match="RespondentsLikelihood"):
            attempt()
