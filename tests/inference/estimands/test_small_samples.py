"""The default intervals of rare shares, and of regressions on few clusters."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import nmar_jax as nj


def cases_among(units, cases, **more):
    frame = pd.DataFrame({"y": np.r_[np.ones(cases), np.zeros(units - cases)], **more})
    return nj.fit(nj.RespondentMean(), nj.Survey(frame, "y", weights="w" if more else None))


@pytest.mark.parametrize("cases", [0, 1, 4, 20, 398])
def test_a_rare_share_in_a_simple_sample_gets_clopper_and_pearsons_interval(cases):
    exact = stats.binomtest(cases, 400).proportion_ci(method="exact")
    assert cases_among(400, cases).mean().ci == pytest.approx(exact, abs=3e-4)


def test_a_common_share_keeps_the_normal_interval_and_a_rare_one_can_ask_for_it():
    common, rare = cases_among(400, 150), cases_among(400, 1)
    assert common.mean() == common.mean(interval="normal")
    assert rare.mean(interval="normal").ci == pytest.approx((0, 1 / 400 + stats.t.ppf(0.975, 399) / 400))
    assert rare.bootstrap(200, seed=1).mean().ci[1] == pytest.approx(rare.mean().ci[1], rel=0.1)


def test_cases_of_small_weight_leave_room_for_one_of_a_typical_weight():
    weights = np.where(np.arange(400) < 200, 1.0, 20.0)
    # With no case among 200 units, their share may well be 1%, and they have nearly all of the weight.
    assert cases_among(400, 3, w=weights).mean().ci[1] > 0.01


def schools(count, seed=0):
    rng, school = np.random.default_rng(seed), np.arange(480) % count
    a, b, c, effect = rng.normal(size=(4, count))[:, school]
    own, noise = rng.normal(size=(2, 480))
    return pd.DataFrame({"school": school, "a": a, "b": b, "c": c, "own": own, "y": own + effect + noise})


def regression(frame, formula):
    return nj.fit(nj.RespondentMean(), nj.Survey(frame, "y", clusters="school")).regress(formula)


def test_terms_that_fit_every_cluster_get_no_error_and_the_others_keep_theirs():
    with pytest.warns(nj.NmarWarning, match="no standard error or interval for 'Intercept', 'a', 'b'"):
        table = regression(schools(4), "y ~ a + b + c + own")
    assert table["se"].isna().tolist() == [True, True, True, True, False]
    assert table["estimate"].notna().all()


def test_terms_that_use_up_most_clusters_get_bell_and_mccaffreys_interval():
    frame = schools(6)
    row = regression(frame, "y ~ a + b + c").loc["a"]
    # The clusters are equal and the terms constant within them, so this is a regression of six means.
    terms = np.column_stack([np.ones(6), frame.groupby("school")[["a", "b", "c"]].first()])
    inverse = np.linalg.pinv(terms)
    scaled = inverse[1][:, None] * (np.eye(6) - terms @ inverse)
    eigenvalues = np.linalg.eigvalsh(scaled @ scaled.T) * 6 / 5
    freedom, shown = eigenvalues.sum() ** 2 / (eigenvalues**2).sum(), eigenvalues.sum() / (inverse[1] ** 2).sum()
    assert row["ci_high"] - row["estimate"] == pytest.approx(stats.t.ppf(0.975, freedom) * row["se"] / np.sqrt(shown))


@pytest.mark.slow
def test_a_models_own_coefficients_and_a_mean_at_known_totals_are_treated_alike():
    frame = schools(4).assign(y=lambda rows: rows["y"].where(rows.index % 7 > 1))
    model = nj.RegressionImputation(outcome="y ~ a + b + c + own")
    with pytest.warns(nj.NmarWarning, match="few first-stage units"):
        table = nj.fit(model, nj.Survey(frame, "y", clusters="school")).tidy().loc["outcome"]
    assert table.loc[["a", "own"], "p_value"].isna().tolist() == [True, False]

    survey = nj.Survey(frame, "y", clusters="school", means=frame[["a", "b", "c"]].mean())
    with pytest.warns(nj.NmarWarning, match="few first-stage units"):
        assert np.isnan(nj.fit(nj.Calibration(response="a + b + c", auxiliary="a + b + c"), survey).mean().se)
