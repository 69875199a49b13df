from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import reference
from samples import CALIBRATION, CHANG_KOTT, EXACT, RESPONSE, SURPLUS, simulated, wages
from scipy import stats

import nmar_jax as nj

FRAME = simulated()
SURVEY = nj.Survey(FRAME, "y", weights="w")
TOTALS = {"x": 150.0, "z": -200.0, "u": 90.0}


def assert_same(fit, gamma, weights):
    np.testing.assert_allclose(fit.params["response"], gamma, atol=1e-7)
    np.testing.assert_allclose(fit.weights[FRAME["y"].notna()], weights, rtol=1e-7)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_exact_calibration_matches_numpy(link):
    fit = nj.fit(replace(CALIBRATION, link=link), SURVEY)
    assert_same(fit, *reference.calibration(FRAME, RESPONSE, EXACT, link=link))
    np.testing.assert_allclose(fit.weights @ FRAME[["x", "z"]], FRAME["w"] @ FRAME[["x", "z"]], rtol=1e-9)


@pytest.mark.parametrize("weighting", ["optimal", "identity"])
def test_surplus_auxiliaries_match_numpy(weighting):
    fit = nj.fit(replace(CHANG_KOTT, weighting=weighting), SURVEY)
    assert_same(fit, *reference.calibration(FRAME, RESPONSE, SURPLUS, identity=weighting == "identity"))


def test_known_totals_use_the_population_weight_matrix():
    survey = nj.Survey(FRAME.dropna(), "y", weights="w", population_size=12_000, totals=TOTALS)
    totals = np.array([12_000, *TOTALS.values()])
    assert_same(nj.fit(CHANG_KOTT, survey), *reference.calibration(FRAME, RESPONSE, SURPLUS, totals=totals))


def test_real_wages_match_r_gencalib():
    model = nj.Calibration(response="log(wage)", auxiliary="education")
    fit = nj.fit(model, nj.Survey(wages(), "wage", weights="w"))
    assert fit.mean().estimate == pytest.approx(594.937147165, rel=1e-6)


def test_a_saturated_table_has_a_closed_form():
    # With y = 1 responding half the time and y = 0 four times in five, these counts are exactly what is expected.
    table = pd.DataFrame({"z": [0, 0, 0, 1, 1, 1], "y": [0, 1, None] * 2, "n": [640, 100, 260, 240, 350, 410]})
    fit = nj.fit(nj.Calibration(response="y", auxiliary="z"), nj.Survey(table, "y", counts="n"))
    np.testing.assert_allclose(fit.response_probabilities[:2], [0.8, 0.5], rtol=1e-9)
    assert fit.mean().estimate == pytest.approx(0.45, rel=1e-9)


def test_the_overidentification_test_is_hansens():
    fit = nj.fit(CHANG_KOTT, nj.Survey(FRAME.assign(w=20.0), "y", weights="w"))
    gaps = (fit.weights - 20).to_numpy()[:, None] * reference.matrix(FRAME, SURPLUS)
    hansen = gaps.sum(0) @ np.linalg.solve(len(FRAME) * np.cov(gaps.T), gaps.sum(0))
    test = fit.test_overidentification()
    assert test.df == 1
    # The two differ in how the variance is estimated, by terms that vanish in large samples.
    assert test.statistic == pytest.approx(hansen, rel=0.1)
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1), abs=2e-3)


def test_the_overidentification_test_rejects_a_false_instrument():
    frame = FRAME.assign(u=FRAME["u"] + 0.7 * FRAME["y"].isna())
    assert nj.fit(CHANG_KOTT, nj.Survey(frame, "y", weights="w")).test_overidentification().p_value < 1e-3
    with pytest.raises(nj.NmarError, match="not over-identified"):
        nj.fit(CALIBRATION, SURVEY).test_overidentification()


def test_a_group_in_which_everyone_responds_is_a_boundary_solution():
    frame = FRAME.assign(x=(np.arange(len(FRAME)) < 100) * 1.0)
    frame["y"] = frame["y"].where(frame["x"] == 0, frame["complete"])
    with pytest.warns(nj.BoundaryWarning, match="'x'"):
        fit = nj.fit(CALIBRATION, nj.Survey(frame, "y", weights="w"))
    rest = frame[100:]
    gamma, weights = reference.calibration(rest, "y", "z")
    assert fit.diagnostics.status == "boundary"
    assert fit.mean().estimate == pytest.approx(reference.mean(frame, np.r_[frame["w"][:100], weights]), rel=1e-6)
    assert fit.params["response", "y"] == pytest.approx(gamma[1], rel=1e-5)
    assert fit.tidy()["se"].isna().tolist() == [False, True, False]
