import numpy as np
import pytest
import statsmodels.api as sm
from reference import matrix, root
from samples import CALIBRATION, EXACT, HECKMAN, LIKELIHOOD, MAR, RESPONDENTS, SURPLUS, fitted, selected, simulated
from scipy.special import expit

import nmar_jax as nj

FRAME = simulated()


def as_list(estimate):
    return [estimate.estimate, estimate.se, *estimate.ci]


@pytest.mark.parametrize(
    ("model", "without_outcome"),
    [
        (CALIBRATION, nj.Calibration(response="x", auxiliary=EXACT)),
        pytest.param(LIKELIHOOD, nj.EmpiricalLikelihood(response="x", auxiliary=SURPLUS), marks=pytest.mark.slow),
    ],
    ids=["calibration", "likelihood"],
)
def test_the_curve_passes_through_the_fit_and_through_the_model_without_the_outcome(model, without_outcome):
    fit = fitted(model)
    curve = fit.sensitivity()
    assert curve.table.loc[fit.params["response", "y"], "estimate"] == pytest.approx(fit.mean().estimate)
    assert as_list(curve.mar) == pytest.approx(as_list(fitted(without_outcome).mean()))
    assert list(curve.table.loc[0.0]) == as_list(curve.mar)


@pytest.mark.slow
def test_a_fixed_coefficient_is_an_offset_and_the_tipping_point_reaches_the_threshold():
    seen = FRAME.dropna()

    def mean(slope):
        def weights(gamma):
            return seen["w"] / expit(matrix(seen, "x") @ gamma + slope * seen["y"])

        totals = FRAME["w"] @ matrix(FRAME, "x")
        return np.average(
            seen["y"], weights=weights(root(lambda at: (weights(at) @ matrix(seen, "x") - totals) / 1e4, [1, 0]))
        )

    curve = fitted(RESPONDENTS).sensitivity(threshold=0.9)
    np.testing.assert_allclose(curve.table["estimate"], list(map(mean, curve.table.index)), rtol=1e-7)
    assert mean(curve.tipping_point()) == pytest.approx(0.9, abs=1e-4)
    assert curve.tipping_point(column="ci_low") < curve.tipping_point() < curve.tipping_point(column="ci_high")
    assert curve.tipping_point(50) is None
    assert f"at {curve.tipping_point():.4g}" in curve.summary()


@pytest.mark.slow
def test_heckmans_rho_of_zero_is_regression_imputation():
    frame = selected()
    fit, terms = fitted(HECKMAN, frame), matrix(frame, "x + u")
    curve = fit.sensitivity([-0.9, 0.5, 0.95])
    line = sm.WLS(frame["y"], terms, frame["w"], missing="drop").fit().params
    completed = np.where(frame["y"].isna(), terms @ line, frame["y"])
    assert curve.mar.estimate == pytest.approx(np.average(completed, weights=frame["w"]))
    assert (curve.table.index.name, len(curve.table), curve.table["estimate"].is_monotonic_decreasing) == (
        "rho",
        3,
        True,
    )
    with pytest.raises(nj.NmarError, match="between -1 and 1"):
        fit.sensitivity([1.0])


def test_values_without_a_solution_are_reported():
    with pytest.warns(nj.NmarWarning, match="no solution with 'y' at 500"):
        curve = fitted(LIKELIHOOD).sensitivity([-0.5, 500])
    assert list(curve.table["estimate"].isna()) == [False, True]


def test_bad_requests():
    with pytest.raises(nj.NmarError, match="Fit Calibration"):
        fitted(MAR).sensitivity()
    for arguments, message in (({"values": []}, "finite numbers"), ({"parameter": "x"}, "Choose from 'y'")):
        with pytest.raises(nj.NmarError, match=message):
            fitted(CALIBRATION).sensitivity(**arguments)
