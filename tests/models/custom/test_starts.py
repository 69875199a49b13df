"""Where the search of one's own estimator starts, and what it says of several solutions or a weak instrument."""

import runpy
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import log_ndtr
from samples import CALIBRATION, fitted, simulated
from scipy import optimize, special

import nmar_jax as nj

pytestmark = pytest.mark.slow


def chance(params, unit):
    return jax.nn.sigmoid(unit.response @ params.response)


def gap(params, unit):
    return unit.c * (1 / chance(params, unit) - 1 if unit.responded else -1)


def calibration(response="x + y", totals="x + z", **options):
    return nj.EstimatingEquations(
        function=gap, parameters={"response": response}, terms={"c": totals}, probability=chance, **options
    )


@pytest.mark.filterwarnings("ignore::nmar_jax.WeakIdentificationWarning")
def test_a_likelihood_gets_its_highest_mode_and_not_the_one_at_mar():
    def loglik(params, unit):
        mean, sigma, index = unit.beta @ params.beta, jnp.exp(params.log_sigma), unit.gamma @ params.gamma
        if unit.responded:
            return -params.log_sigma - ((unit.y - mean) / sigma) ** 2 / 2 + log_ndtr(index + params.slope * unit.y)
        return log_ndtr(-(index + params.slope * mean) / jnp.sqrt(1 + (params.slope * sigma) ** 2))

    def loss(at):
        mean, index, sigma, slope = at[0] + at[1] * x, at[2] + at[3] * x, np.exp(at[4]), at[5]
        answered = special.log_ndtr(index + slope * y) - at[4] - ((y - mean) / sigma) ** 2 / 2
        return -np.where(seen, answered, special.log_ndtr(-(index + slope * mean) / np.hypot(1, slope * sigma))).mean()

    x, noise, latent = np.random.default_rng(3).normal(size=(3, 2000))
    y = 1 + x + noise
    seen = latent < 2 - 1.5 * y + 1.5 * x
    parameters = {"beta": "x", "gamma": "x", "log_sigma": 0.0, "slope": 0.0}
    model = nj.LogLikelihood(function=loglik, parameters=parameters, values={"y": "y"}, nonignorable=["slope"])
    fit = nj.fit(model, nj.Survey(pd.DataFrame({"x": x, "y": np.where(seen, y, np.nan)}), "y"))
    np.testing.assert_allclose(fit.params, optimize.minimize(loss, [1, 1, 2, 1.5, 0, -1.5], tol=1e-9).x, atol=1e-4)


def test_a_second_root_is_reported():
    def square(params, unit):
        return params.root**2 - unit.x**2

    model = nj.EstimatingEquations(
        function=square, parameters={"root": 0.2}, values={"x": "x"}, nonignorable={"root": 4}
    )
    with pytest.warns(nj.WeakIdentificationWarning, match="another solution fits about as well"):
        fit = fitted(model)
    assert fit.params.iloc[0] ** 2 == pytest.approx(np.average(simulated()["x"] ** 2, weights=simulated()["w"]))


def test_a_start_from_the_data_picks_the_root():
    def square(params, unit):
        return params.root**2 - unit.x**2

    def start(sample):
        return {"root": -np.abs(sample.everyone.x) @ sample.everyone.share}

    fit = fitted(nj.EstimatingEquations(function=square, parameters={"root": 0.0}, values={"x": "x"}, start=start))
    assert -fit.params.iloc[0] == pytest.approx(np.average(simulated()["x"] ** 2, weights=simulated()["w"]) ** 0.5)


def test_a_start_from_another_models_fit():
    theirs = fitted(CALIBRATION)
    ours = fitted(calibration(start=theirs))
    np.testing.assert_allclose(ours.params, theirs.params, rtol=1e-7)
    assert ours.diagnostics.iterations <= 2


def test_stacked_steps_are_solved_from_a_start_where_they_are_singular():
    def equations(params, unit):  # At the start the second regressor is the intercept again.
        column = jnp.exp(params.mean * unit.x)
        residual = unit.z - params.level - params.slope * column
        return unit.u - params.mean, residual, column * residual

    frame, values = simulated(), {"x": "x", "z": "z", "u": "u + 0.5"}
    parameters = dict.fromkeys(("mean", "level", "slope"), 0.0)
    fit = fitted(nj.EstimatingEquations(function=equations, parameters=parameters, values=values, starts=1))
    mean = np.average(frame["u"] + 0.5, weights=frame["w"])
    slope, level = np.polyfit(np.exp(mean * frame["x"]), frame["z"], 1, w=np.sqrt(frame["w"]))
    np.testing.assert_allclose(fit.params, [mean, level, slope], rtol=1e-6)


@pytest.mark.filterwarnings("ignore::nmar_jax.WeakIdentificationWarning")
def test_a_weak_instrument_is_diagnosed_and_gets_the_built_in_interval():
    frame = simulated().assign(v=lambda f: 0.25 * f["z"] + np.random.default_rng(6).normal(size=len(f)))
    # The terms are in another order than the equations, which must not matter.
    ours = fitted(calibration("y + x", "x + v"), frame)
    theirs = fitted(nj.Calibration(response="x + y", auxiliary="x + v"), frame)
    assert ours.diagnostics.identification_f == pytest.approx(theirs.diagnostics.identification_f, rel=0.25)
    assert ours.diagnostics.identification_f < 30
    assert ours.test_mar().is_robust
    np.testing.assert_allclose(ours.mean().ci, theirs.mean().ci, atol=0.03 * np.ptp(theirs.mean().ci))


@pytest.mark.filterwarnings("ignore::nmar_jax.WeakIdentificationWarning")
def test_surplus_equations_do_not_hide_a_strong_instrument():
    frame = simulated().assign(v=lambda f: np.random.default_rng(6).normal(size=len(f)), t=lambda f: f["x"] ** 2)
    totals = "x + z + u + v + t"
    ours, theirs = (fitted(own, frame) for own in (calibration(totals=totals), replace(CALIBRATION, auxiliary=totals)))
    assert 0.6 < ours.diagnostics.identification_f / theirs.diagnostics.identification_f < 2


@pytest.mark.filterwarnings("ignore::nmar_jax.WeakIdentificationWarning")
@pytest.mark.parametrize("slope", [0.4, 0.15])
def test_the_f_sees_an_instrument_that_enters_in_an_earlier_stage(slope):
    x, z, shared, noise = np.random.default_rng(1).normal(size=(4, 500))
    y = np.where(0.5 + 0.3 * x + slope * z + shared > 0, 1 + 0.5 * x + 0.6 * shared + 0.8 * noise, np.nan)
    model = runpy.run_path(str(Path(__file__).parents[3] / "examples" / "own_two_steps.py"))["model"]
    fit = nj.fit(model, nj.Survey(pd.DataFrame({"x": x, "z": z, "y": y}), "y"))
    instrument = fit.tidy(interval="normal").loc["gamma", "z"]
    # The Jacobian goes with the square of the instrument's coefficient, which doubles its relative error.
    expected = (instrument["estimate"] / instrument["se"]) ** 2 / 4
    assert fit.diagnostics.identification_f == pytest.approx(expected, rel=0.2)
    assert fit.mean().is_robust
