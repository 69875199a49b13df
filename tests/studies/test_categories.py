"""A replicate whose categories differ from the first ones' is the fit to its own sample."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import nmar_jax as nj
from nmar_jax.data.formulas.expressions import column_expression
from nmar_jax.data.templates import groups
from nmar_jax.studies import model_run
from nmar_jax.studies.categories import patterns
from nmar_jax.studies.scenario import simulator

LEVELS = ["a", "b", "c", "d"]
pytestmark = pytest.mark.filterwarnings("ignore::nmar_jax.ReplicateWarning")


def draw(key, shares=(0.5, 0.49, 0.005, 0.005)):
    level_key, noise_key, response_key = jax.random.split(key, 3)
    g = jax.random.choice(level_key, 4, (200,), p=jnp.array(shares))
    z, noise = jax.random.normal(noise_key, (2, 200))
    y = 0.3 * g + z + 0.5 * noise
    responded = jax.random.bernoulli(response_key, jax.nn.sigmoid(1.3 - 0.4 * y))
    return nj.Draw({"g": g, "z": z, "y": y}, responded, truth={"mean": 0.1545})


SCENARIO = nj.Scenario(draw, outcome="y", categories={"g": LEVELS})


def alone(model, survey):
    """Return a fit's mean, means by domain and parameters, by a study's names. It is empty if the fit is refused."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nj.NmarWarning)
        try:
            fit = nj.fit(model, survey)
            mean = fit.mean(interval="normal")
        except nj.NmarError:
            return {}
        found = {"mean": mean.estimate, "se": mean.se}
        found |= {f"by/{level}": value for level, value in fit.mean(by="g", interval="normal")["estimate"].items()}
        if fit.diagnostics.status == "converged":
            found |= {"/".join(label): value for label, value in fit.params.items()}
    return pd.Series(found).dropna().to_dict()


def of_replicate(study, replicate):
    draws = study.draws.xs(replicate, level="replicate").droplevel("model")
    return pd.concat([draws["estimate"], draws["se"][["mean"]].set_axis(["se"])]).dropna().to_dict()


def test_two_replicates_share_a_pattern_if_they_have_the_same_cells(float64):
    template = groups([column_expression("g")], pd.Index(LEVELS))
    scenario = SCENARIO.with_parameters(shares=(0.005, 0.5, 0.49, 0.005))
    frames = [scenario.sample(1, replicate).data for replicate in range(40)]
    cells = [(frozenset(frame["g"]), frozenset(frame.dropna()["g"])) for frame in frames]
    first = [sampled for sampled, _ in cells].index(frozenset("abc"))
    found = patterns(simulator(scenario), 1, template, None, first)(np.arange(40))
    assert any("a" in sampled - responded for sampled, responded in cells)
    assert len(set(found["pattern"])) == len(set(cells)) == len(set(zip(found["pattern"], cells, strict=True))) > 4
    assert list(found["is_suited"]) == [own == cells[first] for own in cells]
    # A template can do without some of its domains.
    is_suited = patterns(simulator(scenario), 1, None, template, first)(np.arange(40))["is_suited"]
    assert list(is_suited) == [own[0] <= cells[first][0] and own[1] <= cells[first][1] for own in cells]
    assert is_suited.sum() > found["is_suited"].sum()
    assert patterns(simulator(scenario), 1, None, None, 0) is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "most_compiled"),
    [
        (nj.RegressionImputation(outcome="y ~ z + g"), 0),
        (nj.Calibration(response="y", auxiliary="z + g"), 0),
        (nj.Calibration(response="y", auxiliary="z + g"), 99),
        (nj.WeightingClasses(by="g"), 0),
        (nj.MarWeighting(response="z"), 0),
    ],
)
def test_each_replicate_is_the_fit_to_its_sample(model, most_compiled, monkeypatch):
    monkeypatch.setattr(model_run, "MOST_COMPILED", most_compiled)
    study = nj.simulate(SCENARIO, model, 24, seed=2, estimands={"by": nj.Quantity("mean", by="g")})
    assert {f"by/{level}" for level in LEVELS} <= set(study.table.index.unique("quantity"))
    for replicate in range(24):
        assert of_replicate(study, replicate) == pytest.approx(alone(model, SCENARIO.sample(2, replicate)), rel=1e-6)


@pytest.mark.slow
def test_the_groups_grow_resume_and_are_saved(tmp_path):
    model = nj.RegressionImputation(outcome="y ~ g")
    whole = nj.simulate(SCENARIO, model, 200, seed=1)
    nj.simulate(SCENARIO, model, 40, seed=1, checkpoint=tmp_path / "run")
    with pytest.warns(nj.NmarWarning, match="cap of 200"):
        resumed = nj.simulate(SCENARIO, model, 200, seed=1, checkpoint=tmp_path / "run", mcse={"bias": 1e-5})
    pd.testing.assert_frame_equal(resumed.draws, whole.draws)
    assert len({path.name.split("-")[0] for path in (tmp_path / "run").glob("part*")}) > 3
    nj.save(whole, tmp_path / "study.nmar")
    pd.testing.assert_frame_equal(nj.load(tmp_path / "study.nmar").table, whole.table)


@pytest.mark.slow
def test_inner_replicates_and_robust_intervals_reach_every_group():
    scenario = nj.Scenario(lambda key: draw(key, (0.5, 0.495, 0.005, 0)), outcome="y", categories={"g": LEVELS})
    model = nj.Calibration(response="y", auxiliary="z + g")
    asked = {"bootstrap": 20, "robust": True, "estimands": {"gap": nj.Quantity("contrast", {"c": 1, "a": -1}, by="g")}}
    draws = nj.simulate(scenario, model, 8, seed=1, **asked).draws.droplevel("model")
    solved = draws.loc["mean"].dropna(subset="estimate")
    assert 0 < draws.loc["gap", "estimate"].count() < len(solved)
    assert solved["bootstrap_se"].between(0.5 * solved["se"], 2 * solved["se"]).all()
    assert solved["estimate"].between(solved["robust_low"], solved["robust_high"]).all()


@pytest.mark.slow
def test_a_missing_first_level_and_a_refusal_are_reported():
    scenario = nj.Scenario(lambda key: draw(key, (0.005, 0.5, 0.495, 0)), outcome="y", categories={"g": LEVELS})
    with pytest.warns(nj.NmarWarning) as caught:
        nj.simulate(scenario, nj.RegressionImputation(outcome="y ~ g"), 30, seed=1)
    said = " ".join(str(warning.message) for warning in caught)
    assert "lack the first level of 'g'" in said
    assert "As for replicate" in said
