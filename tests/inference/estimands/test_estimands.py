"""Figures are from R's survey 4.1 on `samples.wages()`, for the respondents as a domain of the design."""

import numpy as np
import pytest
import reference
from samples import CHANG_KOTT, RESPONSE, SURPLUS, simulated, wages

import nmar_jax as nj

DESIGN = {"weights": "w", "strata": "region", "clusters": "psu"}


@pytest.fixture(scope="module")
def fit():
    return nj.fit(nj.RespondentMean(), nj.Survey(wages(), "wage", **DESIGN))


def assert_table(table, estimate, se):
    assert list(table.columns) == ["estimate", "se", "ci_low", "ci_high"] + ["p_value"] * ("term" in table.index.names)
    np.testing.assert_allclose(table["estimate"], estimate, rtol=1e-7)
    np.testing.assert_allclose(table["se"], se, rtol=1e-6)


def test_mean_matches_svymean(fit):
    mean = fit.mean()
    expected = (528.844726271, 17.0405064914, 493.298852608, 564.390599935)
    assert (mean.estimate, mean.se, *mean.ci) == pytest.approx(expected, rel=1e-9)


def test_domains_match_svyby(fit):
    table = fit.mean(by="smsa")
    assert list(table.index) == ["no", "yes"]
    assert_table(table, [457.819163592, 554.237770449], [36.6413420437, 19.0945983097])


def test_proportions_match_svymean(fit):
    assert_table(fit.proportions("parttime"), [0.89990281827, 0.10009718173], 0.0185781191481)


def test_quantiles_match_svyquantile(fit):
    table = fit.quantile([0.25, 0.5, 0.9])
    assert_table(table, [281.48, 474.83, 925.93], [12.6512283974, 18.3296596353, 34.1448936190])
    assert fit.quantile(0.5).ci == (445.85, 522.32)


@pytest.mark.parametrize(
    ("left", "family", "estimate", "se"),
    [
        ("log(wage)", "normal", [4.43922548, 0.103882871, 0.0177538348], [0.148413782, 0.0107300974, 0.00279511082]),
        ("I(wage>500)", "bernoulli", [-4.99606484, 0.302735765, 0.053331395], [0.54675106, 0.04297735, 0.006945277]),
        ("wage", "poisson", [4.53833414, 0.110215596, 0.0161902365], [0.133810412, 0.0101839269, 0.00211668024]),
    ],
)
def test_regressions_match_svyglm(fit, left, family, estimate, se):
    assert_table(fit.regress(f"{left} ~ education + experience", family), estimate, se)


def test_the_gamma_regression_matches_svyglm(fit):
    # svyglm's errors use the expected information, which for this link is not the equations' derivative.
    table = fit.regress("wage ~ education + experience", "gamma")
    np.testing.assert_allclose(table["estimate"], [4.48545459317, 0.109492248188, 0.0196866812221], rtol=1e-7)


@pytest.mark.slow
def test_a_domains_answer_is_that_of_its_rows(fit):
    frame = wages()
    west = nj.fit(nj.RespondentMean(), nj.Survey(frame[frame["region"] == "west"], "wage", **DESIGN))
    formula = "log(wage) ~ education + experience"
    np.testing.assert_allclose(
        fit.regress(formula, by="region").loc["west"].iloc[:, :2], west.regress(formula).iloc[:, :2]
    )
    assert fit.quantile(0.5, by="region").loc["west", "estimate"] == west.quantile(0.5).estimate
    assert fit.total(by=["region", "smsa"])["estimate"].sum() == pytest.approx(fit.total().estimate)


@pytest.mark.parametrize(("absent", "kept"), [("west", ["northeast", "south"]), ("midwest", ["south", "west"])])
def test_a_domains_regression_leaves_out_a_level_that_it_lacks(absent, kept):
    frame = wages().assign(town=lambda frame: (frame["smsa"] == "yes") & (frame["region"] != absent))
    fit = nj.fit(nj.RespondentMean(), nj.Survey(frame.astype({"region": str}), "wage", **DESIGN))
    with pytest.warns(nj.NmarWarning, match="are NaN, since the domain lacks a level"):
        table = fit.regress("log(wage) ~ education + region + smsa", by="town").loc[True].dropna()
    assert list(table.index) == ["Intercept", "education", *(f"region[T.{level}]" for level in kept)]
    rows = frame[frame["town"]].dropna()
    terms = np.column_stack([np.ones(len(rows)), rows["education"], *(rows["region"] == level for level in kept)])
    root = np.sqrt(rows["w"].to_numpy())
    expected = np.linalg.lstsq(root[:, None] * terms, root * np.log(rows["wage"]))[0]
    np.testing.assert_allclose(table["estimate"], expected, rtol=1e-7)
    assert (table["se"] > 0).all()


def test_an_offset_gives_a_rate_whose_log_has_the_ratios_error(fit):
    rate = fit.ratio("wage", "education + 1")
    table = fit.regress("wage ~ offset(log(education + 1))", "poisson")
    assert_table(table, np.log(rate.estimate), rate.se / rate.estimate)


@pytest.mark.slow
def test_offsets_in_a_normal_regression_are_taken_from_the_left(fit):
    found = fit.regress("wage ~ education + offset(3 * experience) + offset(education)", by="smsa")
    np.testing.assert_allclose(found, fit.regress("I(wage - 3 * experience - education) ~ education", by="smsa"))


def test_a_domain_without_respondents_is_shown_and_warned_of():
    frame = wages()
    frame.loc[frame["smsa"] == "no", "wage"] = np.nan
    with pytest.warns(nj.NmarWarning, match="No respondent is in the domain 'no'"):
        table = nj.fit(nj.RespondentMean(), nj.Survey(frame, "wage", **DESIGN)).mean(by="smsa")
    assert table.notna().all(axis=1).to_dict() == {"no": False, "yes": True}


def test_errors_under_nmar_equal_finite_differences_of_numpy():
    frame = simulated(cluster_effect=0.3)
    fit = nj.fit(CHANG_KOTT, nj.Survey(frame, "y", weights="w", strata="stratum", clusters="psu"))

    def estimate(counts):
        gamma, weights = reference.calibration(frame, RESPONSE, SURPLUS, counts=counts)
        total = weights @ frame["y"].dropna()
        return np.r_[gamma, total / weights.sum(), total, total / (counts @ frame["w"])]

    covariance = reference.cluster_covariance(estimate, frame)
    means = [fit.mean(), fit.total(), fit.mean(horvitz_thompson=True)]
    np.testing.assert_allclose([mean.estimate for mean in means], estimate(np.ones(len(frame)))[3:], rtol=1e-7)
    np.testing.assert_allclose([mean.se for mean in means], np.sqrt(np.diag(covariance))[3:], rtol=1e-4)
    np.testing.assert_allclose(fit.cov, covariance[:3, :3], rtol=1e-3)
    assert fit.test_mar().statistic == pytest.approx(fit.params.iloc[2] ** 2 / covariance[2, 2], rel=1e-3)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.mean("wages"), "Did you mean 'wage'"),
        (lambda fit: fit.mean("region"), "needs numbers"),
        (lambda fit: fit.mean(level=95), "between 0 and 1"),
        (lambda fit: fit.mean(interval="percentile"), "bootstrap"),
        (lambda fit: fit.quantile(50), "between 0 and 1"),
        (lambda fit: fit.regress("education"), "one variable on the left"),
        (lambda fit: fit.regress("wage ~ education", "bernoulli"), "between 0 and 1"),
        (lambda fit: fit.regress("I(wage > 500) ~ wage + education", "bernoulli"), "no finite solution"),
    ],
)
def test_bad_questions(fit, ask, message):
    with pytest.raises(nj.NmarError, match=message):
        ask(fit)
