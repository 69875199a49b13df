"""Calibration after a fit, against plain NumPy and SciPy, closed forms, and finite differences."""

import pickle
import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from samples import CALIBRATION, MAR, SELECTION, simulated
from scipy.optimize import minimize, root
from scipy.special import expit
from surveys import DESIGNS, households

import nmar_jax as nj
from nmar_jax.core.variance import by_domain

slow = pytest.mark.slow

TERMS = "group + u"
TOTALS = {"group": {"a": 4400.0, "b": 3700.0, "c": 4100.0}, "u": 900.0}
FRAME = simulated().assign(home=lambda frame: frame.index // 2)
SEEN = FRAME.y.notna().to_numpy()
FRAME["lost"] = np.where(~SEEN & (FRAME.x > 1), "a", "b")
FRAME["silent"] = np.where((FRAME.x > 1) & ((FRAME.group != "a") | ~SEEN), "yes", "no")
AREAS = nj.Calibration(response="y", auxiliary="x")


@cache
def adjusted():
    return nj.fit(CALIBRATION, nj.Survey(FRAME, "y", weights="w", strata="stratum", clusters="psu"))


@cache
def raked():
    return adjusted().calibrate(TERMS, totals=TOTALS, distance="raking")


def logistic(lower, upper):
    slope = (upper - lower) / ((1 - lower) * (upper - 1))
    return lambda u: lower + (upper - lower) * expit(slope * u + np.log((1 - lower) / (upper - 1)))


def calibrated(weights, columns, totals, factor=np.exp):
    """Solve Deville and Särndal's equations with SciPy."""

    def gaps(at):
        return (weights * factor(columns @ at) @ columns - totals) / weights.sum()

    found = root(gaps, np.zeros(columns.shape[1]), tol=1e-13)
    assert np.abs(found.fun).max() < 1e-11
    return weights * factor(columns @ found.x)


COLUMNS = np.column_stack([pd.get_dummies(FRAME.group), FRAME.u]).astype(float)
TARGETS = np.array([*TOTALS["group"].values(), TOTALS["u"]])


def test_raking_solves_deville_and_sarndals_equations():
    expected = calibrated(adjusted().weights.to_numpy(), COLUMNS, TARGETS)
    np.testing.assert_allclose(raked().weights, expected, rtol=1e-8)
    assert raked().mean().estimate == pytest.approx(np.nansum(expected * FRAME.y) / expected.sum(), rel=1e-9)
    assert raked().mean(horvitz_thompson=True).estimate == pytest.approx(raked().mean().estimate, rel=1e-9)
    assert raked().params.equals(adjusted().params)
    assert raked().model is CALIBRATION


def test_a_total_that_is_met_has_no_error():
    total = raked().total("u")
    assert total.estimate == pytest.approx(900, rel=1e-8)
    assert total.se < 1e-8 * adjusted().total("u").se


@slow
@pytest.mark.parametrize(
    ("distance", "bounds", "factor"),
    [
        ("linear", None, lambda u: 1 + u),
        ("logit", (0.8, 1.25), logistic(0.8, 1.25)),
        ("linear", (0.8, 1.25), lambda u: np.clip(1 + u, 0.8, 1.25)),
        ("raking", (0.85, np.inf), lambda u: np.maximum(np.exp(u), 0.85)),
    ],
)
def test_each_distance_has_its_factor(distance, bounds, factor):
    final = adjusted().calibrate(TERMS, totals=TOTALS, distance=distance, bounds=bounds)
    np.testing.assert_allclose(final.weights, calibrated(adjusted().weights.to_numpy(), COLUMNS, TARGETS, factor), 1e-7)


@slow
def test_bounded_linear_weights_are_the_nearest_that_meet_the_totals():
    frame = FRAME[SEEN].iloc[:40]
    columns, start = np.c_[np.ones(40), frame.u], frame.w.to_numpy()
    totals = start @ columns + [0, 120]
    met = {"type": "eq", "fun": lambda g: (g * start @ columns - totals) / 100}
    best = minimize(
        lambda g: start @ (g - 1) ** 2 / 100, np.ones(40), bounds=[(0.8, 1.2)] * 40, constraints=met, tol=1e-14
    )
    fit = nj.fit(nj.RespondentMean(), nj.Survey(frame, "y", weights="w"))
    factors = fit.calibrate("u", totals={"u": totals[1]}, bounds=(0.8, 1.2)).weights / start
    assert np.isclose(factors, 1.2).any()
    np.testing.assert_allclose(factors, best.x, atol=1e-5)


@slow
def test_steps_compose_and_each_replicate_takes_them_all():
    def by_hand(weights, design):
        weights = calibrated(weights, COLUMNS, design @ COLUMNS)
        cap, total = 1.8 * weights.sum() / np.count_nonzero(weights), weights.sum()
        while weights.max() > cap * (1 + 1e-13):
            weights = np.minimum(weights, cap)
            weights[weights < cap] *= (total - cap * np.sum(weights == cap)) / weights[weights < cap].sum()
        return calibrated(weights, COLUMNS, TARGETS, lambda u: 1 + u)

    final = adjusted().calibrate(TERMS, distance="raking").trim(1.8).calibrate(TERMS, totals=TOTALS)
    assert final.diagnostics.trimmed > 0
    np.testing.assert_allclose(final.weights, by_hand(adjusted().weights.to_numpy(), FRAME.w.to_numpy()), rtol=1e-7)

    # Leaving out a cluster and raising the others is one replicate of the jackknife.
    kept = FRAME.assign(n=np.where(FRAME.stratum > 0, 14, np.where(FRAME.psu > 0, 15, 0)))
    alone = nj.fit(final.chain, nj.Survey(kept.assign(w=kept.w / 14), "y", weights="w", counts="n"))
    first = final.replicate_weights(kind="jackknife")["replicate_1"]
    np.testing.assert_allclose(first, alone.weights * kept.n, rtol=1e-6)


CHAINS = {
    "estimated": lambda fit: fit.calibrate("area + work + x", distance="raking"),
    "known": lambda fit: fit.calibrate("work + x", means={"x": 0.1}, population_size=36_000),
    "bounded": lambda fit: fit.calibrate("area + work", distance="logit", bounds=(0.6, 1.8)),
    "cut off": lambda fit: fit.calibrate("x + work", means={"x": 0.2}, bounds=(0.75, 1.3)),
    "trimmed": lambda fit: fit.trim(1.8).calibrate("area", distance="raking").trim(1.7).calibrate("work"),
    "households": lambda fit: fit.calibrate("area + work", distance="raking", equal_within=["stratum", "psu"]),
}


@slow
@pytest.mark.filterwarnings("ignore:The weights differed within")
@pytest.mark.parametrize("name", CHAINS)
def test_linearised_errors_are_those_of_refitting(name):
    # Replicate weights a hair from the design weights turn the replicate variance into finite differences.
    frame = households()
    nudges = 1 + 1e-5 * np.random.default_rng(0).normal(size=(12, len(frame)))
    weights = {f"r{i}": frame.w * nudge for i, nudge in enumerate(nudges)}
    design = {"weights": "w", "replicate_weights": list(weights), "replicate_scale": 1e10 / 12}
    final = CHAINS[name](nj.fit(AREAS, nj.Survey(frame.assign(**weights), "y", **design)))
    refitted = final.bootstrap()
    assert refitted.failed == 0
    linearised, replicated = (result.total(by="stratum", interval="normal")["se"] for result in (final, refitted))
    np.testing.assert_allclose(linearised, replicated, rtol=1e-3)


@slow
@pytest.mark.parametrize("design", DESIGNS)
def test_the_bootstrap_agrees_with_the_linearised_error_under_every_design(design):
    frame = households(1800, 36)
    final = nj.fit(nj.RespondentMean(), DESIGNS[design](frame)).calibrate("area + x", distance="raking")
    replicates = final.bootstrap(None if design == "replicated" else 800, seed=1)
    assert replicates.failed == 0
    assert replicates.mean().se == pytest.approx(final.mean().se, rel=0.1)


@slow
def test_post_stratifying_works_where_response_probabilities_cannot():
    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"age": rng.choice(["old", "young"], 1000), "y": rng.normal(size=1000), "w": 10.0})
    frame.loc[:39, "y"] = np.nan
    totals = {"age": {"old": 5700, "young": 4300}}
    survey = nj.Survey(frame, "y", weights="w", totals=totals)
    with pytest.raises(nj.DataError, match=r"age = 'young'.*fit\.calibrate\(\)"):
        nj.fit(nj.Calibration(response="age", auxiliary="age"), survey)

    mean = nj.fit(nj.RespondentMean(), survey).calibrate("age").mean()
    cells, shares = frame.groupby("age").y, np.array([0.57, 0.43])
    assert mean.estimate == pytest.approx(shares @ cells.mean())
    assert mean.se == pytest.approx(np.sqrt(shares**2 @ (cells.var(ddof=0) / cells.count()) * 1000 / 999))


@slow
def test_margins_may_be_crossed_repeat_each_other_and_lack_cells():
    frame = households(1800).assign(
        region=lambda frame: frame.area.str[1], sex=lambda frame: np.where(frame.psu % 2, "f", "m")
    )
    frame = frame[(frame.sex == "f") | (frame.work != 0)]
    fit = nj.fit(AREAS, nj.Survey(frame, "y", weights="w"))
    tables = {"area": ["area"], "region": ["region"], "sex:work": ["sex", "work"], "sex:region": ["sex", "region"]}
    other = frame.w * np.exp(0.2 * frame.x)
    totals = {
        term: other.groupby([frame[name] for name in names], observed=True).sum() for term, names in tables.items()
    }
    for known, wanted in ((totals, other), (None, frame.w)):
        final = fit.calibrate(" + ".join(tables), totals=known, distance="raking")
        for names in tables.values():
            gaps = (final.weights - wanted).groupby([frame[name] for name in names], observed=True).sum()
            assert gaps.abs().max() < 1e-4


@slow
def test_a_household_has_one_weight_and_the_totals_are_of_persons():
    frame = FRAME.assign(y=FRAME.complete, w=FRAME.groupby("home").w.transform("first"))
    fit = nj.fit(nj.RespondentMean(), nj.Survey(frame, "y", weights="w", clusters="home"))
    final = fit.calibrate(TERMS, totals=TOTALS, distance="raking", equal_within="home")
    means = pd.DataFrame(COLUMNS).groupby(frame.home).transform("mean").to_numpy()
    np.testing.assert_allclose(final.weights, calibrated(frame.w.to_numpy(), means, TARGETS), rtol=1e-8)
    np.testing.assert_allclose(final.weights @ COLUMNS, TARGETS, rtol=1e-8)

    with pytest.warns(nj.NmarWarning, match="only its factor is equal"):
        unequal = adjusted().calibrate(TERMS, totals=TOTALS, equal_within="home")
    np.testing.assert_allclose(unequal.weights @ COLUMNS, TARGETS, rtol=1e-8)
    assert (unequal.weights / adjusted().weights).groupby(FRAME.home).std().max() < 1e-12


@slow
def test_row_order_units_scale_and_counts_change_nothing():
    def answer(frame, unit=1.0, scale=1.0, **design):
        survey = nj.Survey(frame.assign(u=frame.u * unit + unit - 1, w=frame.w * scale), "y", weights="w", **design)
        mean = nj.fit(CALIBRATION, survey).calibrate(TERMS, distance="raking").trim(2).mean()
        return mean.estimate, mean.se

    usual, counted = answer(FRAME), FRAME.assign(n=1 + FRAME.index % 2)
    np.testing.assert_allclose(answer(FRAME.sample(frac=1, random_state=0)), usual, rtol=1e-7)
    np.testing.assert_allclose(answer(FRAME, unit=1e6, scale=1e3), usual, rtol=1e-7)
    np.testing.assert_allclose(answer(counted, counts="n"), answer(counted.loc[counted.index.repeat(counted.n)]), 1e-7)


@slow
def test_a_replicate_that_cannot_be_calibrated_is_counted():
    frame = FRAME.assign(group=FRAME.group.mask(FRAME.index.isin(np.flatnonzero(SEEN)[:2]), "rare"))
    shares = {"group": {"a": 0.33, "b": 0.33, "c": 0.335, "rare": 0.005}}
    fit = nj.fit(MAR, nj.Survey(frame, "y", weights="w"))
    with pytest.warns(nj.ReplicateWarning, match="the weights cannot be calibrated"):
        replicates = fit.calibrate("group", means=shares, distance="raking").bootstrap(60, seed=1)
    lost = fit.replicate_weights(60, seed=1)[frame.group == "rare"].sum().to_numpy() == 0
    assert replicates.failed == lost.sum() > 0
    assert list(replicates.status == "uncalibrated") == list(lost) == list(replicates.draws["mean"].isna())


def test_totals_out_of_reach_are_refused_by_level():
    with pytest.raises(nj.DataError, match=r"no positive weights meet the total of 'u'"):
        adjusted().calibrate(TERMS, totals=TOTALS | {"u": 1e5}, distance="raking")


@slow
def test_bounds_that_are_too_tight_are_refused_by_level():
    totals = {"group": {"a": 7000.0, "b": 2600.0, "c": 2600.0}}
    with pytest.raises(nj.DataError, match=r"'group\[a\]' must go from [\d,.]+ to 7,000, a factor of 1\.\d+\. Widen"):
        adjusted().calibrate("group", totals=totals, distance="logit", bounds=(0.5, 1.5))
    with pytest.raises(nj.DataError, match=r"cannot all be met together.*'u' at"):
        adjusted().calibrate(TERMS, totals=TOTALS | {"u": 4000}, distance="logit", bounds=(0.8, 1.25))


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        (["group"], {}, "takes a formula first"),
        ("group", {"distance": "rake"}, "distance='rake' is not known"),
        ("group", {"distance": "logit"}, "Give them"),
        ("group", {"bounds": (1, 2)}, "one below 1 and one above"),
        ("group", {"bounds": 2}, "one below 1 and one above"),
        ("group", {"equal_within": "house"}, "house"),
        ("group", {"totals": {"u": 1.0}}, "makes no use of the totals or means of 'u'"),
        ("group", {"totals": {"group": {"a": 0.3, "b": 0.3, "c": 0.4}}}, "shares belong in means="),
        ("group", {"totals": {"group": {"a": 6000, "b": 6000}}}, "lack the level 'c'"),
        ("group", {"totals": {"group": TOTALS["group"] | {"d": 50}}}, "none has the level 'd'"),
        ("group:silent", {}, "none has group = 'a' and silent = 'yes'"),
        ("group + lost", {}, "none has lost = 'a'"),
        ("y", {}, "uses the outcome"),
    ],
)
def test_bad_requests_are_refused(terms, options, message):
    with pytest.raises(nj.NmarError, match=message):
        adjusted().calibrate(terms, **options)


@slow
def test_negative_weights_are_pointed_out():
    with pytest.warns(nj.NmarWarning, match="negative weights in"):
        assert adjusted().calibrate("u", means={"u": 0.8}).weights.min() < 0


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.impute(),
        lambda fit: fit.bounds(2),
        lambda fit: fit.delta_adjustment(),
        lambda fit: fit.conditional_mean(),
        lambda fit: fit.goodness_of_fit(),
    ],
)
def test_methods_that_would_ignore_the_calibration_are_refused(ask):
    with pytest.raises(nj.NmarError, match=r"cannot follow calibrated weights. Use the fit from before calibrate\(\)"):
        ask(raked())


@slow
def test_a_model_that_imputes_is_calibrated_by_its_weights_or_refused():
    survey = nj.Survey(FRAME, "y", weights="w")
    final = nj.fit(SELECTION, survey).calibrate(TERMS, totals=TOTALS)
    assert final.mean().estimate == pytest.approx(np.nansum(final.weights * FRAME.y) / final.weights.sum())
    with pytest.raises(nj.NmarError, match="no estimator 'imputation'"):
        final.mean(estimator="imputation")
    with pytest.raises(nj.NmarError, match="Leave kind= out"):
        final.bootstrap(kind="unconditional")
    with pytest.raises(nj.NmarError, match="no weights to calibrate"):
        nj.Chain(nj.RegressionImputation(outcome="y ~ x")).calibrate("group")._prepare(survey._checked.sample)


@slow
def test_each_point_of_a_sensitivity_curve_is_calibrated():
    curve = raked().sensitivity([-0.5, 0.0]).table
    for value in (-0.5, 0.0):
        held = nj.Calibration(response=f"x + offset({value} * y)", auxiliary="x + z")
        mean = nj.fit(held, adjusted().survey).calibrate(TERMS, totals=TOTALS, distance="raking").mean()
        np.testing.assert_allclose(curve.loc[value, ["estimate", "se"]], [mean.estimate, mean.se], rtol=1e-6)
    np.testing.assert_allclose(nj.sensitivity(raked().chain, adjusted().survey, [-0.5, 0.0]).table, curve, rtol=1e-6)


@slow
def test_a_curve_has_no_estimate_where_the_bounds_cannot_be_kept():
    bounded = adjusted().calibrate("u", distance="logit", bounds=(0.85, 1.15))
    with pytest.warns(nj.NmarWarning, match="bounds may be too tight"):
        curve = bounded.sensitivity([-0.5, 2.0]).table
    assert curve["estimate"].isna().tolist() == [False, True]


@slow
def test_the_robust_interval_is_that_of_the_calibrated_estimate():
    shifted = adjusted().calibrate("u", means={"u": 0.6}, distance="logit", bounds=(0.1, 4))
    robust, usual = shifted.mean(interval="robust"), shifted.mean(interval="normal")
    assert usual.estimate > adjusted().mean().ci[1]
    np.testing.assert_allclose(robust.ci, usual.ci, atol=0.6 * usual.se)


@slow
def test_a_chain_is_saved_pickled_and_resumed(tmp_path):
    final = raked().trim(2).calibrate("C(stratum)", distance="logit", bounds=(0.5, 2))
    replicates = final.bootstrap(20, seed=1, checkpoint=tmp_path / "run")
    nj.save(replicates, tmp_path / "chain.nmar")
    for again in (nj.load(tmp_path / "chain.nmar"), pickle.loads(pickle.dumps(replicates))):
        assert again.fit.chain == final.chain
        np.testing.assert_allclose(again.fit.weights, final.weights, rtol=1e-9)
        assert again.total("x").se == pytest.approx(replicates.total("x").se, rel=1e-8)
    longer = final.bootstrap(30, checkpoint=tmp_path / "run").draws
    np.testing.assert_allclose(longer, final.bootstrap(30, seed=1).draws, rtol=1e-8)
    for other in (adjusted(), raked()):
        with pytest.raises(nj.DataError, match="differs in: steps"):
            other.bootstrap(30, checkpoint=tmp_path / "run")


@slow
def test_trimming_as_a_step_is_trimming_in_the_fit(tmp_path):
    in_fit = nj.fit(CALIBRATION, adjusted().survey, trim=1.8)
    first = in_fit.bootstrap(10, seed=1, checkpoint=tmp_path).draws
    np.testing.assert_allclose(adjusted().trim(1.8).weights, in_fit.weights)
    np.testing.assert_allclose(adjusted().trim(1.8).bootstrap(20, checkpoint=tmp_path).draws[:10], first)


@slow
@pytest.mark.filterwarnings("ignore::nmar_jax.WeakIdentificationWarning")
def test_a_study_gives_each_replicate_what_its_own_fit_would():
    scenario = nj.scenarios.HouseholdIncome(n=700)
    model = nj.Calibration(response="log(income) + members", auxiliary="age + earners + members")
    chain = nj.Chain(model).calibrate("age", means={"age": 48}, distance="raking").trim(3)
    draws = nj.simulate(scenario, {"chain": chain}, 4, seed=1).draws
    for replicate in (0, 3):
        mean = nj.fit(chain, scenario.sample(seed=1, replicate=replicate)).mean()
        row = draws.loc[("chain", "mean", replicate)]
        np.testing.assert_allclose([row["estimate"], row["se"]], [mean.estimate, mean.se], rtol=1e-6)


@slow
def test_the_table_of_steps_has_each_ones_weights_and_estimate():
    final = raked().trim(1.8)
    table = final.steps()
    fits = [nj.fit(nj.RespondentMean(), adjusted().survey), adjusted(), raked(), final]
    np.testing.assert_allclose(table[["estimate", "se"]], [[fit.mean().estimate, fit.mean().se] for fit in fits], 1e-8)
    np.testing.assert_allclose(table["total"], [FRAME.w[SEEN].sum(), FRAME.w.sum(), 12_200, 12_200])
    weights = raked().weights[SEEN]
    row = table.loc[f"1. calibrate to {TERMS}"]
    assert row["greatest_factor"] == pytest.approx((weights / adjusted().weights).max())
    assert row["kish_deff"] == pytest.approx(1 + weights.var(ddof=0) / weights.mean() ** 2)

    # Trimming undoes part of the calibration, and the summary says how much.
    assert "group[a]" not in raked().summary()
    assert re.search(rf"group\[a\] +4400 +{final.weights[FRAME.group == 'a'].sum():.6g}", final.summary())


@slow
def test_a_later_step_keeps_the_population_size_and_meets_its_own_total():
    fit = nj.fit(CALIBRATION, nj.Survey(FRAME, "y", weights="w", population_size=12_000))
    final = fit.calibrate("group", totals={"group": TOTALS["group"]}).calibrate("u", totals={"u": 900})
    np.testing.assert_allclose([final.weights.sum(), final.weights @ FRAME.u], [12_200, 900], rtol=1e-8)


@slow
def test_households_may_not_span_clusters():
    with pytest.raises(nj.DataError, match="lie in several first-stage units"):
        adjusted().calibrate(TERMS, totals=TOTALS, distance="raking", equal_within="psu")


@slow
def test_gaps_in_a_term_are_treated_as_the_survey_says():
    frame = FRAME.assign(u=FRAME.u.mask(FRAME.index % 20 == 0), home=FRAME.home.mask(FRAME.index < 9))

    def fit(choice):
        return nj.fit(MAR, nj.Survey(frame, "y", weights="w", missing_covariates=choice))

    with pytest.raises(nj.DataError, match=r"'u' is missing in 30 rows.*missing_covariates='drop'"):
        fit("error").calibrate("u")
    complete = nj.fit(MAR, nj.Survey(frame.dropna(subset="u"), "y", weights="w")).calibrate("u")
    assert fit("drop").calibrate("u").mean().estimate == pytest.approx(complete.mean().estimate)
    assert fit("indicator").calibrate("u").weights[frame.u.isna()].sum() == pytest.approx(frame.w[frame.u.isna()].sum())
    with pytest.raises(nj.DataError, match="Some respondents lack 'u'"):
        fit("indicator").calibrate("u", means={"u": 0.1})
    with pytest.raises(nj.DataError, match="'home' is missing"):
        fit("indicator").calibrate("group", equal_within="home")


@slow
@pytest.mark.parametrize("model", [AREAS, nj.WeightingClasses(by="work")], ids=["equations", "by group"])
def test_errors_of_many_domains_at_once_are_those_of_each(model, monkeypatch):
    frame = households(1800).assign(domain=lambda frame: frame.index % 100)
    final = nj.fit(model, DESIGNS["clustered"](frame)).calibrate("work + x", distance="raking").trim(2)
    one_by_one = final.total(by="domain")["se"]
    monkeypatch.setattr(by_domain, "LITTLE_WORK", 0)
    np.testing.assert_allclose(final.total(by="domain")["se"], one_by_one, rtol=1e-6)
