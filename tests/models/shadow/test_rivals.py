"""The three estimators against their definitions, solved by SciPy with plain sums over a grid of outcomes."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from samples import OUTCOME, RESPONSE, fitted, simulated
from scipy import optimize, stats
from scipy.special import expit
from typer.testing import CliRunner

import nmar_jax as nj
from nmar_jax.cli.main import app

FULL = nj.FullLikelihood(outcome=OUTCOME, response=RESPONSE, family="normal")
AUGMENTED = nj.AugmentedWeighting(outcome=OUTCOME, response=RESPONSE, family="normal")
DOUBLE = nj.DoublyRobust(outcome="y ~ x + I(x**2)", response=RESPONSE, shadow="z + u", family="normal")
MODELS = pytest.mark.parametrize("model", [FULL, AUGMENTED, DOUBLE], ids=lambda model: type(model).__name__)

FRAME = simulated()
SEEN, W = FRAME["y"].notna().to_numpy(), FRAME["w"].to_numpy() / FRAME["w"].sum()
X, Z, U = FRAME[["x", "z", "u"]].to_numpy().T
OUTCOMES = {
    "normal": FRAME["y"],
    "bernoulli": (FRAME["y"] > 1).where(SEEN).astype(float),
    "poisson": np.round(FRAME["y"].clip(lower=0)),
}
GRIDS = {"normal": np.linspace(-9, 11, 101), "bernoulli": np.arange(2.0), "poisson": np.arange(60.0)}


@cache
def fit_of(model):
    y = OUTCOMES[model.family]
    return fitted(model, FRAME.assign(y=y.map({0: "no", 1: "yes"}) if model.family == "bernoulli" else y))


def root(equations, size):
    found = optimize.root(equations, np.zeros(size), tol=1e-12)
    assert np.abs(found.fun).max() < 1e-9
    return found.x


class Definition:
    """Arrays have the grid's outcomes along the first axis, and the units along the second."""

    def __init__(self, model):
        self.family, self.y, self.grid = model.family, OUTCOMES[model.family].fillna(0).to_numpy(), GRIDS[model.family]
        self.terms = np.array([X**0, X, X**2] if isinstance(model, nj.DoublyRobust) else [X**0, X, Z, U])
        self.size, self.interacts = len(self.terms) + (model.family == "normal"), ":" in model.response
        self.grid = self.grid[:, None]

    def response_terms(self, y):
        return np.array(np.broadcast_arrays(1.0, X, y, *[X * y] * self.interacts))

    def odds(self, gamma, y):
        return np.exp(-np.tensordot(gamma, self.response_terms(y), 1))

    def log_density(self, theta, y):
        index = theta[: len(self.terms)] @ self.terms
        if self.family == "normal":
            return stats.norm.logpdf(y, index, np.exp(theta[-1]))
        return (
            stats.poisson.logpmf(y, np.exp(index))
            if self.family == "poisson"
            else stats.bernoulli.logpmf(y, expit(index))
        )

    def law(self, theta, tilt=1.0):
        masses = np.exp(self.log_density(theta, self.grid)) * tilt
        return masses / masses.sum(axis=0)

    def respondents_theta(self):
        def loss(theta):
            return -(W * SEEN) @ self.log_density(theta, self.y)

        return optimize.minimize(loss, np.zeros(self.size), jac="3-point", tol=1e-10).x

    def excess(self, gamma):
        return SEEN * (1 + self.odds(gamma, self.y)) - 1

    def full_likelihood(self):
        def loss(params):
            odds = np.sum(self.law(params[3:]) * self.odds(params[:3], self.grid), axis=0)
            return W @ (np.log1p(odds) - np.where(SEEN, self.log_density(params[3:], self.y), np.log(odds)))

        start = np.append(np.zeros(3), self.respondents_theta())
        gamma, theta = np.split(optimize.minimize(loss, start, jac="3-point", tol=1e-10).x, [3])
        return gamma, 1.0 * SEEN, self.law(theta, self.odds(gamma, self.grid))

    def augmented_weighting(self):
        theta = self.respondents_theta()

        def law(gamma):
            odds = self.odds(gamma, self.grid)
            return self.law(theta, odds * (1 + odds))

        def equations(gamma):
            expected = np.sum(law(gamma) / (1 + self.odds(gamma, self.grid)) * self.response_terms(self.grid), axis=1)
            return expected @ (W * self.excess(gamma))

        gamma = root(equations, 3 + self.interacts)
        return gamma, 1 + self.excess(gamma), law(gamma)

    def doubly_robust(self):
        def regression(columns, values):
            return np.linalg.solve((W * SEEN * columns) @ columns.T, columns @ (W * SEEN * values))

        theta, shadow = self.respondents_theta(), regression(np.vstack([self.terms, Z, U]), self.y)[-2:] @ [Z, U]
        slopes = regression(np.vstack([self.terms, self.y]), shadow)

        def equations(gamma):
            mean = np.sum(self.law(theta, self.odds(gamma, self.grid)) * self.grid, axis=0)
            residual = shadow - slopes @ np.vstack([self.terms, mean])
            return np.array([X**0, X, residual, *[X * residual] * self.interacts]) @ (W * self.excess(gamma))

        gamma = root(equations, 3 + self.interacts)
        return gamma, 1 + self.excess(gamma), self.law(theta, self.odds(gamma, self.grid))


@cache
def defined(model):
    """The response coefficients, and a function that gives each unit's term in the mean of g(y)."""
    plain = Definition(model)
    methods = {nj.FullLikelihood: plain.full_likelihood, nj.AugmentedWeighting: plain.augmented_weighting}
    gamma, observed, law = methods.get(type(model), plain.doubly_robust)()
    return gamma, lambda g=lambda y: y: observed * g(plain.y) + (1 - observed) * np.sum(law * g(plain.grid), axis=0)


@MODELS
def test_a_normal_outcome(model):
    fit, (gamma, terms) = fit_of(model), defined(model)
    np.testing.assert_allclose(fit.params["response"], gamma, atol=1e-6)
    assert fit.mean().estimate == pytest.approx(W @ terms(), abs=1e-6)


@pytest.mark.slow
def test_two_labels_and_an_interaction():
    model = replace(DOUBLE, family="bernoulli", response="x + y + x:y")
    fit, (gamma, terms) = fit_of(model), defined(model)
    np.testing.assert_allclose(fit.params["response"], gamma, atol=1e-5)
    assert fit.proportions().loc["yes", "estimate"] == pytest.approx(W @ terms(), abs=1e-6)


@pytest.mark.slow
def test_counts_and_their_quantiles():
    model = replace(AUGMENTED, family="poisson")
    fit, (gamma, terms) = fit_of(model), defined(model)
    np.testing.assert_allclose(fit.params["response"], gamma, atol=1e-6)
    shares = np.array([W @ terms(lambda y, at=at: y <= at) for at in range(2)])
    just = [shares[1] - 1e-5, shares[1] + 1e-5, shares[0] - 1e-5]
    assert list(fit.quantile(just)["estimate"]) == [1, 2, 0]


def test_augmented_totals_in_domains():
    terms = pd.Series(FRAME["w"] * defined(AUGMENTED)[1](np.square))
    found = fit_of(AUGMENTED).total("y**2", by="group")
    np.testing.assert_allclose(found["estimate"], terms.groupby(FRAME["group"]).sum(), rtol=1e-6)


def answer(model, frame, **design):
    mean = fitted(model, frame, **design).mean()
    return np.array([mean.estimate, mean.se])


@MODELS
def test_what_must_not_change_the_answer(model):
    expected = answer(model, FRAME)
    np.testing.assert_allclose(answer(model, FRAME.sample(frac=1, random_state=1)), expected, rtol=1e-7)
    rescaled = FRAME.assign(y=FRAME["y"] * 1e6 + 1e7, x=X * 1e-4, z=2000 - Z, w=FRAME["w"] * 1e-4)
    np.testing.assert_allclose((answer(model, rescaled) - [1e7, 0]) / 1e6, expected, rtol=1e-7)
    counted = FRAME.assign(n=np.arange(len(FRAME)) % 3)
    repeated = counted.loc[counted.index.repeat(counted["n"])]
    np.testing.assert_allclose(answer(model, counted, counts="n"), answer(model, repeated), rtol=1e-7)


def test_the_linearised_error_allows_for_the_shadow_regressions():
    nudges = 1 + 1e-5 * np.random.default_rng(0).normal(size=(4, len(FRAME)))
    weights = {f"r{i}": FRAME["w"] * nudge for i, nudge in enumerate(nudges)}
    changes = [
        fitted(DOUBLE, FRAME.assign(w=w)).mean().estimate - fit_of(DOUBLE).mean().estimate for w in weights.values()
    ]
    fit = fitted(DOUBLE, FRAME.assign(**weights), replicate_weights=list(weights), replicate_scale=1e10 / 4)
    assert fit.mean().se == pytest.approx(1e5 * np.linalg.norm(changes) / 2, rel=1e-3)


@pytest.mark.slow
def test_a_held_coefficient_drops_the_shadow_equation():
    plain = Definition(DOUBLE)
    gamma = np.append(root(lambda free: np.array([X**0, X]) @ (W * plain.excess(np.append(free, -1.0))), 2), -1.0)
    mean = np.sum(plain.law(plain.respondents_theta(), plain.odds(gamma, plain.grid)) * plain.grid, axis=0)
    expected = W @ (mean + (1 + plain.excess(gamma)) * (plain.y - mean))
    assert fit_of(DOUBLE).sensitivity([-1.0]).table["estimate"].item() == pytest.approx(expected, abs=1e-6)


def test_imputations_follow_the_shifted_normal_law():
    fit = fit_of(FULL)
    sigma, expected = fit.params["ancillary", "sigma"], defined(FULL)[1]()
    residuals = np.array([(frame["y"] - expected)[~SEEN] for frame in fit.impute(10, seed=1)])
    assert stats.kstest(residuals.ravel() / sigma, "norm").pvalue > 0.01


def test_a_delta_adjustment_moves_each_nonrespondent():
    table = fit_of(FULL).delta_adjustment([0.0, 0.5]).table
    np.testing.assert_allclose(table["estimate"], fit_of(FULL).mean().estimate + np.array([0, 0.5]) * W[~SEEN].sum())


def test_the_identification_f_is_near_that_of_calibration_on_the_same_instruments():
    expected = fitted(nj.Calibration(response=RESPONSE, auxiliary="x + z + u")).diagnostics.identification_f
    assert fit_of(AUGMENTED).diagnostics.identification_f == pytest.approx(expected, rel=0.1)


def test_a_weak_shadow_variable_is_reported():
    with pytest.warns(nj.WeakIdentificationWarning, match="identification F.*Choose a shadow="):
        fitted(DOUBLE, FRAME.assign(z=np.roll(Z, 2) + 0.25 * Z, u=np.roll(U, 2)))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (replace(FULL, response="x + y + I(y**2)"), "linear in 'y'"),
        (replace(AUGMENTED, outcome="log(y + 5) ~ x + z"), r"linear in 'log\(y \+ 5\)'"),
        (replace(DOUBLE, shadow="y"), "known for every unit"),
        (replace(DOUBLE, response="z + y"), "'z' is also in response="),
        (replace(DOUBLE, outcome=OUTCOME), "also in outcome="),
        (replace(DOUBLE, shadow="twice"), "'twice' are collinear"),
        (replace(DOUBLE, shadow="partial"), "partial"),
        (replace(DOUBLE, outcome="y ~ 0 + x"), "keep its intercept"),
    ],
)
def test_refusals(model, message):
    with pytest.raises(nj.NmarError, match=message):
        fitted(model, FRAME.assign(twice=2 * X, partial=FRAME["z"].where(SEEN)))


def test_the_command(tmp_path):
    FRAME.to_csv(tmp_path / "survey.csv", index=False)
    flags = [
        "--method",
        "augmented-weighting",
        "--outcome",
        OUTCOME,
        "--response",
        RESPONSE,
        "--weights",
        "w",
        "--json",
    ]
    printed = json.loads(CliRunner().invoke(app, ["fit", str(tmp_path / "survey.csv"), *flags]).stdout)
    assert printed["mean"]["estimate"] == pytest.approx(W @ defined(AUGMENTED)[1](), abs=1e-6)
