"""What must not change an answer, for every model."""

import numpy as np
import pytest
from samples import CALIBRATION, CHANG_KOTT, LIKELIHOOD, MAR, simulated

import nmar_jax as nj

FRAME = simulated()
MODELS = {
    "exact": CALIBRATION,
    "surplus": CHANG_KOTT,
    "likelihood": LIKELIHOOD,
    "mar": MAR,
    "respondents": nj.RespondentMean(),
}


@pytest.fixture(params=MODELS.values(), ids=MODELS)
def model(request):
    return request.param


def answer(model, frame, **design):
    mean = nj.fit(model, nj.Survey(frame, "y", weights="w", **design)).mean()
    return np.array([mean.estimate, mean.se])


def test_row_order(model):
    design = {"strata": "stratum", "clusters": "psu"}
    shuffled = FRAME.sample(frac=1, random_state=1)
    np.testing.assert_allclose(answer(model, shuffled, **design), answer(model, FRAME, **design), rtol=1e-7)


def test_units_of_measure(model):
    frame = FRAME.assign(y=FRAME["y"] * 1e6 + 1e7, x=FRAME["x"] * 1e-7, z=2000 - FRAME["z"])
    np.testing.assert_allclose((answer(model, frame) - [1e7, 0]) / 1e6, answer(model, FRAME), rtol=1e-7)


def test_weight_scale(model):
    np.testing.assert_allclose(answer(model, FRAME.assign(w=FRAME["w"] * 1e-4)), answer(model, FRAME), rtol=1e-7)


@pytest.mark.parametrize("design", [{}, {"strata": "stratum", "clusters": "psu"}], ids=["units", "clusters"])
def test_counts_against_repeated_rows(model, design):
    frame = FRAME.assign(n=np.arange(len(FRAME)) % 3)
    repeated = frame.loc[frame.index.repeat(frame["n"])]
    np.testing.assert_allclose(answer(model, frame, counts="n", **design), answer(model, repeated, **design), rtol=1e-7)


def test_linearised_errors_are_those_of_refitting_with_nudged_counts(model):
    # Replicate weights a hair from the design weights turn the replicate variance into finite differences.
    nudges = 1 + 1e-5 * np.random.default_rng(0).normal(size=(len(FRAME), 12))
    frame = FRAME.assign(**{f"r{i}": FRAME["w"] * nudge for i, nudge in enumerate(nudges.T)})
    names = [f"r{i}" for i in range(12)]
    fit = nj.fit(model, nj.Survey(frame, "y", weights="w", replicate_weights=names, replicate_scale=1e10 / 12))
    refitted = fit.bootstrap()
    np.testing.assert_allclose(fit.tidy()["se"], refitted.tidy()["se"], rtol=1e-3)
    assert fit.mean().se == pytest.approx(refitted.mean().se, rel=1e-3)
    assert fit.total().se == pytest.approx(refitted.total().se, rel=1e-3)


def test_a_second_data_set_of_similar_size_compiles_nothing(model, compilations):
    def analyse(frame):
        fit = nj.fit(model, nj.Survey(frame, "y", weights="w"))
        return fit.summary(), fit.bootstrap(len(frame) // 30, seed=len(frame)).mean()

    analyse(FRAME)
    compilations.clear()
    analyse(simulated(570, seed=1))
    assert compilations == []
