"""Running a job on a Dask cluster. Import this only where it is used."""

import asyncio
import pickle
import secrets
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

import cloudpickle
import jax
import numpy as np
from distributed import Client, Future, KilledWorker, WorkerPlugin, get_worker

from nmar_jax.core.compile.cores import devices_for
from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.compile.random_keys import with_plain_keys
from nmar_jax.errors import NmarError
from nmar_jax.replicate.running.job import Collector, Job, Results, run_serially

TASK_SECONDS = 1.0
"""Tasks grow until they take about this long, which hides the scheduler's overhead."""


@in_float64
def _load(pickled: bytes) -> Callable[[np.ndarray], Results]:
    """A job is unpickled here, where its arrays keep their 64 bits."""
    loaded = pickle.loads(pickled)
    job = jax.device_put(loaded, devices_for(loaded.is_vast)[0])
    return lambda replicates: run_serially(job, replicates)


def _shipped(job: Job) -> tuple[WorkerPlugin, Callable[[str, bytes], tuple[Results, float]]]:
    """A plugin that takes the job to each worker once, also to one that joins later, and the task that runs it.

    A worker that cannot unpickle a plugin fails to start, and a client that is killed cannot take its plugin back. So
    both are local, which has them pickled by value, and all that needs this package travels as bytes.
    """
    try:
        pickled = cloudpickle.dumps(with_plain_keys(job))
    except (TypeError, pickle.PicklingError) as error:
        raise NmarError(
            f"The job cannot be sent to the workers: {error}. Keep such objects out of a scenario's or an estimator's "
            "functions, or leave out the executor."
        ) from None

    class Shipment(WorkerPlugin):
        def __init__(self, loader: bytes, job: bytes) -> None:
            self.loader, self.job = loader, job

        def setup(self, worker: object) -> None:
            self.run: object = None
            self.lock = threading.Lock()

    # The annotation is quoted, since pickling it would need NumPy.
    def task(name: str, replicates: bytes) -> "tuple[Results, float]":
        began, worker = time.monotonic(), get_worker()
        shipment: Any = worker.plugins[name]
        # The first task runs alone, so that it compiles once.
        with shipment.lock:
            if shipment.run is None:
                try:
                    run = pickle.loads(shipment.loader)(shipment.job)
                except (ImportError, AttributeError) as error:
                    raise ImportError(f"{error} (at {worker.address})") from None
                results = run(pickle.loads(replicates))
                shipment.run = run
                return results, time.monotonic() - began
        return shipment.run(pickle.loads(replicates)), time.monotonic() - began

    return Shipment(pickle.dumps(_load), pickled), task


@contextmanager
def _explained(client: Client) -> Iterator[None]:
    """Turn the ways in which a cluster fails into errors that name the remedy."""
    try:
        yield
    except NmarError:
        raise
    except ImportError as error:
        raise NmarError(f"A worker cannot load the job: {error}. Install the same packages on every worker.") from None
    except KilledWorker:
        raise NmarError(
            "Several workers died on the same replicates, which usually means that they ran out of memory. Give them "
            "more, or lower chunk_size."
        ) from None
    except (Exception, asyncio.CancelledError) as error:
        if client.status == "running" and not isinstance(error, OSError | CancelledError | asyncio.CancelledError):
            raise
        raise NmarError(
            "The connection to the Dask scheduler was lost, or the run was cancelled there. Check the cluster, connect "
            "a new client and run again. A checkpoint keeps the finished replicates."
        ) from error


def run_on_cluster(
    client: Client, job: Job, replicates: np.ndarray, collect: Collector, tick: Callable[[], None]
) -> None:
    """Keep two tasks per thread in flight. The scheduler gives a lost worker's tasks to the others."""
    name, first, size = f"nmar-jax-{secrets.token_hex(8)}", 0, job.chunk_size
    running: dict[Future, np.ndarray] = {}
    # `distributed.wait` would go through the default client, which this one need not be.
    finished = threading.Event()
    plugin, task = _shipped(job)
    try:
        with _explained(client):
            client.register_plugin(plugin, name=name)
            while running or first < len(replicates):
                if client.status != "running":
                    raise ConnectionError(f"The client is {client.status}.")
                room = 2 * max(sum(client.nthreads().values()), 1)
                while len(running) < room and first < len(replicates):
                    # Toward the end tasks shrink again, so that no worker is left with a long one.
                    share = max((len(replicates) - first) // (room * job.chunk_size), 1) * job.chunk_size
                    part = replicates[first : first + min(size, share)]
                    future = client.submit(task, name, pickle.dumps(part), key=f"{name}-{first}")
                    future.add_done_callback(lambda _: finished.set())
                    running[future], first = part, first + len(part)
                finished.wait(1)
                finished.clear()
                for future in [future for future in running if future.done()]:
                    part, (results, seconds) = running.pop(future), future.result()
                    collect(part, results)
                    size = max(size, len(part) * (1 + (seconds < TASK_SECONDS / 2)) // job.chunk_size * job.chunk_size)
                tick()
    finally:
        # The cluster may be gone, and that error must not hide the first one.
        for undo in (lambda: client.cancel(list(running)), lambda: client.unregister_worker_plugin(name)):
            with suppress(Exception, asyncio.CancelledError):
                if client.status == "running":
                    undo()
