import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from samples import CALIBRATION, simulated

import nmar_jax as nj
from nmar_jax.cli.commands.sensitivity import GridFlags

SURVEY = nj.Survey(simulated(), "y", weights="w")
FILE = "survey.csv --outcome y --weights w --response x+y"
NUMBERS = ["estimate", "se", "ci_low", "ci_high"]


@pytest.mark.slow
def test_a_curve_with_its_tipping_point_and_robust_interval(command):
    flags = "--method calibration --auxiliary x+z --threshold 0.9 --robust --json"
    printed, curve = json.loads(command(f"sensitivity {FILE} {flags}").stdout), nj.sensitivity(CALIBRATION, SURVEY)
    table, (robust,) = pd.DataFrame(printed["table"]).set_index("value"), printed["robust"]
    np.testing.assert_allclose(table[NUMBERS], curve.table)
    np.testing.assert_allclose(table["odds_ratio"], curve.odds_ratios[0])
    assert printed["tipping_points"][0]["ci_low"] == pytest.approx(curve.tipping_point(0.9, "ci_low"))
    assert (robust["ci_low"], robust["ci_high"]) == pytest.approx(curve.robust_interval())


@pytest.mark.slow
def test_a_contrast_of_totals_along_a_grid(command):
    flags = "--method calibration --auxiliary x+z --values -1:1:41 --estimand total --domain group --contrast a=1,c=-1"
    command(f"sensitivity {FILE} {flags} --output t.csv")
    totals = nj.sensitivity(CALIBRATION, SURVEY, np.linspace(-1, 1, 41)).total(by="group").table["estimate"].unstack()
    np.testing.assert_allclose(pd.read_csv("t.csv")["estimate"], totals["a"] - totals["c"], rtol=1e-6)


def test_grids_by_term():
    assert GridFlags(values=["-1,1"]).grids == [-1, 1]
    assert GridFlags(values=["-1,1"], parameter=["x:y"]).grids == {"x:y": [-1, 1]}
    several = GridFlags(odds_ratios=["x:y=1:2:3", "I(y >= 1)=2"], parameter=["y"])
    assert several.grids == {"y": None, "x:y": [1, 1.5, 2], "I(y >= 1)": 2}


@pytest.mark.slow
def test_a_report_has_a_curve_for_a_refused_model_and_bounds(command):
    flags = "--method calibration --auxiliary x --outcome-range -5,7 --report page.html"
    result, page = command(f"compare {FILE} {flags}"), Path("page.html").read_text()
    headings = ["Sensitivity of calibration, whose fit was refused", "Worst-case bounds", "Fits"]
    assert (result.exit_code, re.findall("<h2>(.*?)</h2>", page)) == (2, headings)
    assert "calibration: The robust interval reaches the end" in page
    with pytest.warns(nj.WeakIdentificationWarning):
        low, high = nj.sensitivity(nj.Calibration(response="x + y", auxiliary="x"), SURVEY).robust_interval()
    assert f"{low:.6g} to {high:.6g}" in page
