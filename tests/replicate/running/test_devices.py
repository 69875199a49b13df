import json
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from samples import CALIBRATION, fitted

from nmar_jax.replicate.running.runner import Options

ON_THREE_DEVICES = """
import json, time, jax
from samples import CALIBRATION, fitted
from nmar_jax.replicate.resampling.sources import Resampled
used, chunk = set(), Resampled.chunk

def noting_device(source, replicates, run):
    drawn = chunk(source, replicates, run)
    if not run.only_preparing:
        used.update(device.id for device in drawn.counts.sampled.devices())
        time.sleep(0.1)
    return drawn

Resampled.chunk = noting_device
fit = fitted(CALIBRATION)
means, by_default = list(fit.bootstrap(1500, seed=1).draws["mean"]), sorted(used)
used.clear()
with jax.default_device(jax.devices()[2]):
    fit.bootstrap(1500, seed=1).total()
print(json.dumps([means, by_default, sorted(used)]))
"""


@pytest.mark.slow
def test_chunks_spread_over_all_devices_unless_one_is_the_default(child_environment):
    environment = child_environment | {"JAX_NUM_CPU_DEVICES": "3"}
    means, used, chosen = json.loads(subprocess.check_output([sys.executable, "-c", ON_THREE_DEVICES], env=environment))
    assert (used, chosen) == ([0, 1, 2], [2])
    np.testing.assert_allclose(means, fitted(CALIBRATION).bootstrap(1500, seed=1).draws["mean"], rtol=1e-10)


@pytest.mark.parametrize("cells", [100, 2_000, 20_000, 2_000_000])
def test_a_cpus_chunks_have_three_sizes_at_most_and_stay_small(monkeypatch, cells):
    monkeypatch.setenv("NMAR_JAX_THREADS", "1")
    sizes = [Options().chunk_for(cells, 2**power) for power in range(24)]
    assert sizes == sorted(sizes)
    assert 1 < len(set(sizes)) <= 3
    assert sizes[-1] * cells <= 2**22


@pytest.mark.parametrize(("gibibytes", "chunk"), [(2, 64), (16, 512)])
def test_a_gpus_chunk_follows_its_memory(monkeypatch, gibibytes, chunk):
    gpu = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": gibibytes * 2**30})
    monkeypatch.setattr(jax, "local_devices", lambda: [gpu])
    assert Options().chunk_for(20_000) == chunk
