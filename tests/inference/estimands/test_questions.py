"""Ratios, contrasts, covariances, lists of variables, and variables with gaps of their own.

Figures are from R's survey 4.1 on `gappy_wages()`, with `na.rm=TRUE`, for the respondents as a domain of the design.
"""

import numpy as np
import pandas as pd
import pytest
from samples import CALIBRATION, fitted, simulated, wages
from scipy import stats

import nmar_jax as nj

DESIGN = {"weights": "w", "strata": "region", "clusters": "psu"}
FRAME = simulated().assign(item=lambda frame: (3 + frame["u"]).mask(np.arange(600) % 4 == 0))


def gappy_wages():
    frame = wages()
    row = np.arange(len(frame))
    gaps = {"education": row % 5 == 0, "experience": row % 7 == 3, "smsa": row % 11 == 2}
    return frame.assign(**{name: frame[name].mask(gap) for name, gap in gaps.items()})


@pytest.fixture(scope="module")
def fit():
    return nj.fit(nj.RespondentMean(), nj.Survey(gappy_wages(), "wage", **DESIGN))


@pytest.fixture(scope="module")
def calibrated():
    return fitted(CALIBRATION, FRAME)


def assert_answer(found, estimate, se):
    np.testing.assert_allclose(found.estimate, estimate, rtol=1e-8)
    np.testing.assert_allclose(found.se, se, rtol=1e-6)


def test_each_variable_of_a_list_keeps_its_own_rows_as_in_svymean(fit):
    table = fit.mean(["education", "experience"], dropna=True)
    assert (table.index.name, list(table.index)) == ("variable", ["education", "experience"])
    assert_answer(table, [12.834003215434, 16.726823708207], [0.167945785541, 0.823864396769])
    shares = fit.proportions(["smsa", "parttime"], dropna=True)
    assert shares.index.names == ["variable", "level"]
    assert_answer(shares.loc["smsa"], [0.2643596146985, 0.7356403853015], 0.0214320005113)


def test_ratios_match_svyratio(fit):
    assert_answer(fit.ratio("wage", "education", dropna=True), 40.84869499859, 1.67363364922)
    table = fit.ratio("wage", "education", by="smsa", dropna=True)
    assert_answer(table, [36.04937672747, 41.92044606913], [2.74114194974, 1.77270690076])


def test_contrast_and_covariance_match_svycontrast_and_svyby(fit):
    asked = {"by": "smsa", "dropna": True}
    assert_answer(fit.contrast({"yes": 1, "no": -1}, of="education", **asked), 0.730613390009, 0.261319071647)
    covariance = fit.covariance("mean", "education", **asked)
    assert list(covariance.index) == list(covariance.columns) == ["no", "yes"]
    np.testing.assert_allclose(covariance, [[0.074274595792, 0.022935816767], [0.022935816767, 0.0398846949485]])


def test_a_regression_with_gaps_matches_svyglm(fit):
    table = fit.regress("log(wage) ~ education + experience + smsa", dropna=True)
    estimate = [4.21627786152345, 0.10815301666123, 0.02139145562542, 0.11387929539525]
    assert_answer(table, estimate, [0.23860630144487, 0.01614304892345, 0.00349862590628, 0.08344183422129])


def test_quantiles_with_gaps_match_svyquantile(fit):
    table = fit.quantile([0.25, 0.5], "experience", dropna=True)
    assert_answer(table, [6, 14], 0.958789571611)
    covariance = fit.covariance("quantile", [0.25, 0.5], "experience", dropna=True).to_numpy()
    np.testing.assert_allclose(np.diag(covariance), table["se"] ** 2)
    shares = fit.covariance("mean", ["experience <= 6", "experience <= 14"], dropna=True).to_numpy()
    assert covariance[0, 1] / table["se"].prod() == pytest.approx(shares[0, 1] / np.sqrt(np.diag(shares).prod()))


def test_dropna_is_a_domain_with_its_own_degrees_of_freedom():
    frame = wages().assign(has=lambda frame: frame["region"] == "south")
    fit = nj.fit(
        nj.RespondentMean(), nj.Survey(frame.assign(item=frame["education"].where(frame["has"])), "wage", **DESIGN)
    )
    found, expected = fit.total("item", dropna=True), fit.total("education", by="has").loc[True]
    np.testing.assert_allclose([found.estimate, found.se, *found.ci], expected)
    assert (found.ci[1] - found.estimate) / found.se == pytest.approx(stats.t.ppf(0.975, 5))
    assert fit.mean("where(has, item, 0)", dropna=True) == fit.mean("where(has, education, 0)")
    with pytest.warns(nj.NmarWarning, match="No respondent with the values needed is in the domain False"):
        assert fit.covariance("total", "item", by="has", dropna=True).isna().sum().tolist() == [2, 1]
    with pytest.raises(nj.DataError, match=r"No respondent is in the domain False\. Leave it out"):
        fit.contrast({True: 1, False: -1}, "item", by="has", dropna=True)


def test_a_condition_that_is_known_to_be_false_is_no_gap():
    frame = wages().assign(hours=lambda frame: frame["experience"].where(frame["parttime"] == "no"))
    fit, seen = nj.fit(nj.RespondentMean(), nj.Survey(frame, "wage", **DESIGN)), frame.dropna(subset="wage")
    for text, holds in {
        "hours > 20": seen["hours"] > 20,
        "wage > 20 * hours": seen["wage"] > 20 * seen["hours"],
    }.items():
        found = fit.mean(f"parttime == 'no' & {text}")
        assert found.estimate == pytest.approx(np.average(holds, weights=seen["w"]))
        assert fit.mean(f"parttime == 'no' & {text}", dropna=True) == found


def test_a_ratio_has_the_error_of_its_residuals_total(calibrated):
    ratio = calibrated.ratio("y", "3 + u")
    residual, below = calibrated.total(f"y - {ratio.estimate!r} * (3 + u)"), calibrated.total("3 + u")
    assert residual.estimate == pytest.approx(0, abs=1e-8)
    assert ratio.se == pytest.approx(residual.se / below.estimate)


def test_contrasts_of_totals_and_of_shares_are_sums_of_signed_values(calibrated):
    sign = "((group == 'a') - 2 * (group == 'c'))"
    expected = calibrated.total(f"y * {sign}")
    found = calibrated.contrast({"a": 1, "b": 0, "c": -2}, by="group", estimand="total")
    assert_answer(found, expected.estimate, expected.se)
    expected = calibrated.mean(sign)
    assert_answer(calibrated.contrast({"a": 1, "c": -2}, of="group"), expected.estimate, expected.se)


def test_replicates_give_the_draws_behind_their_errors(calibrated):
    replicates, asked = calibrated.bootstrap(60, seed=2), {"by": "group", "dropna": True}
    draws, weights = replicates.draws_of("mean", "item", **asked), replicates.replicate_weights()[FRAME["item"].notna()]
    totals = weights.mul(FRAME["item"].dropna(), axis=0).groupby(FRAME["group"]).sum()
    np.testing.assert_allclose(draws, (totals / weights.groupby(FRAME["group"]).sum()).T)
    pd.testing.assert_frame_equal(replicates.covariance("mean", "item", **asked), draws.cov())
    contrast, differences = replicates.contrast({"a": 1, "b": -1}, "item", **asked), draws["a"] - draws["b"]
    np.testing.assert_allclose([contrast.se, *contrast.ci], [differences.std(), *differences.quantile([0.025, 0.975])])


@pytest.mark.slow
def test_an_imputing_estimator_takes_ratios_contrasts_and_gaps():
    model = nj.RegressionImputation(outcome="y ~ x + z + has + filled", by="group")
    frame = FRAME.assign(has=FRAME["item"].notna(), filled=FRAME["item"].fillna(1.0))
    fit = fitted(model, frame)
    (filled,) = fit.impute(method="expectation")
    kept = filled[filled["has"]]
    ratio = fit.ratio("y", "item", dropna=True)
    assert ratio.estimate == pytest.approx((kept.w @ kept.y) / (kept.w @ kept["item"]))
    assert_answer(fit.mean("y * x", by="item > -9", dropna=True), *fit.mean("y * x", by="has").loc[True][:2])
    signs, contrast = np.array([1, 0, -1]), fit.contrast({"a": 1, "c": -1}, by="group")
    means = filled.groupby("group").apply(lambda part: np.average(part.y, weights=part.w))
    assert_answer(contrast, signs @ means, np.sqrt(signs @ fit.covariance(by="group") @ signs))


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
@pytest.mark.slow
def test_a_posterior_fit_pools_the_completed_frames_answers():
    design, asked = {"weights": "w", "strata": "stratum", "clusters": "psu"}, {"by": "group", "dropna": True}
    model = nj.ClusterModel(outcome="y ~ x + group * has", imputations=3, chains=2, warmup=20, draws=20)
    fit = nj.fit(model, nj.Survey(FRAME.assign(has=FRAME["item"].notna()), "y", **design))
    with pytest.raises(nj.DataError, match=r"omits the domains of 'stratum'.* Add factor\(stratum\) to outcome="):
        fit.mean(by="stratum")
    copies = [nj.fit(nj.RespondentMean(), nj.Survey(frame, "y", **design)) for frame in fit.impute()]
    pooled = nj.pool([copy.ratio("y", "item", **asked) for copy in copies])
    assert_answer(fit.ratio("y", "item", **asked), pooled["estimate"], pooled["se"])
    pooled, signs = nj.pool([copy.contrast({"a": 1, "b": -1}, by="group") for copy in copies]), np.array([1, -1, 0])
    assert_answer(fit.contrast({"a": 1, "b": -1}, by="group"), pooled["estimate"], pooled["se"])
    assert signs @ fit.covariance(by="group") @ signs == pytest.approx(pooled["se"].item() ** 2)


def test_a_denominator_of_both_signs_gets_fiellers_interval(calibrated):
    assert calibrated.ratio("y", "u").ci == (-np.inf, np.inf)
    ratio = calibrated.ratio("y", "u + 0.25")
    for end in ratio.ci:
        residual = calibrated.total(f"y - {end!r} * (u + 0.25)")
        assert min(map(abs, residual.ci)) == pytest.approx(0, abs=1e-6)
    assert ratio.ci[1] - ratio.estimate > 1.5 * (ratio.estimate - ratio.ci[0]) > 0


def test_a_denominator_of_zero_is_reported(calibrated):
    centre = calibrated.mean("u").estimate
    for zero in ("0 * u", f"u - {centre!r}"):
        with pytest.raises(nj.DataError, match="has a total of zero"):
            calibrated.ratio("y", zero)
    with pytest.warns(nj.NmarWarning, match="total of zero in the domain 'b'"):
        table = calibrated.ratio("y", "group != 'b'", by="group")
    assert table.isna().sum(axis=1).tolist() == [0, 4, 0]


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.mean("education"), "'education' is missing in .* dropna=True"),
        (lambda fit: fit.total(by="smsa"), "'smsa' is missing in .* by= needs it. Pass dropna=True"),
        (lambda fit: fit.regress("wage ~ experience"), "the regression needs it. Pass dropna=True"),
        (lambda fit: fit.ratio("wage", "education"), "dropna=True"),
        (lambda fit: fit.mean("log(education - 12)", dropna=True), "log of a non-positive value"),
        (lambda fit: fit.mean("education", dropna=True, horvitz_thompson=True), "which is not known"),
        (lambda fit: fit.mean(dropna="yes"), "True or False"),
        (lambda fit: fit.mean([]), "at least one"),
        (lambda fit: fit.contrast({"east": 1}, by="region"), "'east', which is no level of 'region'. Choose from"),
        (lambda fit: fit.contrast({"south": 1}), "by="),
        (lambda fit: fit.contrast({"south": 0}, by="region"), "not all zero"),
        (lambda fit: fit.contrast({"south": np.nan}, by="region"), "finite coefficients"),
        (lambda fit: fit.covariance("wage", by="region"), "names an estimand"),
        (lambda fit: fit.covariance("ratio", "wage"), "denominator"),
    ],
)
def test_bad_requests_name_the_cause(fit, ask, message):
    with pytest.raises(nj.NmarError, match=message):
        ask(fit)
