"""The console script, under imitations of what Windows does differently."""

import gc
import io
import os
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from nmar_jax.cli.main import command

FRAME = pd.DataFrame({"płaca": [1.0, 2, np.nan, 6], "rw1": [2, 0, 1, 1], "rw2": [0, 2, 1, 1]})


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("set_threshold", "freeze"):
        monkeypatch.setattr(gc, name, lambda *_: None)
    FRAME.to_csv("s.csv", index=False)

    def run(*flags):
        monkeypatch.setattr(sys, "stdout", output := io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
        monkeypatch.setattr(sys, "argv", ["nmar-jax", *flags, "--method", "respondent-mean", "--outcome", "płaca"])
        with pytest.raises(SystemExit) as ending:
            command()
        assert ending.value.code == 0
        return output.buffer.getvalue().decode("cp1252")

    return run


def test_a_name_outside_the_code_page_is_escaped(run):
    assert "p\\u0142aca" in run("fit", "s.csv")
    assert "\\u0142.csv" in run("impute", "s.csv", "-o", "ł.csv")


def test_a_pattern_of_columns_is_not_matched_with_files(run, monkeypatch):
    FRAME.to_csv("rwanda.csv")
    monkeypatch.setattr("typer.core.os", SimpleNamespace(**vars(os) | {"name": "nt"}))
    assert "2 replicate weights" in run("fit", "s.csv", "--replicate-weights", "rw*", "--replicate-scale", "1")
