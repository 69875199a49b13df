import numpy as np
import pandas as pd
import pytest
from surveys import households, with_eligibility

import nmar_jax as nj

FRAME = with_eligibility(households(400))
DESIGN = {"weights": "w", "strata": "stratum", "clusters": "psu"}
CLASSES = {"eligible": "inside", "eligibility_classes": "work"}
MODEL = nj.Calibration(response="y", auxiliary="x")


def shared(weight, frame=FRAME):
    """The rule in plain pandas."""
    by_class = pd.DataFrame({"all": weight, "known": weight * frame.inside.notna()}).groupby(frame.work, observed=True)
    sums = by_class.transform("sum")
    return weight * (frame.inside == 1) * sums["all"] / sums["known"]


def total(weight):
    """The total of y under RespondentMean."""
    weight = shared(weight)
    return (weight * FRAME.y).sum() * weight.sum() / weight[FRAME.y.notna()].sum()


@pytest.fixture(scope="module")
def naive():
    return nj.fit(nj.RespondentMean(), nj.Survey(FRAME, "y", **DESIGN, **CLASSES))


def test_the_linearised_error_counts_the_sharing(naive):
    clusters = FRAME.groupby(["stratum", "psu"]).indices
    steps = (1e-5 * np.isin(FRAME.index, rows) for rows in clusters.values())
    slopes = pd.Series([(total(FRAME.w * (1 + step)) - total(FRAME.w * (1 - step))) / 2e-5 for step in steps])
    by_stratum = slopes.groupby([stratum for stratum, _ in clusters])
    found = naive.total()
    assert found.estimate == pytest.approx(total(FRAME.w), rel=1e-12)
    assert found.se == pytest.approx(np.sqrt(by_stratum.var() @ by_stratum.size()), rel=1e-7)


@pytest.mark.slow
def test_each_replicate_shares_the_weight_anew(naive):
    expected = []
    for (stratum, _), rows in FRAME.groupby(["stratum", "psu"]).indices.items():
        size = FRAME.psu[FRAME.stratum == stratum].nunique()
        factor = np.where(FRAME.stratum == stratum, size / (size - 1), 1.0) * ~np.isin(FRAME.index, rows)
        expected.append(total(FRAME.w * factor))
    weights = naive.replicate_weights(kind="jackknife")
    np.testing.assert_allclose(FRAME.y.fillna(0) @ weights, expected, rtol=1e-10)
    assert naive.bootstrap(4000, seed=1).total().se == pytest.approx(naive.total().se, rel=0.05)


@pytest.mark.slow
def test_a_surveys_own_replicate_weights_are_shared_too():
    factors = np.random.default_rng(1).choice([0.0, 2.0], (len(FRAME), 40))
    columns = pd.DataFrame(factors * FRAME.w.to_numpy()[:, None]).add_prefix("r")
    survey = nj.Survey(FRAME.join(columns), "y", weights="w", replicate_weights=list(columns), **CLASSES)
    expected = np.sqrt(np.mean((columns.apply(total) - total(FRAME.w)) ** 2))
    assert nj.fit(nj.RespondentMean(), survey).bootstrap().total().se == pytest.approx(expected, rel=1e-10)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nmar_jax.NmarWarning")
@pytest.mark.parametrize(
    "model",
    [
        MODEL,
        nj.EmpiricalLikelihood(response="y", auxiliary="x + work"),
        nj.RespondentsEL(response="y", auxiliary="x + work"),
        nj.RespondentsLikelihood(outcome="y ~ x", response="y"),
        nj.SelectionModel(outcome="y ~ x", response="y"),
        nj.MarWeighting(response="x"),
        nj.RegressionImputation(outcome="y ~ x"),
    ],
    ids=lambda model: type(model).__name__,
)
def test_estimates_are_those_of_the_eligible_rows_under_their_shared_weights(model):
    blanked = FRAME.assign(x=FRAME.x.where(FRAME.inside == 1))
    found = nj.fit(model, nj.Survey(blanked, "y", **DESIGN, **CLASSES))
    expected = nj.fit(model, nj.Survey(FRAME.assign(w=shared(FRAME.w)).query("inside == 1"), "y", **DESIGN))
    assert found.total().estimate == pytest.approx(expected.total().estimate, rel=1e-6)
    np.testing.assert_allclose(found.params, expected.params, rtol=1e-5)


@pytest.mark.slow
def test_a_census_keeps_the_variance_of_not_knowing():
    """All who are known are eligible and answer, so they are a random subsample."""
    frame = FRAME.assign(inside=np.where(FRAME.index % 2, 1.0, np.nan), y=FRAME.full.where(FRAME.index % 2 == 1))
    frame.loc[1, "y"] = np.nan
    found = nj.fit(nj.RespondentMean(), nj.Survey(frame, "y", fpc=1.0, eligible="inside")).mean()
    assert found.se == pytest.approx(frame.y.std() * np.sqrt(1 / frame.y.count() - 1 / len(frame)), rel=0.01)


@pytest.mark.slow
def test_counts_equal_repeated_rows_and_a_saved_fit_opens(tmp_path):
    frame = FRAME.assign(n=1 + FRAME.psu % 3)
    counted = nj.fit(MODEL, nj.Survey(frame, "y", counts="n", weights="w", **CLASSES))
    repeated = frame.loc[frame.index.repeat(frame.n)].sample(frac=1, random_state=1).reset_index(drop=True)
    expected = nj.fit(MODEL, nj.Survey(repeated, "y", weights="w", **CLASSES)).total()
    nj.save(counted, tmp_path / "fit.nmar")
    for found in (counted.total(), nj.load(tmp_path / "fit.nmar").total()):
        assert (found.estimate, found.se) == pytest.approx((expected.estimate, expected.se), rel=1e-8)


@pytest.mark.slow
def test_only_eligible_nonrespondents_are_imputed_and_the_copy_has_the_shared_weights():
    (copy,) = nj.fit(MODEL, nj.Survey(FRAME, "y", **DESIGN, **CLASSES)).impute(seed=1)
    np.testing.assert_array_equal(copy.y.notna(), FRAME.inside == 1)
    np.testing.assert_allclose(copy.w, shared(FRAME.w))


@pytest.mark.parametrize(
    "column",
    [
        FRAME.inside.astype("boolean"),
        FRAME.inside.map({1: True, 0: False}).astype(object),
        FRAME.inside.map({1: "Eligible", 0: "Ineligible"}).fillna("Unknown"),
        FRAME.inside.map({1: "yes", 0: "no"}).astype("category"),
    ],
)
def test_eligibility_may_be_spelt_in_several_ways(column, naive):
    fit = nj.fit(nj.RespondentMean(), nj.Survey(FRAME.assign(inside=column), "y", **DESIGN, **CLASSES))
    pd.testing.assert_series_equal(fit.weights, naive.weights)


def test_a_condition_is_unknown_where_its_column_is_missing():
    frame = pd.DataFrame({"y": [1, 2, None, None, None], "result": ["done", "done", "refused", "vacant", None]})
    survey = nj.Survey(frame, "y", eligible="result != 'vacant'", population_size=30)
    assert repr(survey) == "Survey('y': 2 respondents of 5 sampled, 1 ineligible, 1 of unknown eligibility)"
    np.testing.assert_allclose(survey._checked.sample.weights, [10, 10, 10, 0, 0])


def test_the_population_must_hold_the_eligible_units_but_not_the_others():
    frame = pd.DataFrame({"y": [1, 2, None, None, None], "inside": [1, 1, 1, 0, 0]})
    census = nj.Survey(frame, "y", eligible="inside", population_size=3)
    np.testing.assert_allclose(census._checked.sample.weights, [1, 1, 1, 0, 0])
    with pytest.raises(nj.DataError, match="2, is below the 3 eligible units sampled"):
        nj.Survey(frame, "y", eligible="inside", population_size=2)


@pytest.mark.parametrize(
    ("columns", "arguments", "message"),
    [
        ({"inside": np.nan}, {}, "unknown in .* but 'y' was answered"),
        ({"inside": 2}, {}, "does not say whether a unit is eligible .* where it is 2"),
        ({"inside": "vacant"}, {}, "where it is 'vacant'"),
        ({"inside": 0}, {}, "No respondent is eligible"),
        ({"work": FRAME.inside.isna().map({True: "lost", False: "found"})}, {}, "known in the class 'lost'"),
        ({}, {"eligible": None}, "no meaning without eligible"),
        ({}, {"sample_size": 900}, "a row for every sampled unit"),
        ({}, {"reference": nj.Reference(FRAME, weights="w")}, "for a probability sample"),
    ],
)
def test_bad_input_names_its_cause(columns, arguments, message):
    with pytest.raises(nj.DataError, match=message):
        nj.Survey(FRAME.assign(**columns), "y", **CLASSES | arguments)
