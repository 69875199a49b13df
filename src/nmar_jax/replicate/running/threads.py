"""Running a job on this machine: a thread for each core, or for each JAX device."""

from collections.abc import Callable

import jax
import numpy as np

from nmar_jax.core.compile.cores import devices_for, usable_cores
from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.compile.threads import on_threads
from nmar_jax.replicate.running.job import Collector, Job


def _workers(job: Job) -> list[jax.Device]:
    """A device for each thread. XLA makes poor use of several cores within one small program, so each gets its own."""
    devices = devices_for(job.is_vast)
    return devices * usable_cores() if len(devices) == 1 and devices[0].platform == "cpu" else devices


@in_float64
def run_on_threads(job: Job, replicates: np.ndarray, collect: Collector, tick: Callable[[], None]) -> None:
    starts = range(0, len(replicates), job.chunk_size)
    workers = _workers(job)[: len(starts)]
    placed = {device: jax.device_put(job, device) for device in set(workers)}

    def work(device: jax.Device, first: int) -> None:
        chunk = replicates[first : first + job.chunk_size]
        collect(chunk, placed[device](chunk))

    on_threads(work, starts, workers, tick)
