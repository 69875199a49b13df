from dataclasses import replace

import numpy as np
import pytest
from reference import jacobian, matrix, newton_step, score
from samples import HECKMAN, fitted, simulated
from scipy import stats

import nmar_jax as nj

MODEL = replace(HECKMAN, family="student_t")


def selected_with(noise):
    """Residuals with a correlation of 0.5, from two rows of uncorrelated noise."""
    frame = simulated()
    y = 1 + 0.4 * frame["x"] + 0.4 * frame["u"] + 0.5 * noise[0] + 0.75**0.5 * noise[1]
    return frame.assign(y=y.where(0.5 + 0.3 * frame["x"] + frame["z"] + noise[0] > 0))


FRAME = selected_with(stats.multivariate_t(np.zeros(2), df=4).rvs(600, random_state=0).T)
ANSWERED, W = FRAME["y"].notna().to_numpy(), FRAME["w"].to_numpy()
RESPONSE, TERMS = matrix(FRAME, "x + z"), matrix(FRAME, "x + u")


@pytest.fixture(scope="module")
def fit():
    return fitted(MODEL, FRAME)


def chance(params, residual, rows=slice(None)):
    rho, df = params[7:]
    scale = np.sqrt((1 - rho**2) * (df + residual**2) / (df + 1))
    return stats.t.cdf((RESPONSE[rows] @ params[:3] + rho * residual) / scale, df + 1)


def log_likelihoods(params):
    residual = (FRAME["y"].to_numpy() - TERMS @ params[3:6]) / params[6]
    own = stats.t.logpdf(residual, params[8]) + np.log(chance(params, residual) / params[6])
    return np.where(ANSWERED, own, stats.t.logsf(RESPONSE @ params[:3], params[8]))


def completed(params, function):
    """A function of the outcome, with its expectation for nonrespondents by the trapezoid rule."""
    steps = np.linspace(-8, 8, 161)[:, None]
    weights = stats.t.pdf(np.sinh(steps), params[8]) * np.cosh(steps) * (1 - chance(params, np.sinh(steps), ~ANSWERED))
    values = function(FRAME["y"].to_numpy(copy=True))
    values[~ANSWERED] = np.average(function(TERMS[~ANSWERED] @ params[3:6] + params[6] * np.sinh(steps)), 0, weights)
    return values


def test_maximum_likelihood_with_its_sandwich_and_its_means(fit):
    params, equations = fit.params.to_numpy(), score(lambda at: W @ log_likelihoods(at) / W.sum())
    assert list(fit.params["ancillary"].index) == ["sigma", "rho", "df"]
    assert newton_step(equations, params) < 1e-5
    assert fit.diagnostics.log_likelihood == pytest.approx(W @ log_likelihoods(params) / W.mean())
    influence = -np.linalg.solve(jacobian(equations, params, 1e-3), jacobian(log_likelihoods, params).T * W / W.sum())
    np.testing.assert_allclose(fit.tidy()["se"], np.sqrt(len(W) * np.var(influence, axis=1, ddof=1)), rtol=1e-3)
    for of, function in (("y", np.positive), ("arcsinh(y)", np.arcsinh)):
        values, slopes = completed(params, function), jacobian(lambda at, f=function: completed(at, f), params)
        mean = np.average(values, weights=W)
        se = np.sqrt(len(W) * np.cov((W * (values - mean) + W @ slopes @ influence) / W.sum()))
        assert (fit.mean(of).estimate, fit.mean(of).se) == pytest.approx((mean, se), rel=2e-4)


def test_draws_follow_a_nonrespondents_law(fit):
    drawn = np.arcsinh([copy["y"] for copy in fit.impute(20, seed=0, proper=False)])[:, ~ANSWERED]
    for power in (1, 2):
        gaps = drawn**power - completed(fit.params.to_numpy(), lambda y, p=power: np.arcsinh(y) ** p)[~ANSWERED]
        assert abs(gaps.mean()) < 4 * gaps.std() / np.sqrt(gaps.size)


def test_on_a_log_scale_the_mean_is_weighted_since_none_can_be_imputed(fit):
    logged = fitted(replace(MODEL, outcome="log(y) ~ x + u"), FRAME.assign(y=np.exp(FRAME["y"])))
    params = fit.params.to_numpy()
    np.testing.assert_allclose(logged.params, params, rtol=1e-7)
    weights = W / chance(params, (FRAME["y"] - TERMS @ params[3:6]) / params[6])
    assert logged.mean().estimate == pytest.approx(np.average(np.exp(FRAME["y"][ANSWERED]), weights=weights[ANSWERED]))
    with pytest.raises(nj.NmarError, match="no finite expectation"):
        logged.mean(estimator="imputation")


@pytest.mark.slow
def test_imputed_quantiles_are_exact_although_the_farthest_atoms_are_astronomical(fit):
    logged = fitted(replace(MODEL, outcome="log(y) ~ x + u"), FRAME.assign(y=np.exp(FRAME["y"])))
    found, plain = (one.quantile([0.1, 0.5], estimator="imputation")["estimate"] for one in (logged, fit))
    np.testing.assert_allclose(np.log(found), plain, rtol=1e-6)


def test_light_tails_are_sent_to_the_normal_family_and_very_heavy_ones_warn():
    rng = np.random.default_rng(5)
    with pytest.raises(nj.NmarError, match=r"df runs to infinity.*family='normal'"):
        fitted(MODEL, selected_with(rng.uniform(-1.7, 1.7, (2, 600)) * 0.8 + 0.6 * rng.normal(size=(2, 600))))
    with pytest.warns(nj.NmarWarning, match="no finite variance"):
        fitted(MODEL, selected_with(stats.multivariate_t(np.zeros(2), df=1.5).rvs(600, random_state=0).T))
