"""How much of this machine the package may use: its cores, and which of JAX's devices."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import jax
import joblib

from nmar_jax.errors import NmarError

_holds_back = ContextVar("holds_back", default=False)
"""Whether the CPU is the default device by the package's choice, and not by the user's."""


def usable_cores() -> int:
    """Count the cores that this process may run on, within a container's quota and the user's NMAR_JAX_THREADS."""
    cores = joblib.cpu_count()
    cap = os.environ.get("NMAR_JAX_THREADS", "").strip() or str(cores)
    if not cap.isdecimal() or int(cap) < 1:
        raise NmarError(f"NMAR_JAX_THREADS must be a whole number of at least 1, not {cap!r}. Correct it or unset it.")
    return min(cores, int(cap))


def usable_devices() -> list[jax.Device]:
    """Return the device that `jax_default_device` names, or else all of this process's on the default platform."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def on_cpu() -> bool:
    """Say whether programs run on a CPU, which does best with small batches, or on an accelerator."""
    return usable_devices()[0].platform == "cpu"


@contextmanager
def cpu_by_default() -> Iterator[None]:
    """Hold an accelerator back for the runs that repay its slow compiler, unless the user has named a device."""
    platforms = jax.config.values["jax_platforms"] or "cpu"
    if jax.default_device.value is not None or jax.default_backend() == "cpu" or "cpu" not in platforms:
        yield
        return
    before = _holds_back.set(True)
    try:
        with jax.default_device("cpu"):
            yield
    finally:
        _holds_back.reset(before)


def devices_for(is_vast: bool) -> list[jax.Device]:
    """Return a run's devices: for a vast one any accelerators that were held back, and otherwise the usable ones."""
    is_released = is_vast and _holds_back.get() and jax.default_device.value == "cpu"
    return jax.local_devices() if is_released else usable_devices()
