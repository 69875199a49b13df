import jax
import jax.numpy as jnp
import numpy as np
import pytest
from samples import CALIBRATION, RESPONDENTS

import nmar_jax as nj

N = 4000


def draw(key, poisson=False):
    """There are 400 clusters in 4 strata. The reference takes 8 from each, or else units one by one."""
    data_key, joining_key, sampling_key = jax.random.split(key, 3)
    x, z, u, noise = jax.random.normal(data_key, (4, N))
    y, cluster = 1 + 0.4 * x + 0.8 * z + 0.4 * u + 0.6 * noise, jnp.arange(N) // 10
    joined = jax.random.bernoulli(joining_key, jax.nn.sigmoid(-2.6 + 0.3 * x + 0.4 * y))
    columns = {"x": x, "z": z, "u": u, "y": y, "cluster": cluster, "stratum": cluster % 4, "clusters": 100.0}
    if poisson:
        chance = 0.05 + 0.1 * jax.nn.sigmoid(z)
        return nj.Draw(columns | {"w": 1 / chance}, joined, sampled=jax.random.bernoulli(sampling_key, chance))
    return nj.Draw(columns, joined, sampled=(jax.random.permutation(sampling_key, 100) < 8)[cluster // 4])


CLUSTERED = nj.Scenario(draw, outcome="y", reference=True, strata="stratum", clusters="cluster", fpc="clusters")
POISSON = nj.Scenario(draw, outcome="y", reference=True, weights="w", sampling="poisson", parameters={"poisson": True})


@pytest.mark.parametrize(
    ("scenario", "model"),
    [
        (CLUSTERED, CALIBRATION),
        (POISSON, nj.ProxyPatternMixture(outcome="y ~ x + z + u", phi=0.5)),
        pytest.param(POISSON, RESPONDENTS, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_a_replicate_has_the_estimate_and_the_interval_of_its_own_fit(scenario, model):
    draws = nj.simulate(scenario, {"m": model}, 3, seed=1).draws.loc["m", "mean"]
    for replicate in (1, 2):
        own = nj.fit(model, scenario.sample(1, replicate)).mean()
        found = draws.loc[replicate, ["estimate", "se", "ci_low", "ci_high"]].to_numpy(float)
        np.testing.assert_allclose(found, [own.estimate, own.se, *own.ci], rtol=1e-7)


def test_a_sample_holds_the_volunteers_and_a_reference_without_the_outcome():
    survey, complete = CLUSTERED.sample(1), CLUSTERED.sample(1, complete=True)
    assert survey.data["y"].notna().all()
    assert "reference=Reference(320 units" in repr(survey)
    assert (len(complete.data), complete.data["y"].count()) == (320, 320)


@pytest.mark.slow
def test_an_inner_bootstrap_resamples_both_samples():
    table = nj.simulate(CLUSTERED, {"m": CALIBRATION}, 4, seed=1, bootstrap=400).table.loc["m", "mean"]
    assert table["bootstrap_se"] == pytest.approx(table["mean_se"], rel=0.12)


def test_what_cannot_allow_for_the_reference_is_refused():
    with pytest.raises(nj.NmarError, match="leave out respondents_only"):
        nj.Scenario(draw, outcome="y", reference=True, respondents_only=True)
    with pytest.raises(nj.NmarError, match="Give sampled="):
        nj.Scenario(lambda key: nj.Draw({"y": jnp.ones(3)}, jnp.ones(3)), outcome="y", reference=True).sample(1)
    with pytest.raises(nj.NmarError, match="sampling error of a reference"):
        nj.simulate(CLUSTERED, CALIBRATION, 3, seed=1, goodness_of_fit=10)
    with pytest.raises(nj.NmarError, match="and not volunteers"):
        nj.simulate(CLUSTERED, nj.MarWeighting(response="x"), 3, seed=1)
