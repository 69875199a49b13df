"""Post-stratification has a closed form, so these tests calibrate on factors of simulated data."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from samples import CALIBRATION, CHANG_KOTT, MAR, simulated

import nmar_jax as nj
from nmar_jax.data.formulas.parsing import parse_terms
from nmar_jax.data.survey import checked
from nmar_jax.data.targets import has_known_total, read_auxiliaries

FRAME = simulated()
FRAME = FRAME.assign(side=np.where(FRAME["u"] > 0, "1: east", "2: west"), coast=FRAME["group"].isin(["a", "b"]))
ANSWERED = FRAME.dropna()
CELLS = pd.Series(
    [2100.0, 1900, 2050, 1950, 2200, 1800],
    pd.MultiIndex.from_product([list("abc"), ["1: east", "2: west"]], names=["group", "side"]),
)
GROUPS, SIDES = {"a": 4000.0, "b": 4000.0, "c": 4000.0}, {"1: east": 6350.0, "2: west": 5650.0}


def survey(frame=FRAME, **known):
    return nj.Survey(frame, "y", weights="w", **{"population_size": 12_000} | known)


def targets(auxiliary, frame=ANSWERED, **known):
    sample = checked(survey(frame, **known)).sample
    found = read_auxiliaries(sample, parse_terms(auxiliary, sample.table, "auxiliary"))
    return dict(zip(found.matrix.names, found.means * sample.size, strict=True))


SPELLINGS = {
    "series": {"group:side": CELLS},
    "starred": {"group * side": CELLS},
    "tuples": {("group", "side"): CELLS.to_dict()},
    "turned": {"side : group": CELLS.swaplevel().to_dict()},
    "joined": {"group:side": {":".join(cell): n for cell, n in CELLS.items()}},
    "nested": {"group:side": {group: CELLS[group].to_dict() for group in "abc"}},
    "by cell": {f"group[{group}]:side[{side}]": n for (group, side), n in CELLS.items()},
    "with margins": {"group:side": CELLS, "group": GROUPS, "side": SIDES},
}


@pytest.mark.parametrize("totals", SPELLINGS.values(), ids=SPELLINGS)
def test_a_crossed_table_serves_its_cells_and_its_margins(totals):
    found = targets("group * side", totals=totals, population_size=None)
    assert list(found.values()) == pytest.approx([12_000, 4000, 4000, 5650, 1950, 1800])


@pytest.mark.slow
def test_crossed_totals_post_stratify():
    model = nj.Calibration(response="group:side", auxiliary="group:side")
    fit = nj.fit(model, survey(totals=SPELLINGS["with margins"]))
    means = ANSWERED.groupby(["group", "side"]).apply(lambda cell: np.average(cell["y"], weights=cell["w"]))
    assert fit.mean().estimate == pytest.approx(means @ CELLS / 12_000, rel=1e-9)
    assert "miss" not in fit.summary()


def test_a_number_has_totals_by_level():
    totals = {"z:group": {"a": -50.0, "b": 20.0, "c": 70.0}}
    assert list(targets("z + z:group", totals=totals).values()) == pytest.approx([12_000, 40, 20, 70])


def test_an_outcome_model_may_cross_factors_whose_margins_alone_are_known():
    sample = checked(survey(ANSWERED, totals={"group": GROUPS, "side": SIDES})).sample
    matrix = sample.respondents_matrix(parse_terms("group * side", sample.table, "outcome"), "the outcome")
    assert [has_known_total(sample, matrix, column) for column in range(1, 6)] == [True] * 3 + [False] * 2


def test_an_empty_cell_needs_no_total():
    frame = ANSWERED[(ANSWERED["group"] != "a") | (ANSWERED["side"] != "1: east")]
    found = targets("group * side", frame, totals={"group:side": CELLS.iloc[1:]}, population_size=None)
    assert list(found.values()) == pytest.approx([9900, 4000, 4000, 5650, 1950])


@pytest.mark.parametrize("auxiliary", ["C(coast) + group", "group + C(coast)"])
@pytest.mark.parametrize("coast", [{"coast": {True: 8000, False: 4000}}, {}])
def test_a_margin_that_repeats_another_adds_nothing(auxiliary, coast):
    found = targets(auxiliary, FRAME, totals={"group": GROUPS} | coast)
    assert len(found) == 3
    assert found["group[T.b]"] == pytest.approx(4000)


BAD = {
    "one level": ("group", {"group[b]": 4000}, "lack the level 'a', 'c'"),
    "one column": ("group", {"group[T.b]": 4000}, "fixes only a part of the auxiliary 'group'"),
    "margin alone": ("group * side", {"group": GROUPS}, "Give a table of 'group:side'"),
    "lacking cell": ("group:side", {"group:side": CELLS.iloc[1:]}, "lack the level 'a:1: east'"),
    "other order": ("group:side", {"side:group": CELLS}, "Call it 'group:side'"),
    "frame": ("group:side", {"group:side": CELLS.unstack()}, "stack"),
    "uncoded": ("group:coast", {"group:coast": {("a", 1): 4e3, ("b", 1): 4e3, ("c", 0): 4e3}}, r"Write C\(coast\)"),
    "twice": ("group", {"group": GROUPS, "group[a]": 4000}, "given twice"),
    "tables differ": ("group:side", {"group:side": CELLS, "side": dict.fromkeys(SIDES, 6000)}, "and 'side' contradict"),
    "margins differ": ("group + coast", {"group": GROUPS, "coast": 8200}, "'group', 'coast' contradict"),
    "sums differ": ("z + z:group", {"z": 10, "z:group": dict.fromkeys("abc", 10)}, "'z' and 'z:group' contradict"),
    "coarse alone": ("group + coast", {"coast": 8000}, "Give those of 'group' too"),
}


@pytest.mark.parametrize(("auxiliary", "totals", "message"), BAD.values(), ids=BAD)
def test_totals_that_cannot_be_met_as_given_are_refused(auxiliary, totals, message):
    with pytest.raises(nj.DataError, match=message):
        targets(auxiliary, FRAME, totals=totals)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (nj.MarWeighting(response="z"), "fit Calibration and name them in auxiliary="),
        (nj.WeightingClasses(by="group"), "WeightingClasses makes no use of the means= of 'z'"),
        (nj.RegressionImputation(outcome="y ~ z"), "makes no use"),
        (nj.ProxyPatternMixture(outcome="y ~ z"), "To meet them, name them in auxiliary="),
        (replace(CALIBRATION, auxiliary="x + poly(z, 2)"), r"'z' cannot serve 'poly\(z, 2\)"),
    ],
)
def test_a_model_that_would_ignore_the_totals_is_refused(model, message):
    with pytest.raises(nj.DataError, match=message):
        nj.fit(model, survey(means={"z": 0.0}))


@pytest.mark.parametrize("key", ["Z", "z_total", "log(zz)", "group:sid", "Intercept", "total of z"])
def test_a_key_that_is_no_term_is_refused(key):
    given = survey(means={"x": 0.0, key: 0.0})
    for attempt in (nj.fit, nj.sensitivity, nj.compare):
        with pytest.raises(nj.DataError, match="no column or term"):
            attempt(CALIBRATION, given)


@pytest.mark.slow
def test_models_that_share_a_survey_say_which_totals_they_used():
    given = survey(means={"z": 0.0, "u": 0.0})
    result = nj.compare([nj.RespondentMean(), MAR, CALIBRATION], given)
    assert list(result.table["status"]) == ["ok"] * 3
    unused, chosen = "Known totals not used: 'z', 'u'.", "Known totals used: 'z'. Known totals not used: 'u'."
    assert list(result.table["note"]) == [unused, unused, chosen]
    assert "Not used  'z', 'u'" in pickle.loads(pickle.dumps(result.fits["MarWeighting"])).summary()
    with pytest.warns(nj.NmarWarning, match="no use of the means= of 'u'"):
        assert nj.fit(CALIBRATION, given).mean() == result.fits["Calibration"].mean()


BANDS = {"low": 3700.0, "middle": 4600.0, "high": 3700.0}


def banded(order):
    band = pd.cut(FRAME["z"], [-np.inf, -0.5, 0.5, np.inf], labels=list(BANDS)).cat.reorder_categories(order)
    return survey(FRAME.assign(band=band), totals={"band": BANDS})


@pytest.mark.slow
def test_the_summary_gives_each_level_that_the_weights_miss():
    given = banded(list(BANDS))
    fit = nj.fit(replace(CHANG_KOTT, auxiliary="x + band"), given)
    lines = [line.split() for line in fit.summary().splitlines() if line.startswith("band[")]
    shown = {name: list(map(float, numbers)) for name, *numbers in lines}
    for level, total in fit.weights.groupby(given.data["band"], observed=True).sum().items():
        gap = round(100 * (total / BANDS[level] - 1), 2)
        assert shown[f"band[{level}]"] == pytest.approx([BANDS[level], total, gap], rel=1e-5)


@pytest.mark.parametrize("order", [["low", "middle", "high"], ["middle", "high", "low"]])
def test_identity_weighting_counts_every_level(order):
    given = banded(order)
    weights = nj.fit(replace(CHANG_KOTT, auxiliary="x + band", weighting="identity"), given).weights[ANSWERED.index]
    rows = given.data.dropna().assign(one=1.0)
    levels = np.column_stack([rows[["one", "x"]], pd.get_dummies(rows["band"])[list(BANDS)]]).astype(float)
    gaps = weights @ levels - [12_000, FRAME["w"] @ FRAME["x"] * 12_000 / FRAME["w"].sum(), *BANDS.values()]
    slopes = rows[["one", "x", "y"]].mul(weights - rows["w"], axis=0).T @ levels
    np.testing.assert_allclose(slopes @ gaps / np.linalg.norm(slopes) / np.linalg.norm(gaps), 0, atol=1e-7)


def test_a_contradiction_is_measured_against_a_signed_columns_mean_size():
    """One large value makes the root mean square over ten times the mean absolute value."""
    signed = np.where(np.arange(len(ANSWERED)) == 0, 1000.0, np.sign(ANSWERED["z"]))
    frame = ANSWERED.assign(a=signed, b=2 * signed)
    size = np.abs(signed).mean()
    assert list(targets("a + b", frame, means={"a": 0.1, "b": 0.2 + 0.008 * size})) == ["Intercept", "a"]
    with pytest.raises(nj.DataError, match="'a', 'b' contradict"):
        targets("a + b", frame, means={"a": 0.1, "b": 0.2 + 0.012 * size})
