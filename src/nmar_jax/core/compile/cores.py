"""These functions say how much of this machine the package may use: its cores, and which of JAX's devices."""

import math
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax

from nmar_jax.errors import NmarError

CONTROL_GROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")

_limiting = threading.Lock()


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


@cache
def _blas() -> Any:
    # JAX calls SciPy's BLAS, which must be loaded to be found.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS to one thread for a block. Its own threads spin, and so take cores from ours.

    The limit is the whole process's, and only the thread that set it can lift it. So one block at a time holds it.
    """
    with ExitStack() as stack:
        if _limiting.acquire(blocking=False):
            stack.callback(_limiting.release)
            stack.enter_context(_blas().limit(limits=1))
        yield


def usable_devices() -> list[jax.Device]:
    """The device that `jax_default_device` names, or else all of this process's on the default platform."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices() if chosen is None else jax.local_devices(backend=chosen)
    return [chosen]
