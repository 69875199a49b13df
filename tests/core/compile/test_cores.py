import os

import pytest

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
