"""What the benchmarks share: a description of the machine, timers, and calls to R peers that may not be installed."""

import argparse
import os
import platform
import resource
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy.special import expit
from threadpoolctl import threadpool_limits

PEERS = Path(__file__).parent / "speed" / "peers"


def describe_machine() -> None:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    processor = next((line.split(": ")[1] for line in lines if line.startswith("model name")), platform.processor())
    print(
        f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, "
        f"jax {jax.__version__} on {jax.default_backend()}\n"
    )


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def least_seconds(work: Callable[[], object], runs: int = 5) -> float:
    """The fastest run, which others on a shared machine have disturbed least."""
    return min(seconds(work) for _ in range(runs))


def has_r_package(name: str) -> bool:
    """Whether the peer can be run. Says so if it cannot."""
    found = shutil.which("Rscript") is not None
    found = found and subprocess.run(["Rscript", "-e", f"library({name})"], capture_output=True).returncode == 0
    if not found:
        print(f"R's {name} package is not installed, so there is no comparison with it.\n")
    return found


def start_r(script: str, *arguments: object) -> subprocess.Popen[str]:
    return subprocess.Popen(["Rscript", PEERS / script, *map(str, arguments)], stdout=subprocess.PIPE, text=True)


def finish_r(process: subprocess.Popen[str]) -> dict[str, float]:
    """The script's output, which is one `name value` pair to a line."""
    output, _ = process.communicate()
    if process.returncode:
        raise SystemExit("The R peer failed; its message is above.")
    return {name: float(value) for name, value in map(str.split, output.splitlines())}


def report(title: str, rows: dict[str, str]) -> None:
    print(title)
    for name, value in rows.items():
        print(f"  {name:<58}{value}")
    print(flush=True)


def arguments(description: str) -> argparse.ArgumentParser:
    return argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)


def show(title: str, table: pd.DataFrame, digits: int = 3) -> None:
    print(f"{title}\n{table.to_string(float_format=f'{{:.{digits}f}}'.format, na_rep='')}\n", flush=True)


def peak_mebibytes(usage: resource.struct_rusage | None = None) -> float:
    """The peak memory of this process, or of the one whose usage is given."""
    return (usage or resource.getrusage(resource.RUSAGE_SELF)).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )


@contextmanager
def one_core() -> Iterator[bool]:
    """Pin every thread of this process to one core, and say whether the system allows that."""
    if not hasattr(os, "sched_setaffinity"):
        yield False
        return

    def pin(cores: set[int]) -> None:
        for thread in os.listdir("/proc/self/task"):
            with suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread), cores)

    cores = os.sched_getaffinity(0)
    pin({max(cores)})
    try:
        # BLAS's threads would otherwise wait for each other on that core.
        with threadpool_limits(1):
            yield True
    finally:
        pin(cores)


def simulated(rows: int, auxiliaries: int) -> pd.DataFrame:
    """About 60% respond, with a chance that depends on y alone."""
    rng = np.random.default_rng(rows)
    x = rng.normal(size=(rows, auxiliaries))
    y = x @ np.linspace(0.8, 0.3, auxiliaries) + 0.8 * rng.normal(size=rows)
    frame = pd.DataFrame(x, columns=[f"x{i + 1}" for i in range(auxiliaries)])
    return frame.assign(y=np.where(rng.random(rows) < expit(0.43 - 0.4 * y), y, np.nan))
