"""A real Dask cluster on the loopback interface."""

import json
import os
import pickle
import signal
import sys
import types
from contextlib import contextmanager
from subprocess import check_output

import cloudpickle
import dask
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, default_client
from samples import CALIBRATION, fitted, simulated, toy
from typer.testing import CliRunner

import nmar_jax as nj
from nmar_jax.cli.main import app
from nmar_jax.replicate.running import dask_workers
from nmar_jax.replicate.running.dask_workers import _shipped
from nmar_jax.replicate.running.job import Collector


@pytest.fixture(scope="module")
def client(child_environment):
    settings = {name: value for name, value in child_environment.items() if name.startswith(("JAX", "XLA"))}
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, env=settings, **loopback) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_study_with_a_checkpoint(client, tmp_path):
    remote = nj.simulate(toy(), CALIBRATION, 200, seed=1, executor=client, checkpoint=tmp_path)
    pd.testing.assert_frame_equal(remote.draws, nj.simulate(toy(), CALIBRATION, 200, seed=1).draws, rtol=1e-12)
    pd.testing.assert_frame_equal(nj.simulate(toy(), CALIBRATION, 200, checkpoint=tmp_path).draws, remote.draws)


@pytest.mark.slow
def test_a_new_worker_draws_poisson_counts(monkeypatch, child_environment):
    def on_a_new_process(_, job, replicates, collect, tick):
        script = "import pickle, sys; loader, job, part = pickle.load(sys.stdin.buffer); "
        script += "pickle.dump(pickle.loads(loader)(job)(part), sys.stdout.buffer)"
        shipment = _shipped(job)[0]
        sent = pickle.dumps((shipment.loader, shipment.job, replicates))
        environment = child_environment | {"NMAR_JAX_CACHE": "off"}
        collect(replicates, pickle.loads(check_output([sys.executable, "-c", script], input=sent, env=environment)))

    fit = fitted(nj.RespondentMean(), simulated().assign(n=2), counts="n", sampling="poisson")
    monkeypatch.setattr(dask_workers, "run_on_cluster", on_a_new_process)
    remote = fit.bootstrap(10, seed=1, executor=types.SimpleNamespace(register_plugin=None, status="running"))
    pd.testing.assert_frame_equal(remote.draws, fit.bootstrap(10, seed=1).draws, rtol=1e-12)


def test_the_command_takes_a_scheduler(client, tmp_path):
    simulated().to_csv(tmp_path / "survey.csv", index=False)
    flags = "--method calibration --outcome y --response x+y --auxiliary x+z --weights w --bootstrap 99 --seed 1 --json"
    arguments = ["fit", str(tmp_path / "survey.csv"), *flags.split(), "--scheduler", client.scheduler.address]
    printed = json.loads(CliRunner().invoke(app, arguments).stdout)
    assert printed["mean"]["se"] == pytest.approx(fitted(CALIBRATION).bootstrap(99, seed=1).mean().se)


@contextmanager
def own_cluster():
    """One worker in this process, with a client that is not the default."""
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None, "worker_dashboard_address": None}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "2s"}),
        LocalCluster(
            n_workers=1, threads_per_worker=1, processes=False, scheduler_kwargs=scheduler, **options
        ) as cluster,
        Client(cluster.scheduler_address, set_as_default=False, timeout=2) as client,
    ):
        yield cluster, client


def test_a_client_need_not_be_the_default(monkeypatch):
    fit = fitted(CALIBRATION)
    with own_cluster() as (_, client):
        monkeypatch.setattr("distributed.client._get_global_client", lambda: None)
        with pytest.raises(ValueError, match="No clients"):
            default_client()
        found = fit.bootstrap(50, seed=1, executor=client)
    pd.testing.assert_frame_equal(found.draws, fit.bootstrap(50, seed=1).draws, rtol=1e-12)


@pytest.mark.slow
def test_a_lost_scheduler_is_named_and_the_checkpoint_kept(monkeypatch, tmp_path):
    collect = Collector.__call__
    with own_cluster() as (cluster, client):

        def collect_and_close(self, replicates, part):
            collect(self, replicates, part)
            cluster.sync(cluster.scheduler.close)

        monkeypatch.setattr(Collector, "__call__", collect_and_close)
        with pytest.raises(nj.NmarError, match="scheduler was lost"):
            fitted(CALIBRATION).bootstrap(100_000, seed=1, executor=client, checkpoint=tmp_path)
    assert list(tmp_path.glob("*.npz"))


def test_a_worker_that_lacks_a_package_is_named_and_keeps_no_plugin(client, monkeypatch):
    module = types.ModuleType("only_on_the_client")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    module.function = toy()._function
    scenario = nj.Scenario(lambda key: module.function(key), outcome="y")
    with pytest.raises(nj.NmarError, match=r"only_on_the_client.*same packages"):
        nj.simulate(scenario, nj.RespondentMean(), 4, seed=1, executor=client)
    assert not [name for name in client.cluster.scheduler.worker_plugins if name.startswith("nmar")]


def test_the_plugin_and_the_task_load_without_this_package(monkeypatch):
    """So a plugin that a killed client leaves behind cannot stop a later worker from starting."""
    pickled = cloudpickle.dumps(_shipped(np.ones(3)))
    for name in [name for name in sys.modules if name.partition(".")[0] in ("nmar_jax", "jax", "numpy")]:
        monkeypatch.setitem(sys.modules, name, None)
    plugin, _ = pickle.loads(pickled)
    plugin.setup(None)
    with pytest.raises(ImportError):
        pickle.loads(plugin.loader)


def test_anything_but_a_client_is_refused():
    with pytest.raises(nj.NmarError, match=r"dask\.distributed Client"):
        fitted(CALIBRATION).bootstrap(10, executor="tcp://127.0.0.1:1")
