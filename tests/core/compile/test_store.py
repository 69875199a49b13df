import os
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import nmar_jax as nj
from nmar_jax.core.compile.store import Store, open_store

on_posix = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no permission bits")


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path


def test_any_damaged_byte_or_another_name_makes_an_entry_absent(home):
    store = open_store()
    store.write("a", b"machine code")
    path = home / "nmar-jax" / "a.program"
    whole = path.read_bytes()
    assert store.read("a") == b"machine code"
    for at in range(len(whole)):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]):
            path.write_bytes(damaged)
            assert store.read("a") is None
    path.write_bytes(whole)
    path.rename(path.with_stem("b"))
    assert store.read("b") is None


def test_the_entries_used_last_stay_within_the_cap(tmp_path):
    store, content = Store(tmp_path, 3500), np.random.default_rng(0).bytes(1000)
    for age, name in enumerate("abc"):
        store.write(name, content)
        os.utime(tmp_path / f"{name}.program", (age, age))
    (tmp_path / "notes.txt").write_bytes(content)
    store.read("a")
    store.write("d", content)
    assert sorted(path.stem for path in tmp_path.iterdir()) == ["a", "c", "d", "notes"]


def test_a_reader_among_writers_sees_whole_entries(tmp_path):
    store, contents = Store(tmp_path, 10**7), [np.random.default_rng(seed).bytes(10**5) for seed in range(4)]

    def work(turn):
        store.write("a", contents[turn % 4])
        return store.read("a")

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(work, range(40))) <= set(contents)
    assert [path.name for path in tmp_path.iterdir()] == ["a.program"]


def test_the_switches(home, monkeypatch):
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        assert open_store() is None
    finally:
        jax.config.update("jax_enable_compilation_cache", True)
    monkeypatch.setenv("NMAR_JAX_CACHE", "off")
    assert open_store() is None
    assert not list(home.iterdir())
    monkeypatch.setenv("NMAR_JAX_CACHE", "/somewhere")
    with pytest.raises(nj.NmarError, match="XDG_CACHE_HOME"):
        open_store()
    monkeypatch.setenv("NMAR_JAX_CACHE", "on")
    monkeypatch.setenv("NMAR_JAX_CACHE_MB", "7")
    assert open_store() == Store(home / "nmar-jax", 7_000_000)


@on_posix
def test_a_relative_path_is_ignored(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("XDG_CACHE_HOME", "here")
    assert open_store().folder.is_relative_to(tmp_path / "home")
    assert not (tmp_path / "here").exists()


@on_posix
@pytest.mark.parametrize(("part", "mode"), [("nmar-jax", 0o770), ("nmar-jax", 0o1777), (".", 0o777)])
def test_a_folder_that_others_can_write_to_is_ignored(home, part, mode):
    assert open_store() is not None
    (home / part).chmod(mode)
    assert open_store() is None


@on_posix
def test_an_entry_that_others_can_write_to_is_ignored(home):
    open_store().write("a", b"machine code")
    (home / "nmar-jax" / "a.program").chmod(0o666)
    assert open_store().read("a") is None
