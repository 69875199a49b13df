from dataclasses import replace

import numpy as np
import numpyro
import pandas as pd
import pytest
from scipy import stats

import nmar_jax as nj

MODEL = nj.ClusterModel(outcome="y ~ x", response="v", family="bernoulli", imputations=8, chains=2, draws=1200)


@pytest.fixture(scope="module")
def frame():
    """Sixteen schools under the outcome-specific model with delta = 0.5. The answers are labels."""
    rng, school = np.random.default_rng(1), np.repeat(np.arange(16), 12)
    (x, v, latent, noise), (alpha, chi) = rng.normal(size=(4, len(school))), rng.normal(size=(2, 16))[:, school]
    z = 0.4 + v + 0.7 * chi + latent
    y = np.where(-0.3 + 0.6 * x + 0.4 * alpha + 0.5 * z + 0.75**0.5 * noise > 0, "yes", "no")
    return pd.DataFrame({"y": pd.Series(y).where(z > 0), "x": x, "v": v, "school": school, "pupils": 12})


def survey(frame):
    return nj.Survey(frame, "y", clusters="school")


@pytest.fixture(scope="module")
def fit(frame):
    return nj.fit(MODEL, survey(frame))


def test_imputed_labels_have_a_nonrespondents_chance_and_are_what_the_fit_pools(frame, fit):
    assert list(fit.params["ancillary"].index) == ["delta", "tau", "omega"]
    draws, silent = (
        {name: np.concatenate(values)[23::24] for name, values in fit.draws.items()},
        frame[frame["y"].isna()],
    )
    index = draws["gamma"] @ [np.ones(len(silent)), silent["v"]] + draws["chi"][:, silent["school"]]
    mean = draws["beta"] @ [np.ones(len(silent)), silent["x"]] + draws["alpha"][:, silent["school"]]
    z = index + stats.norm.ppf((np.arange(50)[:, None, None] + 0.5) / 50 * stats.norm.sf(index))
    delta = draws["delta"][:, None]
    chance = stats.norm.cdf((mean + delta * z) / np.sqrt(1 - delta**2)).mean(axis=0)
    drawn = np.array([copy["y"][silent.index] == "yes" for copy in fit.impute(100)])
    for part in (chance < 0.3, chance >= 0.3):
        assert abs(np.sum((drawn - chance)[part])) < 4 * np.sqrt(np.sum((chance * (1 - chance))[part]))
    shares = [np.mean(copy["y"] == "yes") for copy in fit.impute()]
    assert fit.proportions().loc["yes", "estimate"] == pytest.approx(np.mean(shares))


def test_the_numpyro_model_has_the_bivariate_probits_likelihood(frame):
    values = {"raw_beta": np.zeros(2), "raw_gamma": np.zeros(2), "raw_chi": np.zeros(16), "raw_delta": 0.5}
    values |= {"raw_effects": np.zeros((16, 1)), "raw_tau2": np.ones(1), "raw_omega2": 1.0}
    trace = numpyro.handlers.trace(numpyro.handlers.substitute(MODEL.numpyro_model(survey(frame)), values)).get_trace()
    # With a correlation of a half, two standard normals are both positive a third of the time.
    expected = np.log(frame["y"].map({"yes": 1 / 3, "no": 1 / 6}).fillna(1 / 2)).sum()
    assert float(trace["observed"]["fn"].log_factor) == pytest.approx(expected, rel=1e-4)


def test_a_schools_share_is_bounded_by_its_answers_if_it_was_sampled_whole(frame, fit):
    whole, large = fit.cluster_means(sizes="pupils"), fit.cluster_means()
    yes, no = ((frame["y"] == label).groupby(frame["school"]).mean() for label in ("yes", "no"))
    assert (whole["ci_low"] >= yes - 1e-12).all()
    assert (whole["ci_high"] <= 1 - no + 1e-12).all()
    assert (large["se"] > whole["se"]).all()
    assert large[["ci_low", "ci_high"]].stack().between(0, 1).all()
    assert fit.cluster_residuals()["residual"].abs().max() < 1


@pytest.mark.parametrize(
    ("outcome", "message"),
    [
        (lambda f: f["x"] > 0, "predicts 'y' perfectly.*prior_coefficient_sd"),
        (lambda f: f["school"] % 2, "both of its values within at least 3"),
        (lambda f: f["school"] % 3, "0 or 1"),
    ],
)
def test_outcomes_that_a_probit_cannot_fit(frame, outcome, message):
    with pytest.raises(nj.NmarError, match=message):
        nj.fit(MODEL, survey(frame.assign(y=(outcome(frame) * 1.0).where(frame["y"].notna()))))


def test_a_held_correlation_lies_inside_one_and_labels_need_the_family(frame, fit):
    with pytest.raises(nj.NmarError, match="between -1 and 1"):
        fit.sensitivity([1.5], of="y == 'yes'")
    with pytest.raises(nj.DataError, match="family='bernoulli'"):
        nj.fit(replace(MODEL, family="normal"), survey(frame))
