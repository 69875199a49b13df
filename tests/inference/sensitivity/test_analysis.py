import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from reference import matrix, root
from samples import fitted, selected, simulated
from scipy import optimize, special, stats

import nmar_jax as nj

FRAME = simulated()
SEEN = FRAME.dropna()
SURVEY = nj.Survey(FRAME, "y", weights="w")
NO_INSTRUMENT = nj.Calibration(response="x + y", auxiliary="x")


def weights(offset):
    """Those that meet the totals of the constant and x, with this offset in the log-odds."""

    def at(gamma):
        return SEEN["w"] / special.expit(matrix(SEEN, "x") @ gamma + offset)

    return at(root(lambda gamma: (at(gamma) @ matrix(SEEN, "x") - FRAME["w"] @ matrix(FRAME, "x")) / 1e4, [1, 0]))


@pytest.fixture(scope="module")
def curve():
    return nj.sensitivity(NO_INSTRUMENT, SURVEY)


def test_a_model_that_cannot_be_fitted_has_a_curve_on_a_plausible_grid(curve):
    with pytest.raises(nj.IdentificationError, match=r"nj\.sensitivity.*fit\.bounds.*ProxyPatternMixture"):
        nj.fit(NO_INSTRUMENT, SURVEY)
    expected = [np.average(SEEN["y"], weights=weights(slope * SEEN["y"])) for slope in curve.table.index]
    np.testing.assert_allclose(curve.table["estimate"], expected, rtol=1e-7)
    spread = np.sqrt(np.cov(SEEN["y"], aweights=SEEN["w"], ddof=0))
    np.testing.assert_allclose(np.exp(curve.table.index[[0, -1]] * spread), [1 / 5, 5])
    np.testing.assert_allclose(curve.odds_ratios[0].iloc[[0, -1]], [1 / 5, 5])
    assert np.isnan(curve.fitted.estimate)
    assert "per standard deviation of y" in curve.summary()


def test_the_grid_and_the_curve_do_not_depend_on_units_or_on_the_order_of_rows(curve):
    other = FRAME.assign(y=1e4 * FRAME["y"] + 5e4, w=FRAME["w"] / 7).sample(frac=1, random_state=0)
    table = nj.sensitivity(NO_INSTRUMENT, nj.Survey(other, "y", weights="w")).table
    np.testing.assert_allclose(table.index * 1e4, curve.table.index, atol=1e-12)
    np.testing.assert_allclose(table[["estimate", "se"]] / 1e4 - [5, 0], curve.table[["estimate", "se"]], atol=1e-7)


@pytest.mark.slow
def test_every_estimand_is_that_of_a_fit_with_the_offset_under_the_design():
    """Half of the population is sampled, so much of the variance is that due to nonresponse, which follows the odds."""
    frame, design, slope = FRAME.assign(w=FRAME["w"] / 10), {"sampling": "poisson"}, -0.8
    curve = nj.sensitivity(NO_INSTRUMENT, nj.Survey(frame, "y", weights="w", **design), [slope, 0.3], by="group")
    fit = fitted(nj.Calibration(response=f"x + offset({slope} * y)", auxiliary="x"), frame, **design)
    pd.testing.assert_frame_equal(curve.table.loc[slope], fit.mean(by="group"), check_index_type=False)
    for ask in (
        lambda result: result.total(["y", "z"], by="group"),
        lambda result: result.proportions("y > 1"),
        lambda result: result.quantile([0.25, 0.5], by="group"),
        lambda result: result.regress("y ~ x"),
    ):
        np.testing.assert_allclose(ask(curve).table.loc[slope], ask(fit).loc[:, :"ci_high"], rtol=1e-6)
    difference = fit.contrast({"a": 1, "b": -1}, by="group")
    found = curve.contrast({"a": 1, "b": -1}, by="group").table.loc[slope]
    np.testing.assert_allclose(found, [difference.estimate, difference.se, *difference.ci], rtol=1e-6)
    tips = curve.tipping_point(curve.table.loc[(slope, "b"), "estimate"])
    assert tips["b"] == pytest.approx(slope)
    assert len(nj.plot.sensitivity(curve).collections) == 3
    plt.close("all")


@pytest.mark.slow
def test_two_parameters_vary_on_a_grid_with_contours():
    model = nj.Calibration(response="x * y", auxiliary="x")
    curve = nj.sensitivity(model, SURVEY, {"y": [-0.9, -0.4, 0.5], "x:y": [-0.2, 0.3]}, threshold=0.8)
    expected = [np.average(SEEN["y"], weights=weights((a + b * SEEN["x"]) * SEEN["y"])) for a, b in curve.table.index]
    np.testing.assert_allclose(curve.table["estimate"], expected, rtol=1e-7)
    assert curve.mar.estimate == pytest.approx(np.average(SEEN["y"], weights=weights(0.0)))
    assert list(curve.tipping_point().index) == [-0.2, 0.3]
    assert nj.plot.sensitivity(curve).get_ylabel() == "Coefficient of x:y in the response model"
    plt.close("all")
    with pytest.raises(nj.IdentificationError, match="Or fix every term in the outcome"):
        nj.sensitivity(model, SURVEY, [0.5])
    with pytest.raises(nj.NmarError, match="one term in the outcome"):
        curve.robust_interval()


@pytest.mark.slow
def test_an_offset_stays_as_it_is_while_a_coefficient_varies():
    model = nj.Calibration(response="x + y + offset(0.2 * x * y)", auxiliary="x")
    expected = np.average(SEEN["y"], weights=weights((-0.5 + 0.2 * SEEN["x"]) * SEEN["y"]))
    assert nj.sensitivity(model, SURVEY, [-0.5]).table.loc[-0.5, "estimate"] == pytest.approx(expected, rel=1e-7)


def test_a_binary_outcome_on_the_boundary_has_its_closed_form():
    """Everyone in one group responds, and in the other the odds ratio shifts the nonrespondents' share."""
    frame = FRAME.assign(x=1.0 * (FRAME["group"] == "a"))
    answered = frame["y"].notna() | (frame["x"] == 1)
    frame["y"] = pd.Series(np.where(frame["complete"] > 1, "yes", "no")).where(answered)
    with pytest.warns(nj.BoundaryWarning, match="response probabilities are one"):
        curve = nj.sensitivity(NO_INSTRUMENT, nj.Survey(frame, "y", weights="w"), odds_ratios=[0.25, 3])
    rest = frame[answered & (frame["x"] == 0)]
    share = special.expit(special.logit(np.average(rest["y"] == "yes", weights=rest["w"])) - np.log([0.25, 3]))
    expected = (frame["w"] @ (frame["y"] == "yes") + share * frame["w"][~answered].sum()) / frame["w"].sum()
    np.testing.assert_allclose(curve.table.xs("yes", level=1)["estimate"], expected, rtol=1e-6)


@pytest.mark.slow
def test_of_custom_equations_the_fixed_parameters_own_is_dropped(curve):
    def probability(params, unit):
        return jax.nn.sigmoid(unit.gamma @ params.gamma)

    def gaps(params, unit):
        return (1 / probability(params, unit) - 1 if unit.responded else -1.0) * jnp.append(unit.known, 0.0)

    model = nj.EstimatingEquations(
        function=gaps, parameters={"gamma": "x + y"}, terms={"known": "x"}, probability=probability
    )
    pd.testing.assert_frame_equal(nj.sensitivity(model, SURVEY).table, curve.table, rtol=1e-6)


@pytest.mark.slow
def test_stratified_selection_maximises_the_respondents_likelihood_at_a_fixed_rho():
    frame, rho = selected(), 0.6
    seen, answered = frame.dropna(), frame["y"].notna()
    probit = sm.Probit(answered, matrix(frame, "x"), offset=0.9 * frame["z"].to_numpy()).fit(disp=0, tol=1e-12)
    index, terms = matrix(frame, "x") @ probit.params + 0.9 * frame["z"], matrix(frame, "x + u")

    def loss(at):
        residual = (seen["y"] - terms[answered] @ at[:-1]) / np.exp(at[-1])
        chance = stats.norm.logcdf((index[answered] + rho * residual) / np.sqrt(1 - rho**2))
        return np.average(residual**2 / 2 + at[-1] - chance, weights=seen["w"])

    *beta, log_sigma = optimize.minimize(loss, np.zeros(4), tol=1e-10).x
    imputed = terms @ beta - rho * np.exp(log_sigma) * stats.norm.pdf(index) / stats.norm.sf(index)
    model = nj.StratifiedSelection(outcome="y ~ x + u", response="x + offset(0.9 * z)", pooling="within")
    curve = nj.sensitivity(model, nj.Survey(frame, "y", weights="w"), [rho])
    expected = np.average(np.where(answered, frame["y"], imputed), weights=frame["w"])
    assert curve.table.loc[rho, "estimate"] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"values": [0], "odds_ratios": [1]}, "Keep one"),
        ({"odds_ratios": [0, 1]}, "positive numbers"),
        ({"values": 0.5}, "list of finite numbers"),
        ({"values": {"x": [0]}}, "Choose from 'y'"),
        ({"values": {"y": [0]}, "parameter": "y"}, "names its own parameters"),
        ({"parameter": ["y", "response/y"]}, "twice"),
        ({"threshold": "high"}, "threshold must be"),
        ({"estimator": "imputation"}, "no estimator"),
    ],
)
def test_bad_requests(arguments, message):
    with pytest.raises(nj.NmarError, match=message):
        nj.sensitivity(NO_INSTRUMENT, SURVEY, **arguments)
