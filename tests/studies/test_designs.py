"""A study's designs are those of the surveys that its scenario gives."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nmar_jax as nj
from nmar_jax.replicate.checkpoints.folder import MANIFEST


def _draw(key):
    row, (noise, effect), chance = jnp.arange(240), jax.random.normal(key, (2, 240)), jax.random.uniform(key, (2, 240))
    columns = {"y": 3 + noise + effect[row // 10], "stratum": row // 60, "school": row // 10 % 6, "pupil": row % 10}
    columns |= {"schools": 6.0 + row // 60, "pupils": 12.0 + row // 10, "w": jnp.where(row < 60, 0.0, 1.5 + row % 3)}
    return nj.Draw(columns, chance[0] < 0.8, truth={"mean": 3.0})


DESIGNS = {
    "stages": {"strata": "stratum", "stages": ["school", "pupil"], "fpc": ["schools", "pupils"]},
    "poisson": {"weights": "w", "sampling": "poisson"},
}


@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
@pytest.mark.slow
def test_a_replicate_is_the_fit_to_its_sample(design):
    scenario = nj.Scenario(_draw, outcome="y", **design)
    row = nj.simulate(scenario, nj.RespondentMean(), 2, seed=1, bootstrap=1000).draws.iloc[1]
    mean = nj.fit(nj.RespondentMean(), scenario.sample(1, 1)).mean()
    assert list(row[["estimate", "se", "ci_low", "ci_high"]]) == pytest.approx([mean.estimate, mean.se, *mean.ci])
    assert row["bootstrap_se"] == pytest.approx(mean.se, rel=0.08)


@pytest.mark.slow
def test_replicates_stored_before_a_scenario_declared_poisson_sampling_are_not_mixed_in(tmp_path):
    def study(count, sampling, **options):
        scenario = nj.Scenario(_draw, outcome="y", weights="pupils", sampling=sampling)
        return nj.simulate(scenario, nj.RespondentMean(), count, seed=1, **options).draws["se"].to_numpy()

    old = study(3, "fixed", checkpoint=tmp_path)
    described = json.loads((tmp_path / MANIFEST).read_text())["run"]["scenario"][0][0]
    assert described == ["y", "pupils", None, None, None, False, []]
    with pytest.warns(nj.NmarWarning, match="do not allow for Poisson sampling"):
        resumed = study(5, "poisson", checkpoint=tmp_path)
    np.testing.assert_allclose(resumed, study(5, "poisson"))
    np.testing.assert_allclose(study(5, "poisson", checkpoint=tmp_path), resumed)
    assert np.all(resumed[:3] < 0.995 * old)


def test_the_scenarios_that_sample_independently_say_so():
    frame = nj.Scenario(_draw, outcome="y").sample(1, complete=True).data
    assert nj.scenarios.FromFrame(frame, "y", design=nj.scenarios.Poisson(50), response="1")._layout.is_poisson
    assert nj.scenarios.InformativeSampling()._layout.is_poisson
