import json
import shlex

import pytest
from samples import CALIBRATION, LIKELIHOOD, simulated
from typer.testing import CliRunner

import nmar_jax as nj
from nmar_jax.cli.main import app

FRAME = simulated()
CALIBRATE = "--method calibration --outcome y --response x+y --auxiliary x+z --weights w"


@pytest.fixture
def run(tmp_path):
    def run(flags, frame=FRAME):
        frame.to_csv(tmp_path / "survey.csv", index=False)
        return CliRunner().invoke(app, ["fit", str(tmp_path / "survey.csv"), *shlex.split(flags)])

    return run


def test_json_holds_the_librarys_answer(run):
    flags = "--method empirical-likelihood --outcome y --response 'x + y' --auxiliary x+z+u --weights w"
    printed = json.loads(run(f"{flags} --strata stratum --clusters psu --bootstrap 50 --seed 3 --json").stdout)
    fit = nj.fit(LIKELIHOOD, nj.Survey(FRAME, "y", weights="w", strata="stratum", clusters="psu"))
    mean = fit.bootstrap(50, seed=3).mean()
    assert [printed["mean"]["estimate"], printed["mean"]["se"], *printed["mean"]["ci"]] == pytest.approx(
        [mean.estimate, mean.se, *mean.ci]
    )
    assert printed["linearised"]["mean"]["se"] == pytest.approx(fit.mean().se)
    assert printed["params"]["response/y"]["estimate"] == pytest.approx(fit.params["response", "y"])
    assert (printed["format_version"], printed["variance"], printed["replicates"]["failed"]) == (1, "rao_wu", 0)


@pytest.mark.slow
def test_a_respondents_only_file_gives_a_table(run):
    result = run(f"{CALIBRATE} --population-size 12000 --totals x=50 --means z=0", FRAME.dropna())
    survey = nj.Survey(FRAME.dropna(), "y", weights="w", population_size=12_000, totals={"x": 50}, means={"z": 0})
    assert result.exit_code == 0
    assert f"{nj.fit(CALIBRATION, survey).mean().estimate:.6g}" in result.stdout


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (CALIBRATE.replace("calibration", "calibrate"), "Did you mean 'calibration'"),
        (CALIBRATE.replace("--auxiliary x+z", ""), "needs --auxiliary"),
        (CALIBRATE.replace("calibration", "mar-weighting"), "does not take --auxiliary"),
        (f"{CALIBRATE} --strata stratun", "Did you mean 'stratum'"),
        (f"{CALIBRATE} --totals x", "term=number"),
        (f"{CALIBRATE} --seed 1", "--bootstrap"),
        (f"{CALIBRATE} --link identity", "'logit'"),
    ],
)
def test_bad_input_exits_2_with_a_message(run, flags, message):
    result = run(flags)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
    assert "Traceback" not in result.stderr
