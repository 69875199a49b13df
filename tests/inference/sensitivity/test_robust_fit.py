"""A fit's default intervals, which are robust ones unless its instruments are strong."""

import numpy as np
import pytest
from reference import jacobian, matrix, root
from samples import CALIBRATION, HECKMAN, OUTCOME, RESPONDENTS, RESPONSE, SELECTION, fitted, selected, simulated, toy
from scipy import special, stats

import nmar_jax as nj

pytestmark = pytest.mark.filterwarnings("ignore::nmar_jax.WeakIdentificationWarning")


def blurred(noise, seed=6):
    """The instrument is measured with so much noise that it is weak."""
    frame = simulated()
    return frame.assign(z=frame["z"] + noise * np.random.default_rng(seed).normal(size=len(frame)))


def gap_statistic(frame, slope):
    """The squared t of the instrument's total, when the response model with this slope meets the others."""
    answered, y, w = frame["y"].notna().to_numpy(), frame["y"].fillna(0).to_numpy(), frame["w"].to_numpy()
    terms = matrix(frame, "x")

    def per_unit(at):
        excess = answered / special.expit(terms @ at[:2] + slope * y) - 1
        return np.vstack([terms.T * excess, frame["z"] * excess - at[2]]) * w / w.sum()

    found = root(lambda at: per_unit(at).sum(axis=1), np.array([1.0, 0, 0]))
    influence = np.linalg.solve(jacobian(lambda at: per_unit(at).sum(axis=1), found), per_unit(found))[2]
    return found[2] ** 2 / (len(frame) * influence.var(ddof=1))


def test_a_strong_instrument_keeps_the_normal_interval_and_compiles_nothing_more(compilations):
    fit = fitted(CALIBRATION)
    normal = fit.mean(interval="normal")
    compilations.clear()
    assert fit.mean() == normal
    assert not compilations
    assert not fit.test_mar().is_robust


def test_a_weak_instrument_gets_the_robust_interval_in_the_fit_and_its_bootstrap():
    fit = fitted(CALIBRATION, blurred(2.5))
    found, normal = fit.mean(), fit.mean(interval="normal")
    assert 10 < fit.diagnostics.identification_f < 30
    assert (found.is_robust, found.reaches_end, found.se) == (True, False, normal.se)
    assert found.ci == pytest.approx(fit.sensitivity().robust_interval(), abs=1e-4)
    assert f"robust interval {found.ci[0]:.6g}" in str(found)
    assert "allows for a weak instrument" in fit.summary()
    replicates = fit.bootstrap(20, seed=1)
    assert replicates.mean().ci == pytest.approx(found.ci)
    assert not replicates.mean(interval="percentile").is_robust


def test_the_coefficients_interval_and_p_value_invert_the_test_of_the_instruments_total():
    frame = blurred(2.5)
    fit = fitted(CALIBRATION, frame)
    row, freedom = fit.tidy().loc["response", "y"], fit.diagnostics.degrees_of_freedom
    at_ends = [gap_statistic(frame, end) for end in (row["ci_low"], row["ci_high"])]
    assert at_ends == pytest.approx([stats.t.ppf(0.975, freedom) ** 2] * 2, rel=0.02)
    p_value = stats.f.sf(gap_statistic(frame, 0.0), 1, freedom)
    assert (row["p_value"], fit.test_mar().p_value) == pytest.approx((p_value, p_value), rel=0.01)


def test_an_interval_that_reaches_the_end_of_the_range_says_so():
    fit = fitted(CALIBRATION, blurred(10))
    with pytest.warns(nj.WeakIdentificationWarning, match="reaches the end of its range"):
        found = fit.mean()
    assert found.reaches_end
    assert "reaches the end" in str(found)
    assert "reaches the end" in fit.summary()
    assert found.ci[0] < found.estimate < found.ci[1]


def test_the_robust_interval_does_not_depend_on_row_order_units_or_the_weights_scale():
    frame = blurred(2.5)
    changed = frame.sample(frac=1, random_state=0).assign(
        y=lambda rows: 7 - 100 * rows["y"], w=lambda rows: 3 * rows["w"]
    )
    low, high = fitted(CALIBRATION, frame).mean().ci
    assert fitted(CALIBRATION, changed).mean().ci == pytest.approx((7 - 100 * high, 7 - 100 * low), rel=1e-4)


def slow(model, frame):
    return pytest.param(model, frame, marks=pytest.mark.slow, id=type(model).__name__)


@pytest.mark.parametrize(
    ("model", "frame"),
    [
        slow(HECKMAN, selected),
        slow(nj.Heckman(outcome="y ~ x + u", response="x + z", method="two_step"), selected),
        slow(nj.StratifiedSelection(outcome="y ~ x + u", response="x + z"), selected),
        slow(RESPONDENTS, simulated),
        slow(nj.RespondentsLikelihood(outcome="y ~ x + z", response=RESPONSE, gamma="calibration"), simulated),
        slow(SELECTION, simulated),
        slow(nj.MissingInformation(outcome=OUTCOME, response=RESPONSE), simulated),
        slow(nj.FullLikelihood(outcome=OUTCOME, response=RESPONSE), simulated),
        slow(nj.DoublyRobust(outcome="y ~ x", response=RESPONSE, shadow="z"), simulated),
        slow(nj.Calibration(response="x * y", auxiliary="x * z"), simulated),
    ],
)
def test_with_a_strong_instrument_every_models_robust_interval_is_near_the_normal_one(model, frame):
    fit = fitted(model, frame())
    robust, normal = fit.mean(interval="robust"), fit.mean(interval="normal")
    assert robust.ci == pytest.approx(normal.ci, abs=0.05 * np.ptp(normal.ci))


@pytest.mark.slow
def test_a_study_and_a_curve_give_a_likelihood_model_its_fits_robust_interval():
    model, sample = nj.SelectionModel(outcome="y ~ x + z", response=RESPONSE), toy().sample(1, 2)
    row = nj.simulate(toy(), model, 4, seed=1, robust=True).draws.loc["SelectionModel", "mean", 2]
    own = nj.fit(model, sample).mean(interval="robust").ci
    assert (row["robust_low"], row["robust_high"]) == pytest.approx(own, abs=1e-3)
    assert nj.sensitivity(model, sample).robust_interval() == pytest.approx(own, abs=1e-3)


def test_a_model_that_estimates_no_such_coefficient_refuses_the_robust_interval():
    with pytest.raises(nj.NmarError, match="has no such test"):
        fitted(nj.RespondentMean()).mean(interval="robust")


def test_a_weak_fits_bounds_at_several_odds_ratios_hold_its_robust_interval():
    fit = fitted(CALIBRATION, blurred(2.5))
    low, high = fit.mean().ci
    table = fit.bounds([1, 2], replicates=20, seed=1).table
    assert table["ci_low"].max() <= low + 1e-9
    assert table["ci_high"].min() >= high - 1e-9


def test_a_weak_model_without_a_robust_test_refuses_to_test_mar_and_its_summary_leaves_that_out(monkeypatch):
    monkeypatch.setattr("nmar_jax.inference.sensitivity.robust_fit.lacks_robust_interval", lambda _: "No such test.")
    fit = fitted(CALIBRATION, blurred(2.5))
    with pytest.raises(nj.NmarError, match="no robust test"):
        fit.test_mar()
    assert "Missing at random" not in fit.summary()
