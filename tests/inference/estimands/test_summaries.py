"""Means and quantiles inside an estimand, against NumPy under the fit's weights and under each replicate's."""

import numpy as np
import pytest
from samples import CALIBRATION, REGRESSION, fitted, simulated
from scipy import stats

import nmar_jax as nj

FRAME = simulated()
SEEN = FRAME.dropna()
POOR = "y + 3 < 0.8 * median(y + 3)"


@pytest.fixture(scope="module")
def fit():
    return fitted(CALIBRATION)


def quantile(values, weights, share):
    return np.quantile(values, share, weights=weights, method="inverted_cdf")


def poor(weights):
    income = SEEN["y"] + 3
    return np.average(income < 0.8 * quantile(income, weights, 0.5), weights=weights)


def test_a_poverty_line_is_the_fits_own_median(fit):
    assert fit.mean(POOR).estimate == pytest.approx(poor(fit.weights[SEEN.index]))
    assert fit.mean(POOR).estimate != pytest.approx(poor(SEEN["w"]), abs=0.003)


def test_a_smooth_function_of_a_mean_has_the_delta_methods_error(fit):
    expected, found = fit.ratio("x", "y + 3"), fit.mean("x / mean(y + 3)")
    assert (found.estimate, found.se) == pytest.approx((expected.estimate, expected.se), rel=1e-6)


@pytest.mark.slow
def test_each_replicate_takes_its_own_median(fit):
    replicates = fit.bootstrap(60, seed=2)
    expected = replicates.replicate_weights().loc[SEEN.index].apply(poor)
    np.testing.assert_allclose(replicates.draws_of("mean", POOR)["mean"], expected)


@pytest.mark.slow
def test_the_lines_error_counts_as_in_devilles_formula():
    count, share = 40_000, 0.9
    scores = stats.norm.ppf((np.arange(count) + 0.5) / count)
    frame = FRAME.iloc[np.zeros(count, int)].assign(y=np.exp(scores), w=1.0)
    found = fitted(nj.RespondentMean(), frame).mean(f"y < {share} * median(y)")
    below, slope = stats.norm.cdf(np.log(share)), stats.norm.pdf(np.log(share)) / stats.norm.pdf(0)
    variance = below * (1 - below) + slope**2 / 4 - 2 * slope * below / 2
    assert found.estimate == pytest.approx(below, abs=1e-4)
    assert found.se == pytest.approx(np.sqrt(variance / count), rel=0.01)


@pytest.mark.slow
def test_a_median_that_sits_firmly_on_one_answer_adds_no_error():
    frame = FRAME.assign(y=np.resize(np.repeat([1.0, 2.0, 3.0], [7, 5, 8]), len(FRAME)), w=1.0)
    fit = fitted(nj.RespondentMean(), frame)
    assert fit.mean("y <= median(y)").se == pytest.approx(fit.mean("y <= 2").se)


@pytest.mark.slow
def test_quantile_groups_and_scales_are_the_populations(fit):
    weights, y = fit.weights[SEEN.index], SEEN["y"]
    table = fit.mean("scale(x)", by="cut(y, quantile(y, c(0, 0.3, 1)), include.lowest=TRUE)")
    assert list(table.index) == ["[0%,30%]", "(30%,100%]"]
    centred, low = SEEN["x"] - np.average(SEEN["x"], weights=weights), y <= quantile(y, weights, 0.3)
    scaled = centred / np.sqrt(np.average(centred**2, weights=weights) * 600 / 599)
    expected = [np.average(scaled[rows], weights=weights[rows]) for rows in (low, ~low)]
    np.testing.assert_allclose(table["estimate"], expected)
    shares = fit.proportions("cut(y + 3, c(-Inf, 0.8 * median(y + 3), Inf), right=FALSE)")
    assert shares.index[0] == "[-Inf,0.8 * median(y + 3))"
    assert shares.iloc[0, :2].tolist() == pytest.approx([fit.mean(POOR).estimate, fit.mean(POOR).se])


@pytest.mark.slow
def test_an_estimator_that_imputes_takes_its_own_median():
    fit = fitted(REGRESSION)
    line = 0.8 * fit.quantile(0.5).estimate
    assert fit.mean("y < 0.8 * median(y)").estimate == pytest.approx(fit.mean(f"y < {line!r}").estimate)
    # Groups of the outcome are weighted, and so are their breaks.
    sizes = fit.total("1", by="y > median(y)")["estimate"]
    assert sizes.tolist() == pytest.approx([FRAME["w"].sum() / 2] * 2, abs=100)


def test_what_cannot_estimate_a_summary_asks_for_its_value(fit):
    with pytest.raises(nj.NmarError, match=r"For 'median\(y \+ 3\)', get the value from the fit's"):
        fit.bounds(2, of=POOR)
    with pytest.raises(nj.DataError, match="seq cannot take an estimated number"):
        fit.mean(by="cut(y, c(-Inf, seq(0, median(y), length.out=2), Inf))")
