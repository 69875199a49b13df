"""Running a job on a Dask cluster. Import this only where it is used."""

import pickle
import secrets
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import cloudpickle
import jax
import numpy as np
from distributed import KilledWorker, WorkerPlugin, get_worker, wait

from nmar_jax.core.precision import in_float64
from nmar_jax.errors import NmarError
from nmar_jax.replicate.job import Collector, Job, Results, run_serially

TASK_SECONDS = 1.0
"""Tasks grow until they take about this long, which hides the scheduler's overhead."""


class Shipment(WorkerPlugin):
    """A job and its data. The scheduler hands a plugin to each worker once, also to one that joins later."""

    def __init__(self, job: Job) -> None:
        self.pickled = cloudpickle.dumps(job)

    def setup(self, worker: Any) -> None:
        self.job: Job | None = None
        self.lock = threading.Lock()

    @in_float64
    def run(self, replicates: np.ndarray) -> Results:
        # Unpickled here, where arrays keep their 64 bits. The first task runs alone, so that it compiles once.
        with self.lock:
            if self.job is None:
                job = jax.device_put(pickle.loads(self.pickled))
                results = run_serially(job, replicates)
                self.job = job
                return results
        return run_serially(self.job, replicates)


def _task(name: str, replicates: np.ndarray) -> tuple[Results, float]:
    began, shipment = time.monotonic(), get_worker().plugins[name]
    assert isinstance(shipment, Shipment)
    return shipment.run(replicates), time.monotonic() - began


def run_on_cluster(client: Any, job: Job, replicates: np.ndarray, collect: Collector, tick: Callable[[], None]) -> None:
    """Keep two tasks per thread in flight. The scheduler gives a lost worker's tasks to the others."""
    name, first, size = f"nmar-jax-{secrets.token_hex(8)}", 0, job.chunk_size
    running: dict[Any, np.ndarray] = {}
    try:
        client.register_plugin(Shipment(job), name=name)
    except ImportError as error:
        raise NmarError(f"A worker cannot load the job: {error}. Install the same packages on every worker.") from None
    try:
        while running or first < len(replicates):
            room = 2 * max(sum(client.nthreads().values()), 1)
            while len(running) < room and first < len(replicates):
                # Toward the end tasks shrink again, so that no worker is left with a long one.
                share = max((len(replicates) - first) // (room * job.chunk_size), 1) * job.chunk_size
                part = replicates[first : first + min(size, share)]
                running[client.submit(_task, name, part, key=f"{name}-{first}")], first = part, first + len(part)
            with suppress(TimeoutError):
                wait(list(running), timeout=1, return_when="FIRST_COMPLETED")
            for future in [future for future in running if future.done()]:
                part, (results, seconds) = running.pop(future), future.result()
                collect(part, results)
                size = max(size, len(part) * (1 + (seconds < TASK_SECONDS / 2)) // job.chunk_size * job.chunk_size)
            tick()
    except KilledWorker:
        raise NmarError(
            "Several workers died on the same replicates, which usually means that they ran out of memory. Give them "
            "more, or lower chunk_size."
        ) from None
    finally:
        # The cluster may be gone, and that error must not hide the first one.
        with suppress(Exception):
            client.cancel(list(running))
            client.unregister_worker_plugin(name)
