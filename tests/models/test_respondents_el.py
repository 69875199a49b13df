"""Pfeffermann, Preminger and Sikov (2025), against NumPy and statsmodels."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from reference import matrix, newton_step, root, score
from samples import CHANG_KOTT, REL, RESPONSE, SURPLUS, fitted, simulated
from scipy import optimize, special, stats
from statsmodels.nonparametric.kernel_regression import KernelReg

import nmar_jax as nj
from nmar_jax.inference.estimands.base import solved_model

FRAME = simulated()
SEEN = FRAME.dropna()
SIZE = FRAME["w"].sum()


def masses(gamma, inverse_tau=SEEN["w"].values):
    """The respondents' masses under the constraints (3.2) and (3.3), and the population's (4.1)."""
    chance = special.expit(matrix(SEEN, RESPONSE) @ gamma) / inverse_tau
    centred = (matrix(SEEN, SURPLUS) - np.average(matrix(FRAME, SURPLUS), 0, FRAME["w"]))[:, 1:]
    rows = np.column_stack([centred, SIZE * chance / len(SEEN) - 1]) / chance[:, None] / 30
    tilt = root(lambda at: (1 / (1 + rows @ at)) @ rows / len(SEEN), np.zeros(4))
    own = 1 / (1 + rows @ tilt) / len(SEEN)
    return own, own / chance / np.sum(own / chance)


def log_likelihood(gamma):
    return np.log(masses(gamma)[0]).sum()


def test_gamma_maximises_the_profile_likelihood():
    fit = fitted(REL)
    population = masses(fit.params.to_numpy())[1]
    assert newton_step(score(log_likelihood), fit.params) < 1e-6
    np.testing.assert_allclose(fit.weights[SEEN.index] / SIZE, population, rtol=1e-7)
    assert fit.mean().estimate == pytest.approx(population @ SEEN["y"])


def test_likelihood_ratio_intervals_end_where_the_deviance_reaches_its_quantile():
    fit = fitted(REL)
    gamma = fit.params.to_numpy()
    for end in fit.tidy(interval="likelihood_ratio").loc[("response", "y"), ["ci_low", "ci_high"]]:
        start = gamma[:2] + fit.cov.to_numpy()[2, :2] / fit.cov.to_numpy()[2, 2] * (end - gamma[2])
        others = root(score(lambda free, end=end: log_likelihood(np.append(free, end)) / 100), start)
        rise = 2 * (log_likelihood(gamma) - log_likelihood(np.append(others, end)))
        assert rise == pytest.approx(stats.chi2.ppf(0.95, 1), rel=1e-5)


@pytest.mark.slow
def test_chang_and_kotts_gamma_comes_first():
    fit, gamma = fitted(replace(REL, gamma="calibration")), fitted(CHANG_KOTT).params
    np.testing.assert_allclose(fit.params, gamma, rtol=1e-7)
    assert fit.mean().estimate == pytest.approx(masses(gamma.to_numpy())[1] @ SEEN["y"])


def test_the_missing_information_equations():
    def equations(gamma):
        terms = matrix(SEEN, RESPONSE)
        chance = special.expit(terms @ gamma)
        standing = masses(gamma)[0] * (1 / chance - 1)
        return (1 - chance) @ terms - (len(FRAME) - len(SEEN)) * (standing * chance) @ terms / standing.sum()

    assert newton_step(equations, fitted(replace(REL, gamma="missing_information")).params) < 1e-6


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.slow
def test_the_kernel_is_that_of_statsmodels_and_its_bandwidths_minimise_the_same_criterion():
    frame = FRAME.assign(w=FRAME["w"] * np.exp(0.3 * np.sin(2 * FRAME["x"])) * np.where(FRAME["group"] == "a", 1.4, 1))
    fit, seen = fitted(replace(REL, sampling="kernel", smooth_on="x + group"), frame), frame.dropna()
    width, other = fit.diagnostics.bandwidths.values()
    points = np.column_stack([seen["x"], seen["group"].factorize()[0]])
    # Aitchison and Aitken's kernel spreads its lambda over the two other categories.
    found = np.array([width, 2 * other / (1 + 2 * other)])
    peer = KernelReg(seen["w"], points, "cu", "lc", found)
    chances = fit.response_probabilities[seen.index]
    expected = np.average(seen["y"], weights=peer.fit()[0] / chances)
    assert fit.mean(estimator="inverse_probability").estimate == pytest.approx(expected, rel=1e-9)
    best = optimize.minimize(lambda at: peer.cv_loo(at, peer.est["lc"]).item(), found, options={"maxiter": 2})
    assert peer.cv_loo(found, peer.est["lc"]).item() < best.fun * (1 + 1e-5)


@pytest.mark.slow
def test_a_large_survey_is_smoothed_as_by_all_pairs():
    frame = simulated(4000)
    frame["w"] *= np.exp(0.3 * np.sin(2 * frame["x"])) * np.where(frame["group"] == "a", 1.4, 1)
    fit, seen = fitted(replace(REL, sampling="kernel", smooth_on="group + x"), frame), frame.dropna()
    assert solved_model(fit).point.problem.arrays.smoother.grid is not None
    other, width = fit.diagnostics.bandwidths.values()
    x, group = seen["x"].to_numpy(), seen["group"].factorize()[0]
    kernel = stats.norm.pdf(x[:, None], x, width) * np.where(group[:, None] == group, 1, other)
    smoothed = kernel @ seen["w"].to_numpy() / kernel.sum(axis=1)
    expected = np.average(seen["y"], weights=smoothed / fit.response_probabilities[seen.index])
    assert fit.mean(estimator="inverse_probability").estimate == pytest.approx(expected, rel=1e-10)


@pytest.mark.slow
def test_a_study_on_the_grid_gives_the_fits_that_sum_over_all_pairs():
    scenario = nj.scenarios.InformativeSampling(population_size=2400, n=840, sigma_c=0.3)
    model = nj.RespondentsEL(response="x + y", auxiliary="c0 + c1 + c2 + c3", gamma="calibration")
    row = nj.simulate(scenario, {"model": model}, 3, seed=1).table.loc["model", "mean"]
    means = [nj.fit(model, scenario.sample(seed=1, replicate=replicate)).mean() for replicate in range(3)]
    # A study starts each search from its pilot's bandwidths, so the two agree only to the search's tolerance.
    assert row["mean"] == pytest.approx(np.mean([mean.estimate for mean in means]), rel=1e-6)
    assert row["mean_se"] == pytest.approx(np.mean([mean.se for mean in means]), rel=1e-5)


@pytest.mark.slow
def test_a_binary_outcome_gets_the_hosmer_lemeshow_test_and_a_multinomial_bootstrap():
    scenario = nj.scenarios.InformativeSampling(population_size=2400, n=840, sigma_c=0.3)
    model = nj.RespondentsEL(response="x + y", auxiliary="c1 + c2 + c3", sampling="weights")
    fit = nj.fit(model, scenario.sample(seed=1))
    tests = fit.goodness_of_fit(200, seed=1)
    assert list(tests.table.index) == ["overidentification", "HL"]
    assert (list(tests.draws), list(tests.omitted)) == (["HL"], ["KS", "CM", "AD"])
    assert "KS, CM, AD  The outcome has so few values" in tests.summary()
    surplus = fit.test_overidentification()
    expected = [surplus.statistic, surplus.p_value, stats.chi2.sf(surplus.statistic, 1)]
    np.testing.assert_allclose(tests.table.loc["overidentification"], expected)
    assert tests.draws["HL"].mean() == pytest.approx(8, rel=0.2)
    assert tests.table.loc["HL", "chi_square_p_value"] == pytest.approx(stats.chi2.sf(tests.table.iloc[1, 0], 8))
    beta = fit.regress("y ~ x", "bernoulli")
    assert np.all(np.abs(beta["estimate"] - [-0.8, 0.8]) < 3 * beta["se"])


def test_tests_that_cannot_reject_are_not_offered():
    def powerless(frame, **formulas):
        tests = replace(REL, **formulas)._prepare(nj.Survey(frame, "y", weights="w")._checked.sample).fit_tests()
        return list(tests.powerless), tests.overidentification

    binary, thirds = (FRAME.assign(y=pd.qcut(FRAME["y"], count, labels=False)) for count in (2, 3))
    assert powerless(FRAME) == powerless(thirds) == ([], True)
    assert powerless(thirds, response="C(y)") == (["KS", "CM", "AD"], True)
    assert powerless(binary, auxiliary="x + z") == (["KS", "CM", "AD"], False)
    assert powerless(binary, response="I(x > 0) + y") == (["KS", "CM", "AD", "HL"], True)
    with pytest.raises(nj.NmarError, match="exactly identified"):
        powerless(FRAME, auxiliary="x + z")


def test_an_empty_feasible_set_names_its_constraints():
    frame = SEEN.assign(u=SEEN["z"] + 0.01 * SEEN["u"])
    with pytest.raises(nj.DataError, match="'z', 'u' together"):
        fitted(REL, frame, population_size=SIZE, means={"x": 0, "z": 0.3, "u": -0.3})


def test_weights_that_hardly_vary_give_nearly_the_answer_of_equal_ones():
    # The constraint (3.3) is then almost void at the starting values, and its multiplier huge.
    equal = fitted(REL, FRAME.assign(w=20.0)).mean()
    for sign in (1, -1):
        tilted = fitted(REL, FRAME.assign(w=20 + sign * np.tanh(FRAME["complete"] - 1))).mean()
        assert tilted.estimate == pytest.approx(equal.estimate, abs=equal.se)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nmar_jax.NmarWarning")
def test_the_better_of_two_limits_is_found_by_the_fit_and_by_its_resamples():
    """Simulated weights depend on a group that the kernel omits, so the likelihood rises towards both ends."""
    rng = np.random.default_rng(0)
    age, group = rng.integers(4, size=8000), rng.choice(4, 8000, p=[0.32, 0.43, 0.19, 0.06])
    y = rng.random(8000) < np.array([0.01, 0.09, 0.19, 0.15])[age] * np.array([1.1, 1.0, 0.6, 1.0])[group]
    seen = rng.random(8000) < np.array([0.85, 0.94, 0.95, 0.94])[age]
    weight = np.array([70, 120, 130, 80])[age] * np.array([0.45, 1.5, 0.6, 1.3])[group]
    frame = pd.DataFrame({"age": pd.Categorical(age), "group": group, "w": weight, "y": np.where(seen, y, np.nan)})
    model = nj.RespondentsEL(response="y + age", auxiliary="age + group", bandwidths={"y": 1.0, "age": 1e-9})
    counts = rng.poisson(1.0, (3, 8000))
    resamples = {f"r{at}": weight * own for at, own in enumerate(counts)}
    survey = nj.Survey(
        frame.assign(**resamples), "y", weights="w", replicate_weights=list(resamples), replicate_scale=0.5
    )
    fit = nj.fit(model, survey)
    best, other = fit._solved.solutions
    assert other.value > best.value + 1e-3
    # At this limit every nonrespondent is a one, and at the other a zero.
    ones, zeros = (np.average(frame.y.fillna(value), weights=weight) for value in (1, 0))
    assert fit.mean(interval="normal").estimate > (ones + zeros) / 2
    alone = [nj.fit(model, nj.Survey(frame.assign(n=own), "y", weights="w", counts="n")) for own in counts]
    expected = [one.mean(interval="normal").estimate for one in alone]
    np.testing.assert_allclose(fit.bootstrap().draws["mean"], expected, rtol=1e-5)
