"""Release 0.1.0 wrote the files in `own`, for models of one's own on the simulated survey of the first checkpoint."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import nmar_jax as nj

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::nmar_jax.WeakIdentificationWarning")]

KEPT = Path(__file__).parent / "own"


def chance(params, unit):
    return jax.nn.sigmoid(unit.response @ params.response)


def gap(params, unit):
    return unit.c * (1 / chance(params, unit) - 1 if unit.responded else -1)


def regression(params, unit):
    return (
        -params.log_sigma - ((unit.y - expected(params, unit)) / jnp.exp(params.log_sigma)) ** 2 / 2
        if unit.responded
        else 0.0
    )


def expected(params, unit):
    return unit.beta @ params.beta


MODELS = {
    "equations": nj.EstimatingEquations(
        function=gap,
        parameters={"response": "x + y"},
        terms={"c": "x + z"},
        probability=chance,
        start={"response": [1.0, 0.0, -0.2]},
    ),
    "likelihood": nj.LogLikelihood(
        function=regression, parameters={"beta": "z + group", "log_sigma": 0.5}, values={"y": "y"}, expectation=expected
    ),
}


def survey():
    return nj.Survey(pd.read_csv(KEPT.parents[1] / "replicate/checkpoints/checkpoint_v1/survey.csv"), "y", weights="w")


ANSWERS = {
    "equations": (["x * y"], [0.3960998898447231, 0.14611514662762937, 0.4888036809309389], 0.15581273425327888),
    "likelihood": ([], [1.045668311814519, 0.08960920403806426, 0.06275289363761646], 0.09683566083421617),
}
"""A mean's arguments. Then from that release: it, its error, the last parameter's; and its error from 16 replicates."""


def answers(replicates, asked):
    mean = replicates.mean(*asked)
    return [mean.estimate, mean.se, replicates.tidy(interval="normal")["se"].iloc[-1]]


@pytest.mark.parametrize("name", MODELS)
def test_saved_replicates_answer_a_new_question_without_a_refit(name, monkeypatch):
    monkeypatch.setattr("nmar_jax.inference.replicates.result.refit", None)
    monkeypatch.setattr("nmar_jax.inference.solved_model.searches", None)
    model, (asked, expected, _) = MODELS[name], ANSWERS[name]
    functions = {key: getattr(model, key) for key in ("function", "probability", "expectation") if getattr(model, key)}
    np.testing.assert_allclose(answers(nj.load(KEPT / f"{name}.nmar", functions=functions), asked), expected, rtol=1e-9)


@pytest.mark.parametrize("name", MODELS)
def test_a_checkpoint_opens_and_is_extended(name, tmp_path):
    folder, (asked, expected, longer) = shutil.copytree(KEPT / name, tmp_path / name), ANSWERS[name]
    fit = nj.fit(MODELS[name], survey())
    np.testing.assert_allclose(answers(fit.bootstrap(12, checkpoint=folder), asked), expected, rtol=1e-7)
    assert fit.bootstrap(16, checkpoint=folder).mean(*asked).se == pytest.approx(longer, rel=1e-7)
    assert sorted(path.name[:15] for path in folder.glob("*.npz")) == ["part0-000000000", "part0-000000012"]
