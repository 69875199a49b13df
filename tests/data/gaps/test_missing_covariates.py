from functools import cache

import numpy as np
import pandas as pd
import pytest
from samples import CALIBRATION, MAR, REGRESSION, TRUE_MEANS, fitted, simulated

import nmar_jax as nj
from nmar_jax.data.survey import checked
from nmar_jax.inference.estimands.base import solved_model
from nmar_jax.replicate.checkpoints.fingerprint import describe_survey

DESIGN = {"strata": "stratum", "clusters": "psu"}
ROW = np.arange(600)


def with_gaps(rows=ROW % 15 == 0, columns=("x",), frame=None):
    frame = simulated().eval("near_x = x + 0.3 * u") if frame is None else frame
    return frame.assign(**{name: frame[name].mask(rows) for name in columns})


def assert_same(found, expected):
    assert (found.mean().estimate, found.mean().se) == pytest.approx(
        (expected.mean().estimate, expected.mean().se), rel=1e-7
    )


@cache
def indicated():
    return fitted(CALIBRATION, with_gaps(), missing_covariates="indicator", **DESIGN)


def test_the_default_is_an_error_that_names_the_choices():
    with pytest.raises(nj.DataError, match=r"'x' is missing in \d+ rows.*missing_covariates='drop'.*'indicator'"):
        fitted(CALIBRATION, with_gaps())
    with pytest.raises(nj.NmarError, match="missing_covariates='omit' is not known"):
        fitted(CALIBRATION, missing_covariates="omit")


@pytest.mark.slow
def test_dropping_keeps_the_design_whole():
    """Three of a stratum's clusters go, which by hand would change its variance and the degrees of freedom."""
    whole = simulated()
    lost = (whole["stratum"] == 0) & (whole["psu"] < 3)
    found = fitted(CALIBRATION, with_gaps(lost, "zu"), missing_covariates="drop", **DESIGN)
    by_hand = fitted(CALIBRATION, whole[~lost], **DESIGN)
    assert_same(found, fitted(CALIBRATION, whole.assign(w=whole["w"] * ~lost), **DESIGN))
    assert found.mean().estimate == pytest.approx(by_hand.mean().estimate)
    assert found.mean().se != pytest.approx(by_hand.mean().se, rel=1e-5)
    assert (found.diagnostics.degrees_of_freedom, by_hand.diagnostics.degrees_of_freedom) == (56, 53)
    assert (found.weights[lost] == 0).all()
    assert "30 of 600" in found.summary()
    assert list(checked(found.survey).gaps) == ["Rows affected", "z"]


@pytest.mark.slow
def test_replicates_follow_the_rows_that_are_kept():
    frame = with_gaps()
    factors = np.random.default_rng(0).exponential(size=(30, 60))[:, ROW // 10]
    frame = frame.assign(**{f"r{k}": frame["w"] * factor for k, factor in enumerate(factors)})
    design = {"replicate_weights": [f"r{k}" for k in range(30)]}
    found = fitted(CALIBRATION, frame, missing_covariates="drop", **design)
    assert_same(found.bootstrap(), fitted(CALIBRATION, frame.dropna(subset="x"), **design).bootstrap())


def test_rows_that_are_left_out_are_not_in_a_models_count_of_the_sample(float64):
    solved = solved_model(fitted(CALIBRATION, with_gaps(), missing_covariates="drop", **DESIGN))
    assert solved.problem.bind(solved.multiplicity).multiplicity.sampled.sum() == 560


@pytest.mark.parametrize("choice", ["drop", "indicator"])
def test_against_known_means_a_respondent_with_a_gap_is_a_nonrespondent(choice):
    known = {"sample_size": 600, "population_size": 12_000, "means": TRUE_MEANS}
    frame = with_gaps().dropna(subset="y")
    found = fitted(CALIBRATION, frame, missing_covariates=choice, **known)
    assert_same(found, fitted(CALIBRATION, frame.dropna(subset="x"), **known))
    assert found.weights.sum() == pytest.approx(12_000)
    assert "counted as not having responded" in found.summary()


def test_with_a_known_size_the_complete_rows_stand_for_all():
    frame = with_gaps()
    found = fitted(MAR, frame, missing_covariates="drop", population_size=frame["w"].sum())
    assert found.weights.sum() == pytest.approx(frame["w"].sum(), rel=0.01)
    with pytest.raises(nj.DataError, match="Give population_size too"):
        fitted(CALIBRATION, frame, missing_covariates="drop", totals={"z": 0.0})


def test_an_item_that_nonrespondents_lack_does_not_drop_them():
    frame = with_gaps((ROW % 40 == 0) | simulated()["y"].isna(), ["near_x"])
    model = nj.Calibration(response="near_x + y", auxiliary="x + z")
    found = fitted(model, frame, missing_covariates="drop")
    assert_same(found, fitted(model, frame.assign(y=frame["y"].mask(frame["near_x"].isna()))))
    for choice in ("drop", "indicator"):
        with pytest.raises(nj.DataError, match="No nonrespondent has a value of 'near_x'"):
            fitted(nj.Calibration(response="x + y", auxiliary="near_x + z"), frame, missing_covariates=choice)


@pytest.mark.slow
def test_a_number_gets_its_mean_and_an_indicator():
    frame = with_gaps()
    seen = frame.dropna(subset="x")
    frame = frame.assign(x=frame["x"].fillna(np.average(seen["x"], weights=seen["w"])), gap=frame["x"].isna())
    by_hand = fitted(nj.Calibration(response="x + y + gap", auxiliary="x + z + gap"), frame, **DESIGN)
    assert_same(indicated(), by_hand)
    np.testing.assert_allclose(indicated().params, by_hand.params)
    assert list(indicated().params["response"].index) == ["Intercept", "x", "y", "missing(x)"]


def test_filled_values_reach_no_estimate_and_no_frame():
    with pytest.raises(nj.DataError, match="'x' is missing in"):
        indicated().mean("x")
    pd.testing.assert_frame_equal(indicated().survey.data, with_gaps())
    (completed,) = indicated().impute(seed=1, proper=False)
    pd.testing.assert_frame_equal(completed.drop(columns=["y", "imputed"]), with_gaps().drop(columns="y"))
    assert completed["y"].notna().all()


@pytest.mark.parametrize("levels", [("low", "high"), (1, 2)])
def test_a_factor_gets_a_level(levels):
    frame = with_gaps(columns="g", frame=simulated().assign(g=np.where(simulated()["x"] > 0, *levels)))
    model = nj.Calibration(response="C(g) + y", auxiliary="C(g) + z")
    by_hand = frame.assign(g=frame["g"].map(str, "ignore").astype(object).fillna("unknown"))
    assert_same(fitted(model, frame, missing_covariates="indicator", **DESIGN), fitted(model, by_hand, **DESIGN))


def test_classes_get_a_level():
    model, frame = nj.WeightingClasses(by="group"), with_gaps(columns=["group"])
    assert_same(fitted(model, frame, missing_covariates="indicator"), fitted(model, frame.fillna({"group": "unknown"})))


@pytest.mark.parametrize("answered", [(1, 0), (0, 1), (12, 0), (0, 12), (2, 2)])
def test_a_small_group_does_not_stop_the_fit(answered):
    silent = simulated()["y"].isna()
    rows = np.isin(ROW, [*ROW[~silent][: answered[0]], *ROW[silent][: answered[1]]])
    found = fitted(CALIBRATION, with_gaps(rows), missing_covariates="indicator", **DESIGN)
    assert found.mean().estimate == pytest.approx(fitted(CALIBRATION, **DESIGN).mean().estimate, abs=0.02)
    assert "the group could have no coefficient" in found.summary()


def test_columns_with_nearly_the_same_gaps_share_an_indicator():
    frame = with_gaps((ROW % 15 == 0) & (ROW > 0), "z", with_gaps())
    found = fitted(CALIBRATION, frame, missing_covariates="indicator", **DESIGN)
    assert "sharing the indicator of 'x'" in found.summary()
    assert found.mean().estimate == pytest.approx(indicated().mean().estimate, abs=0.03)


@pytest.mark.parametrize("name", ["z", "near_x"])
def test_an_indicator_joins_every_formula_so_is_no_instrument(name):
    frame = with_gaps(columns=[name])
    seen = frame.dropna(subset=name)
    filled = frame.fillna({name: np.average(seen[name], weights=seen["w"])}).assign(gap=frame[name].isna())
    assert_same(
        fitted(
            nj.Calibration(response="near_x + y", auxiliary="x + z"), frame, missing_covariates="indicator", **DESIGN
        ),
        fitted(nj.Calibration(response="near_x + y + gap", auxiliary="x + z + gap"), filled, **DESIGN),
    )


@pytest.mark.parametrize("returning", [0, 12])
def test_dropouts_get_no_indicator_and_the_advice_to_drop_them_works(returning):
    silent = simulated()["y"].isna()
    frame = with_gaps(np.isin(ROW, [*ROW[~silent][:returning], *ROW[silent][:90]]), "z")
    with pytest.raises(nj.DataError, match=r"part of the nonresponse.*Use missing_covariates='drop'"):
        fitted(CALIBRATION, frame, missing_covariates="indicator")
    with pytest.raises(nj.DataError, match="missing_covariates='drop'") as refusal:
        fitted(CALIBRATION, frame)
    assert "'indicator'" not in str(refusal.value)
    found = fitted(CALIBRATION, frame, missing_covariates="drop")
    assert found.mean().estimate == pytest.approx(fitted(CALIBRATION, frame.dropna(subset="z")).mean().estimate)


def test_no_choice_is_offered_for_a_covariate_that_no_nonrespondent_has():
    with pytest.raises(nj.DataError, match="'x' is missing") as refusal:
        fitted(MAR, with_gaps(simulated()["y"].isna()))
    assert "missing_covariates" not in str(refusal.value)


@pytest.mark.slow
def test_gaps_that_only_imputation_meets_are_treated():
    frame = with_gaps((ROW % 9 == 0) & simulated()["y"].isna())
    found = fitted(REGRESSION, frame, missing_covariates="drop")
    assert found.mean().estimate == pytest.approx(fitted(REGRESSION, frame.dropna(subset="x")).mean().estimate)


def test_worst_case_bounds_count_the_rows_that_were_dropped():
    frame = with_gaps()
    found = fitted(CALIBRATION, frame, missing_covariates="drop", **DESIGN).bounds(outcome_range=(-5, 7))
    expected = [np.average(frame["y"].fillna(end), weights=frame["w"]) for end in (-5, 7)]
    assert [found.lower, found.upper] == pytest.approx(expected)


def test_losing_much_of_the_sample_warns():
    with pytest.warns(nj.NmarWarning, match=r"Gaps in 'x' leave out 3\d%"):
        fitted(CALIBRATION, with_gaps(ROW % 3 == 0), missing_covariates="drop", **DESIGN)


def test_each_compared_model_has_its_own_rows():
    survey = nj.Survey(with_gaps(), "y", weights="w", missing_covariates="drop", **DESIGN)
    comparison = nj.compare({"plain": nj.RespondentMean(), "calibrated": CALIBRATION}, survey)
    assert list(comparison.table["status"]) == ["ok", "ok"]
    assert comparison.table.loc["plain", "note"] == ""
    assert "40 of 600" in comparison.table.loc["calibrated", "note"]
    treated = comparison.fits["calibrated"].survey
    assert_same(nj.fit(nj.RespondentMean(), treated), comparison.fits["plain"])
    described = (describe_survey(checked(one)) for one in (survey, treated, indicated().survey))
    assert len(set(map(str, described))) == 3


def test_gaps_in_a_column_leave_the_known_mean_of_one_whose_name_contains_its_own():
    frame = with_gaps().rename(columns={"z": "x score"})
    model = nj.Calibration(response="x + y", auxiliary="x + `x score`")
    found = fitted(model, frame, missing_covariates="indicator", means={"x score": 0.0}, **DESIGN)
    assert np.average(frame["x score"], weights=found.weights) == pytest.approx(0.0, abs=1e-8)
