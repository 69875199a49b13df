import jax
import numpy as np
import pandas as pd
import pytest
from samples import CALIBRATION, simulated, toy

import nmar_jax as nj
from nmar_jax.cli.settings import read_study
from nmar_jax.studies.scenario import simulator

MODELS = {"nmar": CALIBRATION, "naive": nj.RespondentMean()}


@pytest.fixture(scope="module")
def study():
    return nj.simulate(toy(), MODELS, 400, seed=1)


def test_each_replicate_is_the_fit_to_its_sample(study):
    for name, model in MODELS.items():
        mean = nj.fit(model, toy().sample(1, 7)).mean()
        row = study.draws.loc[name, "mean", 7]
        assert list(row[["estimate", "se", "ci_low", "ci_high"]]) == pytest.approx([mean.estimate, mean.se, *mean.ci])


def test_the_table_summarises_the_draws_against_the_truth(study):
    row, draws = study.table.loc["nmar", "mean"], study.draws.loc["nmar", "mean"]["estimate"]
    assert list(row[["truth", "bias", "empirical_se", "failed"]]) == pytest.approx(
        [1, draws.mean() - 1, draws.std(), 0]
    )
    assert abs(row["bias"]) < 3 * row["bias_mcse"]
    assert row["coverage"] == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / 400))
    assert study.table.loc[("naive", "mean"), "coverage"] < 0.2
    assert study.tests.loc[("nmar", "mar"), "rejected"] > 0.9
    assert study.table.loc[("nmar", "response/y"), "truth"] == pytest.approx(-0.6)


def test_a_grid_compiles_nothing_new(study, compilations):
    grid = nj.simulate(toy(), MODELS, 400, seed=1, grid={"slope": [-0.6, 0]})
    assert compilations == []
    pd.testing.assert_frame_equal(grid.table.loc[-0.6], study.table)
    assert grid.tests.loc[(0, "nmar", "mar"), "rejected"] == pytest.approx(0.05, abs=0.035)


@pytest.mark.slow
def test_a_long_study_begins_with_the_replicates_of_a_short_one(study):
    draws = nj.simulate(toy(), {"nmar": CALIBRATION}, 3200, seed=1).draws.loc["nmar", "mean"]
    pd.testing.assert_frame_equal(draws[:400], study.draws.loc["nmar", "mean"], rtol=1e-7)


def test_a_study_stops_at_its_monte_carlo_error_with_the_same_replicates(study):
    stopped = nj.simulate(toy(), MODELS, 400, seed=1, mcse={"bias": {"response/y": 0.009}})
    (count,) = set(stopped.table["replicates"])
    assert 100 < count < 400
    assert stopped.table.loc[("nmar", "response/y"), "bias_mcse"] <= 0.009
    pd.testing.assert_frame_equal(stopped.draws, study.draws.query(f"replicate < {count}"))


def test_a_study_that_met_its_cap_says_so_and_resumes(study, tmp_path):
    asked = {"seed": 1, "mcse": {"coverage": 0.001}, "checkpoint": tmp_path}
    with pytest.warns(nj.NmarWarning, match="cap of 250 replicates. For naive, the coverage of mean"):
        nj.simulate(toy(), MODELS, 250, **asked)
    before = set(tmp_path.glob("*.npz"))
    with pytest.warns(nj.NmarWarning, match="cap of 400"):
        resumed = nj.simulate(toy(), MODELS, 400, **asked)
    assert min(int(path.stem.split("-")[1]) for path in set(tmp_path.glob("*.npz")) - before) == 250
    pd.testing.assert_frame_equal(resumed.draws, study.draws)


def test_a_study_file_gives_each_point_the_replicates_that_it_needs(study, tmp_path):
    lines = ["replicates = 400", "seed = 1", "mcse = { bias = 0.0032 }", "scenario.name = 'HouseholdIncome'"]
    lines += ["grid.strength = [0.0, 0.8]", "models.naive.method = 'respondent-mean'"]
    (tmp_path / "study.toml").write_text("\n".join(lines))
    stopped = nj.simulate(**read_study(tmp_path / "study.toml")[0] | {"scenario": toy()})
    assert list(stopped.table["replicates"]) == [200, 400]
    assert "200 to 400 replicates" in stopped.summary()


def test_failures_are_counted_and_reported():
    with pytest.warns(nj.ReplicateWarning, match="have no solution"):
        weak = nj.simulate(toy().with_parameters(strength=0.03), CALIBRATION, 40, seed=1)
    draws = weak.draws.loc["Calibration", "mean"]
    assert 0 < weak.table["failed"].iloc[0] == draws["estimate"].isna().sum()
    assert len(draws) == 40


@pytest.mark.slow
def test_a_bootstrap_inside_each_replicate_agrees_with_the_linearised_errors():
    row = nj.simulate(toy(), CALIBRATION, 8, seed=1, bootstrap=200).table.iloc[0]
    assert row["bootstrap_se"] == pytest.approx(row["mean_se"], rel=0.08)


@pytest.mark.parametrize(
    "design",
    [
        nj.scenarios.SimpleRandom(200),
        nj.scenarios.Poisson(200, size="w"),
        nj.scenarios.Stratified("group", {"a": 40, "b": 60, "c": 100}),
        nj.scenarios.TwoStagePPS("village", 20, 6),
    ],
    ids=lambda design: type(design).__name__,
)
def test_a_designs_weights_are_inverse_inclusion_probabilities(design, float64):
    frame = simulated().assign(row=np.arange(600), village=(np.arange(600) ** 0.7).astype(int))
    scenario = nj.scenarios.FromFrame(frame.drop(columns="y"), "complete", design=design, response="1 - complete")
    units = jax.jit(jax.vmap(lambda sampler, key: sampler(key), (None, 0)))(
        simulator(scenario).sampler, jax.random.split(jax.random.key(0), 3000)
    )
    counted = np.bincount(np.ravel(units.columns["row"]).astype(int), np.ravel(units.count * units.weight)) / 3000
    np.testing.assert_allclose(counted, 1, atol=0.25)
    assert counted.mean() == pytest.approx(1, abs=0.005)
    assert units.truth["mean"][0] == pytest.approx(frame["complete"].mean())


def test_the_papers_scenarios_have_their_sizes():
    households = nj.scenarios.HouseholdIncome().sample(seed=1).data
    assert (len(households), households["income"].count()) == (1717, pytest.approx(629, abs=60))
    assert 2227 <= len(nj.scenarios.InformativeSampling().sample(seed=1).data) <= 2455


def test_bad_requests():
    with pytest.raises(nj.NmarError, match="Did you mean 'slope'"):
        nj.simulate(toy(), MODELS, grid={"slop": [1.0]})
    with pytest.raises(nj.NmarError, match="Wrap a function"):
        nj.simulate(print, MODELS)
    with pytest.raises(nj.DataError, match="no column 'v'"):
        nj.simulate(toy(), nj.MarWeighting(response="v"))
