"""The table for a paper, on invented replicates."""

import io

import numpy as np
import pandas as pd
import pytest
from invented import run, study

import nmar_jax as nj

ERRORS = np.array([-3.0, -1.0, 1.0, 3.0])


def grid(names=("new", "old"), failed=()):
    runs = [
        run((n, rule, name), 10 + (rule == "NMAR") * size + size * ERRORS * 100 / n, truth=10, failed=failed)
        for n in (200, 400)
        for rule in ("MAR", "NMAR")
        for name, size in zip(names, (1, 2), strict=True)
    ]
    return study(*runs, grid=["n", "response"])


def test_latex_has_models_down_and_settings_across():
    assert nj.paper_table(grid(), "latex", measures=["relative_bias", "coverage"]).splitlines() == [
        r"\begin{tabular}{lrrrrrrrr}",
        r"\toprule",
        r" & \multicolumn{4}{c}{n = 200} & \multicolumn{4}{c}{n = 400} \\",
        r"\cmidrule(lr){2-5} \cmidrule(lr){6-9}",
        r" & \multicolumn{2}{c}{response = MAR} & \multicolumn{2}{c}{response = NMAR}" * 2 + r" \\",
        r"\cmidrule(lr){2-3} \cmidrule(lr){4-5} \cmidrule(lr){6-7} \cmidrule(lr){8-9}",
        "Model" + r" & Relative bias (\%) & Coverage (\%)" * 4 + r" \\",
        r"\midrule",
        r"new & $0.0$ & $100.0$ & $10.0$ & $75.0$ & $0.0$ & $100.0$ & $10.0$ & $100.0$ \\",
        r"old & $0.0$ & $50.0$ & $20.0$ & $50.0$ & $0.0$ & $100.0$ & $20.0$ & $50.0$ \\",
        r"\bottomrule",
        r"\end{tabular}",
    ]


def test_a_parameter_can_go_down_and_errors_go_in_brackets():
    lines = nj.paper_table(grid(), measures="bias", down="n", mcse=True).splitlines()
    assert [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines[:1] + lines[2:]] == [
        ["n", "Model", "response = MAR: Bias", "response = NMAR: Bias"],
        ["200", "new", "0.00 (0.65)", "1.00 (0.65)"],
        ["", "old", "0.00 (1.29)", "2.00 (1.29)"],
        ["400", "new", "0.00 (0.32)", "1.00 (0.32)"],
        ["", "old", "0.00 (0.65)", "2.00 (0.65)"],
    ]


def test_csv_holds_the_studys_numbers_and_never_hides_failures():
    found = grid(failed=[0])
    text = nj.paper_table(found, "csv", measures="rmse", down=["n", "response"], against="old", mcse=True, decimals=9)
    table = pd.read_csv(io.StringIO(text), index_col=[0, 1, 2])
    assert list(table) == ["RMSE", "RMSE MCSE", "Efficiency", "Efficiency MCSE", "Failed"]
    np.testing.assert_allclose(
        table[["RMSE", "RMSE MCSE", "Failed"]], found.table[["rmse", "rmse_mcse", "failed"]], atol=1e-9
    )
    assert list(table["Efficiency"]) == [4, 1] * 4


@pytest.mark.parametrize(
    ("format", "expected"),
    [("latex", r"=50\% \& a\textbar{}b\_"), ("markdown", r"=50% \& a\|b\_"), ("csv", "\n'=50% & a|b_,")],
)
def test_a_models_name_stays_text(format, expected):
    assert expected in nj.paper_table(grid(["=50% & a|b_", "old"]), format)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"format": "tex"}, "'latex'"),
        ({"measures": "bais"}, "measures='bais' is not known"),
        ({"measures": "efficiency"}, "against="),
        ({"measures": []}, "at least one measure"),
        ({"quantities": "gini"}, "Choose from 'mean'"),
        ({"down": "size"}, "Choose from 'n', 'response'"),
    ],
)
def test_bad_requests(arguments, message):
    with pytest.raises(nj.NmarError, match=message):
        nj.paper_table(grid(), **arguments)
