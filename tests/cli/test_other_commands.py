import inspect
import json
import re

import pandas as pd
import pytest
from samples import CALIBRATION, HECKMAN, REL, fitted, selected, simulated

import nmar_jax as nj
from nmar_jax.cli.flags import ModelFlags
from nmar_jax.cli.methods import METHODS, build_model, model_arguments

FRAME = simulated()
SHARED = "survey.csv --outcome y --response x+y --auxiliary x+z --weights w"
STUDY = """
replicates = 30
seed = 4

[scenario]
file = "survey.csv"
outcome = "complete"
response = "1 - slope * complete"
design = { name = "SimpleRandom", n = 200 }
parameters = { slope = 0.5 }

[grid]
slope = [0.0, 1.0]

[models.naive]
method = "respondent-mean"
"""


def test_every_formula_model_has_a_method():
    from nmar_jax.models.base import Model

    models = {name for name in nj.__all__ if inspect.isclass(kind := getattr(nj, name)) and issubclass(kind, Model)}
    assert models - set(METHODS.values()) == {"Chain", "EstimatingEquations", "LogLikelihood"}


def test_flags_become_a_models_arguments():
    flags = ModelFlags(
        outcome="y ~ x", response="z", cause="why", cause_order=["a,b"], model_option=["df_correction=true"]
    )
    expected = nj.StratifiedSelection(
        outcome="y ~ x", response="z", cause="why", cause_order=["a", "b"], df_correction=True
    )
    assert build_model("stratified-selection", model_arguments(flags)) == expected
    assert build_model("heckman", model_arguments(ModelFlags("y ~ x", "z", two_step=True))).method == "two_step"


@pytest.mark.slow
def test_a_formula_in_outcome_and_names_in_another_case(command):
    selected().rename(columns=str.upper).to_csv("survey.csv", index=False, sep=";", decimal=",")
    result = command("fit survey.csv --method heckman --outcome 'y ~ x + u' --response x+z --weights w --json")
    assert json.loads(result.stdout)["mean"]["se"] == pytest.approx(fitted(HECKMAN, selected()).mean().se)


@pytest.mark.slow
def test_tests_and_sensitivity_in_json(command):
    flags = "--outcome y --response x+y --auxiliary x+z+u --seed 1"
    flags += " --goodness-of-fit 20 --sensitivity --threshold 0.9"
    printed = json.loads(
        command(f"fit survey.csv --method respondents-el --sampling weights --weights w {flags} --json").stdout
    )
    fit = fitted(REL)
    assert printed["sensitivity"]["tipping_point"] == pytest.approx(fit.sensitivity().tipping_point(0.9))
    p_values = [row["p_value"] for row in printed["goodness_of_fit"]["table"]]
    assert p_values == list(fit.goodness_of_fit(20, seed=1).table["p_value"])


def test_totals_from_a_file(command, tmp_path):
    FRAME.dropna().to_csv("survey.csv", index=False)
    (tmp_path / "known.toml").write_text("population_size = 12000\n[totals]\nX = 50\n")
    expected = fitted(CALIBRATION, FRAME.dropna(), population_size=12_000, totals={"x": 50}, means={"z": 0}).mean()
    for flag in ("--known", "--totals"):
        printed = json.loads(command(f"fit {SHARED} --method calibration {flag} known.toml --means z=0 --json").stdout)
        assert printed["mean"]["estimate"] == pytest.approx(expected.estimate)
    assert "given both" in command(f"fit {SHARED} --method calibration --known known.toml --totals x=1").stderr


def test_impute_writes_the_librarys_copies_and_never_over_its_input(command):
    assert command(f"impute {SHARED} --method calibration -m 2 --seed 5 -o out.csv").exit_code == 0
    written = pd.read_csv("out.csv")
    for number, frame in enumerate(fitted(CALIBRATION).impute(2, seed=5), 1):
        assert list(written["y"][written["imputation"] == number]) == pytest.approx(list(frame["y"]))
    refused = command(f"impute {SHARED} --method calibration -o ./survey.csv")
    assert (refused.exit_code, "overwrite the input" in refused.stderr) == (2, True)


@pytest.mark.slow
def test_compare_gives_a_table_and_a_self_contained_page(command, tmp_path):
    methods = "--method calibration --method mar-weighting --bootstrap 50"
    rows = json.loads(
        command(f"compare {SHARED} {methods} --report page.html --sensitivity --output t.md --json").stdout
    )["table"]
    models = CALIBRATION, nj.MarWeighting(response="x + z")
    assert [row["estimate"] for row in rows] == pytest.approx([fitted(model).mean().estimate for model in models])
    page = (tmp_path / "page.html").read_text()
    assert re.findall(r'(?:src|href)="(.{10})', page) == ["data:image"] * 3
    assert "Bounds around mar-weighting" in page
    assert "| mar-weighting " in (tmp_path / "t.md").read_text()


def test_compare_takes_models_from_a_file(command, tmp_path):
    (tmp_path / "m.toml").write_text('[models.respondent-mean]\n[models.b]\nmethod = "mar-weighting"\nresponse = "v"\n')
    result = command("compare survey.csv --outcome y --weights w --models m.toml")
    assert result.exit_code == 0
    assert "There is no column 'v'" in result.stdout


def test_simulate_runs_a_toml_file(command, tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    rows = json.loads(command("simulate study.toml --output table.csv --json").stdout)["table"]
    assert [(row["slope"], row["truth"]) for row in rows] == [
        (s, pytest.approx(FRAME["complete"].mean())) for s in (0, 1)
    ]
    assert abs(rows[0]["bias"]) < 3 * rows[0]["bias_mcse"] < -rows[1]["bias"]
    assert list(pd.read_csv("table.csv")["bias"]) == pytest.approx([row["bias"] for row in rows])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("replicates", "replicate", "Did you mean 'replicates'"),
        ("respondent-mean", "respondent_mean", "Did you mean 'respondent-mean'"),
        ("n = 200", 'n = "200"', "needs a whole number for 'n'"),
        ("SimpleRandom", "Simple", "Did you mean 'SimpleRandom'"),
        ("seed = 4", "seed = ", "not valid TOML"),
        ('outcome = "complete"', "", "needs 'outcome'"),
    ],
)
def test_a_bad_study_exits_2_with_a_message(command, tmp_path, old, new, message):
    (tmp_path / "study.toml").write_text(STUDY.replace(old, new))
    result = command("simulate study.toml")
    assert (result.exit_code, message in result.stderr) == (2, True)
