"""Compiling takes most of the suite's time, so XLA is told not to optimise, and the workers share compiled programs.

Setting XLA_FLAGS, even to nothing, runs the tests on the programs that users get.
"""

import atexit
import gc
import os
import shutil
import tempfile
from importlib.metadata import version

import pytest

flags = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if version("jaxlib").startswith("0.10."):
    flags += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", flags)
# Under pytest the stack is deep, and JAX would copy it into every operation of a program.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")

if "PYTEST_XDIST_WORKER" not in os.environ:
    os.environ["XDG_CACHE_HOME"] = tempfile.mkdtemp(prefix="nmar-jax-tests-")
    atexit.register(shutil.rmtree, os.environ["XDG_CACHE_HOME"], ignore_errors=True)
for name in [name for name in os.environ if name.startswith("NMAR_JAX_")]:
    del os.environ[name]

import jax  # noqa: E402

# Tracing leaves so many objects that collecting at the usual pace takes a twentieth of the time.
gc.set_threshold(100_000, 20, 100)


@pytest.fixture(scope="session")
def child_environment():
    """For another process, which then finds the tests' data and their compiled programs."""
    return os.environ | {"PYTHONPATH": os.pathsep.join([os.path.dirname(__file__), os.environ.get("PYTHONPATH", "")])}


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    """The names of the programs that JAX lowers while the test runs."""
    names = []

    def listen(event, _, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)
