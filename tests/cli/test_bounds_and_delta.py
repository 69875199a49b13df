import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from samples import MAR, REGRESSION, fitted, simulated

import nmar_jax as nj
from nmar_jax.cli.options import grid, shift

FRAME = simulated()
IMPUTING = "survey.csv --method regression-imputation --outcome 'y ~ x + z + u' --by group --weights w"


def test_worst_case_bounds_put_the_nonrespondents_at_each_end(command):
    printed = json.loads(command("bounds survey.csv --outcome y --weights w --outcome-range -5,7 --json").stdout)
    (row,) = printed["table"]
    expected = [np.average(FRAME["y"].fillna(end), weights=FRAME["w"]) for end in (-5, 7)]
    assert [row["lower"], row["upper"]] == pytest.approx(expected)


@pytest.mark.slow
def test_bounds_for_odds_ratios_with_a_plot(command):
    flags = "--odds-ratios 1,1.5,2,3 --bootstrap 50 --seed 1 --plot b.svg --output b.csv --json"
    printed = json.loads(command(f"bounds survey.csv --outcome y --response x+z --weights w {flags}").stdout)
    expected = fitted(MAR).bounds([1, 1.5, 2, 3], replicates=50, seed=1).table.reset_index()
    pd.testing.assert_frame_equal(pd.DataFrame(printed["table"]), expected)
    pd.testing.assert_frame_equal(pd.read_csv("b.csv"), expected)
    assert "<svg" in Path("b.svg").read_text()


@pytest.mark.slow
def test_a_delta_moves_the_mean_by_the_share_that_it_shifts(command):
    line = f"delta {IMPUTING} --values -1:1:5 --pattern 'GROUP[a]=1' --threshold 0.9 --report d.html --json"
    printed = json.loads(command(line).stdout)
    share = np.average(FRAME["y"].isna() & (FRAME["group"] == "a"), weights=FRAME["w"])
    table, mean = pd.DataFrame(printed["table"]), fitted(REGRESSION).mean().estimate
    np.testing.assert_allclose(table["estimate"], mean + share * np.linspace(-1, 1, 5))
    assert printed["tipping_points"][0]["estimate"] == pytest.approx((0.9 - mean) / share)
    assert "data:image/svg+xml" in Path("d.html").read_text()


@pytest.mark.slow
def test_impute_shifts_the_nonrespondents_alone(command):
    command(f"impute {IMPUTING} --expectation --delta '0.5 * X' -o out.csv")
    plain = fitted(REGRESSION).impute(method="expectation")[0]
    np.testing.assert_allclose(pd.read_csv("out.csv")["y"], plain["y"] + 0.5 * FRAME["x"] * FRAME["y"].isna())


def test_grids_and_shifts():
    assert grid("--values", "-0.3:0.6:4") == [-0.3, 0.0, 0.3, 0.6]
    assert grid("--values", "1/4, 2") == [0.25, 2]
    assert [shift("--delta", [text]) for text in ("-2", "g in ['a']")] == [-2, "g in ['a']"]
    assert shift("--delta", ["g[a]=1", "g[b]=-2"]) == {"g": {"a": 1, "b": -2}}


@pytest.mark.slow
def test_saved_replicates_answer_as_the_command_did(command):
    flags = "--method mar-weighting --outcome y --response x+z --weights w --bootstrap 50 --json --save"
    printed = json.loads(command(f"fit survey.csv {flags} kept.nmar").stdout)
    assert nj.load("kept.nmar").mean().se == printed["mean"]["se"]
    assert "overwrite the input" in command(f"fit survey.csv {flags} survey.csv").stderr


@pytest.mark.slow
def test_a_treatment_effect_has_a_delta_for_each_arm(command):
    trial = "--arm GROUP --control a --treated c --adjust-for X --values -1:1:3 --control-values 0,1"
    printed = json.loads(command(f"delta {IMPUTING} {trial} --plot map.svg --output map.csv --json").stdout)
    arguments = {"treated": "c", "adjust_for": "x", "values": [-1, 0, 1], "control_values": [0, 1]}
    expected = fitted(REGRESSION).delta_by_arm("group", "a", **arguments).table.reset_index()
    pd.testing.assert_frame_equal(pd.DataFrame(printed["table"]), expected)
    pd.testing.assert_frame_equal(pd.read_csv("map.csv"), expected)
    assert printed["arms"]["treated"] == "c"
    assert [row["control_delta"] for row in printed["tipping_points"]] == [0, 1]
    assert "needs both --arm and --control" in command(f"delta {IMPUTING} --arm group").stderr
