import numpy as np
import pytest
from reference import jacobian, matrix, root
from samples import CALIBRATION, LIKELIHOOD, fitted, simulated, toy
from scipy import special, stats

import nmar_jax as nj
from nmar_jax.inference.sensitivity.robust_set import Conditioned, conditional_quantile, interpolated

NODES = np.linspace(-4, 4, 49)


def by_definition(frame, slopes):
    """The union of m* ± sqrt((q - S) v*), with the covariance from the stacked equations' totals by cluster."""
    answered, y, w = frame["y"].notna().to_numpy(), frame["y"].fillna(0).to_numpy(), frame["w"].to_numpy()
    terms, cluster = matrix(frame, "x"), frame.groupby(["stratum", "psu"]).ngroup().to_numpy()
    ends, start = [], np.array([1.0, 0, 0, 1])
    for slope in slopes:

        def per_unit(at, slope=slope):
            inverse = answered / special.expit(terms @ at[:2] + slope * y)
            parts = terms.T * (inverse - 1), frame["z"] * (inverse - 1) - at[2], inverse * (y - at[3])
            return np.vstack(parts) * w / w.sum()

        start = root(lambda at: per_unit(at).sum(axis=1), start)
        influence = np.linalg.solve(jacobian(lambda at: per_unit(at).sum(axis=1), start), per_unit(start))[2:]
        totals = np.array([np.bincount(cluster, row) for row in influence]).reshape(2, 4, 15)
        totals = (totals - totals.mean(axis=2, keepdims=True)).reshape(2, -1)
        (gg, gm), (_, mm) = totals @ totals.T * 15 / 14
        if (slack := stats.t.ppf(0.975, 56) ** 2 - start[2] ** 2 / gg) > 0:
            ends += list(start[3] - gm / gg * start[2] + np.array([-1, 1]) * np.sqrt(slack * (mm - gm**2 / gg)))
    return min(ends), max(ends)


def test_it_is_the_union_that_defines_it_and_near_the_usual_interval_if_the_instrument_is_strong():
    frame = simulated(cluster_effect=0.4)
    fit = fitted(CALIBRATION, frame, strata="stratum", clusters="psu")
    low, high = found = fit.sensitivity().robust_interval()
    ((first, last),) = found.coefficients
    assert (low, high) == pytest.approx(by_definition(frame, np.linspace(first - 0.05, last + 0.05, 120)), abs=2e-4)
    assert (high - low) / np.ptp(fit.mean().ci) == pytest.approx(1, abs=0.05)
    assert (found.is_empty, found.has_gaps, found.reaches_end) == (False, False, False)


@pytest.mark.slow
def test_several_surplus_totals_cost_little_for_domains_and_quantiles_alike():
    fit = fitted(LIKELIHOOD)
    curve = fit.sensitivity()
    robust, usual = curve.quantile(0.5, by="group").robust_interval(), fit.quantile(0.5, by="group")
    assert np.all(np.abs(robust[["ci_low", "ci_high"]] - usual[["ci_low", "ci_high"]]).max(axis=1) < usual["se"])
    assert np.ptp(curve.robust_interval()) / np.ptp(fit.mean().ci) == pytest.approx(1, abs=0.08)


def test_it_says_when_the_range_decides_and_when_the_data_reject_the_model():
    frame, design = simulated(), {"strata": "stratum", "clusters": "psu"}
    frame = frame.assign(z=np.random.default_rng(3).normal(size=len(frame)))
    with pytest.warns(nj.WeakIdentificationWarning, match="default intervals allow for that"):
        fitted(CALIBRATION, frame, **design)
    curve = nj.sensitivity(CALIBRATION, nj.Survey(frame, "y", weights="w", **design), [-1, 1])
    with pytest.warns(nj.WeakIdentificationWarning, match="end of its range.* from -1 to 1"):
        assert curve.robust_interval().reaches_end

    frame = frame.assign(z=frame["z"] + frame["y"].isna())
    curve = nj.sensitivity(CALIBRATION, nj.Survey(frame, "y", weights="w", **design), [-0.1, 0.1])
    with pytest.warns(nj.NmarWarning, match="empty.*reject the model"):
        found = curve.robust_interval()
    assert found.is_empty
    assert np.isnan(found).all()


def accepted(nodes, found, limits, level, degrees_of_freedom):
    return interpolated(nodes, found, limits, degrees_of_freedom).accepted(level)


def conditioned(gaps, donors=100.0):
    return Conditioned(gaps[:, None], NODES[:, None], np.full((len(NODES), 1), 1e-12), donors + 0 * NODES)


def test_gaps_are_kept_and_a_narrow_set_is_found_between_the_nodes():
    z = stats.norm.ppf(0.975)
    found = accepted(NODES, conditioned(NODES**2 - 4), None, 0.95, np.inf)
    inner, outer = np.sqrt([4 - z, 4 + z])
    np.testing.assert_allclose(found.pieces(0), [(-outer, -inner), (inner, outer)], atol=5e-3)
    narrow = accepted(NODES, conditioned(1e3 * (NODES - 0.123)), None, 0.95, np.inf)
    np.testing.assert_allclose(narrow.hull[0], [0.123 - z / 1e3, 0.123 + z / 1e3], atol=2e-5)


def test_a_run_that_rests_on_a_handful_of_respondents_counts_only_within_given_limits():
    found = conditioned(NODES**2 - 4, np.where(NODES > 0, 3.0, 100.0))
    assert [len(accepted(NODES, found, limits, 0.95, np.inf).coefficients) for limits in (None, (-4, 4))] == [1, 2]


@pytest.mark.parametrize("greatest", [15.0, 60.0])
def test_the_conditional_quantile_is_that_of_moreiras_statistic(greatest):
    quantile = conditional_quantile(0.95, 4, greatest)
    one, others = np.random.default_rng(0).chisquare([1, 3], (200_000, 2)).T
    strength = greatest - quantile
    ratio = (one + others - strength + np.sqrt((one + others + strength) ** 2 - 4 * others * strength)) / 2
    assert np.mean(ratio <= quantile) == pytest.approx(0.95, abs=0.002)


@pytest.mark.slow
def test_a_study_reports_the_interval_that_each_sample_would_get():
    study = nj.simulate(toy(), CALIBRATION, 8, seed=1, robust=True)
    draws, row = study.draws.loc["Calibration", "mean"], study.table.loc["Calibration", "mean"]
    own = nj.sensitivity(CALIBRATION, toy().sample(1, 5)).robust_interval()
    assert tuple(draws.loc[5, ["robust_low", "robust_high"]]) == pytest.approx(own, abs=1e-4)
    assert row["robust_coverage"] == ((draws["robust_low"] <= 1) & (draws["robust_high"] >= 1)).mean()
    assert np.isnan(study.table.loc[("Calibration", "response/y"), "robust_coverage"])
