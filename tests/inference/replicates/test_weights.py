"""Replicate weights, used as other software would use them."""

import numpy as np
import pandas as pd
import pytest
import reference
from samples import CALIBRATION, EXACT, RESPONSE, fitted, simulated

import nmar_jax as nj

FRAME = simulated().rename(index=lambda row: f"household {row // 2}")
CLUSTERS = {"strata": "stratum", "clusters": "psu"}


def means(frame, weights):
    return frame["y"].fillna(0) @ weights / weights.sum()


def by_the_recipe(frame, final, weights):
    draws = means(frame, weights)
    centre = draws.mean() if weights.attrs["centre"] == "mean" else means(frame, final)
    return np.sqrt(np.sum(weights.attrs["scale"] * (draws - centre) ** 2))


def read_back(fit, weights):
    survey = nj.Survey(
        pd.concat([FRAME, fit.weights, weights], axis=1),
        "y",
        weights="weight",
        replicate_weights=list(weights),
        replicate_scale=weights.attrs["scale"],
        degrees_of_freedom=weights.attrs["degrees_of_freedom"],
    )
    return nj.fit(nj.RespondentMean(), survey).bootstrap()


def with_factors(frame, factors, scale):
    names = [f"r{column}" for column in range(len(factors))]
    frame = pd.concat([frame, pd.DataFrame((factors * frame["w"].to_numpy()).T, frame.index, names)], axis=1)
    return fitted(CALIBRATION, frame, replicate_weights=names, replicate_scale=scale)


@pytest.fixture(scope="module")
def fit():
    return fitted(CALIBRATION, FRAME, **CLUSTERS)


def test_a_survey_with_the_bootstraps_weights_has_its_errors(fit):
    weights, replicates = fit.replicate_weights(60, seed=3), fit.bootstrap(60, seed=3)
    assert weights.index.equals(FRAME.index)
    assert (weights[FRAME["y"].isna()] == 0).all(axis=None)
    expected = {"scale": 1 / 59, "centre": "mean", "degrees_of_freedom": 56, "failed": [], "kind": "rao_wu", "seed": 3}
    assert weights.attrs == expected
    ours = replicates.mean()
    assert by_the_recipe(FRAME, fit.weights, weights) == pytest.approx(ours.se, rel=1e-8)
    # A Survey centres on the full estimate, which adds the square of the draws' bias.
    bias = replicates.draws["mean"].mean() - ours.estimate
    assert read_back(fit, weights).mean().se ** 2 == pytest.approx(ours.se**2 + 60 / 59 * bias**2, rel=1e-8)


def test_a_survey_with_the_jackknifes_weights_has_its_errors_and_intervals(fit):
    found = read_back(fit, fit.replicate_weights(kind="jackknife")).total()
    expected = fit.jackknife().total()
    np.testing.assert_allclose([found.estimate, found.se, *found.ci], [expected.estimate, expected.se, *expected.ci])


def test_a_surveys_own_replicate_weights_are_each_adjusted():
    factors = 1 + 0.5 * np.random.default_rng(0).choice([-1, 1], (12, 600))
    fit = with_factors(FRAME, factors, np.linspace(0.3, 0.36, 12))
    weights = fit.replicate_weights()
    for column in (0, 11):
        _, expected = reference.calibration(FRAME, RESPONSE, EXACT, counts=factors[column])
        np.testing.assert_allclose(weights[FRAME["y"].notna()].iloc[:, column], expected, rtol=1e-6)
    assert by_the_recipe(FRAME, fit.weights, weights) == pytest.approx(fit.bootstrap().mean().se, rel=1e-8)


def test_a_failed_replicate_is_named_and_the_scale_allows_for_it():
    factors = 1 + 0.5 * np.random.default_rng(0).choice([-1, 1], (12, 600))
    # No weights on respondents with low z can reach the total of a sample whose other units have high z.
    factors[4] = np.where(FRAME["y"].notna(), FRAME["z"] < 0, FRAME["z"] > 0.5)
    fit = with_factors(FRAME, factors, 0.25)
    with pytest.warns(nj.ReplicateWarning, match="1 of 12 replicates have no solution"):
        replicates = fit.bootstrap()
    with pytest.warns(nj.ReplicateWarning, match="no column for .* 'replicate_5'"):
        weights = replicates.replicate_weights()
    assert (weights.shape[1], weights.attrs["failed"]) == (11, ["replicate_5"])
    assert by_the_recipe(FRAME, fit.weights, weights) == pytest.approx(replicates.mean().se, rel=1e-8)


def test_a_row_with_a_count_has_the_weight_of_one_unit():
    frame = FRAME.assign(n=1 + np.arange(600) % 3)
    fit = fitted(CALIBRATION, frame, counts="n", **CLUSTERS)
    replicates = fit.bootstrap(60, seed=3)
    weights = replicates.replicate_weights().mul(frame["n"], axis=0)
    np.testing.assert_allclose(means(frame, weights), replicates.draws["mean"], rtol=1e-8)


def test_weights_that_would_mislead_are_refused(fit):
    with pytest.raises(nj.NmarError, match="are new data"):
        fit.replicate_weights(kind="conditional")
    with pytest.raises(nj.NmarError, match="fixes the jackknife's replicates"):
        fit.replicate_weights(50, kind="jackknife")
    with pytest.raises(nj.NmarError, match="leave out part of the variance"):
        fitted(CALIBRATION, FRAME, fpc=0.05).replicate_weights(kind="jackknife")
