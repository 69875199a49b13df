from dataclasses import replace

import jax
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpyro.diagnostics import effective_sample_size
from scipy import stats

import nmar_jax as nj
from nmar_jax.models.cluster import sampler

MODEL = nj.ClusterModel(outcome="cbrt(y) ~ x", imputations=12, chains=2, warmup=150, draws=1000)
DESIGN = {"weights": "w", "strata": "region", "clusters": "school"}


@pytest.fixture(scope="module")
def frame():
    """Unequal clusters under the outcome-specific model with delta = 0.6. The first has no respondent."""
    rng = np.random.default_rng(3)
    school = np.repeat(np.arange(14), rng.integers(3, 13, 14))
    x, chi = rng.normal(size=len(school)), np.append(-3.0, rng.normal(size=13))
    z = 0.5 + 0.5 * x + chi[school] + rng.normal(size=len(school))
    whole = (5 + x + 0.6 * z + 0.4 * rng.normal(size=14)[school] + 0.7 * rng.normal(size=len(school))) ** 3
    columns = {"y": np.where((z > 0) & (school > 0), whole, np.nan), "x": x, "school": school, "region": school % 2}
    return pd.DataFrame(columns | {"w": rng.uniform(1, 4, len(school))}).rename(index="unit {}".format)


def fitted(frame, model=MODEL, **options):
    return nj.fit(model, nj.Survey(frame, "y", **DESIGN | options))


@pytest.fixture(scope="module")
def fit(frame):
    return fitted(frame)


def posterior_moments(fit):
    """Each parameter's mean and variance, and the squares of their Monte Carlo errors."""
    draws = fit._reported
    terms = np.stack([draws, (draws - draws.mean(axis=(0, 1))) ** 2], axis=2)
    return terms.mean(axis=(0, 1)), terms.var(axis=(0, 1)) / effective_sample_size(terms)


def imputed_mean(fit):
    """The estimate, and the square of the Monte Carlo error that its few imputations leave."""
    means = [np.average(frame["y"], weights=frame["w"]) for frame in fit.impute()]
    return fit.mean().estimate, np.var(means, ddof=1) / len(means)


def assert_same_posterior(first, second):
    for summary in (posterior_moments, imputed_mean):
        (one, its_error), (other, other_error) = summary(first), summary(second)
        np.testing.assert_array_less(np.abs(one - other), 4 * np.sqrt(its_error + other_error))


@pytest.mark.filterwarnings("ignore:.* transitions of NUTS diverged")
@pytest.mark.slow
def test_gibbs_and_nuts_draw_from_one_posterior(frame, fit):
    nuts = fitted(frame, replace(MODEL, sampler="nuts", draws=400))
    assert fit.converged
    assert nuts.diagnostics.r_hat < 1.05
    assert nuts.diagnostics.divergences <= 4
    assert_same_posterior(fit, nuts)


def test_the_numpyro_model_can_be_altered(frame):
    model = MODEL.numpyro_model(nj.Survey(frame, "y", **DESIGN))
    values = {"raw_beta": np.zeros(2), "raw_gamma": np.zeros(2), "raw_chi": np.zeros(14), "raw_delta": 0.0}
    values |= {"raw_effects": np.zeros((14, 1)), "raw_sigma2": 1.0, "raw_tau2": np.ones(1), "raw_omega2": 1.0}
    trace = numpyro.handlers.trace(numpyro.handlers.substitute(model, values)).get_trace()
    roots, sigma = np.cbrt(frame["y"].dropna()), float(trace["sigma"]["value"])
    residuals = (roots - float(trace["beta"]["value"][0])) / sigma
    expected = len(frame) * np.log(0.5) - np.sum(residuals**2) / 2
    assert float(trace["observed"]["fn"].log_factor) == pytest.approx(expected, rel=1e-4)


def test_a_domain_that_the_model_omits_is_refused(fit):
    with pytest.raises(nj.DataError, match=r"Add factor\(region\) to outcome="):
        fit.mean(by="region")


@pytest.mark.slow
def test_estimands_pool_the_design_based_analyses_of_the_imputed_frames(frame):
    fit = fitted(frame, replace(MODEL, outcome="cbrt(y) ~ x + factor(region)"))
    analyses = [nj.fit(nj.RespondentMean(), nj.Survey(frame, "y", **DESIGN)) for frame in fit.impute()]
    for question in (lambda one: one.mean(by="region"), lambda one: one.total("y > 150", by="region")):
        # Each region has seven schools, and so six degrees of freedom of its own.
        expected = nj.pool(map(question, analyses), df=6)
        pd.testing.assert_frame_equal(question(fit), expected.iloc[:, :4], rtol=1e-8)
    median = fit.quantile(0.5)
    assert median.estimate == pytest.approx(np.mean([one.quantile(0.5).estimate for one in analyses]))
    assert median.ci[0] < median.estimate < median.ci[1]


def test_imputations_follow_the_law_of_a_nonrespondent(frame, fit):
    """Given a draw of the parameters, the root's mean and variance follow from the truncated normal's."""
    draws, silent = {name: np.concatenate(values)[9::10] for name, values in fit.draws.items()}, frame["y"].isna()
    cluster = frame.groupby(["region", "school"]).ngroup()[silent]
    terms = np.vstack([np.ones(silent.sum()), frame["x"][silent]])
    index, delta = draws["gamma"] @ terms + draws["chi"][:, cluster], draws["delta"][:, None]
    hazard = stats.norm.pdf(index) / stats.norm.sf(index)
    mean = draws["beta"] @ terms + draws["alpha"][:, cluster] + delta * (index - hazard)
    spread = np.sqrt(draws["sigma"][:, None] ** 2 + delta**2 * (1 - hazard * (hazard - index)))
    copies = fit.impute(200, seed=1)
    scores = (np.cbrt([copy["y"][silent] for copy in copies]) - mean) / spread
    assert abs(scores.mean()) < 4 / np.sqrt(scores.size)
    assert abs(scores.std() - 1) < 4 / np.sqrt(2 * scores.size)
    pd.testing.assert_frame_equal(copies[0][~silent], frame.assign(imputed=False)[~silent])


def test_row_order_units_and_weight_scale_change_nothing(frame, fit):
    other = fitted(frame.assign(y=1e6 * frame["y"], x=7 + frame["x"] / 50, w=300 * frame["w"]).iloc[::-1])
    np.testing.assert_allclose(
        [other.mean().estimate, other.mean().se], 1e6 * np.array([fit.mean().estimate, fit.mean().se]), rtol=1e-6
    )
    np.testing.assert_allclose(other.params["ancillary"], fit.params["ancillary"] * [100, 100, 100, 1], rtol=1e-6)


def test_counts_stand_for_repeated_rows_and_weightless_rows_for_none(frame):
    counts = 1 + (np.arange(len(frame)) % 13 == 0)
    idle = frame.iloc[:2].assign(w=0.0, x=np.nan, n=1)
    counted = fitted(pd.concat([idle, frame.assign(n=counts)]), counts="n")
    repeated = fitted(frame.iloc[np.repeat(np.arange(len(frame)), counts)])
    np.testing.assert_allclose(counted.mean().ci, repeated.mean().ci, rtol=1e-8)
    completed = counted.impute()
    means = [np.average(copy["y"][2:], weights=(copy["w"] * copy["n"])[2:]) for copy in completed]
    assert np.mean(means) == pytest.approx(counted.mean().estimate)


def test_replicate_weights_give_the_variance_within_imputations(frame):
    names = {f"r{school}": frame["w"] * (frame["school"] != school) * 14 / 13 for school in range(14)}
    jackknifed = fitted(frame.assign(**names), strata=None, replicate_weights=list(names), replicate_scale=13 / 14)
    np.testing.assert_allclose(jackknifed.total().ci, fitted(frame, strata=None).total().ci, rtol=1e-8)


@pytest.mark.filterwarnings("ignore:The chains have not mixed with delta at 0.0")
@pytest.mark.slow
def test_holding_delta_moves_the_mean_and_passes_through_the_fit(fit):
    held = fit.sensitivity([0.0, fit.params["ancillary", "delta"], 2.0]).table
    assert list(held) == ["estimate", "se", "ci_low", "ci_high"]
    assert held["estimate"].is_monotonic_decreasing
    assert held["estimate"].iloc[1] == pytest.approx(fit.mean().estimate, abs=fit.mean().se / 2)


@pytest.mark.slow
def test_the_ignorable_fit_lengthens_short_chains_and_shows_residuals_rising_with_response(frame):
    fit = fitted(frame, replace(MODEL, mechanism="ignorable", random_slopes="x", draws=20))
    assert fit.converged
    assert list(fit.params["ancillary"].index) == ["sigma", "tau", "eta[x]"]
    assert fit.draws["slopes"].shape in [(2, 20 * 4**times, 14, 1) for times in (1, 2, 3)]
    table, keys = fit.cluster_residuals(), [frame["region"], frame["school"]]
    residuals = np.cbrt(frame["y"]) - fit.params["outcome", "Intercept"] - fit.params["outcome", "x"] * frame["x"]
    np.testing.assert_allclose(table["residual"], residuals.groupby(keys).mean())
    np.testing.assert_allclose(table["response_rate"], frame["y"].notna().groupby(keys).mean())
    assert list(frame.loc[table["row"], "school"]) == [*range(0, 14, 2), *range(1, 14, 2)]
    assert table["residual"].corr(table["response_rate"]) > 0


def test_chains_that_do_not_mix_give_no_fit(frame, monkeypatch):
    monkeypatch.setitem(sampler.MOST_SWEEPS, "gibbs", 100)
    with pytest.raises(nj.ConvergenceError, match="have not mixed after 30 sweeps"):
        fitted(frame, replace(MODEL, warmup=10, draws=20))


@pytest.mark.slow
def test_dropout_that_leaves_no_posterior_is_refused_with_a_remedy_that_works():
    rng, visit = np.random.default_rng(0), np.arange(240) % 4
    y = np.repeat(rng.normal(size=60), 4) + rng.normal(size=240)
    frame = pd.DataFrame({"patient": np.arange(240) // 4, "visit": visit, "y": y})
    frame["y"] = frame["y"].where(visit < np.repeat(rng.integers(1, 6, 60), 4))
    model, survey = nj.ClusterModel(outcome="y ~ visit", mechanism="cluster"), nj.Survey(frame, "y", clusters="patient")
    with pytest.raises(nj.ConvergenceError, match="prior_coefficient_sd, for example to 2"):
        nj.fit(model, survey)
    assert nj.fit(replace(model, prior_coefficient_sd=2), survey).mean().estimate == pytest.approx(y.mean(), abs=0.15)


@pytest.mark.slow
def test_short_calls_give_the_draws_of_one_long_one(frame, fit, monkeypatch):
    monkeypatch.setattr(sampler, "WORK_PER_CALL", 100_000)
    np.testing.assert_allclose(fitted(frame).params, fit.params, rtol=1e-9)


def test_delta_shifts_the_imputed_values_on_the_models_scale(frame, fit):
    usual, moved = fit.impute(), fit.impute(delta="0.5 + 0.1 * x")
    change = np.cbrt(moved[0]["y"]) - np.cbrt(usual[0]["y"])
    np.testing.assert_allclose(change, (0.5 + 0.1 * frame["x"]) * frame["y"].isna(), atol=1e-9)
    means = [np.mean([np.average(copy["y"], weights=copy["w"]) for copy in copies]) for copies in (usual, moved)]
    np.testing.assert_allclose(fit.delta_adjustment([0, 1], pattern="0.5 + 0.1 * x").table["estimate"], means)


def test_worst_case_bounds_use_no_imputed_value(frame, fit):
    expected = np.average(frame["y"].fillna(2000), weights=frame["w"])
    assert fit.bounds(outcome_range=(0, 2000)).upper == pytest.approx(expected)


def test_the_summary_reports_the_test_and_the_chains(fit):
    delta = fit.tidy().loc["ancillary", "delta"]
    assert fit.test_mar().statistic == pytest.approx((delta["estimate"] / delta["se"]) ** 2)
    assert delta["ci_low"] < 0.6 < delta["ci_high"]
    assert all(text in fit.summary() for text in ("12 imputations", "Missing at random", "R-hat"))


def test_what_it_cannot_do_is_refused(fit):
    for request in (fit.bootstrap, fit.jackknife, fit.goodness_of_fit, lambda: fit.weights, lambda: fit.bounds(2)):
        with pytest.raises(nj.NmarError, match="For that, fit"):
            request()
    lowest = min(copy["y"].min() for copy in fit.impute())
    with pytest.raises(nj.DataError, match=r"log"):
        fit.mean(f"log(y - {lowest + 1e-6})")


@pytest.mark.parametrize(
    ("columns", "model", "design", "message"),
    [
        ({}, {}, {"clusters": None}, "needs clusters"),
        ({"x": lambda f: f["x"].where(f["y"].notna())}, {}, {}, "'x' is missing in"),
        ({"y": lambda f: f["y"].fillna(1.0)}, {}, {}, "no nonresponse"),
        ({"y": lambda f: f["y"].where(f["school"].isin([3, 4]))}, {}, {}, "at least 3 clusters"),
        ({"y": lambda f: (f["x"] ** 2).where(f["school"] > 4)}, {}, {}, "either all units respond or none"),
        ({"y": lambda f: (f["x"] ** 2).where(f["school"] > 4)}, {"mechanism": "response_rate"}, {}, "all equal"),
        ({"v": lambda f: f["y"] > 200}, {"response": "v"}, {}, "'v' separates"),
        ({}, {"response": "x + log(y)"}, {}, "Remove 'log"),
        ({}, {"outcome": "y ~ 0 + x"}, {}, "intercept"),
        ({}, {"random_slopes": "w"}, {}, "needs a fixed one"),
        ({}, {"mechanism": "poni"}, {}, "not known"),
        ({}, {"prior_scale": 0}, {}, "positive number"),
        ({}, {"imputations": 5000}, {}, "Raise draws"),
    ],
)
def test_bad_input_is_explained(frame, columns, model, design, message):
    with pytest.raises(nj.NmarError, match=message):
        fitted(frame.assign(**columns), replace(MODEL, **model), **design)


def test_cluster_means_join_the_completed_sample_to_a_prediction_of_the_rest(frame):
    keys, sampled = [frame["region"], frame["school"]], frame.groupby("school")["x"].transform("size")
    sized = frame.assign(whole=sampled, twice=2 * sampled, pupil=np.arange(len(frame)), w=1.0)
    fit = fitted(sized, clusters=None, stages=["school", "pupil"], fpc=[None, "twice"])
    whole, half = fit.cluster_means(sizes="whole"), fit.cluster_means()
    completed = pd.DataFrame([copy["y"].groupby(keys).mean() for copy in fit.impute(200)])
    assert list(whole.index) == list(completed.columns)
    assert (np.abs(whole["estimate"] - completed.mean().to_numpy()) <= 0.3 * whole["se"] + 1e-9).all()
    np.testing.assert_allclose(whole["se"], completed.std(), rtol=0.3, atol=1e-9)
    pd.testing.assert_frame_equal(half, fit.cluster_means(sizes="twice"))

    # A new unit's cube root is normal, so its mean has a closed form.
    draws, cluster = {name: np.concatenate(values) for name, values in fit.draws.items()}, frame.groupby(keys).ngroup()
    terms, delta = np.vstack([np.ones(len(frame)), frame["x"]]), draws["delta"][:, None]
    root = draws["beta"] @ terms + draws["alpha"][:, cluster]
    root += delta * (draws["gamma"] @ terms + draws["chi"][:, cluster])
    expected = np.mean(root**3 + 3 * root * (draws["sigma"][:, None] ** 2 + delta**2), axis=0)
    rest = pd.Series(expected, frame.index).groupby(keys).mean().to_numpy()
    np.testing.assert_allclose(half["estimate"], (whole["estimate"] + rest) / 2, rtol=1e-9)
    for column, fault in (("x", "varies within a cluster"), ("w", "is below the number"), ("y", "is missing")):
        with pytest.raises(nj.DataError, match=fault):
            fit.cluster_means(sizes=column)


@pytest.mark.slow
def test_chains_on_their_own_cores_are_those_of_one_batch(fit, float64):
    chains = fit._chains
    batch = jax.jit(type(chains.arrays).gibbs)(chains.arrays, chains.members, fit._keys[0])
    np.testing.assert_allclose(chains.states.beta[:, :20], batch.beta[:, :20], atol=1e-6)
