"""Functions of estimates, design effects and tests of terms. The figures are R survey's, on these simulated data."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from samples import CALIBRATION, REGRESSION, fitted, simulated
from scipy import stats
from surveys import DESIGNS, households

import nmar_jax as nj
from nmar_jax.data.formulas import coding, matrices

FRAME = households().assign(
    income=lambda frame: 1000 * np.exp(0.4 * frame["y"]),
    band=lambda frame: np.select([frame["x"] < -0.5, frame["x"] < 0.5], ["lo", "mid"], "hi"),
    part=lambda frame: np.where((frame["band"] == "mid") & (frame.index % 3 == 1), "c", np.resize(list("abc"), 900)),
)


@pytest.fixture(scope="module")
def fit():
    return nj.fit(nj.RespondentMean(), DESIGNS["clustered"](FRAME.dropna()))


def test_a_design_effect_is_rs(fit):
    assert fit.design_effect() == pytest.approx(1.048494698)
    assert fit.design_effect(replace=True) == pytest.approx(1.022463325)


@pytest.mark.slow
def test_design_effects_by_domain_are_rs(fit):
    assert fit.design_effect("total") == pytest.approx(1.04833524)
    assert fit.design_effect("ratio", "x", "income") == pytest.approx(1.071331533)
    np.testing.assert_allclose(fit.design_effect(by="band"), [1.107075980, 1.210513291, 1.127388850])
    np.testing.assert_allclose(fit.design_effect("total", by="band"), [3.209995225, 3.153037951, 1.210111355])
    np.testing.assert_allclose(fit.design_effect("proportions", "band"), [0.8761503722, 1.1850216420, 0.9666014433])


@pytest.mark.slow
def test_a_simple_random_sample_has_design_effects_of_one():
    fit = nj.fit(nj.RespondentMean(), nj.Survey(FRAME.dropna(), "income"))
    for question in (["mean"], ["gini"], ["poverty"], ["quantile", 0.5], ["regress", "y ~ x"]):
        np.testing.assert_allclose(fit.design_effect(*question), 1.0)
    with pytest.raises(nj.NmarError, match="Fit a model that weights"):
        fitted(REGRESSION).design_effect()


def test_a_ratio_of_two_domains_means_is_rs(fit):
    found = fit.combine(lambda mean: mean["hi"] / mean["lo"], nj.Quantity("mean", by="band"))
    assert (found.estimate, found.se) == pytest.approx((-1.2084066, 0.09075), rel=1e-4)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.combine(lambda a: a), "its quantities"),
        (lambda fit: fit.combine(lambda a: a, fit.mean()), "do not compute it"),
        (lambda fit: fit.combine(lambda a, b: a / b, "mean"), "an argument for each quantity"),
        (lambda fit: fit.combine(lambda a: a["top"], nj.Quantity("mean", by="band")), "Choose from 'hi'"),
        (lambda fit: fit.contrast({"hi": 1}, estimand="gini"), "needs by="),
        (lambda fit: fit.contrast({"hi": 1}, by="band", estimand="median"), "estimand must be"),
        (lambda fit: fit.test_terms("y ~ band", "bnd"), "no term 'bnd'"),
        (lambda _: nj.Quantity("quantile"), "do not define"),
    ],
)
def test_bad_questions_are_refused(fit, ask, message):
    with pytest.raises(nj.NmarError, match=message):
        ask(fit)


@pytest.mark.slow
def test_functions_follow_the_covariance_and_the_draws():
    fit = fitted(CALIBRATION, simulated(3000))
    replicates = fit.bootstrap(600, seed=1)
    weights = np.array([1, -1, 0])
    for result in (fit, replicates):
        found = result.contrast({"a": 1, "b": -1}, "exp(y)", by="group", estimand="gini")
        assert found.se**2 == pytest.approx(weights @ result.covariance("gini", "exp(y)", by="group") @ weights)
    quartiles = nj.Quantity("quantile", [0.25, 0.75], "exp(y)")
    draws = replicates.draws_of("quantile", [0.25, 0.75], "exp(y)")
    error = (draws[0.75] / draws[0.25]).std()
    assert replicates.combine(lambda q: q[0.75] / q[0.25], quartiles).se == pytest.approx(error)
    assert fit.combine(lambda q: q[0.75] / q[0.25], quartiles).se == pytest.approx(error, rel=0.15)
    totals = nj.Quantity("total", "x"), nj.Quantity("total", "y + 3")
    table = fit.combine(lambda a, b: {"ratio": a / b, "log": jnp.log(b)}, *totals, by="group")
    np.testing.assert_allclose(
        table.xs("ratio", level="entry").iloc[:, :2], fit.ratio("x", "y + 3", by="group").iloc[:, :2]
    )


@pytest.mark.slow
def test_the_ratio_of_two_quantiles_has_its_asymptotic_error():
    count = 40_000
    frame = pd.DataFrame({"y": np.exp(stats.norm.ppf((np.arange(count) + 0.5) / count)), "w": 1.0})
    found = fitted(nj.RespondentMean(), frame).combine(lambda q: q[0.9] / q[0.1], nj.Quantity("quantile", [0.1, 0.9]))
    relative = np.sqrt(2 * (0.09 - 0.01) / count) / stats.norm.pdf(stats.norm.ppf(0.9))
    assert found.se / found.estimate == pytest.approx(relative, rel=0.01)


@pytest.mark.slow
def test_an_empty_domain_spoils_only_what_reads_it():
    frame = FRAME.assign(band=FRAME["band"].mask(FRAME["y"].isna() & (FRAME.index < 50), "none"))
    fit = nj.fit(nj.RespondentMean(), DESIGNS["clustered"](frame))
    with pytest.warns(nj.NmarWarning, match="'none'"):
        table = fit.combine(lambda a, b: a / b, "total", nj.Quantity("total", by=None), by="band")
    assert table["se"].isna().tolist() == [False, False, False, True]
    with pytest.raises(nj.DataError, match="NaN"):
        fit.combine(lambda total: total["hi"] - total["none"], nj.Quantity("total", by="band"))


@pytest.mark.slow
def test_an_empty_cell_is_dropped_and_p_values_are_rs(fit):
    with pytest.warns(nj.NmarWarning, match=r"leaves out 'band\[T.mid\]:part\[T.b\]'"):
        table = fit.regress("y ~ band * part", interval="normal")
    expected = [
        [-0.32501114163, 0.20344094618, 0.1123461104],
        [-0.24441599153, 0.17935313812, 0.1750991140],
        [-0.31551642743, 0.16402810919, 0.05639789437],
    ]
    np.testing.assert_allclose(table.iloc[5:][["estimate", "se", "p_value"]], expected, rtol=1e-6)
    with pytest.raises(nj.IdentificationError, match="collinear"):
        fit.regress("y ~ x + I(2 * x)")


@pytest.mark.slow
def test_a_terms_joint_test_is_rs(fit):
    test = fit.test_terms("y ~ x + work", "work")
    assert (test.statistic, test.df) == (pytest.approx(63.079695), 5)
    assert fit.test_terms("y ~ x + w", "w").p_value == pytest.approx(fit.regress("y ~ x + w")["p_value"]["w"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nmar_jax.NmarWarning")
@pytest.mark.parametrize("case", ["few clusters", "weak"])
def test_a_p_value_is_the_level_at_which_the_interval_reaches_zero(case):
    if case == "weak":
        fit, formula, term = fitted(nj.Calibration(response="x + y", auxiliary="x + u"), simulated(400)), "y ~ w", "w"
    else:
        fit = fitted(nj.RespondentMean(), FRAME.assign(psu=FRAME["psu"] % 12), clusters="psu")
        formula, term = "y ~ I(psu < 3)", "I(psu < 3)"
    table = fit.regress(formula)
    p_value = table["p_value"].iloc[1]
    assert p_value > fit.regress(formula, interval="normal")["p_value"].iloc[1] or table.attrs["is_robust"]
    ends = fit.regress(formula, level=1 - p_value).iloc[1]
    assert min(abs(ends["ci_low"]), abs(ends["ci_high"])) < 0.02 * ends["se"]
    assert fit.test_terms(formula, term).p_value == pytest.approx(p_value)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nmar_jax.NmarWarning")
@pytest.mark.parametrize("domains", [1, 3, 40])
def test_a_wide_factor_is_held_by_level_with_the_same_answers(domains, monkeypatch):
    frame = households(3000).assign(cell=np.arange(3000) % domains)
    frame = frame.assign(v=frame["x"].mask(frame.index % 11 == 0))[(frame["cell"] != 1) | (frame["area"] > "a02")]
    fit = nj.fit(nj.RespondentMean(), DESIGNS["clustered"](frame))
    with monkeypatch.context() as patch:
        patch.setattr(matrices.Matrix, "values", property(lambda _: pytest.fail("The factor was written out.")))
        by_level = fit.regress("y ~ v + area", by="cell", dropna=True)
    monkeypatch.setattr(coding, "LARGE_FACTOR", 1000)
    # Another spelling, so that no compiled program is reused.
    dense = fit.regress("y ~ I(v + 0) + area", by="cell", dropna=True)
    np.testing.assert_allclose(by_level, dense, rtol=1e-5, atol=1e-7)
    assert by_level["estimate"].isna().any() == (domains > 1)


@pytest.mark.slow
def test_a_wide_factors_coefficients_are_rs(fit):
    expected = [[0.9826547933, 0.02348310587], [0.1180861922, 0.18008076322], [0.1278721982, 0.25419375442]]
    np.testing.assert_allclose(fit.regress("y ~ x + area").iloc[[1, 2, 36], :2], expected, rtol=1e-6)
