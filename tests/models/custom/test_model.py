"""Estimators and links of one's own, against the built-in ones that they copy."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from reference import matrix
from samples import CALIBRATION, HECKMAN, fitted, selected, simulated, toy

import nmar_jax as nj


def chance(params, unit):
    return jax.nn.sigmoid(unit.response @ params.response)


def gap(params, unit):
    return unit.c * (1 / chance(params, unit) - 1 if unit.responded else -1)


def heckman(params, unit):
    index = unit.response @ params.response
    if not unit.responded:
        return norm.logcdf(-index)
    residual = (unit.y - unit.outcome @ params.outcome) * jnp.exp(-params.log_sigma)
    selection = norm.logcdf(index * jnp.cosh(params.angle) + residual * jnp.sinh(params.angle))
    return selection + norm.logpdf(residual) - params.log_sigma


def unobserved(params, unit):
    index = unit.response @ params.response
    shift = jnp.exp(params.log_sigma) * jnp.tanh(params.angle) * norm.pdf(index) / norm.cdf(-index)
    return unit.outcome @ params.outcome - shift


EQUATIONS = nj.EstimatingEquations(
    function=gap, parameters={"response": "x + y"}, terms={"c": "x + z"}, probability=chance
)
LIKELIHOOD = nj.LogLikelihood(
    function=heckman,
    parameters={"response": "x + z", "outcome": "x + u", "log_sigma": 0.0, "angle": 0.0},
    values={"y": "y"},
    expectation=unobserved,
    nonignorable=["angle"],
)


@pytest.mark.parametrize("scale", [1.0, 1e5])
def test_estimating_equations_give_fit_errors_and_bootstrap(scale):
    frame = simulated().assign(y=lambda f: scale * f["y"], z=lambda f: 2000 + f["z"] / scale**0.2)
    ours, theirs = (fitted(model, frame) for model in (EQUATIONS, CALIBRATION))
    pd.testing.assert_frame_equal(ours.tidy(), theirs.tidy(), rtol=1e-6, atol=0)
    pd.testing.assert_frame_equal(ours.bootstrap(30, seed=1).draws, theirs.bootstrap(30, seed=1).draws, rtol=1e-6)
    assert ours.mean().se == pytest.approx(theirs.mean().se)
    assert ours.test_mar().p_value == pytest.approx(theirs.test_mar().p_value)


def test_estimating_equations_in_a_study():
    table = nj.simulate(toy(), {"ours": EQUATIONS, "theirs": CALIBRATION}, 20, seed=1).table.drop(columns="weak")
    pd.testing.assert_frame_equal(table.loc["ours"], table.loc["theirs"], rtol=1e-6)


@pytest.mark.parametrize("scale", [1.0, 1e3])
@pytest.mark.slow
def test_a_log_likelihood(scale):
    frame = selected().assign(y=lambda f: scale * f["y"])
    model = replace(LIKELIHOOD, parameters=LIKELIHOOD.parameters | {"log_sigma": np.log(scale)})
    ours, theirs = fitted(model, frame), fitted(HECKMAN, frame)
    pd.testing.assert_frame_equal(ours.tidy()[:6], theirs.tidy()[:6], rtol=1e-6)
    assert (ours.mean().estimate, ours.mean().se) == pytest.approx((theirs.mean().estimate, theirs.mean().se))
    with pytest.raises(nj.NmarError, match="probability="):
        ours.quantile(0.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nmar_jax.NmarWarning")
def test_a_level_in_which_all_respond_has_the_built_in_limit():
    frame = simulated().assign(rare=lambda f: f.index.isin([*f.dropna().index[:40], f["y"].isna().idxmax()]))
    own = replace(EQUATIONS, parameters={"response": "rare + y"}, terms={"c": "rare + z"})
    built_in = nj.Calibration(response="rare + y", auxiliary="rare + z")
    ours, theirs = (fitted(model, frame).bootstrap(20, seed=1) for model in (own, built_in))
    assert ours.failed == 0
    assert ours.draws.iloc[:, 1:].abs().to_numpy().max() > 10 or ours.draws.isna().any(axis=None)
    np.testing.assert_allclose(ours.draws["mean"], theirs.draws["mean"], rtol=1e-6)


@pytest.mark.slow
def test_a_probability_that_is_not_a_number_is_named():
    with pytest.raises(nj.DataError, match="'<lambda>' is not finite"):
        fitted(replace(EQUATIONS, probability=lambda params, unit: jnp.log(-chance(params, unit))))


def test_known_means_serve_a_respondents_only_file():
    def centred(params, unit):
        gaps = (unit.auxiliary - unit.targets)[1:] / chance(params, unit)
        return 1 / chance(params, unit) - 1 / unit.response_rate, gaps

    model = nj.EstimatingEquations(
        function=centred, parameters={"response": "x + y"}, auxiliary="x + z", respondents_only=True
    )
    known = {"population_size": 12_000, "means": {"x": 0.0, "z": 0.0}}
    ours, theirs = (fitted(one, simulated().dropna(), **known) for one in (model, CALIBRATION))
    np.testing.assert_allclose(ours.params, theirs.params, rtol=1e-7)
    assert "Population" not in ours.summary()
    with pytest.raises(nj.NmarError, match="parameters alone"):
        ours.mean()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda params, unit: unit.c * chance(params, unit), "A nonrespondent has no unit.response"),
        (lambda params, unit: gap(params, unit)[:2], "returns 2 values .* each of the 3 parameters"),
        (lambda params, unit: unit.cc, "no unit.cc. Did you mean 'c'"),
        (lambda params, unit: unit.c if unit.c[1] > 0 else -unit.c, "jax.numpy.where"),
        (lambda params, unit: unit.c / params.response[0], "'<lambda>' or its derivative is not finite at the start"),
        (lambda params, unit: unit.c[:2] @ params.response, "fails for a respondent.* response has 3"),
        (lambda params, unit: (unit.c, 1.0) if unit.responded else unit.c, "as many as for a respondent, which is 4"),
        (lambda params, unit, sample: unit.c, "unless whole_sample=True"),
    ],
)
def test_mistakes_in_the_function_are_named(function, message):
    with pytest.raises(nj.NmarError, match=message):
        fitted(replace(EQUATIONS, function=function))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weighting": "best"}, "two_step"),
        ({"weighting": "identity", "deviations": gap}, "needs 'two_step' or 'iterated'"),
        ({"weighting": np.eye(3), "terms": {"c": "x + z + u"}}, "positive definite matrix of 4 rows"),
        ({"probability": lambda params, unit: unit.c}, "As probability= it must return one"),
        ({"values": "y"}, "values must map names to formulas"),
        ({"starts": 0}, "at least 1"),
        ({"start": {"slope": 1.0}}, "'slope', which is no parameter"),
        ({"start": {"response": [0.0, np.nan, 0.0]}}, "a finite number for each of"),
        ({"start": lambda sample: [1.0]}, "must return a dict"),
        ({"after": CALIBRATION}, "not a Calibration"),
        ({"after": EQUATIONS}, "'response' means something else in an earlier stage"),
    ],
)
def test_mistakes_in_the_options_are_named(options, message):
    with pytest.raises(nj.NmarError, match=message):
        fitted(replace(EQUATIONS, **options))


def test_a_custom_link():
    fit = fitted(replace(CALIBRATION, link=nj.custom_link(lambda index: 0.5 + jnp.arctan(index) / jnp.pi)))
    frame = simulated()
    seen = frame.dropna()
    weights = seen["w"] / (0.5 + np.arctan(matrix(seen, "x + y") @ fit.params) / np.pi)
    np.testing.assert_allclose(weights @ matrix(seen, "x + z"), frame["w"] @ matrix(frame, "x + z"), rtol=1e-8)
    with pytest.raises(nj.NmarError, match="rises"):
        nj.custom_link(jnp.cos)
