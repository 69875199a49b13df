from pathlib import Path

import pytest

import nmar_jax as nj

STUDY = """replicates = 50
scenario = { name = "HouseholdIncome", n = 700 }
models.naive.method = "respondent-mean"
"""


@pytest.mark.slow
def test_a_study_file_lays_out_the_papers_table(command):
    Path("study.toml").write_text(STUDY + "paper = { measures = ['relative_bias'], mcse = true }")
    assert command("simulate study.toml --paper table.tex --save study.nmar").exit_code == 0
    expected = nj.paper_table(nj.load("study.nmar"), "latex", measures="relative_bias", mcse=True)
    assert Path("table.tex").read_text() == expected + "\n"


def test_a_papers_table_has_one_of_three_formats(command):
    assert "one of .tex, .md, .csv" in command("simulate study.toml --paper table.xlsx").stderr
