"""Warnings and refusals name their cause, and the term, level or total at fault."""

import re
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from reference import matrix
from samples import (
    CALIBRATION,
    HECKMAN,
    MAR,
    OUTCOME,
    REGRESSION,
    RESPONDENTS,
    SELECTION,
    TILTING,
    fitted,
    selected,
    simulated,
)
from scipy import optimize

import nmar_jax as nj
from nmar_jax.models.parts.levels import covering_cells

FRAME = simulated()
FIRST = FRAME["group"] == "a"
COMPLETE_IN_FIRST = FRAME.assign(y=FRAME["y"].where(~FIRST, FRAME["complete"]))
BINARY = FRAME.assign(y=(FRAME["y"] > 1).astype(float).where(FRAME["y"].notna()))

WITH_A_LAW = [
    replace(HECKMAN, family="normal"),
    REGRESSION,
    *(replace(model, family="normal") for model in (RESPONDENTS, SELECTION, TILTING)),
    replace(SELECTION, family="poisson"),
    nj.ReweightedRegression(outcome=OUTCOME, response="x + y"),
    nj.PseudoLikelihood(outcome=OUTCOME, family="normal"),
    nj.StratifiedSelection(outcome="y ~ x", response="x + z"),
    nj.ClusterModel(outcome=OUTCOME, family="normal"),
]


def prepared(model, frame):
    return model._prepare(nj.Survey(frame, "y", weights="w")._checked.sample)


def test_a_boundary_names_a_reference_level_in_which_everyone_responded():
    with pytest.warns(nj.BoundaryWarning, match=r"one\. Every unit with group = 'a' responded\. To"):
        fitted(replace(MAR, response="group"), COMPLETE_IN_FIRST)


@pytest.mark.slow
def test_a_boundary_names_the_outcomes_category_that_no_nonrespondent_has():
    frame = FRAME.assign(y=np.where(FRAME["complete"] > 1, "yes", "no"), z=(FRAME["complete"] > 1) + 0.3 * FRAME["u"])
    # The nonrespondents' mean of z is beyond even that of the respondents who say yes.
    frame["y"] = frame["y"].mask((frame["z"] > 1) & (frame.index % 2 == 0))
    with pytest.warns(nj.BoundaryWarning, match="no nonrespondent has y = 'no',"):
        fitted(nj.EmpiricalLikelihood(response="x + y", auxiliary="x + z + u"), frame.assign(u=np.roll(frame["u"], 1)))


def test_rows_are_described_by_levels_pairs_and_ranges():
    factors = {"a": np.arange(60) % 3.0, "b": np.arange(60) % 2.0, "c": np.arange(60.0)}
    inside = (factors["a"] == 0) | ((factors["a"] == 1) & (factors["b"] == 1)) | (factors["c"] > 50)
    cells = covering_cells(factors, np.ones(60, bool), inside)
    assert [cell.name for cell in cells] == ["a = 0", "a = 1 and b = 1", "c above 50"]


def test_separation_names_a_reference_level():
    with pytest.raises(nj.IdentificationError, match="every unit with group = 'a' responded"):
        prepared(replace(HECKMAN, response="group"), COMPLETE_IN_FIRST).advice.explain_failure()
    with pytest.raises(nj.IdentificationError, match="Every unit with group = 'a' responded"):
        prepared(nj.ClusterModel(outcome=OUTCOME, response="group"), COMPLETE_IN_FIRST)
    silent = FRAME.assign(y=FRAME["y"].mask(FIRST & (FRAME["stratum"] == 0)))
    with pytest.raises(nj.IdentificationError, match=r"No unit with group = 'a' and C\(stratum\) = 0 responded"):
        prepared(replace(MAR, response="group * C(stratum)"), silent).advice.explain_failure()


@pytest.mark.parametrize("model", [RESPONDENTS, TILTING, nj.PseudoLikelihood(outcome=OUTCOME)])
def test_a_level_with_one_value_of_a_binary_outcome_is_named(model):
    frame = BINARY.assign(y=BINARY["y"] * ~FIRST)
    cause = prepared(replace(model, outcome="y ~ z + group", family="bernoulli"), frame).advice.cause(None)
    assert "Every respondent with group = 'a' has y = 0" in cause


def test_a_level_whose_total_the_respondents_exceed_is_named():
    totals = FRAME.groupby("group")["w"].sum() * [0.5, 1, 1]
    reached = FRAME["w"][FIRST & FRAME["y"].notna()].sum()
    with pytest.raises(nj.DataError, match=f"group = 'a' add up to {reached:,.8g} already.* is {totals['a']:,.8g}"):
        fitted(replace(CALIBRATION, auxiliary="group"), FRAME.dropna(), totals={"group": totals.to_dict()})


def test_a_total_that_no_coefficient_meets_is_named_with_the_nearest_value():
    # Here z predicts y well, but no dependence on y gives the nonrespondents so large a mean of it.
    frame = FRAME.assign(y=FRAME["y"].clip(upper=1.2), z=FRAME["z"] + 1.2 * FRAME["y"].isna())
    with pytest.raises(nj.ConvergenceError, match=r"total of 'z' along.*data contradict the model") as caught:
        fitted(CALIBRATION, frame)
    nearest, target = map(float, re.search(r"mean of (\S+), and should have (\S+)\. ", str(caught.value)).groups())
    seen, silent = frame.dropna(), frame[frame["y"].isna()]

    def reached(slope):
        def odds(other):
            tilt = seen["w"] * np.exp(other * seen["x"] + slope * seen["y"])
            return tilt * silent["w"].sum() / tilt.sum()

        other = optimize.brentq(lambda at: odds(at) @ seen["x"] - silent["w"] @ silent["x"], -5, 5)
        return (seen["w"] + odds(other)) @ seen["z"] / frame["w"].sum()

    assert target == pytest.approx(np.average(frame["z"], weights=frame["w"]), rel=1e-5)
    assert nearest == pytest.approx(max(map(reached, np.geomspace(0.1, 300, 40))), abs=2e-3)


def test_a_useless_instrument_is_blamed_as_such():
    with pytest.raises(nj.ConvergenceError, match=r"barely identified.*'y' is hardly predicted by 'w'"):
        fitted(
            replace(CALIBRATION, auxiliary="x + w"),
            FRAME.assign(y=FRAME["y"].clip(0, 1.2), w=FRAME["w"] + 4 * FRAME["y"].isna()),
        )


@pytest.mark.parametrize("model", WITH_A_LAW, ids=lambda model: type(model).__name__)
def test_a_yes_or_no_outcome_does_not_suit_another_law(model):
    for low in (0, 1):
        with pytest.warns(nj.NmarWarning, match=f"'y' is binary, with only the values {low} and {low + 1}"):
            prepared(model, BINARY.assign(y=BINARY["y"] + low))
    with pytest.raises(nj.DataError, match="family='bernoulli'"):
        prepared(model, BINARY.assign(y=BINARY["y"].map({0: "no", 1: "yes"})))


@pytest.mark.parametrize(
    "model",
    [RESPONDENTS, SELECTION, TILTING, nj.PseudoLikelihood(outcome=OUTCOME), nj.ProxyPatternMixture(outcome=OUTCOME)],
    ids=lambda model: type(model).__name__,
)
def test_a_yes_or_no_outcome_is_bernoulli_by_default(model):
    expected = prepared(replace(model, family="bernoulli"), BINARY).labels
    assert prepared(model, BINARY).labels == prepared(model, BINARY.assign(y=BINARY["y"] + 1)).labels == expected


def test_an_outcome_that_is_mostly_zero_is_not_normal_unless_the_zeros_are_set_apart():
    frame = FRAME.assign(y=FRAME["y"] * (FRAME["y"] > 1))
    with pytest.warns(nj.NmarWarning, match="'y' is 0 for most respondents"):
        prepared(REGRESSION, frame)
    assert prepared(replace(REGRESSION, structural_zeros=True), frame).labels


@pytest.mark.slow
def test_without_a_mean_the_parameters_their_bootstrap_and_the_summary_remain():
    whole = selected()
    fit, expected = fitted(HECKMAN, whole.assign(u=whole["u"].where(whole["y"].notna()))), fitted(HECKMAN, whole)
    np.testing.assert_allclose(fit.tidy(), expected.tidy())
    replicates = fit.bootstrap(20, seed=1)
    np.testing.assert_allclose(replicates.tidy(), expected.bootstrap(20, seed=1).tidy())
    for result in (fit, replicates):
        assert re.search(r"Not available +Column 'u' is missing.*\n\nParameters", result.summary())
        with pytest.raises(nj.DataError, match=r"'u' is missing.*estimator='weighting'"):
            result.mean()
    with pytest.warns(nj.NmarWarning, match="Only the parameters"):
        assert "rho" in nj.to_markdown(fit)


def test_a_regression_needs_the_nonrespondents_covariates_only_to_impute():
    fit = fitted(REGRESSION, FRAME.assign(u=FRAME["u"].where(FRAME["y"].notna())))
    seen = FRAME[FIRST].dropna()
    np.testing.assert_allclose(fit.params[:4], sm.WLS(seen["y"], matrix(seen, "x + z + u"), seen["w"]).fit().params)
    assert np.isfinite(fit.tidy()["se"]).all()
    for request in (fit.mean, fit.impute):
        with pytest.raises(nj.DataError, match="'u' is missing"):
            request()


def test_a_likelihood_without_separation_leaves_the_cause_to_its_totals():
    cause = prepared(replace(RESPONDENTS, outcome="y ~ x + u"), FRAME.assign(u=FRAME.index % 2)).advice.cause(None)
    assert "barely identified" in cause
