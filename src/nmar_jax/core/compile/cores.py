"""These functions say how much of this machine the package may use: its cores, and which of JAX's devices."""

import math
import os
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, suppress
from functools import cached_property, partial
from pathlib import Path

import jax

from nmar_jax.errors import NmarError

CONTROL_GROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _quota() -> float:
    """The cores' worth of time that a container, or any control group around this process, allows it."""
    groups = {Path()}
    with suppress(OSError, ValueError):
        for _, controllers, path in (line.split(":", 2) for line in MEMBERSHIP.read_text().splitlines()):
            if not controllers or "cpu" in controllers.split(","):
                own = Path(path.lstrip("/"))
                groups |= {own, *own.parents}
    least = math.inf
    for group in groups:
        for files in ([group / "cpu.max"], ["cpu" / group / f"cpu.cfs_{name}_us" for name in ("quota", "period")]):
            # Without a limit, version 2 has "max" and version 1 a negative number.
            with suppress(OSError, ValueError):
                allowed, period = map(int, " ".join((CONTROL_GROUPS / file).read_text() for file in files).split())
                least = min(least, allowed / period) if allowed > 0 else least
    return least


def usable_cores() -> int:
    """The cores that this process may run on, within its CPU quota and the user's NMAR_JAX_THREADS."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    cap = os.environ.get("NMAR_JAX_THREADS", "").strip() or str(cores)
    if not cap.isdecimal() or int(cap) < 1:
        raise NmarError(f"NMAR_JAX_THREADS must be a whole number of at least 1, not {cap!r}. Correct it or unset it.")
    return math.ceil(min(cores, int(cap), _quota()))


class _SerialBlas:
    """Keeps BLAS to the calling thread while any block lasts. Its own threads spin, and so take cores from ours."""

    def __init__(self) -> None:
        self._lock, self._blocks, self._limit = threading.Lock(), 0, ExitStack()

    @cached_property
    def _limited(self) -> Callable[[], AbstractContextManager[object]]:
        # JAX calls SciPy's BLAS, which must be loaded to be found.
        import scipy.linalg  # noqa: F401
        from threadpoolctl import ThreadpoolController

        return partial(ThreadpoolController().limit, limits=1, user_api="blas")

    def __enter__(self) -> None:
        with self._lock:
            if not self._blocks:
                self._limit.enter_context(self._limited())
            self._blocks += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._blocks -= 1
            if not self._blocks:
                self._limit.close()


serial_blas = _SerialBlas()


def usable_devices() -> list[jax.Device]:
    """The device that `jax_default_device` names, or else all of this process's on the default platform."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices() if chosen is None else jax.local_devices(backend=chosen)
    return [chosen]
