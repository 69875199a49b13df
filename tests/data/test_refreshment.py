"""A panel with a refreshment sample, against a plain NumPy solution and its closed-form variance."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import root

import nmar_jax as nj
from nmar_jax.cli.flags import DesignFlags, FileFlags
from nmar_jax.cli.surveys import load_survey

MODEL = nj.Calibration(response="before + after", auxiliary="before + after")
PRODUCT = "before * after"


def people(rng, size):
    before = rng.normal(size=size)
    area = rng.integers(0, 40, size)
    after = 0.2 + 0.6 * before + 0.02 * (area - 20) + 0.8 * rng.normal(size=size)
    design = {"w": rng.uniform(5, 15, size), "stratum": np.arange(size) % 3, "psu": np.arange(size) % 60}
    return pd.DataFrame({"before": before, "after": after, "area": area, "sex": rng.choice(["f", "m"], size), **design})


def frames(n=900, m=480):
    rng = np.random.default_rng(5)
    panel = people(rng, n)
    stays = rng.random(n) < 1 / (1 + np.exp(-0.8 - 0.5 * panel["before"] + 0.8 * panel["after"]))
    return panel.assign(after=panel["after"].where(stays)), people(rng, m).drop(columns="before")


PANEL, FRESH = frames()
CLUSTERED = {"strata": "stratum", "clusters": "psu"}


def survey(panel=PANEL, fresh=FRESH, theirs=None, **own):
    return nj.Survey(panel, "after", weights="w", refreshment=nj.Reference(fresh, weights="w", **theirs or {}), **own)


def by_hand(w=PANEL["w"], v=FRESH["w"]):
    """Return the coefficients, the mean product, and each sample's influences on it."""
    stays, x, fresh = PANEL["after"].notna().to_numpy(), PANEL["before"].to_numpy(), FRESH["after"].to_numpy()
    terms = np.column_stack([np.ones(len(x)), x, PANEL["after"].fillna(0)])
    w, v = np.asarray(w / w.sum()), np.asarray(v / v.sum())
    targets = np.array([1, w @ x, v @ fresh])
    gamma = root(lambda at: w * stays * (1 + np.exp(-terms @ at)) @ terms - targets, np.zeros(3), tol=1e-13).x
    odds, product = stays * np.exp(-terms @ gamma), x * terms[:, 2]
    mean = w * (stays + odds) @ product
    slopes = np.linalg.solve((w * odds * terms.T) @ terms, w * odds * product @ terms)
    own = w * ((stays + odds) * (product - terms @ slopes) + slopes[0] + slopes[1] * x + slopes[2] * targets[2] - mean)
    return gamma, mean, own, v * slopes[2] * (fresh - targets[2])


def variance(influence, frame=None):
    if frame is None:
        return len(influence) * np.var(influence, ddof=1)
    totals = pd.Series(influence).groupby([frame["stratum"], frame["psu"]]).sum().groupby(level=0)
    return (totals.var() * totals.size()).sum()


def with_jackknife(frame):
    """Return the frame with a replicate weight for each cluster, and the arguments that name them."""
    same = frame["stratum"].to_numpy()[:, None] == np.arange(60) % 3
    factors = np.where(same, 20 / 19, 1.0) * (frame["psu"].to_numpy()[:, None] != np.arange(60))
    weights = pd.DataFrame(factors * frame[["w"]].to_numpy()).add_prefix("r")
    return frame.join(weights), {"replicate_weights": list(weights), "replicate_scale": 19 / 20}


GAMMA, MEAN, OWN, SECOND = by_hand()
SIMPLE_SE = np.sqrt(variance(OWN) + variance(SECOND))
CLUSTERED_SE = np.sqrt(variance(OWN, PANEL) + variance(SECOND, FRESH))


@pytest.fixture(scope="module")
def fit():
    return nj.fit(MODEL, survey())


def test_the_fit_and_both_samples_variances(fit):
    np.testing.assert_allclose(fit.params["response"], GAMMA, rtol=1e-7)
    found = fit.mean(PRODUCT)
    np.testing.assert_allclose([found.estimate, found.se], [MEAN, SIMPLE_SE], rtol=1e-7)
    assert len(fit.weights) == len(PANEL)
    assert fit.diagnostics.degrees_of_freedom == len(FRESH) - 1


def test_the_change_is_the_difference_of_the_two_samples_means(fit):
    means, variances = [], []
    for frame, name in ((PANEL, "before"), (FRESH, "after")):
        means.append(np.average(frame[name], weights=frame["w"]))
        variances.append(variance((frame[name] - means[-1]) * frame["w"] / frame["w"].sum()))
    found = fit.mean("after - before")
    np.testing.assert_allclose([found.estimate, found.se**2], [means[1] - means[0], sum(variances)], rtol=1e-7)


@pytest.mark.slow
def test_each_sample_has_its_own_design():
    found = nj.fit(MODEL, survey(theirs=CLUSTERED, **CLUSTERED)).mean(PRODUCT)
    assert found.se == pytest.approx(CLUSTERED_SE, rel=1e-7)


def test_order_scale_and_counts_change_nothing():
    twice = pd.concat([FRESH, FRESH[:20]]).sample(frac=1, random_state=1)
    unweighted = FRESH[:5].assign(w=0.0, after=np.nan, k=0)
    counted = pd.concat([unweighted, FRESH.assign(k=1 + (FRESH.index < 20), w=FRESH["w"] / 77)])
    one = nj.fit(MODEL, survey(PANEL.sample(frac=1, random_state=2), twice)).mean(PRODUCT)
    other = nj.fit(MODEL, survey(fresh=counted, theirs={"counts": "k"})).mean(PRODUCT)
    np.testing.assert_allclose([one.estimate, one.se], [other.estimate, other.se], rtol=1e-7)


@pytest.mark.parametrize(
    ("fresh", "message"),
    [
        (FRESH.drop(columns="after"), "has no values of 'after'"),
        (FRESH.assign(after=np.nan), "has no values of 'after'"),
        (FRESH.assign(after=FRESH["after"].mask(FRESH.index == 7)), r"1 row \(7\) of the refreshment sample"),
        (FRESH.assign(after=FRESH["after"].mask(FRESH.index == 7, np.inf)), r"\(7\) of the refreshment sample"),
        (FRESH.assign(after="high"), "holds numbers for the panel's units .* and text in the refreshment sample"),
    ],
)
def test_a_faulty_refreshment_sample_is_refused(fresh, message):
    with pytest.raises(nj.DataError, match=message):
        survey(fresh=fresh)


@pytest.mark.parametrize(
    ("auxiliary", "fresh", "message"),
    [
        ("before * after", FRESH, "no column 'before', so cannot estimate the total of 'before:after'"),
        ("before + after:sex", FRESH.assign(sex="f"), "only the panel's respondents have 'm'"),
        ("before + after:sex", FRESH.assign(sex=FRESH["sex"].mask(FRESH.index == 3, "x")), "sample has 'x'"),
        ("before + after:sex", FRESH.assign(sex=FRESH["sex"].mask(FRESH.index == 3)), "of the refreshment sample"),
        ("before + sex", FRESH, "makes no use of the refreshment sample"),
    ],
)
def test_terms_that_it_cannot_supply_are_refused(auxiliary, fresh, message):
    with pytest.raises(nj.DataError, match=message):
        nj.fit(nj.Calibration(response="before + after", auxiliary=auxiliary), survey(fresh=fresh))


def test_what_cannot_use_it_is_refused(fit):
    with pytest.raises(nj.DataError, match="refreshment must be a Reference"):
        nj.Survey(PANEL, "after", refreshment=FRESH)
    with pytest.raises(nj.DataError, match="Give one of them"):
        nj.Survey(PANEL, "after", refreshment=nj.Reference(FRESH), reference=nj.Reference(FRESH))
    with pytest.raises(nj.DataError, match="Heckman makes no use of the refreshment sample"):
        nj.fit(nj.Heckman(outcome="after ~ before", response="before + sex"), survey())
    gaps = PANEL.assign(before=PANEL["before"].mask(PANEL.index < 30))
    with pytest.raises(nj.DataError, match="another population than its refreshment sample's"):
        nj.fit(MODEL, survey(gaps, missing_covariates="drop"))
    with pytest.raises(nj.DataError, match="sampling error of a refreshment sample"):
        fit.bootstrap(5, kind="multinomial")


@pytest.mark.slow
@pytest.mark.parametrize("own_is_replicated", [False, True])
@pytest.mark.parametrize("second_is_replicated", [False, True])
def test_replicates_resample_both_samples(own_is_replicated, second_is_replicated):
    panel, own = with_jackknife(PANEL) if own_is_replicated else (PANEL, CLUSTERED)
    fresh, theirs = with_jackknife(FRESH) if second_is_replicated else (FRESH, CLUSTERED)
    fit = nj.fit(MODEL, survey(panel, fresh, theirs, **own))
    assert fit.mean(PRODUCT).se == pytest.approx(CLUSTERED_SE, rel=1e-7)

    panels, others = (with_jackknife(frame)[0].filter(regex=r"^r\d").to_numpy().T for frame in (PANEL, FRESH))
    means = np.array([by_hand(w=w)[1] for w in panels] + [by_hand(v=v)[1] for v in others])
    fixed = fit.bootstrap() if own_is_replicated else fit.jackknife()
    assert len(fixed) == 120
    assert fixed.mean(PRODUCT).se ** 2 == pytest.approx(19 / 20 * np.sum((means - MEAN) ** 2), rel=1e-5)
    if not own_is_replicated:
        drawn = fit.bootstrap(1500, seed=1)
        assert drawn.mean("after - before").se == pytest.approx(fit.mean("after - before").se, rel=0.06)
    copies = fit.impute(40, seed=1)
    assert all(len(copy) == len(PANEL) for copy in copies)
    spread = np.std([np.average(copy["after"], weights=copy["w"]) for copy in copies], ddof=1)
    assert 0.7 * fit.mean().se < spread < 1.6 * fit.mean().se


@pytest.mark.slow
@pytest.mark.parametrize(
    "design", [{"fpc": 0.1}, {"sampling": "poisson"}, {"eligible": "known"}, {"population_size": 9000}]
)
def test_replicates_agree_with_linearisation_under_other_designs(design):
    known = pd.Series(1.0, PANEL.index).mask(PANEL["after"].isna() & (PANEL.index % 5 == 0))
    fit = nj.fit(MODEL, survey(PANEL.assign(known=known), **design))
    assert fit.jackknife().mean(PRODUCT).se == pytest.approx(fit.mean(PRODUCT).se, rel=0.04)
    assert fit.bootstrap(1500, seed=1).mean().se == pytest.approx(fit.mean().se, rel=0.06)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        nj.EmpiricalLikelihood(response="before + after", auxiliary="before + after"),
        nj.RespondentsLikelihood(
            outcome="after ~ before", response="before + after", auxiliary="before + after", gamma="calibration"
        ),
    ],
)
def test_other_models_solve_the_same_equations(model):
    fit = nj.fit(model, survey())
    found = fit.mean(PRODUCT)
    np.testing.assert_allclose([found.estimate, found.se], [MEAN, SIMPLE_SE], rtol=1e-6)
    assert fit.bootstrap(600, seed=1).mean().se == pytest.approx(fit.mean().se, rel=0.1)


@pytest.mark.slow
def test_a_categorical_outcome_with_merged_rows():
    def graded(frame, order):
        grades = pd.cut(frame["after"], [-np.inf, -0.3, 0.7, np.inf], labels=["low", "mid", "high"])
        return frame.assign(after=grades.cat.reorder_categories(order))

    panel, fresh = frames(6000, 3000)
    panel, fresh = graded(panel, ["low", "mid", "high"]), graded(fresh, ["high", "low", "mid"])
    model = nj.Calibration(response="I(before > 0) + after", auxiliary="I(before > 0) + after")
    fit = nj.fit(model, survey(panel, fresh))
    expected = nj.fit(nj.RespondentMean(), nj.Survey(fresh, "after", weights="w")).proportions()
    found = fit.proportions()
    np.testing.assert_allclose(found[["estimate", "se"]], expected.loc[found.index, ["estimate", "se"]], rtol=1e-6)
    np.testing.assert_allclose(fit.bootstrap(1500, seed=1).proportions()["se"], found["se"], rtol=0.06)
    with pytest.raises(nj.DataError, match="only the panel's respondents have 'mid'"):
        nj.fit(model, survey(panel, fresh[fresh["after"] != "mid"]))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [nj.Calibration, nj.EmpiricalLikelihood])
@pytest.mark.parametrize("size", [{}, {"population_size": 60_000}])
def test_surplus_totals_by_level_are_as_with_written_out_indicators(kind, size):
    panel, fresh = frames(6000, 3000)
    indicators = pd.get_dummies(panel["area"], prefix="a", drop_first=True, dtype=float)
    both = survey(panel.join(indicators), fresh, CLUSTERED, **size)
    found = []
    for areas in ("C(area)", " + ".join(indicators)):
        fit = nj.fit(kind(response="before + after", auxiliary=f"before + after + I(after**2) + {areas}"), both)
        found.append([fit.mean().estimate, fit.mean().se, fit.test_overidentification().statistic])
    np.testing.assert_allclose(*found, rtol=1e-5)


@pytest.mark.slow
def test_a_sample_from_another_population_fails_the_test_of_surplus_totals():
    panel, fresh = frames(6000, 3000)
    model = nj.Calibration(response="before + after", auxiliary="before + after + I(after**2)")
    fit = nj.fit(model, survey(panel, fresh))
    assert fit.test_overidentification().p_value > 0.05
    assert fit.bootstrap(500, seed=1).mean().se == pytest.approx(fit.mean().se, rel=0.1)
    spread = fresh.assign(after=1.15 * fresh["after"])
    assert nj.fit(model, survey(panel, spread)).test_overidentification().p_value < 0.001


@pytest.mark.slow
def test_a_baseline_ignores_it_until_it_is_calibrated_to_the_outcome(fit):
    model = nj.MarWeighting(response="before")
    baseline = nj.fit(model, survey())
    alone = nj.fit(model, nj.Survey(PANEL, "after", weights="w")).mean()
    np.testing.assert_allclose([baseline.mean().estimate, baseline.mean().se], [alone.estimate, alone.se], rtol=1e-8)
    assert "not used" in str(baseline.summary())
    for calibrated in (baseline.calibrate("before + after"), fit.calibrate("sex + before + after", distance="raking")):
        found, expected = calibrated.mean("after - before"), fit.mean("after - before")
        np.testing.assert_allclose([found.estimate, found.se], [expected.estimate, expected.se], rtol=1e-6)
        assert calibrated.bootstrap(1000, seed=1).mean().se == pytest.approx(fit.mean().se, rel=0.08)


@pytest.mark.slow
def test_saving_pickling_and_checkpoints(fit, tmp_path):
    nj.save(fit, tmp_path / "fit.nmar")
    for again in (nj.load(tmp_path / "fit.nmar"), pickle.loads(pickle.dumps(fit))):
        assert again.mean(PRODUCT).se == pytest.approx(SIMPLE_SE, rel=1e-7)
    first = fit.bootstrap(40, seed=1, checkpoint=tmp_path / "run")
    pd.testing.assert_frame_equal(fit.bootstrap(40, seed=1, checkpoint=tmp_path / "run").draws, first.draws)
    for other in (survey(fresh=FRESH.assign(**{name: FRESH[name] + 0.01})) for name in ("after", "w")):
        with pytest.raises(nj.NmarError, match="differ"):
            nj.fit(MODEL, other).bootstrap(40, seed=1, checkpoint=tmp_path / "run")


@pytest.mark.slow
def test_a_study_gives_what_a_fit_of_each_sample_does():
    scenario = nj.scenarios.RefreshedPanel(n=1500, fresh=700)
    study = nj.simulate(scenario, MODEL, 3, seed=2, estimands={"product": nj.Mean(PRODUCT)}, bootstrap=400)
    rows = study.draws.query("quantity == 'product'")
    for replicate, row in enumerate(rows.itertuples()):
        found = nj.fit(MODEL, scenario.sample(2, replicate)).mean(PRODUCT)
        np.testing.assert_allclose([row.estimate, row.se], [found.estimate, found.se], rtol=1e-6)
        assert row.bootstrap_se == pytest.approx(found.se, rel=0.15)
    assert len(rows) == 3


def test_the_commands_flags_give_the_same_survey(tmp_path):
    PANEL.to_csv(tmp_path / "panel.csv", index=False)
    FRESH.to_csv(tmp_path / "fresh.csv", index=False)
    flags = DesignFlags(weights="w", refreshment=tmp_path / "fresh.csv", reference_weights="w")
    found = nj.fit(MODEL, load_survey(tmp_path / "panel.csv", "after", [], flags, FileFlags())).mean(PRODUCT)
    np.testing.assert_allclose([found.estimate, found.se], [MEAN, SIMPLE_SE], rtol=1e-7)


@pytest.mark.slow
def test_a_model_of_ones_own_takes_its_means_too():
    def chance(params, unit):
        return jax.nn.sigmoid(unit.response @ params.response)

    def gap(params, unit):
        return unit.auxiliary / chance(params, unit) - unit.targets if unit.responded else -unit.targets

    terms = "before + after"
    own = nj.EstimatingEquations(function=gap, parameters={"response": terms}, auxiliary=terms, probability=chance)
    fit = nj.fit(own, survey())
    found = fit.mean(PRODUCT, interval="normal")
    np.testing.assert_allclose([found.estimate, found.se], [MEAN, SIMPLE_SE], rtol=1e-6)
    built_in = nj.fit(MODEL, survey()).bootstrap(20, seed=1)
    np.testing.assert_allclose(fit.bootstrap(20, seed=1).draws, built_in.draws, rtol=1e-5)


@pytest.mark.slow
def test_a_studys_robust_interval_is_the_fits():
    scenario = nj.scenarios.RefreshedPanel(n=1500, fresh=700)
    rows = nj.simulate(scenario, MODEL, 2, seed=2, robust=True).draws.query("quantity == 'mean'")
    expected = [nj.fit(MODEL, scenario.sample(2, replicate)).mean(interval="robust").ci for replicate in range(2)]
    np.testing.assert_allclose(rows[["robust_low", "robust_high"]], expected, atol=1e-3)
