"""The methods of Pfeffermann and Sikov (2011), against their equations in SciPy."""

from dataclasses import replace

import numpy as np
import pytest
from reference import Joint, matrix, newton_step, score
from samples import CHANG_KOTT, OUTCOME, RESPONDENTS, RESPONSE, SELECTION, fitted, simulated
from scipy import special, stats

import nmar_jax as nj

FRAME = simulated()


def of_family(family):
    rng = np.random.default_rng(5)
    index = (0.3 * FRAME["x"] + 0.6 * FRAME["z"] + 0.3 * FRAME["u"]).to_numpy()
    y = {
        "bernoulli": rng.random(len(index)) < special.expit(3 * index),
        "poisson": rng.poisson(np.exp(index)),
        "gamma": rng.gamma(4.0, np.exp(index) / 4),
    }[family].astype(float)
    return FRAME.assign(y=np.where(rng.random(len(y)) < special.expit(1.2 + 0.4 * FRAME["x"] - 0.4 * y), y, np.nan))


def constrained(frame, family):
    """Eq. 18a and 18b, then the score of eq. 12."""

    def equations(params):
        def log_likelihood(theta):
            joint = Joint(frame, np.append(params[:3], theta), family)
            return joint.over_respondents(joint.observed() - np.log(joint.overall))

        joint = Joint(frame, params, family)
        columns = np.column_stack([joint.terms[:, :2], joint.terms @ joint.beta])
        gaps = joint.over_respondents(columns / joint.chance(joint.y)[:, None]) - np.average(columns, 0, joint.w)
        return np.append(gaps, score(log_likelihood)(params[3:]))

    return equations


@pytest.mark.parametrize(
    "family", ["normal", "bernoulli", *(pytest.param(name, marks=pytest.mark.slow) for name in ("poisson", "gamma"))]
)
def test_the_respondents_likelihood_solves_its_equations(family):
    frame = FRAME if family == "normal" else of_family(family)
    fit = fitted(replace(RESPONDENTS, family=family), frame)
    assert newton_step(constrained(frame, family), fit.params) < 1e-6


def test_the_three_means():
    fit = fitted(RESPONDENTS)
    joint = Joint(FRAME, fit.params.to_numpy())
    odds = 1 / joint.overall - 1
    stand_ins = joint.over_respondents(odds * joint.imputed()) / joint.over_respondents(odds)
    expected = {
        "weighting": joint.over_respondents(joint.y / joint.chance(joint.y)),
        "imputation": joint.completed_mean(),
        "imputed_covariates": joint.over_respondents(joint.y) + (1 - joint.over_respondents(0 * odds + 1)) * stand_ins,
    }
    assert {name: fit.mean(estimator=name).estimate for name in expected} == pytest.approx(expected, rel=1e-7)


@pytest.mark.slow
def test_chang_and_kotts_gamma_is_that_of_calibration():
    fit = fitted(replace(RESPONDENTS, gamma="calibration"))
    np.testing.assert_allclose(fit.tidy().loc["response"], fitted(CHANG_KOTT).tidy().loc["response"], rtol=1e-6)
    gamma, theta = np.split(fit.params.to_numpy(), [3])
    assert newton_step(lambda at: constrained(FRAME, "normal")(np.append(gamma, at))[3:], theta) < 1e-6


def test_the_selection_model_maximises_the_full_likelihood():
    def log_likelihood(params):
        joint = Joint(FRAME, params)
        return np.average(np.where(joint.answered, joint.observed(), np.log(1 - joint.overall)), weights=joint.w)

    fit = fitted(SELECTION)
    assert newton_step(score(log_likelihood), fit.params) < 1e-6
    assert fit.mean().estimate == pytest.approx(Joint(FRAME, fit.params.to_numpy()).completed_mean(), rel=1e-7)


def test_tangs_pseudo_likelihood():
    seen, terms = FRAME.dropna(), matrix(FRAME, "x + z + u")

    def log_likelihood(params):
        density = stats.norm.pdf(seen["y"].to_numpy()[:, None], terms @ params[:4], params[4])
        return np.average(np.log(density[np.arange(len(seen)), seen.index] / (density @ FRAME["w"])), weights=seen["w"])

    fit = fitted(nj.PseudoLikelihood(outcome=OUTCOME))
    assert newton_step(score(log_likelihood), fit.params) < 1e-6
    assert fit.mean().estimate == pytest.approx(np.average(terms @ fit.params["outcome"], weights=FRAME["w"]))


def test_beaumonts_regression_is_a_fixed_point_of_its_two_steps():
    import statsmodels.api as sm

    fit = fitted(nj.ReweightedRegression(outcome=OUTCOME, response=RESPONSE))
    terms, answered = matrix(FRAME, "x + z + u"), FRAME["y"].notna()
    filled = FRAME.assign(y=np.where(answered, FRAME["y"], terms @ fit.params["outcome"]))
    response = sm.GLM(answered, matrix(filled, RESPONSE), sm.families.Binomial(), var_weights=FRAME["w"]).fit(tol=1e-13)
    outcome = sm.WLS(FRAME["y"][answered], terms[answered], (FRAME["w"] / response.fittedvalues)[answered]).fit()
    np.testing.assert_allclose(fit.params.iloc[:7], np.append(response.params, outcome.params), rtol=1e-6)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"outcome": "y ~ x"}, nj.IdentificationError, r"\(18b\) adds nothing"),
        ({"response": "x + y + I(y**2)"}, nj.IdentificationError, "gamma='calibration'"),
        ({"family": "gamma"}, nj.DataError, r"needs 'y' to be positive, and it is not in \d+ rows"),
        ({"family": "poisson"}, nj.DataError, "whole number"),
        ({"outcome": "x ~ z"}, nj.DataError, "must use the survey's outcome"),
        ({"outcome": "I(y**2) ~ x + z"}, nj.DataError, "cannot be recovered"),
    ],
)
def test_models_that_cannot_be_fitted(changes, error, message):
    with pytest.raises(error, match=message):
        fitted(replace(RESPONDENTS, **changes))


@pytest.mark.parametrize(
    "model",
    [SELECTION, nj.MissingInformation(outcome=OUTCOME, response=RESPONSE), nj.Heckman(outcome=OUTCOME, response="x")],
)
def test_a_model_that_needs_nonrespondents_covariates_says_so(model):
    with pytest.raises(nj.DataError, match=r"needs the nonrespondents' covariates.*RespondentsLikelihood"):
        fitted(model, FRAME.dropna(), population_size=12_000)
