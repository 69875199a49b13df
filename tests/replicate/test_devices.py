import json
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from samples import CALIBRATION, fitted

from nmar_jax.replicate.runner import Options

ON_THREE_DEVICES = """
import json, time
from samples import CALIBRATION, fitted
from nmar_jax.replicate import refit
used, quick_pass = set(), refit.quick_pass

def noting_device(*arguments):
    found = quick_pass(*arguments)
    used.update(device.id for device in found["params"].devices())
    time.sleep(0.1)
    return found

refit.quick_pass = noting_device
print(json.dumps([list(fitted(CALIBRATION).bootstrap(1500, seed=1).draws["mean"]), sorted(used)]))
"""


def test_chunks_spread_over_all_devices(child_environment):
    environment = child_environment | {"JAX_NUM_CPU_DEVICES": "3"}
    means, used = json.loads(subprocess.check_output([sys.executable, "-c", ON_THREE_DEVICES], env=environment))
    assert used == [0, 1, 2]
    np.testing.assert_allclose(means, fitted(CALIBRATION).bootstrap(1500, seed=1).draws["mean"], rtol=1e-10)


@pytest.mark.parametrize(("gibibytes", "chunk"), [(2, 64), (16, 512)])
def test_a_gpus_chunk_follows_its_memory(monkeypatch, gibibytes, chunk):
    gpu = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": gibibytes * 2**30})
    monkeypatch.setattr(jax, "local_devices", lambda: [gpu])
    assert Options().chunk_for(20_000) == chunk
