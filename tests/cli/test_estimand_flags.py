import json

import numpy as np
import pandas as pd
import pytest
from samples import CALIBRATION, fitted, simulated

import nmar_jax as nj
from nmar_jax.cli.comparing import shared_models
from nmar_jax.cli.flags import DesignFlags, FileFlags
from nmar_jax.cli.methods import models_from_toml, respelt
from nmar_jax.cli.options import expressions
from nmar_jax.cli.questions import EstimandFlags
from nmar_jax.cli.surveys import load_survey
from nmar_jax.data.survey import checked

FIT = "fit survey.csv --method calibration --outcome y --response x+y --auxiliary x+z --weights w"


def numbers(rows):
    return np.array([[row["estimate"], row["se"], *row["ci"]] for row in rows])


@pytest.mark.slow
def test_domains_totals_and_a_contrast_in_json_and_in_a_file(command):
    flags = "--domain GROUP --estimand mean,total --contrast a=1,b=-1/2,c=-1/2 --level 0.9 --output t.csv"
    printed, fit = json.loads(command(f"{FIT} {flags} --json").stdout), fitted(CALIBRATION)
    rows = printed["estimates"]
    assert [row["estimand"] for row in rows] == [*["mean"] * 3, *["total"] * 3, "mean contrast", "total contrast"]
    assert [row["domain"] for row in rows[2:4]] == [{"GROUP": "c"}, {"GROUP": "a"}]
    np.testing.assert_allclose(numbers(rows[:3]), fit.mean(by="group", level=0.9))
    totals = (fit.weights * simulated()["y"]).groupby(simulated()["group"]).sum()
    np.testing.assert_allclose(numbers(rows)[[3, 4, 5, 7], 0], [*totals, totals @ [1, -0.5, -0.5]])
    assert (printed["mean"]["level"], printed["mean"]["ci"]) == (0.9, pytest.approx(fit.mean(level=0.9).ci))
    written = pd.read_csv("t.csv")
    assert list(written.columns[:4]) == ["estimand", "of", "GROUP", "entry"]
    np.testing.assert_allclose(written.iloc[:, 4:], numbers(rows))


@pytest.mark.slow
def test_quantiles_ratios_and_regressions_are_printed(command):
    text, fit = command(f"{FIT} --quantile 0.5 --ratio 'y/(w - 5)' --regress 'y ~ x'").stdout, fitted(CALIBRATION)
    for value in (fit.quantile([0.5]).iloc[0, 0], fit.ratio("y", "w - 5").ci[1], fit.regress("y ~ x").iloc[1, 2]):
        assert f"{value:.6g}" in text


def test_another_item_with_gaps_takes_the_replicates_errors(command):
    frame = simulated().assign(v=lambda frame: frame["u"].where(frame.index % 7 > 0))
    frame.to_csv("survey.csv", index=False)
    assert "--dropna" in command(f"{FIT} --of v --bootstrap 50").stderr
    printed = json.loads(command(f"{FIT} --of v --dropna --bootstrap 50 --seed 1 --interval normal --json").stdout)
    fit = fitted(CALIBRATION, frame)
    replicates = fit.bootstrap(50, seed=1)
    assert printed["estimates"][0]["ci"] == pytest.approx(replicates.mean("v", dropna=True, interval="normal").ci)
    assert printed["mean"]["ci"] == pytest.approx(replicates.mean(interval="normal").ci)
    assert printed["linearised"]["estimates"][0]["se"] == pytest.approx(fit.mean("v", dropna=True).se)


def test_a_contrast_finds_levels_that_are_numbers(command):
    simulated().assign(se=np.arange(600) % 3).to_csv("survey.csv", index=False)
    rows = json.loads(command(f"{FIT} --domain se --contrast 0=1,2=-1 --output t.csv --json").stdout)["estimates"]
    assert rows[3]["estimate"] == pytest.approx(rows[0]["estimate"] - rows[2]["estimate"])
    assert list(pd.read_csv("t.csv")["se_"][:3]) == [0, 1, 2]
    assert "Choose from '0', '1', '2'" in command(f"{FIT} --domain se --contrast 0=1,5=-1").stderr


def test_commas_inside_a_call_a_level_or_a_name_do_not_split():
    entries = ["a, cut(x, c(1, 2))", "g in ['p,q', 'r'],`s,t`", "Age, years"]
    expected = ["a", "cut(x, c(1, 2))", "g in ['p,q', 'r']", "`s,t`", "Age, years"]
    assert expressions(entries, ["age, years"]) == expected
    (contrast,) = EstimandFlags(contrast=["(1, 2]=1, <=5=-1"]).contrasts
    assert contrast.coefficients == {"(1, 2]": 1, "<=5": -1}


@pytest.mark.slow
def test_a_bounded_link_from_a_flag_and_from_toml(command):
    printed = json.loads(command(f"{FIT} --link bounded:1,9.5 --json").stdout)
    model = nj.Calibration(response="x + y", auxiliary="x + z", link=nj.bounded_link(1, 9.5))
    assert printed["model"]["link"] == "bounded:1,9.5"
    assert printed["mean"]["estimate"] == pytest.approx(fitted(model).mean().estimate)
    table = {"response": "x + y", "auxiliary": "x + z", "link": "bounded:1,9.5"}
    assert models_from_toml({"calibration": table}, "m.toml") == {"calibration": model}


def test_calls_in_formulas_survive_the_respelling_of_columns(command):
    # Columns called c and DF must not be taken for the function and the argument.
    simulated().assign(c=1, df=2).rename(columns=str.upper).to_csv("survey.csv", index=False)
    cut = "cut(x, c(-9, 0, 1, 9), include.lowest=TRUE)"
    rows = json.loads(command(f"{FIT} --domain '{cut}' --contrast '(0,1]=1,(1,9]=-1' --json").stdout)["estimates"]
    np.testing.assert_allclose(numbers(rows[:3]), fitted(CALIBRATION).mean(by=cut))
    assert rows[3]["estimate"] == pytest.approx(rows[1]["estimate"] - rows[2]["estimate"])
    flags = {"response": f"y + {cut}", "auxiliary": "bs(z, df=4) + I(u^2)"}
    sample = checked(load_survey("survey.csv", "y", list(flags.values()), DesignFlags(), FileFlags())).sample
    model = shared_models(["calibration", "mar-weighting"], flags, sample)["mar-weighting"]
    assert respelt(model, sample.table.names).response == f"{cut} + bs(z, df=4) + I(u^2)"


@pytest.mark.slow
def test_indicators_their_contrasts_and_design_effects(command):
    flags = "--of 'exp(y)' --domain group --estimand gini,poverty --poverty-line 2 --poverty-power 1 --lorenz 0.2"
    rows = json.loads(command(f"{FIT} {flags} --contrast a=1,b=-1 --design-effects --json").stdout)["estimates"]
    fit, gap = fitted(CALIBRATION), nj.Quantity("poverty", line=2, power=1)
    np.testing.assert_allclose(numbers(rows[:3]), fit.gini("exp(y)", by="group"))
    np.testing.assert_allclose(numbers(rows[3:6]), fit.poverty("exp(y)", line=2, power=1, by="group"))
    assert rows[7]["ci"] == pytest.approx(fit.contrast({"a": 1, "b": -1}, "exp(y)", by="group", estimand=gap).ci)
    np.testing.assert_allclose(numbers(rows[8:]), fit.lorenz([0.2], "exp(y)", by="group"))
    assert rows[0]["design_effect"] == pytest.approx(fit.design_effect("gini", "exp(y)", by="group")["a"])
    curve = command(f"{FIT.replace('fit', 'sensitivity')} --of 'exp(y)' --estimand gini --values 0,-0.5").stdout
    assert "Gini" in curve


@pytest.mark.slow
def test_a_regression_has_p_values_and_tests_of_terms(command):
    printed = json.loads(command(f"{FIT} --regress 'y ~ x + group' --test-term group --json").stdout)
    fit = fitted(CALIBRATION)
    assert [row["p_value"] for row in printed["estimates"]] == pytest.approx(list(fit.regress("y ~ x + group").p_value))
    assert printed["term_tests"]["group"]["p_value"] == pytest.approx(fit.test_terms("y ~ x + group", "group").p_value)
    assert "--estimand poverty" in command(f"{FIT} --poverty-line 2").stderr
