"""Stages and functions of the whole sample, and the examples against their plain NumPy solutions."""

import runpy
from dataclasses import replace
from pathlib import Path

import cloudpickle
import jax.numpy as jnp
import numpy as np
import pytest
from samples import fitted, simulated

import nmar_jax as nj

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[3]
PLAIN = runpy.run_path(str(ROOT / "benchmarks/speed/own_numpy.py"))


def example(name):
    return runpy.run_path(str(ROOT / f"examples/own_{name}.py"))


def of_everyone(function, **options):
    options = {"parameters": {"value": 0.0}, "values": {"x": "x", "z": "z"}, "whole_sample": True} | options
    return nj.EstimatingEquations(function=function, **options)


@pytest.mark.parametrize("name", ["gmm", "two_steps", "kernel"])
def test_an_example_has_the_plain_estimates_errors_and_replicates(name):
    found = example(name)
    frame = found["scenario"].sample(seed=1).data.iloc[:400]
    data, rows = {key: column.to_numpy(float) for key, column in frame.items()}, len(frame)
    fit = nj.fit(found["model"], nj.Survey(frame, "y"))
    expected = PLAIN[name](data, np.ones(rows))
    mean = fit.mean(interval="normal")
    np.testing.assert_allclose([*fit.params, mean.estimate], expected, rtol=1e-6)

    def moved(row, change):
        return PLAIN[name](data, 1 + change * (np.arange(rows) == row), expected[:-1])

    influence = np.array([moved(row, 1e-3) - moved(row, -1e-3) for row in range(rows)]) / 2e-3
    errors = [*fit.tidy(interval="normal")["se"], mean.se]
    np.testing.assert_allclose(errors, np.sqrt(rows * influence.var(axis=0, ddof=1)), rtol=1e-3)
    assert fit.bootstrap(200, seed=1).mean(interval="normal").se == pytest.approx(mean.se, rel=0.2)


@pytest.mark.parametrize("name", ["gmm", "two_steps", "kernel"])
def test_a_studys_replicate_is_fitted_as_it_would_be_alone(name):
    found = example(name)
    study = nj.simulate(found["scenario"], {"own": found["model"]}, 4, seed=1)
    frame = found["scenario"].sample(seed=1, replicate=3).data
    expected = PLAIN[name]({key: column.to_numpy(float) for key, column in frame.items()}, np.ones(len(frame)))
    draws = study.draws.reset_index().query("replicate == 3 and quantity == 'mean'")
    assert draws["estimate"].item() == pytest.approx(expected[-1], rel=1e-6)


def test_stages_are_saved_and_may_be_the_respondents_alone(tmp_path):
    found = example("two_steps")
    model, survey = replace(found["model"], expectation=None, respondents_only=True), found["scenario"].sample(seed=1)
    fit = nj.fit(model, survey)
    theirs = nj.fit(nj.Heckman(outcome="y ~ x", response="x + z", method="two_step"), survey).tidy()
    np.testing.assert_allclose(
        fit.tidy()[["estimate", "se"]], theirs[["estimate", "se"]].iloc[[*range(5), -1]], rtol=1e-6
    )
    nj.save(fit, tmp_path / "fit.nmar")
    loaded = nj.load(tmp_path / "fit.nmar", functions={"function": model.function, "after": model.after})
    np.testing.assert_allclose(loaded.params, fit.params)


def test_a_weighted_rank_has_the_error_of_its_u_statistic():
    def concordance(params, unit, sample):
        rows = sample.everyone
        return rows.share @ (jnp.sign(unit.x - rows.x) * jnp.sign(unit.z - rows.z)) - params.value

    frame = simulated(300)
    x, z = frame["x"].to_numpy(), frame["z"].to_numpy()
    each = (np.sign(x[:, None] - x) * np.sign(z[:, None] - z)).mean(axis=1)
    fit = nj.fit(of_everyone(concordance), nj.Survey(frame, "y"))
    np.testing.assert_allclose(fit.tidy()[["estimate", "se"]].iloc[0], [each.mean(), 2 * each.std(ddof=1) / 300**0.5])
    function = fit._solved.problem.arrays.stages[0].function[0]
    assert cloudpickle.loads(cloudpickle.dumps(function)) == function


def test_a_rank_that_ignores_the_shares_is_refused():
    with pytest.raises(nj.NmarError, match="describes the file"):
        fitted(of_everyone(lambda params, unit, sample: jnp.mean(sample.everyone.x <= unit.z) - params.value))


def above_the_mean(params, unit):
    return unit.x - params.mean, (unit.x > params.mean) - params.value


def above_the_median(params, unit, sample):
    rows = sample.everyone
    order = jnp.argsort(rows.x)
    median = rows.x[order][jnp.searchsorted(jnp.cumsum(rows.share[order]), 0.5)]
    return unit.x - median - params.value


@pytest.mark.parametrize(
    ("model", "cause", "spread"),
    [
        (
            of_everyone(above_the_mean, parameters={"mean": 0.0, "value": 0.0}, whole_sample=False),
            "'above_the_mean' jumps as the parameters move",
            (1 / 4 - 1 / (2 * np.pi)) ** 0.5,
        ),
        (of_everyone(above_the_median), "'above_the_median' jumps as the rows' shares move", (np.pi / 2 - 1) ** 0.5),
    ],
)
def test_a_function_that_jumps_has_replicates_and_no_linearised_error(model, cause, spread):
    with pytest.warns(nj.NmarWarning, match=cause):
        fit = nj.fit(model, nj.Survey(simulated(601), "y"))
    assert fit.tidy()["se"].isna().all()
    assert fit.bootstrap(200, seed=1).tidy()["se"].iloc[-1] == pytest.approx(spread / 601**0.5, rel=0.35)
    with pytest.raises(nj.NmarError, match="no jackknife"):
        fit.jackknife()
