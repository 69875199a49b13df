import numpy as np
import pytest
from samples import LIKELIHOOD, SELECTION, fitted, simulated

import nmar_jax as nj
from nmar_jax.inference.replicates import resampling_plans
from nmar_jax.replicate.resampling import thinning


def thinned(monkeypatch, fit):
    monkeypatch.setattr(resampling_plans, "WIDE", 0)
    monkeypatch.setattr(resampling_plans, "FEW_ROWS", 0)
    replicates = fit.bootstrap(12, seed=3)
    return replicates, replicates._plan.sources(None)[0]


@pytest.mark.parametrize(("model", "design"), [(LIKELIHOOD, {}), (SELECTION, {"clusters": "pair"})])
@pytest.mark.slow
def test_skipping_the_rows_that_a_resample_lacks_changes_no_replicate(monkeypatch, model, design):
    frame = simulated()
    frame = frame.assign(pair=frame.index // 2, w=frame["w"] * (frame.index % 50 > 0))
    fit = fitted(model, frame, **design)
    whole = fit.bootstrap(12, seed=3)
    replicates, source = thinned(monkeypatch, fit)
    assert source.thinning.sizes.rows < 0.85 * len(frame)
    assert not replicates._results["slow"].any()
    np.testing.assert_allclose(replicates.draws, whole.draws, rtol=1e-7)


@pytest.mark.parametrize("merges", [False, True], ids=["thinned", "merged"])
def test_a_large_surveys_replicates_are_the_same_from_the_fits_own_arrays(monkeypatch, merges):
    frame = simulated()
    fit = fitted(LIKELIHOOD, frame.round({"z": 0, "u": 0, "y": 0}).assign(x=frame["x"] > 0) if merges else frame)
    expected = fit.bootstrap(12, seed=3)
    monkeypatch.setattr(resampling_plans, "SNUG", resampling_plans.SNUG._replace(reuse=5.0))
    replicates, source = thinned(monkeypatch, fit)
    assert source.problem.design_weight is fit._solved.problem.design_weight
    assert (source.thinning is None) == merges
    np.testing.assert_allclose(replicates.draws, expected.draws, rtol=1e-7)
    np.testing.assert_allclose(
        replicates.draws_of("mean", by="group"), expected.draws_of("mean", by="group"), rtol=1e-7
    )


@pytest.mark.slow
def test_a_resample_with_too_many_rows_is_solved_whole(monkeypatch):
    fit = fitted(LIKELIHOOD, simulated(400))
    whole = fit.bootstrap(12, seed=3)
    monkeypatch.setattr(thinning, "ROOM", -1.0)
    monkeypatch.setattr(resampling_plans, "padded_sizes", lambda program, sizes, slack: sizes)
    replicates, _ = thinned(monkeypatch, fit)
    assert replicates._results["slow"].any()
    np.testing.assert_allclose(replicates.draws, whole.draws, rtol=1e-7)


@pytest.mark.parametrize("design", [{"fpc": 0.05}, {"clusters": "stratum"}])
def test_no_rows_are_skipped_if_a_resample_may_keep_nearly_all(design):
    sample = fitted(nj.RespondentMean(), **design)
    plan = sample.bootstrap(2, seed=3)._plan
    assert thinning.likely_sizes(plan.solved.sample, plan.resampling.scheme) is None
