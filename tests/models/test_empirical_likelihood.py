from dataclasses import replace

import numpy as np
import pytest
import reference
from samples import CALIBRATION, EXACT, LIKELIHOOD, RESPONSE, SURPLUS, TRUE_MEANS, simulated, wages

import nmar_jax as nj

FRAME = simulated()
SURVEY = nj.Survey(FRAME, "y", weights="w")


def test_design_weights_match_the_stacked_equations():
    fit = nj.fit(LIKELIHOOD, SURVEY)
    gamma, weights = reference.empirical_likelihood(FRAME, RESPONSE, SURPLUS)
    np.testing.assert_allclose(fit.params, gamma, atol=1e-7)
    np.testing.assert_allclose(fit.weights[FRAME["y"].notna()], weights, rtol=1e-7)


def test_a_respondents_only_file_matches_the_stacked_equations():
    respondents = FRAME.dropna()
    fit = nj.fit(LIKELIHOOD, nj.Survey(respondents, "y", weights="w", population_size=12_000, means=TRUE_MEANS))
    gamma, weights = reference.empirical_likelihood(respondents, RESPONSE, SURPLUS, means=np.zeros(3), size=12_000)
    np.testing.assert_allclose(fit.params, gamma, atol=1e-7)
    np.testing.assert_allclose(fit.weights, weights, rtol=1e-7)


@pytest.mark.parametrize(
    ("link", "expected"),
    [
        ("logit", [6.19970383232, 6.10171303909, -0.893358547122]),
        pytest.param("probit", [6.20064852877, 3.75235060095, -0.549387802816], marks=pytest.mark.slow),
    ],
)
def test_real_wages_match_r_nmar(link, expected):
    model = nj.EmpiricalLikelihood(response="log(wage)", auxiliary="education + experience", link=link)
    fit = nj.fit(model, nj.Survey(wages(), "wage"))
    np.testing.assert_allclose([fit.mean("log(wage)").estimate, *fit.params], expected, rtol=1e-7)


def test_without_surplus_auxiliaries_it_is_calibration():
    likelihood, calibration = nj.fit(replace(LIKELIHOOD, auxiliary=EXACT), SURVEY), nj.fit(CALIBRATION, SURVEY)
    np.testing.assert_allclose(likelihood.weights, calibration.weights, rtol=1e-8)
    np.testing.assert_allclose(likelihood.cov, calibration.cov, rtol=1e-7)
