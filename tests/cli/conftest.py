import shlex

import pytest
from samples import simulated
from typer.testing import CliRunner

from nmar_jax.cli.main import app


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Runs a line in a folder that has survey.csv."""
    monkeypatch.chdir(tmp_path)
    simulated().to_csv("survey.csv", index=False)
    return lambda line: CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
