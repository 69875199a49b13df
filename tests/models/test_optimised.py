"""Every model, compiled as a user's long run is: with optimisation on, which the rest of the suite leaves off."""

from collections import OrderedDict

import numpy as np
import pytest
import samples
from samples import OUTCOME, RESPONSE, selected, simulated

import nmar_jax as nj
from nmar_jax.core.compile import programs
from nmar_jax.models.base import Model
from nmar_jax.replicate import optimising

MODELS = [
    *(samples.CALIBRATION, samples.LIKELIHOOD, samples.MAR, samples.RESPONDENTS, samples.SELECTION),
    *(samples.REL, samples.TILTING, samples.HECKMAN, samples.REGRESSION),
    nj.RespondentMean(),
    nj.Chain(samples.CALIBRATION).calibrate("group + u", distance="raking").trim(2),
    nj.Callbacks(response="x + y", attempt="attempt"),
    nj.WeightingClasses(by="group"),
    nj.PseudoLikelihood(outcome=OUTCOME),
    nj.ReweightedRegression(outcome=OUTCOME, response=RESPONSE),
    nj.StratifiedSelection(outcome="y ~ x + u", response="x + z"),
    nj.ProxyPatternMixture(outcome=OUTCOME, phi=0.5),
    nj.FullLikelihood(outcome=OUTCOME, response=RESPONSE),
    nj.AugmentedWeighting(outcome=OUTCOME, response=RESPONSE),
    nj.DoublyRobust(outcome="y ~ x", response=RESPONSE, shadow="z"),
    nj.EstimatingEquations(function=lambda at, unit: unit.x - at.mu, parameters={"mu": 0.0}, values={"x": "x"}),
    nj.LogLikelihood(function=lambda at, unit: -((unit.x - at.mu) ** 2), parameters={"mu": 0.0}, values={"x": "x"}),
]
QUICK = nj.Calibration | nj.EmpiricalLikelihood | nj.MarWeighting | nj.RespondentMean | nj.Chain
CHAINS = nj.ClusterModel(outcome="y ~ x + z", mechanism="ignorable", seed=1)


@pytest.fixture
def optimised(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    monkeypatch.setattr(programs, "_loaded", OrderedDict())
    monkeypatch.setattr(programs, "LARGE_ARGUMENTS", 0)
    monkeypatch.setattr(optimising, "LONG_RUN", 0)
    yield
    assert any(key.optimised for key in programs._loaded)


def test_no_model_is_left_out():
    public = (getattr(nj, name) for name in nj.__all__)
    models = {value for value in public if isinstance(value, type) and issubclass(value, Model)}
    assert models == set(map(type, [*MODELS, CHAINS]))


@pytest.mark.parametrize(
    "model",
    [pytest.param(model, marks=() if isinstance(model, QUICK) else pytest.mark.slow) for model in MODELS],
    ids=lambda model: type(model).__name__,
)
def test_linearised_errors_are_those_of_refitting(model, optimised):
    # Replicate weights a hair from the design weights turn the replicate variance into finite differences.
    frame = selected() if isinstance(model, nj.Heckman | nj.StratifiedSelection) else simulated()
    frame = frame.assign(attempt=frame["y"].notna() * (1 + frame.index % 2))
    nudges = 1 + 1e-5 * np.random.default_rng(0).normal(size=(12, len(frame)))
    weights = {f"r{i}": frame["w"] * nudge for i, nudge in enumerate(nudges)}
    design = {"weights": "w", "replicate_weights": list(weights), "replicate_scale": 1e10 / 12}
    fit = nj.fit(model, nj.Survey(frame.assign(**weights), "y", **design))
    refitted = fit.bootstrap()
    assert refitted.failed == 0
    np.testing.assert_allclose(fit.tidy(interval="normal")["se"], refitted.tidy(interval="normal")["se"], rtol=1e-3)
    if "mean" in refitted.draws:
        assert refitted.draws["mean"].mean() == pytest.approx(frame["complete"].mean(), abs=0.35)


def test_chains_find_the_regression_that_an_ignorable_model_has(optimised):
    frame = simulated(slope=0.0)
    fit = nj.fit(CHAINS, nj.Survey(frame, "y", clusters="psu"))
    seen = frame.dropna()
    slopes = np.linalg.lstsq(seen[["x", "z"]].assign(one=1), seen["y"])[0]
    np.testing.assert_allclose(fit.params["outcome"][["x", "z"]], slopes[:2], atol=0.02)
