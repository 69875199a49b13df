import json
import subprocess
import sys
from collections import OrderedDict
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from samples import CALIBRATION, LIKELIHOOD, RESPONDENTS, SELECTION, fitted

import nmar_jax as nj
from nmar_jax.core.compile import programs
from nmar_jax.core.compile.cores import devices_for
from nmar_jax.core.compile.precision import in_float64
from nmar_jax.replicate import refit
from nmar_jax.replicate.resampling.sources import cells
from nmar_jax.replicate.running import runner
from nmar_jax.replicate.running.runner import Options

ON_THREE_DEVICES = """
import json, time, jax
from samples import CALIBRATION, fitted
from nmar_jax.replicate.resampling.sources import Resampled
used, chunk = set(), Resampled.chunk

def noting_device(source, replicates, optimised):
    drawn = chunk(source, replicates, optimised)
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

AS_IF_ACCELERATED = """
import json, jax
from samples import CALIBRATION, fitted
from nmar_jax.core.compile import programs
from nmar_jax.replicate import optimising

host, other = jax.devices()
jax.default_backend = lambda: "gpu"
jax.local_devices = lambda backend=None: [host if backend == "cpu" else other]
optimising.VAST_RUN = 0
replicates = fitted(CALIBRATION).bootstrap(40, seed=1)
places = {key.function.__name__: key.device.id for key in programs._loaded}
print(json.dumps([replicates.quantile(0.5).se, places["_search_from"], places["_refine_chunk"]]))
"""


@pytest.mark.slow
def test_a_fit_on_the_host_hands_its_replicates_to_another_device(child_environment):
    environment = child_environment | {"JAX_NUM_CPU_DEVICES": "2"}
    se, *places = json.loads(subprocess.check_output([sys.executable, "-c", AS_IF_ACCELERATED], env=environment))
    assert places == [0, 1]
    assert se == pytest.approx(fitted(CALIBRATION).bootstrap(40, seed=1).quantile(0.5).se, rel=1e-10)


@pytest.mark.slow
def test_chunks_spread_over_all_devices_unless_one_is_the_default(child_environment):
    environment = child_environment | {"JAX_NUM_CPU_DEVICES": "3"}
    means, used, chosen = json.loads(subprocess.check_output([sys.executable, "-c", ON_THREE_DEVICES], env=environment))
    assert (used, chosen) == ([0, 1, 2], [2])
    np.testing.assert_allclose(means, fitted(CALIBRATION).bootstrap(1500, seed=1).draws["mean"], rtol=1e-10)


@pytest.mark.parametrize("cells", [100, 2_000, 20_000, 2_000_000])
def test_a_cpus_chunks_have_three_sizes_at_most_and_stay_small(monkeypatch, cells):
    monkeypatch.setenv("NMAR_JAX_THREADS", "1")
    with jax.default_device("cpu"):
        sizes = [Options().chunk_for(cells, 2**power) for power in range(24)]
    assert sizes == sorted(sizes)
    assert 1 < len(set(sizes)) <= 3
    assert sizes[-1] * cells <= 2**22


@pytest.mark.parametrize(
    ("named", "short", "vast"), [(None, "cpu", "gpu"), ("cpu", "cpu", "cpu"), ("gpu", "gpu", "gpu")]
)
def test_only_a_vast_run_goes_to_an_accelerator_unless_a_device_is_named(monkeypatch, named, short, vast):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: [backend or "gpu"])
    with jax.default_device(named):
        assert in_float64(in_float64(lambda: [*devices_for(False), *devices_for(True)]))() == [short, vast]
        assert jax.default_device.value == named


@pytest.fixture
def gpus(monkeypatch):
    """States the devices: how many there are, and each one's memory."""

    def state(gibibytes, count=1):
        stats = None if gibibytes is None else {"bytes_limit": gibibytes * 2**30}
        gpu = SimpleNamespace(platform="gpu", memory_stats=lambda: stats)
        monkeypatch.setattr(runner, "devices_for", lambda _: [gpu] * count)

    return state


@pytest.mark.parametrize(("count", "devices", "chunk"), [(50, 1, 64), (1000, 1, 1024), (1000, 4, 256), (9999, 1, 4096)])
def test_a_gpus_chunk_follows_the_number_of_replicates(gpus, count, devices, chunk):
    gpus(80, devices)
    assert Options().chunk_for(2_000, count, parameters=4) == chunk


@pytest.mark.parametrize("gibibytes", [2, 16, 80, None])
@pytest.mark.parametrize(("cells", "parameters"), [(20_000, 4), (20_000, 100), (500, 400), (200_000, 20)])
def test_a_gpus_chunk_fills_between_a_quarter_and_a_half_of_its_memory(gpus, gibibytes, cells, parameters):
    gpus(gibibytes)
    needed = Options().chunk_for(cells, 10**6, parameters) * runner.bytes_per_replicate(cells, parameters)
    assert 0.25 < needed / (runner.UNKNOWN_MEMORY if gibibytes is None else gibibytes * 2**30) <= 0.5


@pytest.mark.filterwarnings("ignore::nmar_jax.NmarWarning")
@pytest.mark.parametrize(
    "model",
    [
        LIKELIHOOD,
        pytest.param(nj.EmpiricalLikelihood(response="y + x", auxiliary="x + z + C(psu) * u"), marks=pytest.mark.slow),
        pytest.param(SELECTION, marks=pytest.mark.slow),
        pytest.param(RESPONDENTS, marks=pytest.mark.slow),
    ],
    ids=["narrow", "wide", "selection", "respondents"],
)
def test_a_gpus_programs_give_a_cpus_replicates_within_the_memory_allowed_them(monkeypatch, model):
    """They are compiled for the CPU here, in the batches that a GPU would get."""
    fit = fitted(model)
    expected = fit.bootstrap(16, seed=1)
    monkeypatch.setattr(refit, "on_cpu", lambda: False)
    monkeypatch.setattr(programs, "_loaded", OrderedDict())
    monkeypatch.setenv("NMAR_JAX_CACHE", "off")
    np.testing.assert_allclose(fit.bootstrap(16, seed=1, chunk_size=16).draws, expected.draws, atol=1e-7)
    uses = [program.compiled.memory_analysis() for program in programs._loaded.values()]
    used = max(use.temp_size_in_bytes + use.output_size_in_bytes for use in uses)
    size = cells(expected._plan.sources(None)[0])
    assert used <= 16 * runner.bytes_per_replicate(size, len(fit._solved.solution.params))
