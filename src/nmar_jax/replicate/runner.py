"""The one batch runner: chunks of replicates, run from a pool of threads, into arrays allocated once."""

import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from typing import Any

import jax
import numpy as np

from nmar_jax.core.precision import in_float64

CPU_CELLS = 2**17
"""Rows times replicates in one chunk on a CPU, so that its working arrays stay in cache."""

ACCELERATOR_CELLS = 2**24

PATIENCE = 2.0
"""Seconds before a run counts as long and gets a progress bar."""


def _on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def default_chunk_size(rows: int) -> int:
    """A power of two that depends on the rows alone, so that another number of replicates compiles nothing."""
    cells, most = (CPU_CELLS, 128) if _on_cpu() else (ACCELERATOR_CELLS, 4096)
    return min(most, 2 ** (max(cells // rows, 1).bit_length() - 1))


def worker_count() -> int:
    """XLA makes poor use of several cores within one small program, so each core runs its own chunks."""
    if not _on_cpu():
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def _progress_bar(label: str, total: int, wanted: bool | None) -> Iterator[Callable[[int], None]]:
    """A function to call with the count done. Unless `wanted` decides, the bar shows on a screen in a long run."""
    began = time.monotonic()
    bar: Any = None
    with ExitStack() as stack:

        def update(done: int) -> None:
            nonlocal bar
            if bar is None and (wanted or (wanted is None and time.monotonic() - began > PATIENCE)):
                from rich.console import Console
                from rich.progress import MofNCompleteColumn, Progress

                console = Console(stderr=True)
                hidden = not (wanted or console.is_terminal or console.is_jupyter)
                parts = (*Progress.get_default_columns(), MofNCompleteColumn())
                bar = Progress(*parts, console=console, transient=not wanted, redirect_stdout=False)
                bar.add_task(label, total=total)
                if not hidden:
                    stack.enter_context(bar)
            if bar is not None:
                bar.update(bar.task_ids[0], completed=done)

        yield update


def run_batches(
    compute: Callable[[np.ndarray], Any],
    replicates: np.ndarray,
    *,
    chunk_size: int,
    progress: bool | None = None,
    label: str = "Replicates",
) -> Any:
    """Apply `compute` to the replicates' numbers, a chunk at a time, and join its results along their first axis.

    Every chunk has `chunk_size` entries, the last one by repeating a number, so one compiled program serves all.
    Only one chunk per thread is in memory at a time.
    """
    count = len(replicates)

    @in_float64
    def run_chunk(first: int) -> Any:
        result = compute(replicates[np.minimum(np.arange(first, first + chunk_size), count - 1)])
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: count - first], result)

    # Alone, so that the program is compiled once.
    leaves, structure = jax.tree.flatten(run_chunk(0))
    results = [np.empty((count, *leaf.shape[1:]), leaf.dtype) for leaf in leaves]
    waiting, lock, stop = iter(range(chunk_size, count, chunk_size)), threading.Lock(), threading.Event()
    done = 0

    def store(first: int, parts: list[np.ndarray]) -> int | None:
        """Keep a chunk's results, and hand out the next chunk."""
        nonlocal done
        with lock:
            for whole, part in zip(results, parts, strict=True):
                whole[first : first + chunk_size] = part
            done += len(parts[0])
            return next(waiting, None)

    def work(first: int | None) -> None:
        while first is not None and not stop.is_set():
            first = store(first, jax.tree.leaves(run_chunk(first)))

    workers = worker_count()
    firsts = [store(0, leaves), *(next(waiting, None) for _ in range(workers - 1))]
    with _progress_bar(label, count, progress) as show, ThreadPoolExecutor(workers) as pool:
        try:
            running = {pool.submit(work, first) for first in firsts}
            while running:
                finished, running = wait(running, timeout=0.2, return_when=FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                show(done)
        finally:
            stop.set()
    return jax.tree.unflatten(structure, results)
