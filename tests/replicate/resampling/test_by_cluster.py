import numpy as np
import pytest
from samples import CALIBRATION, simulated

import nmar_jax as nj
from nmar_jax.inference.replicates import resampling_plans
from nmar_jax.inference.replicates.result import plan_and_results

DESIGNS = {
    "strata": {"weights": "w", "strata": "stratum", "clusters": "psu"},
    "counts": {"weights": "w", "clusters": "psu", "counts": "n"},
    "fpc": {"strata": "stratum", "clusters": "psu", "fpc": 0.3},
}


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
def test_factors_by_cluster_give_the_same_replicates(design, monkeypatch):
    frame = simulated(12_000).assign(n=lambda frame: frame.index % 3)
    model = nj.RespondentMean() if design == "fpc" else CALIBRATION
    fit = nj.fit(model, nj.Survey(frame, "y", **DESIGNS[design])).calibrate("group", distance="raking")
    by_row = fit.bootstrap(16, seed=1)
    expected = by_row.draws, by_row.replicate_weights()

    monkeypatch.setattr(resampling_plans.Resample, "_takes_fits_arrays", True)
    by_cluster = fit.bootstrap(16, seed=1)
    assert plan_and_results(by_cluster)[0].sources(None)[0].clusters is not None
    np.testing.assert_allclose(by_cluster.draws, expected[0], rtol=1e-8)
    np.testing.assert_allclose(by_cluster.replicate_weights(), expected[1], rtol=1e-8)
