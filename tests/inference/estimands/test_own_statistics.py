"""A user's function of columns and weights gets the right error, or is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from samples import CALIBRATION, fitted, simulated

import nmar_jax as nj

FRAME = simulated().assign(v=lambda frame: np.exp(frame["u"] / 2), score=lambda frame: frame["z"].round())


@pytest.fixture(scope="module")
def fit():
    return fitted(CALIBRATION, FRAME)


def mean(values, weights):
    return weights @ values / weights.sum()


def median(values, weights):
    order = jnp.argsort(values)
    running = jnp.cumsum(weights[order])
    return values[order][jnp.searchsorted(running, running[-1] / 2)]


def test_a_function_with_named_results_has_the_errors_of_the_built_in_ones(fit):
    table = fit.statistic(lambda columns, weights: {"mean": mean(columns["y"], weights), "all": weights @ columns.y})
    assert list(table.index) == ["mean", "all"]
    np.testing.assert_allclose(table["se"], [fit.mean().se, fit.total().se])


def test_a_weighted_median_is_refused_and_not_given_an_error_of_zero(fit):
    with pytest.raises(nj.NmarError, match=r"jumps as the weights move.*bootstrap"):
        fit.statistic(lambda columns, weights: median(columns["y"], weights))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (3, "Expected a function"),
        (lambda weights: weights.sum(), r"takes \(columns, weights\)"),
        (lambda columns, weights: np.average(columns["y"], weights=weights), "cannot be traced"),
        (lambda columns, weights: weights[columns["y"] > 0].sum(), "indexing by a mask"),
        (lambda columns, weights: weights @ columns["incme"], "incme"),
        (lambda columns, weights: weights @ columns["group"], "group"),
        (lambda columns, weights: None, "must return"),
        (lambda columns, weights: weights * columns["y"], "for each row"),
    ],
)
def test_a_function_that_cannot_work_is_named(fit, function, message):
    with pytest.raises(nj.NmarError, match=message):
        fit.statistic(function)


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        lambda c, w: mean(c["v"] < 0.6 * median(c["v"], w), w),
        lambda c, w: mean(c["v"] < mean(c["v"], w), w),
        lambda c, w: mean(c["v"], w) - 0.1 * median(c["v"], w),
        lambda c, w: mean(c["v"], w) - median(c["score"], w),
        lambda c, w: mean(c["v"] * (c["v"] <= median(c["v"], w)), w),
        lambda c, w: mean(c["v"], w) / jax.lax.stop_gradient(mean(c["v"] ** 2, w)),
        lambda c, w: jnp.max(jnp.where(w > 0, c["v"], 0)) - mean(c["v"], w),
        lambda c, w: jnp.where(c["y"] > 0, w * jnp.log(c["y"]), 0).sum(),
    ],
)
def test_a_derivative_that_would_be_wrong_is_never_used(fit, function):
    with pytest.raises(nj.NmarError, match="no linearised error"):
        fit.statistic(function, by="group")


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        lambda c, w: jnp.mean(c["v"]),
        lambda c, w: jnp.mean(w * c["v"]),
        lambda c, w: w.sum() ** 2 / (w @ w),
        lambda c, w: mean(c["v"], w) / jnp.max(c["v"]),
        lambda c, w: mean(jnp.cumsum(w) * c["v"], w),
    ],
)
def test_a_function_of_the_file_and_not_of_the_population_is_refused(fit, function):
    with pytest.raises(nj.NmarError, match="describes the file"):
        fit.statistic(function)


@pytest.mark.slow
def test_a_function_with_steps_gets_a_bootstraps_error_and_no_other(fit):
    def own(columns, weights):
        return median(columns["y"], weights)

    replicates = fit.bootstrap(100, seed=1)
    assert replicates.statistic(own) == replicates.quantile(0.5)
    for ask in (
        lambda: fit.jackknife().statistic(own),
        lambda: replicates.statistic(own, interval="studentised"),
        lambda: fit.sensitivity([0.0, -0.5]).statistic(own),
        lambda: fit.covariance("statistic", own),
    ):
        with pytest.raises(nj.NmarError, match="no linearised error"):
            ask()


@pytest.mark.slow
def test_kinks_sorted_rows_and_estimated_lines_are_allowed(fit):
    def lowest_fifth(columns, weights):
        part = jnp.clip(0.2 * weights.sum() - (jnp.cumsum(weights) - weights), 0, weights)
        return part @ columns["v"] / (weights @ columns["v"])

    np.testing.assert_allclose(fit.statistic(lowest_fifth, sort_by="v", by="group"), fit.lorenz(0.2, "v", by="group"))
    own = fit.statistic(lambda columns, weights: mean(columns["v < 0.6 * median(v)"], weights), by="group")
    np.testing.assert_allclose(own.iloc[:, :2], fit.poverty("v", by="group").iloc[:, :2])
    sizes = fit.statistic(lambda _, weights: weights.sum(), by="group", interval="normal")
    np.testing.assert_allclose(sizes, fit.total("1", by="group"))
    scaled, plain = fit.gini("v / mean(v)", by="group"), fit.gini("v", by="group")
    np.testing.assert_allclose(scaled, plain)


@pytest.mark.slow
def test_a_function_is_taken_as_it_is_at_each_call(fit):
    settings = {"power": 1.0}

    def moment(columns, weights):
        return mean(columns["v"] ** settings["power"], weights)

    assert fit.statistic(moment).estimate == pytest.approx(fit.mean("v").estimate)
    settings["power"] = 2.0
    assert fit.statistic(moment).estimate == pytest.approx(fit.mean("v ** 2").estimate)
