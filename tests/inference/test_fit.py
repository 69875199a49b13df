import subprocess
import sys

import jax
import numpy as np
import pytest
from samples import CALIBRATION, LIKELIHOOD, TRUE_MEAN, TRUE_MEANS, simulated

import nmar_jax as nj

FRAME = simulated()
SURVEY = nj.Survey(FRAME, "y", weights="w")


def test_results_are_on_the_datas_index():
    frame = FRAME.set_axis([f"unit {i % 500}" for i in range(len(FRAME))])
    fit = nj.fit(CALIBRATION, nj.Survey(frame, "y", weights="w"))
    assert fit.weights.index.equals(frame.index)
    assert list(fit.params.index) == [("response", "Intercept"), ("response", "x"), ("response", "y")]
    np.testing.assert_allclose(fit.weights, (frame["w"] / fit.response_probabilities).fillna(0))


def test_diagnostics_describe_the_weights():
    fit = nj.fit(CALIBRATION, SURVEY)
    found, weights = fit.diagnostics, fit.weights
    assert found.effective_sample_size == pytest.approx(weights.sum() ** 2 / (weights**2).sum())
    assert found.smallest_response_probability == fit.response_probabilities.min()
    assert (found.status, found.weakly_identified) == ("converged", False)
    assert found.residual < 1e-10
    assert f"{fit.mean().estimate:.6g}" in fit.summary()


def test_an_instrument_that_barely_predicts_the_outcome_is_weak():
    frame = FRAME.assign(z=np.roll(FRAME["z"], 1) + 0.35 * FRAME["z"])
    with pytest.warns(nj.WeakIdentificationWarning):
        assert nj.fit(CALIBRATION, nj.Survey(frame, "y", weights="w")).diagnostics.identification_f < 10


def test_trimming_caps_the_weights_and_keeps_their_total():
    plain, trimmed = nj.fit(CALIBRATION, SURVEY), nj.fit(CALIBRATION, SURVEY, trim=1.8)
    weights = plain.weights[plain.weights > 0].to_numpy()
    cap, total = 1.8 * weights.mean(), weights.sum()
    for _ in range(100):
        weights = np.minimum(weights, cap)
        weights *= total / weights.sum()
    np.testing.assert_allclose(trimmed.weights[plain.weights > 0], weights, rtol=1e-10)
    assert trimmed.diagnostics.trimmed == np.sum(weights > cap * 0.999999) > 0
    assert trimmed.mean().se == pytest.approx(trimmed.jackknife().mean().se, rel=0.03)


@pytest.mark.filterwarnings("ignore::nmar_jax.WeakIdentificationWarning")
@pytest.mark.parametrize("respondents_only", [False, True], ids=["full", "respondents"])
@pytest.mark.parametrize("clustered", [False, True], ids=["units", "clusters"])
@pytest.mark.slow
def test_intervals_cover(respondents_only, clustered):
    """A short run, which catches gross errors. benchmarks/coverage/interval_coverage.py is the long one."""
    errors = []
    for seed in range(120):
        frame = simulated(seed=seed, cluster_effect=0.4 * clustered).assign(w=20.0)
        design = {"weights": "w"} | ({"stages": [["stratum", "psu"]]} if clustered else {})
        if respondents_only:
            frame, design = frame.dropna(), design | {"sample_size": 600, "means": TRUE_MEANS}
        mean = nj.fit(LIKELIHOOD, nj.Survey(frame, "y", **design)).mean()
        errors.append((mean.estimate - TRUE_MEAN) / mean.se)
    # Three Monte Carlo standard errors each.
    assert abs(np.mean(errors)) < 3 / np.sqrt(120)
    assert abs(np.std(errors) - 1) < 3 / np.sqrt(240)


def test_fitting_leaves_jax_in_single_precision():
    assert nj.fit(CALIBRATION, SURVEY).params.dtype == np.float64
    assert jax.numpy.ones(1).dtype == np.float32


def test_importing_loads_nothing_heavy():
    code = "import sys, nmar_jax.cli.main; print({'jax', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
