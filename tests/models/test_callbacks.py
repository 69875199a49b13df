import numpy as np
import pandas as pd
import pytest
from scipy.optimize import root
from scipy.special import expit

import nmar_jax as nj
from nmar_jax.data.survey import checked
from nmar_jax.models.base import prepare

MODEL = nj.Callbacks(response="x + y", attempt="attempt", phases=[2])
EACH = nj.Callbacks(response="x + y", attempt="attempt", phases="each")


def called(rows=3000, attempts=3, seed=0, difference=0.0):
    """Simulate a survey whose attempts share the coefficient -0.6 of y, unless the last has another."""
    rng = np.random.default_rng(seed)
    x, group = rng.normal(size=rows), rng.choice(list("abc"), rows)
    y = 0.6 * x + 0.8 * rng.normal(size=rows)
    slopes = np.append(np.full(attempts - 1, -0.6), difference - 0.6)[:, None]
    answers = rng.random((attempts, rows)) < expit(-0.4 + 0.3 * x + slopes * y)
    seen = answers.any(axis=0)
    design = {"w": rng.uniform(1, 3, rows), "psu": rng.integers(60, size=rows)}
    answered = {"y": np.where(seen, y, np.nan), "attempt": np.where(seen, answers.argmax(axis=0) + 1, np.nan)}
    return pd.DataFrame({"x": x, "group": group, "full": y, **answered, **design})


FRAME = called()


def by_scipy(frame, difference=0.0):
    """Solve the equations of Miao, Li, Zhang and Sun, and return the five coefficients and the mean."""
    v, y, w = np.c_[np.ones(len(frame)), frame.x], frame.y.fillna(0).to_numpy(), frame.w.to_numpy()
    early, late = (frame.attempt == 1).to_numpy(), (frame.attempt > 1).to_numpy()

    def chances(at):
        return expit(v @ at[:2] + at[2] * y), expit(v @ at[3:] + (at[2] + difference) * y)

    def equations(at):
        first, second = chances(at)
        gaps = [early / first - 1, late / second - ~early]
        return np.r_[w * gaps[0] @ v, w * gaps[1] @ v, w * (late / second - early * (1 - first) / first) @ y] / w.sum()

    found = root(equations, np.zeros(5), tol=1e-13).x
    first, second = chances(found)
    return found, np.average(y, weights=w * (early | late) / (first + (1 - first) * second))


@pytest.fixture(scope="module")
def fit():
    return nj.fit(MODEL, nj.Survey(FRAME, "y", weights="w", clusters="psu"))


def test_two_phases_solve_the_published_equations(fit):
    params, mean = by_scipy(FRAME)
    np.testing.assert_allclose(fit.params, params, rtol=1e-7)
    assert fit.mean(interval="normal").estimate == pytest.approx(mean, rel=1e-7)
    assert list(fit.params.index[[2, 4]]) == [("response", "y"), ("phase 2", "x")]


@pytest.mark.slow
def test_the_curve_in_the_difference_solves_them_with_that_difference(fit):
    curve = fit.sensitivity([-0.2, 0.1], parameter="difference")
    np.testing.assert_allclose(curve.table["estimate"], [by_scipy(FRAME, at)[1] for at in (-0.2, 0.1)], rtol=1e-6)


@pytest.mark.slow
def test_the_curve_in_the_coefficient_passes_through_the_fit(fit):
    curve = fit.sensitivity([fit.params["response", "y"]])
    assert curve.table["estimate"].item() == pytest.approx(fit.mean().estimate, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("difference", "is_rejected"), [(0.0, False), (1.0, True)])
def test_three_phases_test_that_the_coefficient_is_shared(difference, is_rejected):
    found = nj.fit(EACH, nj.Survey(called(30_000, difference=difference), "y"))
    test = found.test_overidentification()
    assert (test.df, test.p_value < 0.01) == (1, is_rejected)
    if not is_rejected:
        assert found.params["response", "y"] == pytest.approx(-0.6, abs=0.08)


@pytest.mark.slow
def test_the_robust_interval_is_near_the_usual_one_when_many_answer_late():
    found = nj.fit(MODEL, nj.Survey(called(30_000, attempts=2), "y"))
    usual = found.mean(interval="normal")
    np.testing.assert_allclose(found.mean(interval="robust").ci, usual.ci, atol=0.25 * usual.se)


@pytest.mark.slow
def test_few_late_answers_are_a_sign_of_weakness():
    frame = called(1500, attempts=2, seed=3)
    frame.loc[(frame.attempt == 2) & (frame.index % 8 > 0), ["y", "attempt"]] = np.nan
    with pytest.warns(nj.WeakIdentificationWarning, match="few units answered after the first phase"):
        nj.fit(MODEL, nj.Survey(frame, "y"))


@pytest.mark.slow
def test_order_units_scale_and_counts_change_nothing():
    frame = FRAME.assign(n=1 + FRAME.index % 2)
    model = nj.Callbacks(response="y + group + x", attempt="attempt", phases="each")
    expected = nj.fit(model, nj.Survey(frame, "y", weights="w", counts="n")).mean(interval="normal")
    other = frame.loc[frame.index.repeat(frame.n)].sample(frac=1, random_state=1)
    other = other.assign(y=1e6 * other.y + 1e7, x=1e-5 * other.x, w=1e3 * other.w, attempt=other.attempt.fillna(0) * 7)
    found = nj.fit(model, nj.Survey(other, "y", weights="w")).mean(interval="normal")
    np.testing.assert_allclose([found.estimate - 1e7, found.se], [1e6 * expected.estimate, 1e6 * expected.se], 1e-6)


@pytest.mark.slow
def test_a_file_of_respondents_with_totals_and_a_saved_fit_give_the_same(fit, tmp_path):
    known = {"totals": {"x": FRAME.w @ FRAME.x}, "population_size": FRAME.w.sum()}
    alone = nj.fit(MODEL, nj.Survey(FRAME.dropna(), "y", weights="w", **known))
    nj.save(alone, tmp_path / "fit.nmar")
    np.testing.assert_allclose(nj.load(tmp_path / "fit.nmar").params, fit.params, rtol=1e-7)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"attempt": FRAME.attempt.fillna(3)}, {}, "gives an attempt in .* rows .* but 'y' is missing"),
        ({"attempt": FRAME.attempt.clip(upper=1)}, {}, "no late respondents"),
        ({"attempt": FRAME.attempt.where(FRAME.index > 9)}, {}, "'attempt' is missing"),
        ({"attempt": FRAME.attempt.map({1: "web", 2: "post", 3: "visit"})}, {}, "holds labels"),
        ({"group": FRAME.group.mask(FRAME.attempt > 1, "a")}, {"response": "group + y"}, "'b' .* shared='group'"),
        ({}, {"shared": "group"}, "not among the covariates"),
        ({}, {"response": "x * group + y", "shared": "group"}, "must name 'x:group' too"),
        ({}, {"phases": [2, 9]}, "Nobody answered in phase 3"),
        ({}, {"phases": [3, 2]}, "increasing order"),
        ({}, {"phases": 2}, "phases must be"),
        ({}, {"response": "0 + x + y"}, "needs an intercept"),
    ],
)
def test_bad_input_names_its_cause(columns, options, message):
    with pytest.raises(nj.NmarError, match=message):
        nj.fit(
            nj.Callbacks(**{"response": "x + y", "attempt": "attempt"} | options),
            nj.Survey(FRAME.assign(**columns), "y"),
        )


@pytest.mark.slow
def test_replicates_on_each_phases_own_rows_are_refits():
    frame = nj.scenarios.RepeatedCalls(n=1200, attempts=3).sample(seed=3).data.assign(cluster=np.arange(1200) % 8)
    model = nj.Callbacks(response="x + y", attempt="attempt", phases="each")
    replicates = nj.fit(model, nj.Survey(frame, "y", clusters="cluster")).jackknife()
    without_first = nj.fit(model, nj.Survey(frame[frame["cluster"] > 0], "y"))
    assert replicates.draws["mean"][0] == pytest.approx(without_first.mean().estimate, rel=1e-6)


@pytest.mark.slow
def test_the_default_pools_and_says_what_single_attempts_give(fit):
    each = nj.fit(EACH, fit.survey).mean().estimate
    with pytest.warns(nj.NmarWarning, match=rf"With phases='each', the mean is {each:.6g} .* default is phases=\[2\]"):
        pooled = nj.fit(nj.Callbacks(response="x + y", attempt="attempt"), fit.survey)
    np.testing.assert_allclose(pooled.params, fit.params)
    assert f"{each:.6g}" in pooled.summary()
    assert "Another assumption" not in fit.summary()
    with pytest.raises(nj.NmarError, match="again with phases='each'"):
        pooled.test_overidentification()


@pytest.mark.parametrize(("attempts", "phases"), [(2, None), (3, "each"), (20, [2, 3, 4, 5, 6, 7])])
def test_sparse_attempts_stay_pooled_in_the_comparison(attempts, phases):
    sample = checked(nj.Survey(called(attempts=attempts), "y")).sample
    other = prepare(nj.Callbacks(response="x + y", attempt="attempt"), sample).advice.alternative
    found = other and other.options["phases"]
    assert (found[:6] if isinstance(found, list) else found) == phases
    if isinstance(found, list):
        assert np.histogram(sample.table.column("attempt"), [*found, 21])[0].min() >= 30


@pytest.mark.slow
def test_a_shared_factor_needs_no_respondent_in_each_phase():
    frame = called(8000, attempts=2)
    for name, attempt in (("early", 1), ("late", 2)):
        frame.loc[[*frame.index[frame.attempt == attempt][:9], *frame.index[frame.y.isna()][attempt::299]], "group"] = (
            name
        )
    v, y, w = np.c_[np.ones(len(frame)), frame.x], frame.y.fillna(0).to_numpy(), frame.w.to_numpy() / frame.w.sum()
    levels = pd.get_dummies(frame.group, drop_first=True, dtype=float).to_numpy()
    early, late = (frame.attempt == 1).to_numpy(), (frame.attempt == 2).to_numpy()
    precisions = [w @ early / (w @ ~early), w @ late / (w @ ~early) / (w @ ~(early | late))]

    every, seen = np.c_[v, levels], w * (early | late)
    residual = y - every @ np.linalg.solve((seen * every.T) @ every, seen * y @ every)

    def indices(at, difference):
        return np.array([v @ at[:2], v @ at[7:] + difference * y]) + at[2] * y + levels @ at[3:7]

    def equations(at, difference=0.0):
        gaps = w * ([early, late] / expit(indices(at, difference)) - [np.ones(len(y)), ~early])
        return np.r_[(gaps @ v).ravel(), (gaps[1] - gaps[0]) @ residual, precisions @ gaps @ levels]

    model = nj.Callbacks(response="x + y + group", attempt="attempt", shared="group")
    found = nj.fit(model, nj.Survey(frame, "y", weights="w"))
    np.testing.assert_allclose(found.params, root(equations, found.params.round(1), tol=1e-13).x, rtol=1e-6)
    assert list(found.params["phase 2"].index) == ["Intercept", "x"]
    curve = found.sensitivity([0.3], parameter="difference")
    at = root(equations, found.params.round(1), args=0.3, tol=1e-13).x
    first, second = (expit(index) for index in indices(at, 0.3))
    assert curve.table["estimate"].item() == pytest.approx(np.average(y, weights=seen / (first + (1 - first) * second)))
    replicates = found.bootstrap(500, seed=1)
    assert replicates.failed == 0
    assert replicates.mean().se == pytest.approx(found.mean().se, rel=0.15)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nmar_jax.NmarWarning")
def test_the_robust_interval_covers_with_a_few_dozen_late_answers():
    scenario = nj.scenarios.RepeatedCalls(n=1000, fall=2.5, gamma_y=-1.0)
    table = nj.simulate(scenario, MODEL, 300, seed=1, robust=True).table
    assert table["robust_coverage"].dropna().item() >= 0.93


@pytest.mark.slow
def test_a_factor_held_by_level_is_as_its_written_out_indicators():
    frame = called(6000).assign(area=np.arange(6000) % 32)
    indicators = pd.get_dummies(frame["area"], prefix="a", drop_first=True, dtype=float)
    survey, found = nj.Survey(frame.join(indicators), "y", weights="w"), []
    for areas in ("C(area)", " + ".join(indicators)):
        fit = nj.fit(nj.Callbacks(response=f"x + y + {areas}", attempt="attempt", phases="each", shared=areas), survey)
        mean, draws = fit.mean(interval="normal"), fit.bootstrap(4, seed=1).draws["mean"]
        found.append([mean.estimate, mean.se, fit.test_overidentification().statistic, *draws])
    np.testing.assert_allclose(*found, rtol=1e-5)
