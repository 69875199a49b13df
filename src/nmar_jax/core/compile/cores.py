"""How much of this machine the package may use: its cores, and which of JAX's devices."""

import os

import jax
import joblib

from nmar_jax.errors import NmarError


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
