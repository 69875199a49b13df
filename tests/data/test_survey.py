import numpy as np
import pandas as pd
import pytest
from samples import CALIBRATION, CHANG_KOTT, LIKELIHOOD, simulated, wages

import nmar_jax as nj
from nmar_jax.data.survey import checked

FRAME = simulated()
RESPONDENTS = FRAME.dropna()
BY_GROUP = nj.Calibration(response="x + y", auxiliary="x + z + group")
SHARES = {"a": 0.3, "b": 0.36, "c": 0.34}


def answer(model, frame, outcome="y", **design):
    mean = nj.fit(model, nj.Survey(frame, outcome, **{"weights": "w"} | design)).mean()
    return mean.estimate, mean.se


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
        lambda frame: frame.astype(object),
        lambda frame: frame.astype({"group": pd.CategoricalDtype(["c", "unused", "a", "b"]), "psu": "category"}),
        lambda frame: frame.astype({"stratum": "string", "psu": "uint8"}),
    ],
    ids=["nullable", "arrow", "object", "category", "string"],
)
@pytest.mark.slow
def test_dtypes_do_not_matter(convert):
    design = {"strata": "stratum", "clusters": "psu"}
    assert answer(BY_GROUP, convert(FRAME), **design) == pytest.approx(answer(BY_GROUP, FRAME, **design))


def test_names_with_spaces():
    frame = FRAME.rename(columns={"y": "net pay", "z": "years (school)", "w": "design weight"})
    model = nj.Calibration(response="x + I(`net pay` / 2)", auxiliary="x + `years (school)`")
    assert answer(model, frame, "net pay", weights="design weight") == pytest.approx(answer(CALIBRATION, FRAME))


@pytest.mark.slow
def test_categorical_totals_and_means_are_met():
    model = nj.Calibration(response="group + y", auxiliary="z + group")
    totals = {"z": 120.0, "group": {level: 12_000 * share for level, share in SHARES.items()}}
    fit = nj.fit(model, nj.Survey(RESPONDENTS, "y", weights="w", totals=totals))
    np.testing.assert_allclose(fit.weights.groupby(RESPONDENTS["group"]).sum(), list(totals["group"].values()))
    assert fit.total("z").estimate == pytest.approx(120)
    assert fit.total("z").se == pytest.approx(0, abs=1e-8)
    by_means = answer(model, RESPONDENTS, population_size=12_000, means={"z": 0.01, "group": SHARES})
    assert by_means == pytest.approx((fit.mean().estimate, fit.mean().se))


def test_listing_the_nonrespondents_adds_nothing_to_known_means():
    known = {"population_size": 12_000, "means": {"x": 0.0, "z": 0.0}}
    assert answer(CALIBRATION, RESPONDENTS, sample_size=600, **known) == pytest.approx(
        answer(CALIBRATION, FRAME.assign(x=FRAME["x"].where(FRAME["y"].notna())), **known)
    )


def test_later_edits_to_the_frame_do_not_reach_a_survey():
    frame = FRAME.copy()
    fit = nj.fit(CALIBRATION, nj.Survey(frame, "y", weights="w"))
    before = fit.mean()
    frame.loc[:, "y"] = 0.0
    assert fit.mean() == before


def test_the_finite_population_correction_matches_r_survey():
    # R takes the clusters to be enumerated, whatever the weights show.
    design = {"strata": "region", "stages": ["psu", "rownames"], "fpc": ["psus", 1]}
    assert answer(nj.RespondentMean(), wages(), "wage", **design)[1] == pytest.approx(13.497960264)


def test_a_stratum_with_one_cluster_is_named_and_can_be_treated():
    frame = wages()
    frame.loc[frame["region"] == "west", "psu"] = 0

    def se(frame, **option):
        return answer(nj.RespondentMean(), frame, "wage", strata="region", clusters="psu", **option)[1]

    with pytest.raises(nj.DataError, match=r"'west' has only one cluster.*single_cluster"):
        se(frame)
    # R survey's lonely.psu options of the same names.
    assert se(frame, single_cluster="certainty") == pytest.approx(14.5112684749)
    assert se(frame, single_cluster="adjust") == pytest.approx(15.5546374308)
    merged = frame.assign(
        psu=frame["region"] + frame["psu"].astype(str), region=frame["region"].replace("west", "south")
    )
    assert se(frame, single_cluster="merge") == pytest.approx(se(merged))


def changed(column, rows, value):
    frame = FRAME.copy()
    frame.loc[rows, column] = value
    return frame


def known(**totals):
    return {"population_size": 12_000, "totals": {"x": 0.0, "z": 0.0, "u": 0.0} | totals}


LOGGED = nj.Calibration(response="log(y)", auxiliary="z")
BAD_INPUT = {
    "no respondents": (FRAME.assign(y=np.nan), {}, CALIBRATION, "no respondents"),
    "no nonresponse": (RESPONDENTS, {}, CALIBRATION, "no nonresponse to model"),
    "unknown column": (FRAME, {"strata": "stratun"}, CALIBRATION, "no column 'stratun'. Did you mean 'stratum'"),
    "unknown term": (FRAME, {}, nj.Calibration(response="y", auxiliary="grup"), "Did you mean 'group'"),
    "negative weight": (changed("w", [4], -1.0), {}, CALIBRATION, r"weights in 'w' are negative in 1 row \(4\)"),
    "missing weight": (changed("w", [4, 9], np.nan), {}, CALIBRATION, r"missing in 2 rows \(4, 9\)"),
    "missing covariate": (changed("z", [1, 2], np.nan), {}, CALIBRATION, r"'z' is missing in 2 rows \(1, 2\)"),
    "infinite covariate": (changed("z", [7], np.inf), {}, CALIBRATION, r"'z' is infinite in 1 row \(7\)"),
    "infinite outcome": (changed("y", [7], np.inf), {}, CALIBRATION, r"'y' is infinite in 1 row \(7\)"),
    "missing cluster": (changed("psu", [3], np.nan), {"clusters": "psu"}, CALIBRATION, r"missing in 1 row \(3\)"),
    "fractional counts": (FRAME, {"counts": "w"}, CALIBRATION, "fractions"),
    "log": (FRAME, {}, LOGGED, "log of a non-positive value"),
    "collinear": (FRAME.assign(u=FRAME["x"] - FRAME["z"]), {}, CHANG_KOTT, "'u' is a combination of 'x', 'z'"),
    "constant": (FRAME.assign(x=3.0), {}, CALIBRATION, "'x' is constant"),
    "few auxiliaries": (FRAME, {}, nj.Calibration(response="x + y", auxiliary="x"), "fewer auxiliaries than response"),
    "total out of range": (RESPONDENTS, known(z=1e6), CALIBRATION, "cannot reach the total of 'z'"),
    "totals out of the hull": (RESPONDENTS, known(z=-24e3, u=24e3, x=24e3), LIKELIHOOD, "cannot reach the totals of"),
    "totals needing rho > 1": (RESPONDENTS, known(z=2e4), CALIBRATION, "cannot reach the totals of 'z'"),
    "total lacking": (RESPONDENTS, known(), BY_GROUP, "'group' has none"),
    "level lacking": (RESPONDENTS, known(group={"a": 6e3, "b": 6e3}), BY_GROUP, "lack the level 'c'"),
    "level unseen": (RESPONDENTS, known(group=dict.fromkeys("abcd", 3e3)), BY_GROUP, "none has the level 'd'"),
    "small sample size": (RESPONDENTS, {"sample_size": 100}, CALIBRATION, r"below the \d+ respondents"),
    "small population": (FRAME, {"population_size": 500}, CALIBRATION, "below the 600 units"),
    "weights off scale": (FRAME, {"population_size": 1e6}, CALIBRATION, "weights imply a population"),
    "varying fpc": (FRAME, {"fpc": "w"}, CALIBRATION, "varies within stratum"),
}


@pytest.mark.parametrize(("frame", "design", "model", "message"), BAD_INPUT.values(), ids=BAD_INPUT)
def test_bad_input_names_its_cause(frame, design, model, message):
    with pytest.raises(nj.NmarError, match=message):
        answer(model, frame, **design)


def test_totals_may_be_a_series():
    survey = nj.Survey(FRAME, "y", weights="w", totals=pd.Series({"x": 12.0, "z": -3.0}))
    assert checked(survey).sample.totals == {"x": 12.0, "z": -3.0}
