"""The one batch runner: chunks of replicates, computed by threads or by a cluster, into arrays allocated once."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any, Protocol

import jax
import numpy as np

from nmar_jax.core.precision import in_float64
from nmar_jax.errors import require_integer
from nmar_jax.replicate.progress import progress_bar

CPU_CELLS = 2**17
"""Rows times replicates in one chunk on a CPU, so that its working arrays stay in cache."""

BYTES_PER_CELL = 1024
"""What a solve may hold per cell, with room to spare."""

Results = dict[str, np.ndarray]
"""Arrays with one row per replicate."""


class Job(Protocol):
    """A pytree that computes the final results of up to `chunk_size` replicates, given their numbers."""

    @property
    def chunk_size(self) -> int: ...

    def __call__(self, replicates: np.ndarray) -> Results: ...


@dataclass(frozen=True)
class Options:
    """How to run. None of it changes a result."""

    chunk_size: int | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        if self.chunk_size is not None:
            require_integer("chunk_size", self.chunk_size, 1)

    def chunk_for(self, cells: int) -> int:
        """By default a power of two that depends on one replicate's size, so another count compiles nothing."""
        if self.chunk_size is not None:
            return self.chunk_size
        device = jax.local_devices()[0]
        room, most = CPU_CELLS, 128
        if device.platform != "cpu":
            room, most = (device.memory_stats() or {}).get("bytes_limit", 2**32) // BYTES_PER_CELL, 4096
        return min(most, 2 ** (max(room // cells, 1).bit_length() - 1))


def filled(replicates: np.ndarray, chunk_size: int) -> np.ndarray:
    """A short chunk lengthened by repeating its last number, so that one compiled program serves all."""
    return replicates[np.minimum(np.arange(chunk_size), len(replicates) - 1)]


def _workers() -> list[Any]:
    """A device for each thread. XLA makes poor use of several cores within one small program, so each gets its own."""
    devices = jax.local_devices()
    if len(devices) > 1 or devices[0].platform != "cpu":
        return list(devices)
    return [None] * (len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)


class Collector:
    """Gathers results from any thread, in any order."""

    def __init__(self, count: int) -> None:
        self.results: Results = {}
        self.done = np.zeros(count, bool)
        self._lock = threading.Lock()

    def __call__(self, replicates: np.ndarray, part: Results) -> None:
        with self._lock:
            for name, values in part.items():
                if name not in self.results:
                    self.results[name] = np.empty((len(self.done), *values.shape[1:]), values.dtype)
                self.results[name][replicates] = values
            self.done[replicates] = True


@in_float64
def run_serially(job: Job, replicates: np.ndarray) -> Results:
    parts = [job(replicates[first : first + job.chunk_size]) for first in range(0, len(replicates), job.chunk_size)]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


@in_float64
def _run_on_threads(job: Job, replicates: np.ndarray, collect: Collector, tick: Callable[[], None]) -> None:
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


def run_batches(job: Job, count: int, options: Options, label: str = "Replicates") -> Results:
    """The results of replicates 0 to `count` - 1. Only one chunk per thread is being worked on at a time."""
    collect = Collector(count)
    with progress_bar(label, count, options.progress) as show:
        _run_on_threads(job, np.arange(count), collect, lambda: show(int(collect.done.sum())))
    return collect.results
