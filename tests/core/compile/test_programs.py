import json
import os
import subprocess
import sys
import zlib
from collections import OrderedDict
from pathlib import Path

import jax
import numpy as np
import pytest
from samples import CALIBRATION, fitted, toy

import nmar_jax as nj
from nmar_jax.core.compile import identity, programs
from nmar_jax.core.compile.frozen import Frozen
from nmar_jax.core.compile.identity import Unidentifiable, describe
from nmar_jax.core.compile.store import Entry
from nmar_jax.core.distributions.custom_link import _everywhere
from nmar_jax.core.distributions.links import LINKS
from nmar_jax.core.solvers.elimination import eliminate
from nmar_jax.data.templates import Fixed, given

SCRIPT = """
import gc, json, sys, threading, jax, scipy.linalg, threadpoolctl
def of_process():
    blas = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
    return sys.getrecursionlimit(), threading.stack_size(), gc.isenabled(), gc.get_threshold(), blas
before, meanwhile = of_process(), []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: event.endswith("backend_compile_duration") and meanwhile.append(of_process())
)
import nmar_jax as nj
from samples import CALIBRATION, fitted, toy
lowered, settings = [], dict(jax.config.values)
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name=None: event.endswith("jaxpr_to_mlir_module_duration") and lowered.append(fun_name)
)
fit = fitted(CALIBRATION)
study = nj.simulate(toy(), CALIBRATION, 400, seed=1)
answers = [fit.mean().se, fit.bootstrap(20, seed=1).mean().se, fit.sensitivity().table.to_json(), study.table.to_json()]
assert all(jax.config.values[name] == value for name, value in settings.items())
assert all(now == before for now in [*meanwhile, of_process()])
print(json.dumps([answers, lowered]))
"""

ELIMINATE = programs.Program(eliminate)


@pytest.fixture
def new_process(tmp_path, monkeypatch, float64):
    """An empty cache, and a function that forgets all loaded programs."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))

    def forget():
        monkeypatch.setattr(programs, "_loaded", OrderedDict())

    forget()
    return forget


@pytest.fixture
def stored(monkeypatch):
    """What is handed to the cache while the test runs."""
    contents, write = [], Entry.write
    monkeypatch.setattr(Entry, "write", lambda entry, content: contents.append(content) or write(entry, content))
    return contents


@pytest.mark.slow
def test_a_second_run_compiles_nothing_and_gives_the_same_digits(child_environment):
    (first, _), (second, lowered) = (
        json.loads(
            subprocess.check_output([sys.executable, "-c", SCRIPT], env=child_environment | {"PYTHONHASHSEED": seed})
        )
        for seed in "12"
    )
    assert second == first
    # That one is lowered to load LAPACK, and is never compiled.
    assert lowered == ["jit(cholesky)"]


def test_keys_pass_through_a_stored_program_without_a_copy_of_their_generator(new_process, stored):
    keys = jax.random.split(jax.random.key(1))
    for _ in range(2):
        new_process()
        returned = programs.Program(given)(keys)
        assert jax.random.poisson(returned[1], 30.0) == jax.random.poisson(keys[1], 30.0)
    assert [b"PRNGImpl" in content for content in stored] == [False]


@pytest.mark.parametrize("secret", [np.array([48211.25, 90317.5]), 73412.875, "Lower Tidworth"])
def test_what_is_compiled_into_a_program_cannot_be_read_from_the_cache(new_process, tmp_path, stored, secret):
    for _ in range(2):
        new_process()
        if isinstance(secret, str):
            assert programs.Program(given)(Fixed(secret)).value == secret
        else:
            curves = Frozen(lambda x: ((x * secret).max(keepdims=True), x), np.ones(1))
            assert programs.Program(_everywhere, static=(0,))(curves, np.ones(1))[0] == np.max(secret)
    legible = secret.encode() if isinstance(secret, str) else np.max(secret).tobytes()
    (content,), (entry,) = stored, tmp_path.glob("nmar-jax/*")
    assert legible in content
    assert legible not in entry.read_bytes()
    for start in range(64):
        with pytest.raises(zlib.error):
            zlib.decompress(entry.read_bytes()[start:])


def test_a_damaged_entry_is_replaced(new_process, tmp_path, compilations):
    assert ELIMINATE(-np.eye(3), np.ones(3)).orientation == -1
    (entry,) = tmp_path.glob("nmar-jax/*")
    entry.write_bytes(entry.read_bytes()[:-9])
    for _ in range(2):
        new_process()
        assert ELIMINATE(-np.eye(3), np.ones(3)).orientation == -1
    assert compilations.count("jit(eliminate)") == 2


def test_jaxs_own_cache_spoils_no_entry(tmp_path, child_environment):
    script = """
import os, numpy as np
from nmar_jax.core.solvers.elimination import eliminate
from nmar_jax.core.compile import precision
from nmar_jax.core.compile import programs
for folder in "abb":
    os.environ["XDG_CACHE_HOME"] = os.path.abspath(folder)
    programs._loaded.clear()
    print(precision.in_float64(programs.Program(eliminate))(-np.eye(3), np.ones(3)).orientation)
"""
    settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    environment = child_environment | settings | {"NMAR_JAX_THREADS": "1"}
    assert (
        subprocess.check_output([sys.executable, "-c", script], env=environment, cwd=tmp_path).split() == [b"-1.0"] * 3
    )


def test_a_change_of_the_source_is_noticed(new_process, tmp_path, monkeypatch, compilations):
    ELIMINATE(np.eye(3), np.ones(3))
    new_process()
    monkeypatch.setattr(identity, "_SOURCE_AT_IMPORT", "another release")
    monkeypatch.setattr(identity, "_CHANGES_AT_IMPORT", identity._CHANGES_AT_IMPORT[::-1])
    ELIMINATE(np.eye(3), np.ones(3))
    assert compilations.count("jit(eliminate)") == 2
    # The files no longer are what this process imported, so it must not store programs under either's name.
    assert len(list(tmp_path.glob("nmar-jax/*"))) == 1


def test_a_program_for_other_cores_is_not_used(new_process, monkeypatch, compilations):
    for cores in (2, 8, 2):
        new_process()
        monkeypatch.setattr(os, "sched_getaffinity", lambda _, cores=cores: range(cores), raising=False)
        ELIMINATE(np.eye(3), np.ones(3))
    assert compilations.count("jit(eliminate)") == 2


def test_a_program_that_is_called_often_is_optimised(new_process, monkeypatch):
    monkeypatch.setattr(programs, "OFTEN", 3)
    for calls in range(1, 6):
        ELIMINATE(np.eye(17), np.ones(17))
        assert [key.optimised for key in programs._loaded] == ([False] if calls <= 3 else [False, True])


@pytest.mark.skipif(sys.platform != "linux", reason="counts Linux's memory maps")
def test_programs_are_unloaded(new_process, monkeypatch):
    monkeypatch.setattr(programs, "MOST_LOADED", 2)
    maps = []
    for size in range(2, 14):
        assert ELIMINATE(-np.eye(size), np.ones(size)).orientation == (-1) ** size
        maps.append(Path("/proc/self/maps").read_text().count("r-xp 00000000 00:00"))
    assert len(programs._loaded) == 2
    assert maps[-1] <= maps[3] + 2


def test_static_values_that_python_calls_equal_have_different_names():
    names = {str(describe(jax.tree.structure(Fixed(value)), {})) for value in (1, 1.0, True, "1", (1,), LINKS["logit"])}
    assert len(names) == 6
    for value in (np.sin, lambda x: x, object()):
        with pytest.raises(Unidentifiable):
            describe(jax.tree.structure(Fixed(value)), {})


def test_a_forked_process_is_refused(monkeypatch):
    fitted(CALIBRATION)
    monkeypatch.setattr(os, "getpid", os.getppid)
    with pytest.raises(nj.NmarError, match="spawn"):
        fitted(CALIBRATION)


@pytest.mark.slow
def test_a_thread_that_outlives_the_main_one_can_work(child_environment):
    script = """
import threading
from samples import CALIBRATION, fitted
def late():
    threading.main_thread().join()
    print(fitted(CALIBRATION).bootstrap(20, seed=1).mean().se)
threading.Thread(target=late).start()
"""
    printed = subprocess.check_output([sys.executable, "-c", script], env=child_environment)
    assert float(printed) == pytest.approx(fitted(CALIBRATION).bootstrap(20, seed=1).mean().se)


SETTINGS = {
    "jax_numpy_rank_promotion": "raise",
    "jax_numpy_dtype_promotion": "strict",
    "jax_threefry_partitionable": False,
    "jax_default_prng_impl": "rbg",
    "jax_debug_nans": True,
    "jax_disable_jit": True,
    "jax_transfer_guard": "disallow",
}


@pytest.mark.slow
def test_results_do_not_depend_on_the_users_jax_settings(monkeypatch):
    def answers():
        fit = fitted(CALIBRATION)
        study = nj.simulate(toy(), CALIBRATION, 400, seed=1)
        return [fit.mean().se, fit.bootstrap(20, seed=1).total().se, *study.table["mean"], *fit.impute(seed=1)[0]["y"]]

    expected, usual = answers(), {name: jax.config.values[name] for name in SETTINGS}
    monkeypatch.setenv("NMAR_JAX_CACHE", "off")
    monkeypatch.setattr(programs, "_loaded", OrderedDict())
    try:
        for name, value in SETTINGS.items():
            jax.config.update(name, value)
        assert answers() == expected
    finally:
        for name, value in usual.items():
            jax.config.update(name, value)
