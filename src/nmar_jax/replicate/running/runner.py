"""The one batch runner: chunks of replicates, computed by threads or by a cluster, and saved as they finish."""

from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from nmar_jax.core.compile.cores import usable_cores, usable_devices
from nmar_jax.core.compile.padding import power_of_two
from nmar_jax.errors import NmarError, require_integer
from nmar_jax.replicate.checkpoints.folder import Checkpoint
from nmar_jax.replicate.checkpoints.revisions import verified
from nmar_jax.replicate.running.job import Collector, Job, Results
from nmar_jax.replicate.running.progress import progress_bar
from nmar_jax.replicate.running.threads import run_on_threads

CPU_CELLS = 2**17
"""Rows times replicates in one chunk on a CPU, so that its working arrays stay in cache."""

MOST_CPU_CELLS = 2**22
"""The same in a long run, whose solvers then work through a chunk in smaller groups."""

BYTES_PER_CELL = 1024
"""What a solve may hold per cell, with room to spare."""


@dataclass(frozen=True)
class Options:
    """These options say how to run a job. None of them changes a result."""

    chunk_size: int | None = None
    progress: bool | None = None
    executor: Any = None
    checkpoint: Checkpoint | None = None
    finished: Results | None = None
    """The results of a run that was saved or pickled."""

    def __post_init__(self) -> None:
        if self.chunk_size is not None:
            require_integer("chunk_size", self.chunk_size, 1)
        if self.executor is None:
            return
        if not hasattr(self.executor, "register_plugin"):
            raise NmarError(
                f"executor must be a dask.distributed Client, not a {type(self.executor).__name__}. Leave it out to "
                "use all of this machine's cores."
            )
        if self.executor.status != "running":
            raise NmarError(f"The Dask client is {self.executor.status}. Connect a new one.")

    def chunk_for(self, cells: int, count: int = 0) -> int:
        """Choose a chunk's size: by default one of three powers of two, so that another count rarely compiles.

        The larger two are for a `count` of replicates that fills many, since each chunk costs about 2 ms of Python.
        """
        if self.chunk_size is not None:
            return self.chunk_size
        device = usable_devices()[0]
        if device.platform != "cpu":
            room = (device.memory_stats() or {}).get("bytes_limit", 2**32) // BYTES_PER_CELL
            return min(4096, power_of_two(room // cells))
        size, most = min(128, power_of_two(CPU_CELLS // cells)), power_of_two(MOST_CPU_CELLS // cells)
        larger = min(max(4 * size, 32), most), min(max(8 * size, 128), most // 2)
        return max([size, *(each for each in larger if count >= 3 * usable_cores() * each)])


def run_batches(
    job: Job, count: int, options: Options, label: str = "Replicates", first: Results | None = None
) -> Results:
    """Run replicates 0 to `count` - 1 and give their results. Each thread works on one chunk at a time.

    `first` holds those of the first few, if they are known already.
    """
    collect = Collector(count)
    checkpoint = verified(options.checkpoint, job, count)
    if checkpoint is not None:
        checkpoint.require_same_functions(job)
    keeping = nullcontext(lambda: None) if checkpoint is None else checkpoint.keeping(collect)
    with keeping as save, progress_bar(label, count, options.progress) as show:

        def tick() -> None:
            save()
            show(int(np.count_nonzero(collect.done)))

        if first is not None:
            collect(np.arange(len(first["status"])), first)
        missing = np.flatnonzero(~collect.done)
        if len(missing) and options.executor is None:
            run_on_threads(job, missing, collect, tick)
        elif len(missing):
            from nmar_jax.replicate.running.dask_workers import run_on_cluster

            run_on_cluster(options.executor, job, missing, collect, tick)
    return collect.results
