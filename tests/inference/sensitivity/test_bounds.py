"""Bounds, against a linear program and plain NumPy."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pytest
from samples import MAR, REGRESSION, fitted, simulated
from scipy.optimize import linprog
from scipy.stats import t as student

import nmar_jax as nj

RATIOS = [1.0, 1.5, 2.0, 4.0]


@cache
def weighting():
    return fitted(MAR)


def by_linear_program(frame, chances, ratio):
    """Charnes and Cooper's form: the weights add up to one, and each lies between its limits times a last variable."""
    seen = frame.dropna(subset="y")
    w, odds, eye = seen["w"].to_numpy(), 1 / chances[seen.index].to_numpy() - 1, np.eye(len(seen))
    limits = np.block([[eye, -(w * (1 + odds * ratio))[:, None]], [-eye, (w * (1 + odds / ratio))[:, None]]])
    constraints = limits, np.zeros(len(limits)), [[*np.ones(len(seen)), 0]], [1]
    return [sign * linprog(sign * np.append(seen["y"], 0), *constraints).fun for sign in (1, -1)]


def test_bounds_solve_the_linear_program_even_with_ties():
    fit, frame = weighting(), simulated()
    chances, whole = fit.response_probabilities, fit.bounds(RATIOS)
    assert [whole.lower[2.0], whole.upper[2.0]] == pytest.approx(by_linear_program(frame, chances, 2), rel=1e-7)
    assert [whole.lower[1.0], whole.upper[1.0]] == pytest.approx([fit.mean().estimate] * 2, rel=1e-12)
    domains = fit.bounds(3, of="y > 1", by="group")
    for name, rows in frame.assign(y=(frame["y"] > 1) + 0 * frame["y"]).groupby("group"):
        assert [domains.lower[name], domains.upper[name]] == pytest.approx(
            by_linear_program(rows, chances, 3), rel=1e-7
        )


def test_order_and_units_change_nothing():
    frame, usual = simulated().sample(frac=1, random_state=0), weighting().bounds(RATIOS)
    other = fitted(MAR, frame.assign(y=5 - 100 * frame["y"], w=frame["w"] / 7)).bounds(RATIOS)
    assert other.lower.tolist() == pytest.approx((5 - 100 * usual.upper).tolist(), rel=1e-9)


def test_the_interval_is_lazy_and_at_a_ratio_of_one_joins_the_bootstraps(monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr("nmar_jax.inference.sensitivity.limits.refit")
        bounds = weighting().bounds(RATIOS, replicates=200, seed=3)
        assert bounds.lower[4.0] < bounds.lower[2.0]
    table = bounds.table
    replicates = weighting().bootstrap(200, seed=3)
    ends = [*replicates.mean(interval="percentile").ci, *replicates.mean(interval="normal").ci]
    assert bounds.ci.loc[1.0].tolist() == pytest.approx([min(ends), max(ends)], rel=1e-8)
    assert ((table["ci_low"] < table["lower"]) & (table["upper"] < table["ci_high"])).all()


@pytest.mark.parametrize(("threshold", "side", "end"), [(1.2, "upper", "ci_high"), (0.5, "lower", "ci_low")])
def test_tipping_points_are_where_the_threshold_is_reached(threshold, side, end):
    bounds = weighting().bounds(RATIOS, threshold=threshold, replicates=200, seed=3)
    tips = bounds.tipping_point(), bounds.tipping_point(column="ci")
    table = weighting().bounds([1, *tips, 99], replicates=200, seed=3).table
    assert table.loc[tips[0], side] == pytest.approx(threshold, rel=1e-10)
    assert table.loc[tips[1], end] == pytest.approx(threshold, abs=2e-4)
    assert f"at the ratio {tips[0]:.4g}" in bounds.summary()
    assert bounds.tipping_point(100) is None
    assert bounds.tipping_point(weighting().mean().estimate, "ci") == 1
    assert nj.plot.bounds(bounds, ax=plt.Figure().subplots()).lines[1].get_ydata() == pytest.approx(bounds.upper)


def test_worst_case_bounds_are_the_means_with_the_gaps_filled_by_each_end():
    frame, table = simulated(), weighting().bounds(outcome_range=(-5, 7), by="group").table
    for name, rows in frame.groupby("group"):
        assert table.loc[name, "upper"] == pytest.approx(np.average(rows["y"].fillna(7), weights=rows["w"]))
        lower = np.average(rows["y"].fillna(-5), weights=rows["w"])
        influence = (rows["w"] * (rows["y"].fillna(-5) - lower) / rows["w"].sum()).reindex(frame.index, fill_value=0)
        margin = student.ppf(0.975, rows["y"].count() - 1) * np.sqrt(len(frame)) * influence.std()
        assert table.loc[name, ["lower", "ci_low"]].tolist() == pytest.approx([lower, lower - margin], rel=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either odds_ratio"),
        ({"odds_ratio": 2, "outcome_range": (0, 1)}, "either odds_ratio"),
        ({"odds_ratio": 0.5}, "both directions"),
        ({"odds_ratio": "2"}, "must be a number"),
        ({"odds_ratio": 2, "threshold": np.nan}, "threshold"),
        ({"odds_ratio": 2, "replicates": 1}, "replicates"),
        ({"outcome_range": (0, np.inf)}, "finite ends"),
        ({"outcome_range": (0, 1)}, "Widen"),
        ({"outcome_range": (-9, 9), "by": "y > 0"}, "missing"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(nj.NmarError, match=message):
        weighting().bounds(**options)


def test_a_bound_with_no_cases_has_an_interval():
    """With no case among n, the exact upper end is about 3.7 / n."""
    bounds = weighting().bounds(1, of="y > 99", replicates=200, seed=3)
    assert bounds.ci[1] == pytest.approx(3.69 / weighting().diagnostics.effective_sample_size, rel=0.02)


@pytest.mark.slow
def test_dropped_nonrespondents_widen_the_bounds_for_an_odds_ratio():
    frame = simulated()
    kept = frame.assign(x=frame["x"].mask(frame["y"].isna() & (frame.index % 3 == 0)))
    fit, silent = fitted(MAR, kept, missing_covariates="drop"), frame["w"] * frame["y"].isna()
    odds = (1 / fit.response_probabilities - 1) * silent.sum() / silent[kept["x"].notna()].sum()
    expected = by_linear_program(frame.assign(w=fit.weights / (1 + odds)), 1 / (1 + odds), 2)
    assert [fit.bounds(2).lower, fit.bounds(2).upper] == pytest.approx(expected, rel=1e-7)


def test_a_model_without_weights_has_no_odds_to_bound():
    with pytest.raises(nj.NmarError, match="no response probabilities"):
        fitted(REGRESSION).bounds(2)
