import numpy as np
import pytest
from samples import MAR, simulated, wages

import nmar_jax as nj

FRAME = simulated()


def test_mar_weighting_matches_r_svyglm():
    survey = nj.Survey(wages(), "wage", weights="w", strata="region", clusters="psu")
    table = nj.fit(nj.MarWeighting(response="education + experience"), survey).tidy()
    np.testing.assert_allclose(table["estimate"], [2.09550888658, -0.0912795465832, -0.0212998722595], rtol=1e-8)
    np.testing.assert_allclose(table["se"], [0.499132320726, 0.0325110582981, 0.00695102409979], rtol=1e-6)


def test_mar_weighting_on_classes_is_the_weighting_class_estimator():
    fit = nj.fit(nj.MarWeighting(response="group"), nj.Survey(FRAME, "y", weights="w"))
    rate = FRAME["w"].where(FRAME["y"].notna(), 0).groupby(FRAME["group"]).sum() / FRAME.groupby("group")["w"].sum()
    np.testing.assert_allclose(fit.response_probabilities, FRAME["group"].map(rate), rtol=1e-9)


def test_the_respondent_mean_has_the_textbook_error():
    mean = nj.fit(nj.RespondentMean(), nj.Survey(FRAME.dropna(), "y")).mean()
    assert (mean.estimate, mean.se) == pytest.approx((FRAME["y"].mean(), FRAME["y"].sem()), rel=1e-12)


def test_mar_weighting_says_what_it_cannot_do():
    with pytest.raises(nj.DataError, match=r"depend on the outcome.*Calibration"):
        nj.fit(nj.MarWeighting(response="x + y"), nj.Survey(FRAME, "y"))
    with pytest.raises(nj.DataError, match="nonrespondents' covariates"):
        nj.fit(MAR, nj.Survey(FRAME.dropna(), "y", sample_size=600))
    with pytest.raises(nj.IdentificationError, match="'x' separates"):
        nj.fit(MAR, nj.Survey(FRAME.assign(x=FRAME["x"] + 20 * FRAME["y"].isna()), "y", weights="w"))
    with pytest.raises(nj.NmarError, match="EmpiricalLikelihood"):
        nj.fit(MAR, nj.Survey(FRAME, "y", weights="w")).test_mar()
