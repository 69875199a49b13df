"""What must not change an answer, for every model."""

import numpy as np
import pytest
from samples import (
    CALIBRATION,
    CHANG_KOTT,
    HECKMAN,
    LIKELIHOOD,
    MAR,
    REGRESSION,
    REL,
    RESPONDENTS,
    SELECTION,
    TILTING,
    selected,
    simulated,
)

import nmar_jax as nj

MODELS = {
    "exact": CALIBRATION,
    "surplus": CHANG_KOTT,
    "likelihood": LIKELIHOOD,
    "mar": MAR,
    "respondents": nj.RespondentMean(),
    "respondents_likelihood": RESPONDENTS,
    "selection": SELECTION,
    "respondents_el": REL,
    "tilting": TILTING,
    "heckman": HECKMAN,
    "regression": REGRESSION,
}


@pytest.fixture(params=MODELS.values(), ids=MODELS)
def model(request):
    return request.param


@pytest.fixture
def data(model):
    return selected() if model is HECKMAN else simulated()


def answer(model, frame, **design):
    mean = nj.fit(model, nj.Survey(frame, "y", weights="w", **design)).mean()
    return np.array([mean.estimate, mean.se])


def test_row_order(model, data):
    design = {"strata": "stratum", "clusters": "psu"}
    shuffled = data.sample(frac=1, random_state=1)
    np.testing.assert_allclose(answer(model, shuffled, **design), answer(model, data, **design), rtol=1e-7)


def test_units_of_measure(model, data):
    frame = data.assign(y=data["y"] * 1e6 + 1e7, x=data["x"] * 1e-7, z=2000 - data["z"])
    np.testing.assert_allclose((answer(model, frame) - [1e7, 0]) / 1e6, answer(model, data), rtol=1e-7)


def test_weight_scale(model, data):
    np.testing.assert_allclose(answer(model, data.assign(w=data["w"] * 1e-4)), answer(model, data), rtol=1e-7)


@pytest.mark.parametrize("design", [{}, {"strata": "stratum", "clusters": "psu"}], ids=["units", "clusters"])
def test_counts_against_repeated_rows(model, data, design):
    frame = data.assign(n=np.arange(len(data)) % 3)
    repeated = frame.loc[frame.index.repeat(frame["n"])]
    np.testing.assert_allclose(answer(model, frame, counts="n", **design), answer(model, repeated, **design), rtol=1e-7)


def test_linearised_errors_are_those_of_refitting_with_nudged_counts(model, data):
    # Replicate weights a hair from the design weights turn the replicate variance into finite differences.
    nudges = 1 + 1e-5 * np.random.default_rng(0).normal(size=(len(data), 12))
    frame = data.assign(**{f"r{i}": data["w"] * nudge for i, nudge in enumerate(nudges.T)})
    names = [f"r{i}" for i in range(12)]
    fit = nj.fit(model, nj.Survey(frame, "y", weights="w", replicate_weights=names, replicate_scale=1e10 / 12))
    refitted = fit.bootstrap()
    np.testing.assert_allclose(fit.tidy()["se"], refitted.tidy()["se"], rtol=1e-3)
    assert fit.mean().se == pytest.approx(refitted.mean().se, rel=1e-3)
    assert fit.total().se == pytest.approx(refitted.total().se, rel=1e-3)


# A model with an integral may need another number of nodes, and so another program.
@pytest.mark.parametrize("name", list(MODELS)[:5])
def test_a_second_data_set_of_similar_size_compiles_nothing(name, compilations):
    def analyse(frame):
        fit = nj.fit(MODELS[name], nj.Survey(frame, "y", weights="w"))
        return fit.summary(), fit.bootstrap(len(frame) // 30, seed=len(frame)).mean()

    analyse(simulated())
    compilations.clear()
    analyse(simulated(570, seed=1))
    assert compilations == []
