"""What the tests and the docstrings' examples share.

Compiling takes most of the suite's time, so XLA is told not to optimise, and the workers share compiled programs.
tests/models/test_optimised.py undoes that for every model. To undo it for all tests, set XLA_FLAGS, even to nothing.
"""

import atexit
import gc
import os
import shutil
import tempfile
from pathlib import Path

import pytest

TURNS = 32
"""Every slow test runs once in this many commits."""

os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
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


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="run every slow test too")
    parser.addoption("--turn", type=int, help=f"run this turn's share of the slow tests too, one in {TURNS}")


def pytest_collection_modifyitems(config, items):
    """Leave out the slow tests, apart from those whose turn it is."""
    if config.getoption("all"):
        return
    slow, turn = [item for item in items if item.get_closest_marker("slow")], config.getoption("turn")
    waiting = [item for number, item in enumerate(slow) if turn is None or number % TURNS != turn % TURNS]
    config.hook.pytest_deselected(items=waiting)
    items[:] = [item for item in items if item not in waiting]


@pytest.fixture(scope="session")
def child_environment():
    """For another process, which then finds the tests' data and their compiled programs."""
    tests = str(Path(__file__).with_name("tests"))
    return os.environ | {"PYTHONPATH": os.pathsep.join([tests, os.environ.get("PYTHONPATH", "")])}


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
