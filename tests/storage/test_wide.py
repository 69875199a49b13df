"""Release 0.1.0 wrote the files in `wide` from simulated data. It absorbed no factor, so its basis was another."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import nmar_jax as nj

KEPT = Path(__file__).parent / "wide"


def test_saved_replicates_answer_a_new_question_without_a_refit(monkeypatch, tmp_path):
    monkeypatch.setattr("nmar_jax.inference.replicates.result.refit", None)
    monkeypatch.setattr("nmar_jax.inference.solved_model.searches", None)
    found = nj.load(KEPT / "replicates.nmar")
    assert found.mean("x * y").se == pytest.approx(0.06284130455270684, rel=1e-10)
    nj.save(found, tmp_path / "again.nmar")
    assert nj.load(tmp_path / "again.nmar").mean("x * y").se == pytest.approx(0.06284130455270684, rel=1e-10)


@pytest.mark.slow
def test_a_checkpoint_is_extended_and_opens_again(tmp_path):
    folder = shutil.copytree(KEPT / "checkpoint_v2", tmp_path / "checkpoint")
    survey = nj.Survey(pd.read_csv(KEPT / "survey.csv"), "y")
    fit = nj.fit(nj.EmpiricalLikelihood(response="y", auxiliary="x + area"), survey)
    for _ in range(2):
        assert fit.bootstrap(16, checkpoint=folder).mean("x * y").se == pytest.approx(0.06078957278763027, rel=1e-7)
    assert sorted(path.name[:15] for path in folder.glob("*.npz")) == ["part0-000000000", "part0-000000012"]
