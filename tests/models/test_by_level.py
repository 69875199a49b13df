"""Every model gives the same answers whether its factors are held as codes or as indicators."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from surveys import DESIGNS, households

import nmar_jax as nj
from nmar_jax.core.sums import pairwise
from nmar_jax.core.variance import sandwich
from nmar_jax.data.formulas import coding

pytestmark = pytest.mark.filterwarnings(
    "ignore::nmar_jax.WeakIdentificationWarning", "ignore:The (likelihood has more|two-step rho)"
)


def chance(params, unit):
    return jax.nn.sigmoid(unit.gamma @ params.gamma)


def gaps(params, unit):
    return ((1 / chance(params, unit) if unit.responded else 0.0) - 1) * unit.z


def logistic(params, unit):
    return jax.nn.log_sigmoid(unit.gamma @ params.gamma * (1 if unit.responded else -1))


SURVEYS = DESIGNS | {
    "binary": lambda frame: nj.Survey(frame.assign(y=(frame.y > 0).where(frame.y.notna()) * 1.0), "y"),
    "halves": lambda frame: nj.Survey(frame.assign(half=frame.psu % 2), "y", weights="w", strata="half"),
}
AUXILIARY, OUTCOME = "x + area + work", "y ~ x + area + work"
BOTH = {"outcome": OUTCOME, "response": "y + area"}
MODELS = {
    "empirical likelihood": (nj.EmpiricalLikelihood(response="y", auxiliary=AUXILIARY), "clustered"),
    "surplus": (nj.Calibration(response="y + work", auxiliary=AUXILIARY), "stratified"),
    "weak": (nj.Calibration(response="y", auxiliary="area"), "lonely"),
    "interaction": (nj.Calibration(response="y", auxiliary="x * area + C(stratum)"), "replicated"),
    "identity": (nj.Calibration(response="y", auxiliary=AUXILIARY, weighting="identity"), "simple"),
    "exact": (nj.Calibration(response="y + area", auxiliary="x + area"), "counted"),
    "volunteers": (nj.EmpiricalLikelihood(response="y", auxiliary=AUXILIARY), "volunteers"),
    "profile": (nj.RespondentsEL(response="y", auxiliary=AUXILIARY, sampling="weights", errors="profile"), "poisson"),
    "two multipliers": (
        nj.RespondentsEL(response="y", auxiliary=AUXILIARY, sampling="weights", gamma="calibration"),
        "poisson",
    ),
    "mar": (nj.MarWeighting(response="x + area"), "clustered"),
    "constraints": (nj.RespondentsLikelihood(**BOTH), "simple"),
    "calibrated": (nj.RespondentsLikelihood(outcome=OUTCOME, response="y", gamma="calibration"), "simple"),
    "selection": (nj.SelectionModel(**BOTH), "simple"),
    "full": (nj.FullLikelihood(**BOTH), "simple"),
    "augmented": (nj.AugmentedWeighting(**BOTH), "simple"),
    "doubly robust": (nj.DoublyRobust(outcome="y ~ area", response="y + area", shadow="x"), "simple"),
    "missing information": (nj.MissingInformation(**BOTH), "simple"),
    "heckman": (nj.Heckman(outcome="y ~ area", response="x + area"), "simple"),
    "two steps": (nj.Heckman(outcome="y ~ area", response="x + area", method="two_step", errors="classical"), "simple"),
    "proxy": (nj.ProxyPatternMixture(outcome=OUTCOME), "simple"),
    "binary proxy": (nj.ProxyPatternMixture(outcome=OUTCOME), "binary"),
    "proxy from totals": (nj.ProxyPatternMixture(outcome="y ~ x + work", auxiliary="area"), "stratified"),
    "shadow factor": (nj.DoublyRobust(outcome="y ~ x", response="y + x", shadow="area"), "simple"),
    "sample means": (
        nj.RespondentsEL(response="y", auxiliary="x + work", sample_auxiliary="area", sampling="weights"),
        "poisson",
    ),
    "pseudo": (nj.PseudoLikelihood(outcome=OUTCOME), "clustered"),
    "regression": (nj.RegressionImputation(outcome=OUTCOME), "stratified"),
    "regressions": (nj.RegressionImputation(outcome="y ~ x * work", by="stratum", small_groups="pooled"), "counted"),
    "causes": (nj.StratifiedSelection(outcome="y ~ x", response="x + w + area", pooling="common_slopes"), "halves"),
    "strata": (nj.StratifiedSelection(outcome="y ~ work", response="x + work"), "halves"),
    "own equations": (
        nj.EstimatingEquations(
            function=gaps, parameters={"gamma": "y + area"}, terms={"z": "x + area"}, probability=chance
        ),
        "clustered",
    ),
    "own likelihood": (
        nj.LogLikelihood(function=logistic, parameters={"gamma": "x * area"}, probability=chance),
        "simple",
    ),
}


def answers(model, survey):
    fit = nj.fit(model, survey)
    mean = fit.mean(interval=None if isinstance(model, nj.Calibration) else "normal")
    table = fit.tidy(interval="normal")[["estimate", "se"]]
    found = [mean.estimate, mean.se, *mean.ci, fit.diagnostics.identification_f or 0.0, *table.to_numpy().ravel()]
    if "imputation" in fit._solved.prepared.estimators:
        found += fit.impute(method="expectation")[0]["y"].tolist()
    elif isinstance(model, nj.Calibration):
        found += fit.impute(seed=1, proper=False)[0]["y"].tolist()
    if isinstance(model, nj.RegressionImputation) and model.by is None:
        found += [*fit.mean(by="area")["se"], *fit.mean(by="stratum")[["estimate", "se"]].to_numpy().ravel()]
    if isinstance(model, nj.RespondentsLikelihood):
        found += [fit.conditional_mean(residuals=kind).se for kind in ("instrumental", "least_squares")]
    if not isinstance(model, nj.Calibration | nj.EmpiricalLikelihood):
        return found
    found += fit.bootstrap(None if "r0" in survey.data else 4, seed=1).draws["mean"].tolist()
    return found + [test.statistic for name, test in fit._tests().items() if name != "mar"]


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_answers_are_those_of_dense_indicators(monkeypatch, name):
    model, design = MODELS[name]
    survey = SURVEYS[design](households(600, 7))
    expected = answers(model, survey)
    monkeypatch.setattr(coding, "MOST_DENSE", 0)
    if name in ("exact", "mar", "full"):
        monkeypatch.setattr(sandwich, "MOST_STORED", 0)
    monkeypatch.setattr(pairwise, "BLOCK_CELLS", 2**11)
    np.testing.assert_allclose(answers(model, survey), expected, rtol=1e-5, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "options"),
    [("continuous", {"response": "x + area + offset(0.1 * x**2)"}), ("binary", {"mechanism": "response_rate"})],
)
def test_a_chain_by_level_has_the_draws_of_dense_indicators(monkeypatch, design, options):
    frame = households(600, 7)
    frame = frame.assign(y=(frame.y > 0).where(frame.y.notna()) * 1.0) if design == "binary" else frame
    model = nj.ClusterModel(outcome="y ~ area + x", random_slopes="x", imputations=4, chains=2, draws=600, **options)

    def draws():
        fit = nj.fit(model, nj.Survey(frame, "y", clusters="psu"))
        return [fit.mean().estimate, *fit.tidy()["estimate"]]

    expected = draws()
    monkeypatch.setattr(coding, "MOST_DENSE", 0)
    np.testing.assert_allclose(draws(), expected, rtol=1e-5)


@pytest.mark.slow
def test_thousands_of_levels_are_calibrated_as_plain_numpy_finds():
    frame = households(60_000, 2500)
    fit = nj.fit(nj.EmpiricalLikelihood(response="y", auxiliary="x + area"), nj.Survey(frame, "y", weights="w"))
    totals = frame.assign(final=fit.weights, wx=frame.w * frame.x, fx=fit.weights * frame.x).groupby("area")
    totals = totals[["w", "final", "wx", "fx"]].sum()
    np.testing.assert_allclose(totals.final, totals.w, rtol=1e-9)
    assert totals.fx.sum() == pytest.approx(totals.wx.sum(), rel=1e-7)
    mean = fit.mean()
    assert abs(mean.estimate - np.average(frame.full, weights=frame.w)) < 2 * mean.se < 0.02
    low, high = fit.mean(interval="robust").ci
    assert low < np.average(frame.full, weights=frame.w) < high < low + 5 * mean.se
    test = fit.test_overidentification()
    assert test.df == 32
    assert test.p_value > 0.01


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (nj.Calibration(response="y", auxiliary="x + C(id)"), "30,000 levels.*ID column"),
        (nj.MarWeighting(response="area"), "2,100 columns in the response model.*Only the auxiliaries"),
        (nj.Calibration(response="y", auxiliary="area", weighting="identity"), "2,100 columns"),
    ],
)
def test_too_many_levels_are_refused(model, message):
    frame = households(30_000, 2100).assign(id=pd.RangeIndex(30_000))
    with pytest.raises(nj.DataError, match=message):
        nj.fit(model, nj.Survey(frame, "y"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The spread of the replicate weights")
@pytest.mark.parametrize(
    ("model", "levels"),
    [
        (nj.EmpiricalLikelihood(response="y", auxiliary="x + area + work"), 36),
        (nj.Calibration(response="y", auxiliary="x * area + work"), 36),
        (nj.RespondentsEL(response="y", auxiliary="x + area + work", sampling="weights"), 36),
        (nj.EmpiricalLikelihood(response="y", auxiliary="x + area + work"), 9),
        (nj.Calibration(response="y", auxiliary="x + area + work"), 9),
    ],
)
def test_a_replicate_without_a_level_is_the_fit_to_its_rows(model, levels):
    """It may be a factor's first, or not. One that keeps only a level's nonrespondents must fail."""
    frame = households(3000, levels)
    first, other = frame.area != "a00", frame.area != "a07"
    kept = [first, other, frame.work != 0, first & other & (frame.work != 3)]
    kept += [first | frame.y.isna(), other | frame.y.isna()]
    weights = {f"r{at}": frame.w * rows for at, rows in enumerate(kept + [frame.psu != psu for psu in range(30)])}
    survey = nj.Survey(frame.assign(**weights), "y", weights="w", replicate_weights=list(weights), replicate_scale=0.5)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nj.NmarWarning)
        draws = nj.fit(model, survey).bootstrap().draws["mean"]
    alone = [nj.fit(model, nj.Survey(frame[rows], "y", weights="w")).mean(interval="normal") for rows in kept[:4]]
    np.testing.assert_allclose(draws.reindex(range(6)), [one.estimate for one in alone] + [np.nan] * 2, rtol=1e-7)


@pytest.mark.slow
def test_a_study_by_level_is_that_of_dense_indicators(monkeypatch):
    frame = households(3000, 6)[["x", "area", "full"]].rename(columns={"full": "y"})
    scenario = nj.scenarios.FromFrame(frame, "y", design=nj.scenarios.SimpleRandom(500), response="1 - 0.4 * y")
    model = nj.EmpiricalLikelihood(response="y", auxiliary="x + area")
    expected = nj.simulate(scenario, model, 6, seed=1)
    monkeypatch.setattr(coding, "MOST_DENSE", 0)
    found = nj.simulate(scenario, model, 6, seed=1)
    pd.testing.assert_frame_equal(found.table, expected.table, rtol=1e-6)
    pd.testing.assert_frame_equal(found.tests, expected.tests, rtol=1e-6)


@pytest.mark.parametrize("kind", [nj.Calibration, nj.EmpiricalLikelihood])
@pytest.mark.slow
def test_one_more_total_compiles_no_fit_anew(kind, compilations):
    survey = nj.Survey(households(), "y")
    nj.fit(kind(response="y", auxiliary="x + w + psu"), survey).mean()
    compilations.clear()
    fit = nj.fit(kind(response="y", auxiliary="x + w"), survey)
    fit.mean()
    assert compilations == []
    assert fit.test_overidentification().df == 1
    # With the wrong sign of the determinant, every replicate would need a search.
    solved = fit._solved
    assert solved.solution.orientation == np.sign(np.linalg.det(solved.described.jacobian))
