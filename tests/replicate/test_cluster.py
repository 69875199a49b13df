"""A real Dask cluster on the loopback interface."""

import json
import os
import signal

import pandas as pd
import pytest
from distributed import Client, LocalCluster
from samples import CALIBRATION, fitted, simulated, toy
from typer.testing import CliRunner

import nmar_jax as nj
from nmar_jax.cli.main import app
from nmar_jax.replicate.job import Collector


@pytest.fixture(scope="module")
def client(child_environment):
    settings = {name: value for name, value in child_environment.items() if name.startswith(("JAX", "XLA"))}
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, env=settings, **loopback) as cluster,
        Client(cluster) as client,
    ):
        yield client


def test_a_worker_killed_midway_changes_no_draw(client, monkeypatch):
    fit, victims = fitted(CALIBRATION), list(client.run(os.getpid).values())[:1]
    expected, collect = fit.bootstrap(6000, seed=1).draws, Collector.__call__

    def collect_and_kill(self, replicates, part):
        collect(self, replicates, part)
        if victims and 500 < self.done.sum() < 5000:
            os.kill(victims.pop(), signal.SIGKILL)

    monkeypatch.setattr(Collector, "__call__", collect_and_kill)
    pd.testing.assert_frame_equal(fit.bootstrap(6000, seed=1, executor=client).draws, expected, rtol=1e-12)
    assert not victims
    client.wait_for_workers(2)
    plugins = client.run(lambda dask_worker: list(dask_worker.plugins))
    assert not [name for names in plugins.values() for name in names if name.startswith("nmar")]


def test_a_study_with_a_checkpoint(client, tmp_path):
    remote = nj.simulate(toy(), CALIBRATION, 200, seed=1, executor=client, checkpoint=tmp_path)
    pd.testing.assert_frame_equal(remote.draws, nj.simulate(toy(), CALIBRATION, 200, seed=1).draws, rtol=1e-12)
    pd.testing.assert_frame_equal(nj.simulate(toy(), CALIBRATION, 200, checkpoint=tmp_path).draws, remote.draws)


def test_the_command_takes_a_scheduler(client, tmp_path):
    simulated().to_csv(tmp_path / "survey.csv", index=False)
    flags = "--method calibration --outcome y --response x+y --auxiliary x+z --weights w --bootstrap 99 --seed 1 --json"
    arguments = ["fit", str(tmp_path / "survey.csv"), *flags.split(), "--scheduler", client.scheduler.address]
    printed = json.loads(CliRunner().invoke(app, arguments).stdout)
    assert printed["mean"]["se"] == pytest.approx(fitted(CALIBRATION).bootstrap(99, seed=1).mean().se)


def test_anything_but_a_client_is_refused():
    with pytest.raises(nj.NmarError, match=r"dask\.distributed Client"):
        fitted(CALIBRATION).bootstrap(10, executor="tcp://127.0.0.1:1")
