"""A grid over `FromFrame`, and the truths that its frame gives."""

import numpy as np
import pandas as pd
import pytest
from samples import simulated

import nmar_jax as nj
from nmar_jax.cli.settings import read_study
from nmar_jax.studies.scenario import population_truths

FRAME = simulated().drop(columns="y").rename(columns={"complete": "y"})


def scenario(design=None, response="1 - slope * y", **more):
    design = design or nj.scenarios.SimpleRandom(100)
    return nj.scenarios.FromFrame(FRAME, "y", design=design, response=response, parameters={"slope": 0.5}, **more)


def test_the_truths_are_the_frames_own_values_whatever_the_estimator():
    estimands = {
        "by": nj.Quantity("mean", by="group", estimator="imputation"),
        "total": nj.Quantity("total"),
        "stated": nj.Mean("x"),
    }
    found = population_truths(scenario(truth={"stated": 7}), estimands)
    expected = {f"by/{level}": value for level, value in FRAME.groupby("group")["y"].mean().items()}
    assert found == pytest.approx(expected | {"total": FRAME["y"].sum()})


def test_a_parameter_that_nothing_has_is_refused():
    with pytest.raises(nj.NmarError, match=r"no parameter 'clusters'.*'slope', 'response', 'design', 'n'"):
        scenario().with_parameters(clusters=5)
    with pytest.raises(nj.DataError, match="Cannot sample 601 units"):
        scenario().with_parameters(n=601)
    with pytest.raises(nj.NmarError, match="needs a label for each 'n'"):
        nj.simulate(scenario(), nj.RespondentMean(), grid={"n": [{"a": 5}, {"a": 6}]})


@pytest.mark.slow
def test_each_point_of_a_grid_is_the_study_of_its_own_scenario():
    responses = {"MAR": "1 - slope * x", "NMAR": "1 - slope * y"}
    estimands = {"median": nj.Quantity("quantile", 0.5), "line": nj.Regression("y ~ x"), "mean": nj.Mean("y > 0")}
    grid = {"n": [100, 200], "response": responses, "slope": [0.9]}
    table = nj.simulate(scenario(), nj.RespondentMean(), 20, seed=1, grid=grid, estimands=estimands).table
    own = scenario(nj.scenarios.SimpleRandom(200), "1 - 0.9 * x")
    expected = nj.simulate(own, nj.RespondentMean(), 20, seed=1, estimands=estimands).table
    pd.testing.assert_frame_equal(table.loc[200, "MAR", 0.9], expected)
    truths = [np.mean(FRAME["y"] > 0), np.sort(FRAME["y"])[299], *np.polyfit(FRAME["x"], FRAME["y"], 1)[::-1]]
    assert list(expected["truth"][:4]) == pytest.approx(truths)


@pytest.mark.slow
def test_a_grid_can_vary_the_design_and_its_sizes():
    designs = {"simple": nj.scenarios.SimpleRandom(100), "strata": nj.scenarios.Stratified("group", 100)}
    varied = scenario().with_parameters(design=designs["strata"], n=90)
    assert "of 90 sampled, 3 strata" in repr(varied.sample(seed=1))
    table = nj.simulate(scenario(), nj.RespondentMean(), 10, seed=1, grid={"design": designs}).table
    assert list(table.index.unique("design")) == ["simple", "strata"]


@pytest.mark.slow
def test_a_study_file_names_any_estimand_and_labels_its_grid(tmp_path):
    FRAME.to_csv(tmp_path / "frame.csv", index=False)
    lines = [
        "scenario = { file = 'frame.csv', outcome = 'y', response = '1', design = { name = 'SimpleRandom', n = 9 } }"
    ]
    lines += ["grid = { n = [100], response = { NMAR = '1 - y' } }", "estimands.top = { name = 'quantile', q = 0.9 }"]
    (tmp_path / "study.toml").write_text(
        "\n".join([*lines, "models.naive.method = 'respondent-mean'", "replicates = 9"])
    )
    table = nj.simulate(**read_study(tmp_path / "study.toml").settings).table
    assert table.loc[(100, "NMAR", "naive", "top"), "truth"] == pytest.approx(np.sort(FRAME["y"])[539])
