import os
import threading

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import nmar_jax as nj
from nmar_jax.core.compile import cores

QUOTAS = {
    "none": ({"cpu.max": "max 100000"}, 16),
    "version 2": ({"cpu.max": "250000 100000"}, 3),
    "a parent's": ({"jobs/cpu.max": "200000 100000", "jobs/ours/cpu.max": "max 100000"}, 2),
    "version 1": ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
    "version 1, none": ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 16),
}


@pytest.fixture
def machine(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setattr(cores, "CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr(cores, "MEMBERSHIP", tmp_path / "membership")
    (tmp_path / "membership").write_text("0::/jobs/ours\n")
    return tmp_path


@pytest.mark.parametrize(("files", "expected"), QUOTAS.values(), ids=QUOTAS)
def test_a_cpu_quota_limits_the_threads(machine, files, expected):
    for name, text in files.items():
        (machine / name).parent.mkdir(parents=True, exist_ok=True)
        (machine / name).write_text(text + "\n")
    assert cores.usable_cores() == expected


def test_the_user_can_cap_the_threads(machine, monkeypatch):
    monkeypatch.setenv("NMAR_JAX_THREADS", "5")
    assert cores.usable_cores() == 5
    monkeypatch.setenv("NMAR_JAX_THREADS", "0")
    with pytest.raises(nj.NmarError, match="NMAR_JAX_THREADS must be a whole number"):
        cores.usable_cores()


def test_blas_gets_its_threads_back_after_blocks_that_overlap():
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    def later():
        with cores.serial_blas():
            begun.set()
            first_ended.wait(30)

    begun, first_ended, other = threading.Event(), threading.Event(), threading.Thread(target=later)
    cores._blas()
    with threadpool_limits(2, "blas"):
        before = counts()
        with cores.serial_blas():
            other.start()
            assert begun.wait(30)
            assert counts() <= {1}
        first_ended.set()
        other.join()
        assert counts() == before
