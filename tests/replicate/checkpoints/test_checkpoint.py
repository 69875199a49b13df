import errno
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from samples import CALIBRATION, fitted, simulated, toy

import nmar_jax as nj
from nmar_jax.core.compile.frozen import Frozen
from nmar_jax.data.templates import Fixed
from nmar_jax.replicate.checkpoints import opening, stream
from nmar_jax.replicate.checkpoints.fingerprint import describe
from nmar_jax.replicate.checkpoints.folder import MANIFEST
from nmar_jax.replicate.checkpoints.opening import open_checkpoint, read_manifest
from nmar_jax.replicate.checkpoints.sealed import sealed, unsealed
from nmar_jax.replicate.refit import Refit
from nmar_jax.replicate.running.job import Collector
from nmar_jax.replicate.running.runner import Options, run_batches

SLOW_RUN = """
import signal, sys, time
from samples import CALIBRATION, fitted
from nmar_jax.replicate.refit import Refit
signal.signal(signal.SIGINT, signal.default_int_handler)
refit = Refit.__call__
Refit.__call__ = lambda self, replicates: time.sleep(0.5) or refit(self, replicates)
fitted(CALIBRATION).bootstrap(20_000, seed=1, checkpoint=sys.argv[1], chunk_size=128)
"""


@pytest.fixture
def computed(monkeypatch):
    """The replicates that are refitted while the test runs."""
    numbers, refit = [], Refit.__call__
    monkeypatch.setattr(Refit, "__call__", lambda self, chunk: numbers.extend(chunk) or refit(self, chunk))
    return numbers


def draws(count, folder=None, **options):
    return fitted(CALIBRATION).bootstrap(count, **{"seed": 1, "checkpoint": folder} | options).draws


def contents(folder):
    return {path.name: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.iterdir()}


def saved(folder):
    return {int(number) for path in folder.glob("*.npz") for number in np.load(path)["replicates"]}


@pytest.mark.parametrize("has_links", [True, False])
def test_of_two_runs_that_find_a_folder_empty_the_second_is_refused(tmp_path, monkeypatch, has_links):
    def overtaken(path):
        monkeypatch.setattr(opening, "read_manifest", read_manifest)
        open_checkpoint(path, {"task": "jackknife", "trim": 3}, np.zeros(0))

    def no_link(source, target, link=os.link, **options):
        if Path(target).name == MANIFEST:
            raise PermissionError
        link(source, target, **options)

    monkeypatch.setattr(opening, "read_manifest", overtaken)
    if not has_links:
        monkeypatch.setattr(os, "link", no_link)
    with pytest.raises(nj.DataError, match="differs in: trim"):
        open_checkpoint(tmp_path, {"task": "jackknife", "trim": 4}, np.zeros(0))
    assert read_manifest(tmp_path).run["trim"] == 3
    assert list(contents(tmp_path)) == [MANIFEST]


def test_an_edit_that_the_first_results_do_not_show_is_refused(tmp_path):
    def capped(limit):
        return Fixed(Frozen(lambda x: jax.numpy.minimum(x, limit), np.zeros(1)))

    checkpoint = open_checkpoint(tmp_path, {"task": "jackknife"}, np.zeros(0))
    for _ in range(2):
        checkpoint.require_same_functions(capped(50.0))
    with pytest.raises(nj.DataError, match="differs in: the code"):
        run_batches(capped(60.0), 5, Options(checkpoint=checkpoint))


def test_a_longer_run_extends_a_shorter_one(tmp_path, computed):
    expected = draws(500)
    draws(200, tmp_path)
    computed.clear()
    pd.testing.assert_frame_equal(draws(500, tmp_path, seed=None), expected, rtol=1e-9)
    pd.testing.assert_frame_equal(draws(100, tmp_path), expected[:100], rtol=1e-9)
    assert sorted(computed) == list(range(200, 500))


@pytest.mark.parametrize(
    "ending", [pytest.param(signal.SIGKILL, marks=pytest.mark.slow), signal.SIGINT], ids=["kill", "interrupt"]
)
def test_a_stopped_run_resumes(tmp_path, computed, ending, child_environment):
    with subprocess.Popen([sys.executable, "-c", SLOW_RUN, tmp_path], env=child_environment) as process:
        while process.poll() is None and len(list(tmp_path.glob("*.npz"))) < 2:
            time.sleep(0.05)
        process.send_signal(ending)
    kept = saved(tmp_path)
    assert 0 < len(kept) < 3000
    resumed = draws(3000, tmp_path)
    assert sorted(computed) == sorted(set(range(3000)) - kept)
    pd.testing.assert_frame_equal(resumed, draws(3000), rtol=1e-9)


@pytest.mark.parametrize("damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:999] + b"x" + b[1000:]])
def test_a_damaged_file_alone_is_computed_again(tmp_path, computed, damage):
    expected, first = draws(400, tmp_path), min(tmp_path.glob("*.npz"))
    lost = list(np.load(first)["replicates"])
    first.write_bytes(damage(first.read_bytes()))
    computed.clear()
    with pytest.warns(nj.NmarWarning, match="damaged"):
        pd.testing.assert_frame_equal(draws(400, tmp_path), expected, rtol=1e-9)
    assert sorted(computed) == lost


def test_a_full_disk_stops_the_run_and_spoils_nothing(tmp_path, monkeypatch):
    def write_half(file, **arrays):
        file.write(b"PK half")
        raise OSError(errno.ENOSPC, "No space left on device")

    draws(200, tmp_path)
    before = contents(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", write_half)
        with pytest.raises(nj.DataError, match=r"No space left on device\. Make room"):
            draws(400, tmp_path)
    assert contents(tmp_path) == before
    pd.testing.assert_frame_equal(draws(400, tmp_path), draws(400), rtol=1e-9)


def test_another_run_is_refused_and_the_folder_untouched(tmp_path):
    draws(20, tmp_path)
    before, frame = contents(tmp_path), simulated()
    others = {
        "seed": lambda: draws(20, tmp_path, seed=2),
        "kind": lambda: draws(20, tmp_path, kind="rao_wu"),
        "data": lambda: fitted(CALIBRATION, frame.assign(x=frame["x"] + 1e-9)).bootstrap(20, checkpoint=tmp_path),
        "design": lambda: nj.fit(CALIBRATION, nj.Survey(frame, "y")).bootstrap(20, checkpoint=tmp_path),
        "model": lambda: fitted(replace(CALIBRATION, auxiliary="x + u")).bootstrap(20, checkpoint=tmp_path),
        "task": lambda: nj.simulate(toy(), CALIBRATION, 20, checkpoint=tmp_path),
    }
    for difference, attempt in others.items():
        with pytest.raises(nj.DataError, match=f"differs in: {difference}"):
            attempt()
    assert contents(tmp_path) == before


def test_a_study_resumes_and_notices_an_edited_scenario(tmp_path, computed):
    models = {"nmar": CALIBRATION, "naive": nj.RespondentMean()}
    expected = nj.simulate(toy(), models, 30, seed=1).draws
    nj.simulate(toy(), models, 20, seed=1, checkpoint=tmp_path)
    computed.clear()
    pd.testing.assert_frame_equal(nj.simulate(toy(), models, 30, checkpoint=tmp_path).draws, expected, rtol=1e-9)
    assert computed == 2 * list(range(20, 30))
    edited = nj.Scenario(lambda key, slope=-0.6, strength=0.8: toy()._function(key, slope / 2, strength), outcome="y")
    with pytest.raises(nj.DataError, match="code of a scenario"):
        nj.simulate(edited, models, 30, checkpoint=tmp_path)


def kept(version, tmp_path):
    """A copy of a stored checkpoint, and the fit that it belongs to."""
    folder = shutil.copytree(Path(__file__).with_name(f"checkpoint_v{version}"), tmp_path / "kept")
    return folder, fitted(CALIBRATION, pd.read_csv(Path(__file__).with_name("checkpoint_v1") / "survey.csv"))


@pytest.mark.parametrize("version", [1, 2, 3])
def test_each_format_version_opens_whole_and_resumes(tmp_path, computed, version):
    folder, fit = kept(version, tmp_path)
    stored, manifest = fit.bootstrap(12, checkpoint=folder), (folder / MANIFEST).read_bytes()
    checked = list(range(8)) * (version < 3)
    assert computed == checked
    fit.bootstrap(20, checkpoint=folder)
    longer = fit.bootstrap(20, checkpoint=folder)
    assert (computed, (folder / MANIFEST).read_bytes()) == ([*checked, *checked, *range(12, 20), *checked], manifest)
    for found, fresh in ((stored, fit.bootstrap(12, seed=1)), (longer, fit.bootstrap(20, seed=1))):
        pd.testing.assert_frame_equal(found.draws, fresh.draws, rtol=1e-7)
        assert found.mean("x * y").se == pytest.approx(fresh.mean("x * y").se)

    (folder / MANIFEST).write_text(json.dumps({"format_version": 4}))
    with pytest.raises(nj.DataError, match="Upgrade"):
        draws(12, folder)


def test_an_older_folder_opens_if_its_data_are_read_a_little_otherwise_but_not_if_they_differ(tmp_path):
    folder, fit = kept(2, tmp_path)
    frame = fit.survey.data
    reread = fitted(CALIBRATION, frame.assign(w=frame["w"].astype("float32")))
    pd.testing.assert_frame_equal(reread.bootstrap(12, checkpoint=folder).draws, fit.bootstrap(12, seed=1).draws)
    with pytest.raises(nj.DataError, match="differs in: data"):
        fitted(CALIBRATION, frame.assign(y=frame["y"] + 0.01)).bootstrap(12, checkpoint=folder)


def test_an_older_folder_whose_results_no_longer_hold_is_computed_again(tmp_path):
    folder, fit = kept(2, tmp_path)
    part = next(folder.glob("*.npz"))
    arrays = unsealed(part.read_bytes(), needs_seal=True)
    part.write_bytes(before := sealed(arrays | {"values": arrays["values"] + 0.01}))
    with pytest.warns(nj.NmarWarning, match="computed again"):
        found = fit.bootstrap(12, checkpoint=folder)
    pd.testing.assert_frame_equal(found.draws, fit.bootstrap(12, seed=1).draws)
    assert part.read_bytes() == before


@pytest.mark.parametrize("model", [nj.Heckman(outcome="y ~ x", response="x + z"), nj.ClusterModel(outcome="y ~ x")])
def test_a_family_that_was_once_the_default_is_left_out_of_a_description(model):
    assert describe(replace(model, family="normal")) == describe(model) != describe(replace(model, family="bernoulli"))


def damaged(raw):
    """The bytes with one bit changed, for each of them in turn."""
    return (raw[:at] + bytes([byte ^ 1 << at % 8]) + raw[at + 1 :] for at, byte in enumerate(raw))


def test_any_damaged_byte_is_noticed(tmp_path):
    def reopened():
        return open_checkpoint(tmp_path, {"task": "jackknife"}, np.array([0.123456789]))

    with reopened().keeping(collect := Collector(2)):
        collect(np.arange(2), {"values": np.array([1.5, 2.5])})
    part, manifest = next(tmp_path.glob("*.npz")), tmp_path / MANIFEST
    for raw in damaged(part.read_bytes()):
        part.write_bytes(raw)
        with pytest.warns(nj.NmarWarning, match="damaged"), reopened().keeping(collect := Collector(2)):
            assert not collect.done.any()
    good = manifest.read_bytes()
    for raw in [*damaged(good), good.replace(b'version": 3', b'version": 1'), good.replace(b"\n", b"\r", 1)]:
        manifest.write_bytes(raw)
        with pytest.raises(nj.DataError, match="damaged"):
            reopened()


def test_no_damaged_byte_changes_a_version_1_part(tmp_path):
    path = next(kept(1, tmp_path)[0].glob("*.npz"))
    with np.load(path) as stored:
        expected = {name: values.tobytes() for name, values in stored.items()}
    found = [unsealed(raw, needs_seal=False) for raw in damaged(path.read_bytes())]
    assert all(
        {name: values.tobytes() for name, values in arrays.items()} == expected for arrays in filter(None, found)
    )
    assert sum(arrays is None for arrays in found) > 0.8 * len(found)


@pytest.mark.parametrize("version", [1, 2])
def test_another_random_stream_is_refused(tmp_path, monkeypatch, version):
    """An upgrade of JAX is imitated by another key for the same seed."""
    folder, fit = kept(version, tmp_path)
    before, key = contents(folder), jax.random.wrap_key_data
    monkeypatch.setattr(jax.random, "wrap_key_data", lambda data, **options: key(data + 1, **options))
    with pytest.raises(nj.DataError, match="another random stream"):
        fit.bootstrap(20, checkpoint=folder)
    assert contents(folder) == before


@pytest.mark.filterwarnings("ignore::nmar_jax.NmarWarning")
@pytest.mark.slow
def test_a_custom_link_on_the_boundary_is_recognised_wherever_its_solver_stopped(tmp_path):
    def fit(probability):
        return fitted(replace(CALIBRATION, link=nj.custom_link(probability)), frame)

    frame = simulated().assign(x=lambda frame: (frame.index < 40) * 1.0)
    frame["y"] = frame["y"].mask(frame["x"] == 1, frame["complete"])
    logit = fit(jax.nn.sigmoid)
    expected = logit.bootstrap(4, seed=1, checkpoint=tmp_path / "new")
    stored = json.loads((tmp_path / "new" / MANIFEST).read_text())
    probe = [*(logit.params + np.isnan(np.diag(logit.cov))), stored["probe"][-1]]
    (tmp_path / MANIFEST).write_text(json.dumps({"format_version": 1, "run": stored["run"], "probe": probe}))
    assert probe[:-1] != list(logit.params)
    np.testing.assert_array_equal(logit.bootstrap(4, checkpoint=tmp_path).draws, expected.draws)
    with pytest.raises(nj.DataError, match="the code of a scenario, a link"):
        fit(lambda index: jax.nn.sigmoid(2 * index)).bootstrap(4, checkpoint=tmp_path)


def test_a_change_in_one_sampler_is_noticed(tmp_path, monkeypatch):
    run, old = {"seed": 1, "model": {"family": "poisson"}}, tmp_path / "old"
    open_checkpoint(tmp_path, run, np.zeros(0))
    old.mkdir()
    (old / MANIFEST).write_text(json.dumps({"format_version": 1, "run": run, "probe": []}))
    sample = stream._draws
    monkeypatch.setattr(stream, "_draws", lambda *given: (own := sample(*given)) | {"poisson": own["poisson"][::-1]})
    with pytest.raises(nj.DataError, match=r"same seed \(poisson\)"):
        open_checkpoint(tmp_path, run, np.zeros(0))
    with pytest.warns(nj.NmarWarning, match="Poisson draws have changed"):
        open_checkpoint(old, run, np.zeros(0))


def test_the_stream_covers_every_distribution_in_the_source():
    source = "".join(path.read_text(encoding="utf-8") for path in Path(nj.__file__).parent.rglob("*.py"))
    used = set(re.findall(r"jax\.random\.(\w+)", source))
    assert used - {"key", "key_data", "key_impl", "wrap_key_data", "fold_in", "split"} <= set(stream.DISTRIBUTIONS)
