import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from samples import CALIBRATION, fitted, simulated

import nmar_jax as nj
from nmar_jax.cli.methods import models_from_toml, respelt

WEIGHTS = "weights survey.csv --method calibration --outcome y --response x+y --auxiliary x+z --weights w"


def test_the_file_and_its_description_alone_give_the_librarys_error(command):
    text = command(f"{WEIGHTS} --bootstrap 50 --seed 1 -o out.csv").stdout
    told, frame = json.loads(Path("out.csv.json").read_text()), pd.read_csv("out.csv")
    pd.testing.assert_frame_equal(frame.iloc[:, :9], simulated(), check_dtype=False)
    weights = frame[[told["weight"], *told["replicate_weights"]]]
    estimate, *draws = frame["y"].fillna(0) @ weights / weights.sum()
    fit = fitted(CALIBRATION)
    expected = fit.bootstrap(50, seed=1).mean()
    assert (told["centre"], told["degrees_of_freedom"], told["failed"]) == (
        "mean",
        fit.diagnostics.degrees_of_freedom,
        [],
    )
    se = np.sqrt(told["scale"] * np.sum((draws - np.mean(draws)) ** 2))
    assert (estimate, se) == pytest.approx((expected.estimate, expected.se))
    assert str(told["scale"]) in text


@pytest.mark.parametrize(("name", "flags", "copies"), [("weights", "--bootstrap 50", 1), ("impute", "-m 2", 2)])
def test_the_files_own_cells_come_back(command, name, flags, copies):
    given = simulated().assign(area=lambda frame: [f"{row % 7:04d}" for row in frame.index]).round(3)
    given.to_csv("survey.csv", index=False, float_format="%.4f", na_rep="-99")
    command(f"{WEIGHTS.replace('weights', name, 1)} --missing -99 {flags} --seed 1 -o out.csv")
    old, new = (pd.read_csv(file, dtype=str) for file in ("survey.csv", "out.csv"))
    old = pd.concat([old] * copies, ignore_index=True)
    is_changed = new[old.columns] != old
    assert is_changed["y"].equals((old["y"] == "-99") & (name == "impute"))
    assert not is_changed.drop(columns="y").any(axis=None)


@pytest.mark.slow
def test_imputing_after_a_drop_adds_the_fits_weights_beside_the_files(command):
    given = simulated()
    given.assign(z=given["z"].mask(given.index < 3)).to_csv("survey.csv", index=False)
    command(f"{WEIGHTS.replace('weights', 'impute', 1)} --missing-covariates drop --improper --seed 1 -o out.csv")
    found = pd.read_csv("out.csv")
    np.testing.assert_allclose(found["w"], given["w"])
    assert (found["fit_w"] == 0).tolist() == (given.index < 3).tolist()


def test_no_column_and_no_input_is_overwritten(command):
    assert "overwrite the input" in command(f"{WEIGHTS} -o survey.csv").stderr
    simulated().assign(Weight=1.0).to_csv("survey.csv", index=False)
    assert "already has the column 'Weight'" in command(f"{WEIGHTS} -o out.csv").stderr
    assert [path.name for path in Path().iterdir()] == ["survey.csv"]
    told = json.loads(command(f"{WEIGHTS} --bootstrap 50 --prefix nr_ -o out.csv --json").stdout)
    assert list(pd.read_csv("out.csv").columns[9:]) == ["Weight", "nr_weight", *told["replicate_weights"]]


SPECIFICATION = """
method = "calibration"
outcome = "y"
response = "x + y"
auxiliary = "x + z"
weights = "w"
strata = "stratum"
clusters = ["psu"]
bootstrap = 30
seed = 1

[[steps]]
step = "calibrate"
terms = "Group + u"
totals = "census.csv"
distance = "raking"

[[steps]]
step = "trim"
multiple = 2

[[steps]]
step = "calibrate"
terms = "group"
totals.group = { a = 4400, b = 3700, c = 4100 }
distance = "logit"
bounds = [0.5, 2]
"""


@pytest.mark.slow
def test_a_specification_runs_the_whole_chain(command):
    Path("plan").mkdir()
    Path("plan/weighting.toml").write_text(SPECIFICATION)
    Path("plan/census.csv").write_text("term,level,total\ngroup,a,4400\ngroup,b,3700\ngroup,c,4100\nu,,900\n")
    text = command("weights survey.csv --spec plan/weighting.toml --bootstrap 40 -o out.csv").stdout
    told, frame = json.loads(Path("out.csv.json").read_text()), pd.read_csv("out.csv")
    weights = frame[[told["weight"], *told["replicate_weights"]]]
    np.testing.assert_allclose(weights.groupby(frame["group"]).sum().T, [[4400, 3700, 4100]] * 41, rtol=1e-8)

    groups = {"group": {"a": 4400, "b": 3700, "c": 4100}}
    fit = fitted(CALIBRATION, strata="stratum", clusters="psu")
    fit = fit.calibrate("group + u", totals=groups | {"u": 900}, distance="raking").trim(2)
    expected = fit.calibrate("group", totals=groups, distance="logit", bounds=(0.5, 2)).bootstrap(40, seed=1).mean()
    estimate, *draws = frame["y"].fillna(0) @ weights / weights.sum()
    assert (estimate, np.std(draws, ddof=1)) == pytest.approx((expected.estimate, expected.se))
    assert [step["step"] for step in told["steps"]] == ["calibrate", "trim", "calibrate"]
    assert told["effects"][-1]["estimate"] == pytest.approx(estimate)
    assert "2. trim at 2 times the mean" in text
    assert "overwrite the input" in command("weights survey.csv --spec plan/weighting.toml -o plan/census.csv").stderr


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ('wieghts = "w"', "Did you mean 'weights'?"),
        ("totals = { u = 900 }", "or give them to a step"),
        ("seed = [1, 2]", "takes one text or number"),
        ("steps = 3", "start each step with a line [[steps]]"),
        ('[[steps]]\nterms = "group"', 'step 1 needs step = "calibrate"'),
        ('[[steps]]\nstep = "rake"', "'rake' is not known"),
        ('[[steps]]\nstep = "calibrate"\nterm = "group"', "step 1 does not take 'term'. Did you mean \"'terms'\""),
        ('[[steps]]\nstep = "calibrate"\nterms = "group"\ntotals = "absent.csv"', "absent.csv"),
        ('trim = 3\n[[steps]]\nstep = "trim"\nmultiple = 2', "The order of the steps matters"),
    ],
)
def test_a_faulty_specification_is_refused(command, lines, message):
    Path("weighting.toml").write_text(lines)
    result = command(f"{WEIGHTS} --spec weighting.toml -o out.csv")
    assert result.exit_code == 2
    assert message in result.stderr


def test_a_model_in_toml_may_have_steps():
    tables = {"m": {"method": "respondent-mean", "steps": [{"step": "calibrate", "terms": "AGE"}]}}
    model = respelt(models_from_toml(tables, Path("study.toml"))["m"], ["age"])
    assert model == nj.Chain(nj.RespondentMean()).calibrate("age")
