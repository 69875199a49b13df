"""The one batch runner: chunks of replicates, computed by threads or by a cluster, and saved as they finish."""

import math
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from nmar_jax.core.compile.cores import devices_for, usable_cores
from nmar_jax.core.compile.padding import power_of_two
from nmar_jax.errors import NmarError, require_integer
from nmar_jax.replicate.checkpoints.folder import Checkpoint
from nmar_jax.replicate.checkpoints.migration import verified
from nmar_jax.replicate.optimising import is_vast
from nmar_jax.replicate.running.job import Collector, Job, Results
from nmar_jax.replicate.running.progress import progress_bar
from nmar_jax.replicate.running.threads import run_on_threads

CPU_CELLS = 2**17
"""Rows times replicates in one chunk on a CPU, so that its working arrays stay in cache."""

MOST_CPU_CELLS = 2**22
"""The same in a long run, whose solvers then work through a chunk in smaller groups."""

MOST_DEVICE_CHUNK = 4096
"""On an accelerator, a larger chunk would only make the progress bar and the checkpoint wait longer."""

UNKNOWN_MEMORY = 2**32
"""The bytes that an accelerator is taken to have if it does not say."""


def bytes_per_replicate(cells: int, parameters: int) -> int:
    """Bound the memory that one replicate needs on an accelerator, where all those of a chunk are solved at once.

    A Jacobian holds a few numbers for each cell and parameter, and its factorisation a few square matrices.
    """
    return 8 * (cells * (32 + 4 * parameters) + 16 * parameters**2)


@dataclass(frozen=True)
class Options:
    """How to run a job. None of these options changes a result."""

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

    def chunk_for(self, cells: int, count: int, parameters: int = 0, most_held: int | None = None) -> int:
        """Choose how many of `count` replicates to solve at once, unless the user has."""
        if self.chunk_size is not None:
            return self.chunk_size
        devices = devices_for(is_vast(count, cells))
        if devices[0].platform == "cpu":
            return _cpu_chunk(min(cells, most_held or cells), count)
        memory = (devices[0].memory_stats() or {}).get("bytes_limit", UNKNOWN_MEMORY)
        return _accelerator_chunk(bytes_per_replicate(cells, parameters), math.ceil(count / len(devices)), memory)


def _cpu_chunk(cells: int, count: int) -> int:
    """Choose one of three powers of two, so that another count of replicates rarely needs another compilation.

    Each chunk costs about 2 ms of Python, so a run takes a larger size if it gives every core three such chunks.
    """
    most = power_of_two(MOST_CPU_CELLS // cells)
    small = min(128, power_of_two(CPU_CELLS // cells))
    medium = min(max(4 * small, 32), most)
    large = min(max(8 * small, 128), most // 2)
    return max([small, *(size for size in (medium, large) if count >= 3 * usable_cores() * size)])


def _accelerator_chunk(bytes_each: int, count: int, memory: int) -> int:
    """Choose the least power of two that holds a device's `count` replicates, within half of its memory.

    The other half is for the data, and for whatever else the process keeps there.
    """
    return min(power_of_two(2 * count - 1), power_of_two(memory // 2 // bytes_each), MOST_DEVICE_CHUNK)


def run_batches(
    job: Job,
    count: int,
    options: Options,
    label: str = "Replicates",
    first: Results | None = None,
    only: np.ndarray | None = None,
) -> Results:
    """Run replicates 0 to `count` - 1, or `only` some of them, and return their results.

    `first` holds those of the first few, if they are known already. Each thread works on one chunk at a time.
    """
    wanted = np.arange(count) if only is None else only
    rows = slice(None) if only is None else only
    collect = Collector(count)
    checkpoint = verified(options.checkpoint, job, count)
    if checkpoint is not None:
        checkpoint.require_same_functions(job)
    keeping = nullcontext(lambda: None) if checkpoint is None else checkpoint.keeping(collect)
    with keeping as save, progress_bar(label, len(wanted), options.progress) as show:

        def tick() -> None:
            save()
            show(int(np.count_nonzero(collect.done[rows])))

        if first is not None:
            collect(wanted[: len(next(iter(first.values())))], first)
        missing = wanted[~collect.done[rows]]
        if len(missing) and options.executor is None:
            run_on_threads(job, missing, collect, tick)
        elif len(missing):
            from nmar_jax.replicate.running.dask_workers import run_on_cluster

            run_on_cluster(options.executor, job, missing, collect, tick)
    return {name: values[rows] for name, values in collect.results.items()}
