from dataclasses import replace

import jax
import numpy as np
import pytest
from reference import jacobian, matrix, newton_step, score
from samples import HECKMAN, fitted, selected
from scipy import special, stats

import nmar_jax as nj
from nmar_jax.inference.replicates.bootstrap import random_plan

MODEL = replace(HECKMAN, family="bernoulli")
FRAME = selected().assign(y=lambda frame: (frame["complete"] > 1.2).astype(float).where(frame["y"].notna()))
ANSWERED, W, SIGN = FRAME["y"].notna().to_numpy(), FRAME["w"].to_numpy(), 2 * FRAME["y"].fillna(1).to_numpy() - 1
RESPONSE, TERMS = matrix(FRAME, "x + z"), matrix(FRAME, "x + u")


@pytest.fixture(scope="module")
def fit():
    return fitted(MODEL, FRAME)


def both_below(a, b, rho):
    """By Owen's T function."""
    root = np.sqrt(1 - rho**2)
    owen = special.owens_t(a, (b / a - rho) / root) + special.owens_t(b, (a / b - rho) / root)
    return (stats.norm.cdf(a) + stats.norm.cdf(b) - (a * b < 0)) / 2 - owen


def log_likelihoods(params):
    index, mean = RESPONSE @ params[:3], TERMS @ params[3:6]
    return np.log(np.where(ANSWERED, both_below(index, SIGN * mean, SIGN * params[6]), stats.norm.sf(index)))


def imputed(params):
    index, mean = RESPONSE @ params[:3], TERMS @ params[3:6]
    return np.where(ANSWERED, FRAME["y"], both_below(-index, mean, -params[6]) / stats.norm.sf(index))


def test_maximum_likelihood_with_its_sandwich_and_its_mean(fit):
    params, equations = fit.params.to_numpy(), score(lambda at: W @ log_likelihoods(at) / W.sum())
    assert newton_step(equations, params) < 1e-6
    assert fit.diagnostics.log_likelihood == pytest.approx(W @ log_likelihoods(params) / W.mean())
    influence = -np.linalg.solve(jacobian(equations, params, 1e-4), jacobian(log_likelihoods, params).T * W / W.sum())
    np.testing.assert_allclose(fit.cov, len(W) * np.cov(influence), rtol=1e-3, atol=1e-8)
    mean = np.average(imputed(params), weights=W)
    of_mean = (W * (imputed(params) - mean) + W @ jacobian(imputed, params) @ influence) / W.sum()
    assert (fit.mean().estimate, fit.mean().se) == pytest.approx((mean, np.sqrt(len(W) * np.cov(of_mean))), rel=1e-4)
    chance = np.exp(log_likelihoods(params)) / stats.norm.cdf(SIGN * (TERMS @ params[3:6]))
    np.testing.assert_allclose(fit.response_probabilities.dropna(), chance[ANSWERED], rtol=1e-8)


def test_two_values_are_a_probit_by_default_whatever_their_codes(fit):
    np.testing.assert_allclose(fitted(HECKMAN, FRAME).params, fit.params)
    coded = fitted(HECKMAN, FRAME.assign(y=1 + FRAME["y"]))
    np.testing.assert_allclose(coded.params, fit.params)
    assert coded.mean().estimate == pytest.approx(1 + fit.mean().estimate)
    with pytest.raises(nj.NmarError, match=r"two values\. Use method='ml'"):
        fitted(replace(HECKMAN, method="two_step"), FRAME)


def test_draws_have_a_nonrespondents_chance_of_a_one(fit):
    drawn = np.mean([copy["y"] for copy in fit.impute(60, seed=0, proper=False)], axis=0)
    chance = imputed(fit.params.to_numpy())
    assert abs(np.sum(drawn - chance)) < 4 * np.sqrt(np.sum(chance * (1 - chance)) / 60)


@pytest.mark.usefixtures("float64")
def test_the_unconditional_bootstrap_draws_data_whose_scores_average_zero(fit):
    source, params = random_plan(fit._solved, "unconditional", 200, 0).sources(None)[1], fit._solved.solution.params

    @jax.jit
    def scores(source, replicate):
        problem, multiplicity = source(replicate)[:2]
        return problem.bind(multiplicity).equations(params)

    found = np.array([scores(source, replicate) for replicate in np.arange(200)])
    assert np.abs(found.mean(axis=0) / found.std(axis=0)).max() < 4 / np.sqrt(200)


def test_row_order_units_weight_scale_and_which_value_is_one_change_nothing(fit):
    other = fitted(MODEL, FRAME.assign(y=1 - FRAME["y"], x=5 + 100 * FRAME["x"], w=W / 7).iloc[::-1])
    assert (1 - other.mean().estimate, other.mean().se) == pytest.approx((fit.mean().estimate, fit.mean().se))
    assert other.params["ancillary", "rho"] == pytest.approx(-fit.params["ancillary", "rho"])


@pytest.mark.slow
def test_a_correlation_of_one_and_a_separated_outcome_are_named():
    latent = np.random.default_rng(5).normal(size=len(FRAME))
    tied = (FRAME["u"] + latent > 1).astype(float).where(FRAME["z"] + latent > 0)
    with pytest.raises(nj.NmarError, match="rho runs to 1"):
        fitted(MODEL, FRAME.assign(y=tied))
    with pytest.raises(nj.IdentificationError, match="'u' predicts 'y' perfectly"):
        fitted(MODEL, FRAME.assign(y=(FRAME["u"] > 0).astype(float).where(ANSWERED)))


def test_what_the_family_cannot_do_is_refused():
    with pytest.raises(nj.DataError, match="0 or 1"):
        fitted(MODEL, selected())
    for family in ("bernoulli", "student_t"):
        with pytest.raises(nj.NmarError, match="Use method='ml'"):
            replace(HECKMAN, family=family, method="two_step")
    with pytest.raises(nj.NmarError, match="not known"):
        replace(HECKMAN, family="poisson")
