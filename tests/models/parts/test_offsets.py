from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from reference import matrix
from samples import CALIBRATION, HECKMAN, LIKELIHOOD, MAR, SELECTION, TILTING, fitted, simulated

import nmar_jax as nj

FRAME = simulated()


def test_mar_weighting_agrees_with_a_logistic_regression_with_the_offset():
    fit = fitted(nj.MarWeighting(response="x + offset(0.7 * z) + offset(2 * x + 1) + offset(0 * u)"))
    offset = 0.7 * FRAME["z"] + 2 * FRAME["x"] + 1
    peer = sm.GLM(FRAME["y"].notna(), matrix(FRAME, "x"), sm.families.Binomial(), offset, var_weights=FRAME["w"])
    np.testing.assert_allclose(fit.params, peer.fit(tol=1e-12).params, rtol=1e-7)


@pytest.mark.parametrize(
    "model",
    [LIKELIHOOD, SELECTION, pytest.param(TILTING, marks=pytest.mark.slow)],
    ids=lambda model: type(model).__name__,
)
@pytest.mark.slow
def test_offsets_at_the_fitted_coefficients_leave_the_rest_of_the_fit_as_it_was(model):
    free = fitted(model)
    x, y = free.params["response"][["x", "y"]]
    fixed = fitted(replace(model, response=f"offset({x} * x) + offset({y} * y)"))
    np.testing.assert_allclose(fixed.params, free.params[fixed.params.index], atol=1e-6)
    assert len(fixed.params) == len(free.params) - 2
    assert fixed.mean().estimate == pytest.approx(free.mean().estimate, abs=1e-6)


@pytest.mark.filterwarnings("ignore:The likelihood has more than one mode")
@pytest.mark.slow
def test_heckmans_offset_at_the_fitted_coefficient_leaves_the_rest_as_it_was():
    free = fitted(HECKMAN)
    fixed = fitted(replace(HECKMAN, response=f"z + offset({free.params['response', 'x']} * x)"))
    np.testing.assert_allclose(fixed.params, free.params.drop(("response", "x")), atol=1e-6)
    assert fixed.mean().estimate == pytest.approx(free.mean().estimate, abs=1e-6)


@pytest.mark.parametrize(
    ("model", "response", "message"),
    [
        (CALIBRATION, "x - offset(y)", "minus sign inside"),
        (CALIBRATION, "x:offset(y)", "part of the interaction"),
        (CALIBRATION, "x + offset(y, 2)", "takes one expression"),
        (CALIBRATION, "x + offset(group)", "must be a number"),
        (CALIBRATION, "x + offset(C(x))", "must be a number"),
        (CALIBRATION, "x + offset(cut(x, [-9, 0, 9]))", "must be a number"),
        (CALIBRATION, "x + offset(log(y))", "not a finite number"),
        (CALIBRATION, "0 + offset(y)", "no coefficient left"),
        (nj.ClusterModel(outcome="y ~ x"), "x + offset(y)", "ties response to the outcome"),
        (MAR, "x + offset(y)", "cannot let response depend on the outcome"),
    ],
)
def test_bad_offsets(model, response, message):
    with pytest.raises(nj.DataError, match=message):
        fitted(replace(model, response=response))
