"""Running a job on this machine: a thread for each core, or for each JAX device."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np

from nmar_jax.core.precision import in_float64
from nmar_jax.replicate.job import Collector, Job


def _workers() -> list[Any]:
    """A device for each thread. XLA makes poor use of several cores within one small program, so each gets its own."""
    devices = jax.local_devices()
    if len(devices) > 1 or devices[0].platform != "cpu":
        return list(devices)
    return [None] * (len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)


@in_float64
def run_on_threads(job: Job, replicates: np.ndarray, collect: Collector, tick: Callable[[], None]) -> None:
    workers = _workers()
    placed = {device: jax.device_put(job, device) for device in set(workers)}
    waiting, lock, stop = iter(range(0, len(replicates), job.chunk_size)), threading.Lock(), threading.Event()

    def run_next(device: Any) -> bool:
        with lock:
            first = next(waiting, None)
        if first is not None:
            chunk = replicates[first : first + job.chunk_size]
            collect(chunk, placed[device](chunk))
        return first is not None

    @in_float64
    def work(device: Any) -> None:
        while not stop.is_set() and run_next(device):
            pass

    # Alone, so that the program is compiled once.
    run_next(workers[0])
    tick()
    with ThreadPoolExecutor(len(workers)) as pool:
        try:
            running = {pool.submit(work, device) for device in workers}
            while running:
                finished, running = wait(running, timeout=0.2, return_when=FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                tick()
        finally:
            stop.set()
