"""Completed data keep every answer, agree with their fit, and give Rubin's rules the right variance."""

import numpy as np
import pandas as pd
import pytest
from samples import CALIBRATION, MAR, REGRESSION, TRUE_MEANS, fitted, simulated

import nmar_jax as nj
from nmar_jax.inference.imputation.cluster_effects import correlated_shares

ROW = np.arange(600)
CLUSTERS = {"strata": "stratum", "clusters": "psu"}


def mean_of(frames):
    return np.mean([np.average(frame["y"], weights=frame["w"]) for frame in frames])


def pooled_error(frames, unit=ROW):
    """Of the weighted mean, by Rubin's rules."""
    means = np.array([mean_of([frame]) for frame in frames])
    influences = [
        frame["w"] * (frame["y"] - mean) / frame["w"].sum() for frame, mean in zip(frames, means, strict=True)
    ]
    within = np.mean([influence.groupby(unit).sum().var() * len(set(unit)) for influence in influences])
    return np.sqrt(within + means.var(ddof=1))


def mostly_missing():
    frame = simulated()
    return frame.assign(y=(frame["complete"] - 0.8 * frame["z"] - 0.4 * frame["u"]).where(ROW % 5 == 0))


@pytest.mark.slow
def test_default_draws_carry_the_parameters_uncertainty():
    fit = fitted(REGRESSION, mostly_missing())
    assert pooled_error(fit.impute(100, seed=1)) == pytest.approx(fit.mean().se, rel=0.15)
    assert mean_of(fit.impute(method="expectation")) == pytest.approx(fit.mean().estimate)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["bootstrap", "jackknife", "census"])
def test_they_do_so_with_replicate_weights_and_in_a_census(kind):
    frame, factors = mostly_missing(), np.random.default_rng(0).exponential(size=(100, 600))
    if kind == "jackknife":
        factors = (np.arange(100)[:, None] != ROW // 6) * 100 / 99
    columns = {f"r{k}": frame["w"] * factor for k, factor in enumerate(factors)}
    design = {"replicate_weights": list(columns), "replicate_scale": 0.99 if kind == "jackknife" else None}
    fit = fitted(
        REGRESSION, pd.concat([frame, pd.DataFrame(columns)], axis=1), **{"fpc": 1} if kind == "census" else design
    )
    assert pooled_error(fit.impute(100, seed=1)) == pytest.approx(fitted(REGRESSION, frame).mean().se, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("model", [REGRESSION, MAR])
def test_imputed_values_share_their_clusters_effect(model):
    frame = simulated(slope=0, cluster_effect=2.0)
    frame["y"] = frame["complete"].where(ROW % 2 == 0)
    copies = fitted(model, frame, **CLUSTERS).impute(20, seed=1)
    complete = pooled_error([frame.assign(y=frame["complete"])] * 2, ROW // 10)
    assert pooled_error(copies, ROW // 10) == pytest.approx(complete, rel=0.1)


def test_a_binary_outcomes_clusters_keep_their_correlation():
    rng, cluster = np.random.default_rng(0), np.arange(2400) // 8
    effects = 0.8 * rng.normal(size=300)
    own = effects[cluster] + 0.6 * rng.normal(size=2400) > 0
    shares = correlated_shares(rng, 0.5 * own, 0.5 + 0.5 * own, cluster, cluster, np.ones(2400))
    assert np.mean(own == (shares > 0.5)) == pytest.approx(0.5 + np.arcsin(0.64) / np.pi, abs=0.03)


def test_a_linear_model_draws_only_a_binary_outcomes_two_values():
    frame = simulated().assign(y=lambda frame: 1 + (frame["y"] > 1) + 0 * frame["y"])
    with pytest.warns(nj.NmarWarning, match="binary"):
        fit = fitted(REGRESSION, frame)
    copies = fit.impute(20, seed=1, proper=False)
    assert set(copies[0]["y"]) == {1, 2}
    assert mean_of(copies) == pytest.approx(fit.mean().estimate, abs=0.015)


@pytest.mark.parametrize("listed", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_donors_follow_trimmed_weights(listed):
    frame = simulated(slope=-1.2).assign(w=20.0)
    known = {} if listed else {"sample_size": 600, "means": TRUE_MEANS}
    survey = nj.Survey(frame if listed else frame.dropna(), "y", weights="w", **known)
    fit = nj.fit(CALIBRATION, survey, trim=1.5)
    expected = np.average(frame["y"].dropna(), weights=fit.weights[frame["y"].notna()])
    assert frame["complete"].mean() > expected + 0.1
    assert mean_of(fit.impute(20, seed=1, proper=False)) == pytest.approx(expected, abs=0.02)


@pytest.mark.slow
def test_trimming_of_design_weights_is_refused():
    survey = nj.Survey(simulated().assign(w=np.where(ROW % 50, 1, 40)), "y", weights="w")
    with pytest.raises(nj.NmarError, match="cuts the design weights"):
        nj.fit(MAR, survey, trim=2).impute()


def test_no_cell_that_has_a_value_changes():
    frame = simulated()
    frame["x"] = frame["x"].mask(ROW % 9 == 0)
    (copy,) = fitted(CALIBRATION, frame, means=TRUE_MEANS, missing_covariates="drop").impute(seed=1, proper=False)
    pd.testing.assert_frame_equal(copy[list(frame)].where(frame.notna()), frame)
    np.testing.assert_array_equal(copy["imputed"], frame["y"].isna())
    assert copy["y"].notna().all()


@pytest.mark.slow
def test_dropped_rows_lose_their_weight_and_keep_their_answers():
    frame = simulated()
    frame["x"] = frame["x"].mask((frame["z"] > 1) & frame["y"].isna() | (ROW % 50 == 0))
    fit = fitted(REGRESSION, frame, missing_covariates="drop", population_size=12_000)
    (copy,) = fit.impute(method="expectation")
    assert copy["y"] @ copy["w"] == pytest.approx(fit.total().estimate)
    np.testing.assert_array_equal(copy["w"] == 0, frame["x"].isna())
    pd.testing.assert_frame_equal(copy[["x", "z"]], frame[["x", "z"]])
    pd.testing.assert_series_equal(copy["y"][frame["y"].notna()], frame["y"].dropna())
    assert copy["y"].notna().all()
