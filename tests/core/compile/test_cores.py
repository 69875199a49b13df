import joblib
import pytest

import nmar_jax as nj
from nmar_jax.core.compile import cores


def test_the_user_can_cap_the_threads(monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 16)
    assert cores.usable_cores() == 16
    monkeypatch.setenv("NMAR_JAX_THREADS", "5")
    assert cores.usable_cores() == 5
    monkeypatch.setenv("NMAR_JAX_THREADS", "0")
    with pytest.raises(nj.NmarError, match="NMAR_JAX_THREADS must be a whole number"):
        cores.usable_cores()
