"""Hinde and Chambers' estimators, against their EM iteration in NumPy."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from reference import matrix
from samples import REGRESSION, fitted, simulated
from scipy import stats

import nmar_jax as nj

FARMS = nj.scenarios.FarmDebt()
FRAME = FARMS.sample(seed=2).data
MODEL = nj.StratifiedSelection(outcome=FARMS.outcome_formula, response=FARMS.response_formula, pooling="within")
CAUSES = replace(MODEL, cause="reason", cause_order=FARMS.cause_order, integration="first_order")


def fit_to(model, frame=FRAME):
    return nj.fit(model, nj.Survey(frame, "debt", weights="weight", strata="zone"))


def plain_em(cause):
    """Thresholds for every row and cause; and beta, omega and sigma for every row, from its stratum."""
    count, response, terms = cause.max(), matrix(FRAME, "sheep + new"), matrix(FRAME, "costs")
    probits = [sm.Probit(cause[cause >= k] > k, response[cause >= k]).fit(disp=0, tol=1e-12) for k in range(count)]
    bounds, found = response @ np.transpose([probit.params for probit in probits]), np.zeros((len(FRAME), 3 + count))
    for zone in FRAME["zone"].unique():
        rows = (FRAME["zone"] == zone) & (cause == count)
        x, y = terms[rows], np.log(FRAME["debt"][rows].to_numpy())
        beta, omega = np.linalg.lstsq(x, y)[0], np.zeros(count)
        variance = np.var(y - x @ beta)
        for _ in range(5000):
            centre, spread = np.outer(y - x @ beta, omega) / variance, np.sqrt(1 - omega**2 / variance)
            limit = (bounds[rows] - centre) / spread
            ratio = np.exp(-(limit**2) / 2) / np.sqrt(2 * np.pi) / stats.norm.cdf(limit)
            both = np.column_stack([x, centre - spread * ratio])
            extra = np.diag(np.append([0, 0], np.sum(spread**2 * (1 - ratio * (ratio + limit)), axis=0)))
            slopes = np.linalg.solve(both.T @ both + extra, both.T @ y)
            change, (beta, omega) = np.abs(slopes[2:] - omega).max(), np.split(slopes, [2])
            variance = (y @ y - slopes @ both.T @ y) / len(y) + omega @ omega
            if change < 1e-11:
                break
        assert change < 1e-11
        found[FRAME["zone"] == zone] = [*beta, *omega, np.sqrt(variance)]
    return bounds, found[:, :2], found[:, 2:-1], found[:, -1]


@pytest.mark.parametrize(
    "model", [MODEL, pytest.param(CAUSES, marks=pytest.mark.slow)], ids=["one cause", "three causes"]
)
def test_the_fixed_point_of_em_imputes_on_the_original_scale(model):
    cause = FRAME["debt"].notna().to_numpy(int) if model is MODEL else FRAME["reason"].cat.codes.to_numpy() % 4
    bounds, beta, omega, sigma = plain_em(cause)
    order = np.arange(cause.max()) - cause[:, None]
    sign = np.where(order == 0, -1, 1)
    tilt = np.where(order > 0, 1, stats.norm.cdf(sign * (bounds - omega)) / stats.norm.cdf(sign * bounds)).prod(axis=1)
    completed = FRAME["debt"].fillna(tilt * np.exp(beta[:, 0] + beta[:, 1] * FRAME["costs"] + sigma**2 / 2))
    fit = fit_to(model)
    assert fit.mean(interval="normal").estimate == pytest.approx(
        np.average(completed, weights=FRAME["weight"]), rel=1e-6
    )
    if model is CAUSES:
        refused = FRAME["reason"] == "refused"
        expected = np.average(completed[refused], weights=FRAME["weight"][refused])
        assert fit.mean(by="reason", interval="normal").loc["refused", "estimate"] == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_the_unweighted_em_sees_only_each_stratums_mean_weight():
    """The frame's weights are equal within strata, where the tests beside this one check EM against NumPy."""
    uneven = np.exp(np.sin(np.arange(len(FRAME))))
    frame = FRAME.assign(
        weight=FRAME["weight"] * uneven / FRAME.assign(u=uneven).groupby("zone")["u"].transform("mean")
    )
    model = replace(MODEL, pooling="across")
    papers, equal = fit_to(replace(model, weighted_em=False), frame), fit_to(model)
    np.testing.assert_allclose(papers.params, equal.params, rtol=1e-7)
    assert not np.allclose(fit_to(model, frame).params, equal.params, rtol=1e-2)


@pytest.mark.parametrize("pooling", ["across", pytest.param("common_slopes", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_pooled_lines_are_regressions_on_the_completed_data(pooling):
    answered = FRAME["debt"].notna().to_numpy(int)
    bounds, beta, omega, _ = plain_em(answered)
    shift = omega[:, 0] * stats.norm.pdf(bounds[:, 0]) / stats.norm.sf(bounds[:, 0])
    completed = np.log(FRAME["debt"]).fillna(beta[:, 0] + beta[:, 1] * FRAME["costs"] + shift)
    intercepts = np.ones(len(FRAME)) if pooling == "across" else FRAME[["zone"]].to_numpy() == [1, 2, 3]
    line = sm.WLS(completed, np.column_stack([intercepts, FRAME["costs"]]), FRAME["weight"]).fit().params
    np.testing.assert_allclose(fit_to(replace(MODEL, pooling=pooling)).params["outcome"], line, rtol=1e-6)


def test_the_scenario_has_the_papers_counts():
    assert [*FRAME["reason"].value_counts(sort=False), FRAME["debt"].count()] == [33, 26, 68, 626]


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (FRAME.assign(zone=np.where(FRAME.index < 3, 9, FRAME["zone"])), "stratum 9.0 has too few respondents"),
        (FRAME.assign(reason=FRAME["reason"].mask(FRAME["reason"] == "unsure")), "'reason' is missing in 68 rows"),
        (FRAME.assign(reason=FRAME["reason"].cat.rename_categories({"refused": "away"})), "'away' in 26 rows"),
    ],
    ids=["small stratum", "missing cause", "unknown cause"],
)
def test_errors_name_the_stratum_or_the_rows(frame, message):
    with pytest.raises(nj.DataError, match=message):
        fit_to(CAUSES, frame)


def test_regression_imputation_is_weighted_least_squares_by_group():
    frame = simulated()
    completed = frame["y"].copy()
    for _, group in frame.groupby("group"):
        line = sm.WLS(group["y"], matrix(group, "x + z + u"), group["w"], missing="drop").fit().params
        completed[group.index] = np.where(group["y"].isna(), matrix(group, "x + z + u") @ line, group["y"])
    assert fitted(REGRESSION).mean().estimate == pytest.approx(np.average(completed, weights=frame["w"]))


@pytest.mark.slow
def test_structural_zeros_stay_in_the_mean_and_a_root_scale_is_corrected():
    frame = FRAME.assign(debt=FRAME["debt"].mask(FRAME["debt"].notna() & (FRAME.index % 9 == 0), 0.0))
    model = nj.RegressionImputation(
        outcome="sqrt(debt) ~ costs", weighted=False, structural_zeros=True, df_correction=True
    )
    positive = frame[frame["debt"] > 0]
    line = sm.OLS(np.sqrt(positive["debt"]), matrix(positive, "costs")).fit()
    completed = np.where(frame["debt"].isna(), line.predict(matrix(frame, "costs")) ** 2 + line.scale, frame["debt"])
    assert fit_to(model, frame).mean().estimate == pytest.approx(np.average(completed, weights=frame["weight"]))
