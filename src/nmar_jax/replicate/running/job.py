"""The jobs that the runner runs, and the collector of their results."""

import threading
from typing import Protocol

import jax
import numpy as np

from nmar_jax.core.compile.cores import devices_for
from nmar_jax.core.compile.precision import in_float64

Results = dict[str, np.ndarray]
"""Arrays with one row per replicate."""


class Job(Protocol):
    """A pytree that computes the final results of up to `chunk_size` replicates, given their numbers."""

    @property
    def chunk_size(self) -> int: ...

    @property
    def is_vast(self) -> bool:
        """Whether its whole run is worth an accelerator."""

    def __call__(self, replicates: np.ndarray) -> Results: ...


def filled(replicates: np.ndarray, chunk_size: int) -> np.ndarray:
    """Lengthen a short chunk by repeating its last number, so that one compiled program serves all."""
    return replicates[np.minimum(np.arange(chunk_size), len(replicates) - 1)]


@in_float64
def run_serially(job: Job, replicates: np.ndarray) -> Results:
    with jax.default_device(devices_for(job.is_vast)[0]):
        parts = [job(replicates[first : first + job.chunk_size]) for first in range(0, len(replicates), job.chunk_size)]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


class Collector:
    """Gathers results from any thread, in any order, into arrays that are allocated once."""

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
