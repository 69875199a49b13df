"""Designs against variances in plain NumPy, and against figures from R's survey 4.1."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from designs import degf, fractions, random_design, total_variance
from samples import CALIBRATION, REL, simulated
from scipy import stats

import nmar_jax as nj
from nmar_jax.core.compile.padding import pad
from nmar_jax.core.system import Correction, Multiplicity
from nmar_jax.core.variance.sandwich import unit_influence

ROW = np.arange(288)
PUPILS = pd.DataFrame(
    {
        "stratum": ROW // 48,
        "school": ROW // 12,
        "room": ROW // 4 % 3,
        "pupil": ROW % 4,
        "schools": 4 + 3 * (ROW // 48),
        "rooms": 3 + ROW // 12 % 4,
        "pupils": 10 + ROW // 4 % 7,
        "y": np.where(ROW % 11 == 3, np.nan, (ROW // 12) ** 2 % 7 + (ROW // 4) ** 3 % 5 + ROW**2 % 13),
    }
)
STAGES = {"strata": "stratum", "stages": ["school", "room", "pupil"], "fpc": ["schools", "rooms", "pupils"]}


def naive(frame, **design):
    return nj.fit(nj.RespondentMean(), nj.Survey(frame, "y", **design))


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("lone", [False, True], ids=["whole", "lone units"])
@pytest.mark.parametrize("seed", range(24))
def test_random_designs_sum_influences_as_numpy_does(seed, lone):
    frame, design = random_design(seed, lone=lone)
    survey, values = nj.Survey(frame, "y", **design), np.random.default_rng(seed).normal(3, 1, (len(frame), 2))
    laid_out = survey._checked.sampling.design(
        np.zeros(len(survey._checked.sample.respondents)), Correction.ALL
    ).padded(512, 512)
    root = np.asarray(laid_out.root(Multiplicity(pad(values[survey._checked.sample.order], 512).T, np.zeros((2, 512)))))
    np.testing.assert_allclose(root @ root.T, total_variance(frame, design, values), rtol=1e-9)


@pytest.mark.parametrize(("seed", "lone"), [(0, False), (6, False), (5, False), (20, False), (4, True), (7, False)])
def test_random_designs_fits_against_numpy(seed, lone):
    frame, design = random_design(seed, lone=lone)
    fit = naive(frame, **design)
    weight, y = frame["w"] * frame["y"].notna(), frame["y"].fillna(0)

    def mean_and_influence(inside):
        mean = np.average(y, weights=weight * inside)
        return mean, weight * inside * (y - mean) / (weight * inside).sum()

    mean, influence = mean_and_influence(1.0)
    se = np.sqrt(total_variance(frame, design, influence).item())
    assert (fit.mean().estimate, fit.mean().se) == pytest.approx((mean, se), rel=1e-9)
    of_total = frame["w"].sum() * influence + mean * frame["w"]
    assert fit.total().se ** 2 == pytest.approx(total_variance(frame, design, of_total).item(), rel=1e-9)
    if degf(frame):
        assert fit.diagnostics.degrees_of_freedom == min(degf(frame), np.count_nonzero(weight) - 1)

    with warnings.catch_warnings(action="ignore", category=nj.NmarWarning):
        table = fit.mean(by="domain").dropna()
    for label, row in table.iterrows():
        inside = frame["domain"] == label
        mean, influence = mean_and_influence(inside)
        se = np.sqrt(total_variance(frame, design, influence).item())
        assert list(row[:2]) == pytest.approx([mean, se], rel=1e-9, abs=1e-12)
        if df := min(degf(frame[inside]), np.count_nonzero(weight * inside) - 1):
            assert row["ci_high"] == pytest.approx(mean + stats.t.ppf(0.975, df) * se)


@pytest.mark.parametrize("seed", range(8))
def test_an_fpc_implies_the_weights(seed):
    frame, design = random_design(seed)
    implied = nj.Survey(frame, "y", **design | {"weights": None})._checked.sample.weights
    np.testing.assert_allclose(implied, 1 / fractions(frame, design["fpc"], design["sampling"] == "poisson"))


def test_three_stages_match_r_survey():
    fit = naive(PUPILS, **STAGES)
    assert (fit.mean().estimate, fit.mean().se) == pytest.approx((9.85558874086, 0.425756108103), rel=1e-9)
    assert fit.diagnostics.degrees_of_freedom == 18
    assert "3 stages" in repr(fit.survey)


def test_later_stages_add_nothing_to_sampling_with_replacement():
    frame = PUPILS.assign(w=7.0)
    staged = naive(frame, weights="w", **STAGES | {"fpc": [None, "rooms", "pupils"]})
    assert staged.mean() == naive(frame, weights="w", strata="stratum", clusters="school").mean()


def test_counts_stand_for_repeated_rows_at_every_stage():
    frame = PUPILS.assign(n=1 + ROW % 3)
    counted, repeated = naive(frame, counts="n", **STAGES), naive(frame.loc[frame.index.repeat(frame["n"])], **STAGES)
    assert counted.total().se == pytest.approx(repeated.total().se)


def test_unlisted_nonrespondents_belong_to_the_last_stage():
    # Each room lacks one pupil of four, so the fitted odds put the unlisted ones back exactly.
    frame = PUPILS.assign(y=(ROW**2 % 13 * 1.0), w=20.0, rooms=4, pupils=8, schools=30)
    frame["y"] = frame["y"].where(frame["pupil"] > 0)
    design = STAGES | {"weights": "w", "population_size": 20.0 * len(frame)}
    listed, unlisted = naive(frame, **design), naive(frame.dropna(), sample_size=len(frame), **design)
    assert unlisted.mean().se == pytest.approx(listed.mean().se)


def test_poisson_sampling_takes_its_chances_from_the_weights():
    frame = simulated().assign(y=lambda frame: frame["complete"], w=lambda frame: frame["w"] / 9)
    expected = np.sqrt(np.sum(frame["w"] * (frame["w"] - 1) * frame["y"] ** 2))
    fit = naive(frame, weights="w", sampling="poisson")
    assert fit.total().se == pytest.approx(expected)
    assert fit.jackknife().total().se == pytest.approx(expected)
    assert naive(frame.assign(p=1 / frame["w"]), fpc="p", sampling="poisson").total().se == pytest.approx(expected)


def test_a_poisson_census_keeps_its_nonresponse_variance():
    frame = simulated().assign(w=1.0)
    poisson, census = (nj.Survey(frame, "y", weights="w", **d) for d in ({"sampling": "poisson"}, {"fpc": 1.0}))
    assert nj.fit(CALIBRATION, poisson).total().se == pytest.approx(nj.fit(CALIBRATION, census).total().se)


def test_a_model_without_a_correction_keeps_that_of_the_samples_size():
    frame = simulated().assign(w=2.0)
    design = nj.Survey(frame, "y", weights="w", sampling="poisson")._checked.sampling.design(
        np.zeros(frame["y"].count()), Correction.NONE
    )
    stage, values = design.first, np.random.default_rng(0).normal(5, 1, len(frame))
    variance = np.sum(stage.correction * (values - stage.centring * values.sum()) ** 2)
    assert variance == pytest.approx(np.sum((values - values.mean()) ** 2) + 0.5 * len(frame) * values.mean() ** 2)


@pytest.mark.slow
def test_the_missing_information_equations_allow_for_a_poisson_samples_size():
    frame = simulated().assign(w=lambda frame: frame["w"] / 6)
    # With a hundred units to a row, one unit more or less is a small enough step for a derivative.
    respondents = frame.dropna().assign(n=100)
    model = nj.RespondentsEL(**vars(REL) | {"gamma": "missing_information"})
    known = {"weights": "w", "counts": "n", "population_size": 100 * frame["w"].sum()}
    known["means"] = dict.fromkeys("xzu", 0.0)

    def fitted(size):
        return nj.fit(model, nj.Survey(respondents, "y", sample_size=size, sampling="poisson", **known))

    fit = fitted(60_000)
    by_size = (fitted(60_001).params - fitted(59_999).params).to_numpy() / 2
    # A respondent's influence with the sample's size held, taken from the same fit under a fixed design.
    with pytest.warns(nj.NmarWarning, match="sampling='poisson'"):
        fixed = nj.fit(model, nj.Survey(respondents, "y", sample_size=60_000, **known))._solved
    influence = unit_influence(jax.device_get(fixed.point.of_params), np)[:, : len(respondents)]
    own = (fixed.described.to_reported @ influence).T
    rho, chance = (values.to_numpy()[:, None] for values in (fit.response_probabilities, 1 / respondents["w"]))
    expected = (own + by_size) ** 2 + (1 / rho - 1) * by_size**2 - chance / rho * (rho * own + by_size) ** 2
    np.testing.assert_allclose(np.diag(fit.cov), 100 * expected.sum(axis=0), rtol=1e-4)


@pytest.mark.parametrize("clusters", [["school", "pupil"], ["school", "room"], ["school", "id"]])
def test_a_list_of_clusters_that_looks_like_stages_is_read_as_stages(clusters):
    frame = PUPILS.assign(id=ROW)
    assert naive(frame, clusters=clusters).mean() == naive(frame, clusters="school").mean()


@pytest.mark.parametrize("clusters", [["id", "school"], ["district", "school"], ["stratum", "within"]])
def test_a_list_of_clusters_that_may_be_one_label_is_refused_with_both_spellings(clusters):
    frame = PUPILS.assign(id=ROW, district=ROW // 36, within=PUPILS["school"] % 4)
    with pytest.raises(nj.DataError, match=r"give stages=\['.*for one label, stages=\[\['"):
        nj.Survey(frame, "y", clusters=clusters)


@pytest.mark.parametrize(
    "design", [{"clusters": ["stratum", "within"], "strata": "stratum"}, {"stages": [["stratum", "within"]]}]
)
def test_columns_can_make_one_label(design):
    assert "24 clusters" in repr(nj.Survey(PUPILS.assign(within=PUPILS["school"] % 4), "y", **design))


def test_weights_that_show_subsampling_add_the_stage_that_was_not_named():
    frame = PUPILS.assign(id=ROW, schools=np.where(PUPILS["stratum"] < 3, 4, 10), pupils=30 + PUPILS["school"])
    frame["w"] = frame["schools"] / 4 * frame["pupils"] / 12
    design = {"weights": "w", "strata": "stratum"}
    implied = naive(frame, clusters="school", fpc="schools", **design)
    named = naive(frame, stages=["school", "id"], fpc=["schools", "pupils"], **design)
    assert implied.mean().se == pytest.approx(named.mean().se, rel=1e-10)
    assert implied.jackknife().mean().se == pytest.approx(named.mean().se, rel=0.01)


def test_a_replicate_scale_with_labels_is_matched_by_them():
    frame, scale = PUPILS.assign(w=1.0, psu=np.minimum(ROW // 48, 4)), {}
    for psu in range(5):
        is_alike, size = (frame["psu"] < 2) == (psu < 2), 2 + (psu >= 2)
        frame[f"w{psu}"] = np.where(frame["psu"] == psu, 0, np.where(is_alike, size / (size - 1), 1))
        scale[f"w{psu}"] = (size - 1) / size
    design = {"weights": "w", "replicate_weights": list(scale)}
    by_label = naive(frame, replicate_scale=pd.Series(scale)[::-1], **design)
    assert by_label.mean() == naive(frame, replicate_scale=list(scale.values()), **design).mean()
    with pytest.raises(nj.DataError, match="labels of replicate_scale differ"):
        naive(frame, replicate_scale=pd.Series(scale).rename({"w0": "first"}), **design)


LONE = PUPILS[(PUPILS["school"] > 0) | (PUPILS["room"] == 0)].assign(rooms=5)
RESPONDENTS = {"sample_size": 288, "population_size": 4000}
BAD_DESIGNS = {
    "both": (PUPILS, {"clusters": "school", "stages": ["school"]}, "not both"),
    "no stages": (PUPILS, {"stages": []}, "name a column for each stage"),
    "too few fpc": (PUPILS, STAGES | {"fpc": "schools"}, "one entry for each stage, so 3, and it has 1"),
    "fpc without stages": (PUPILS, {"clusters": "school", "fpc": ["schools", "rooms"]}, "stages="),
    "varying fpc": (PUPILS.assign(rooms=3 + ROW), STAGES, "'rooms' varies within a unit of 'school'"),
    "small fpc": (PUPILS.assign(pupils=3), STAGES, "below the number of units sampled at the stage 'pupil'"),
    "partial fpc": (PUPILS, STAGES | {"fpc": ["schools", None, None]}, "Give weights="),
    "unknown allocation": (PUPILS.dropna(), STAGES | RESPONDENTS, "does not show how many units were sampled"),
    "lone room": (LONE, STAGES, "At the stage 'room'.*single_cluster"),
    "unknown sampling": (PUPILS, {"sampling": "pps"}, "'fixed', 'poisson'"),
    "no chances": (PUPILS, {"sampling": "poisson"}, "needs each unit's chance"),
    "scaled weights": (PUPILS.assign(w=0.5), {"weights": "w", "sampling": "poisson"}, "below 1"),
    "counts for chances": (PUPILS, {"fpc": "schools", "sampling": "poisson"}, "inclusion probabilities"),
    "random size": (PUPILS.dropna(), {"fpc": 0.1, "sampling": "poisson", "sample_size": 288}, "population_size"),
    "degrees of freedom": (PUPILS, {"degrees_of_freedom": 0}, "at least 1"),
}


@pytest.mark.parametrize(("frame", "design", "message"), BAD_DESIGNS.values(), ids=BAD_DESIGNS)
def test_a_bad_design_names_its_cause(frame, design, message):
    with pytest.raises(nj.NmarError, match=message):
        naive(frame, **design)
