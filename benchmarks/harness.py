"""What the benchmarks share: a description of the machine, timers, and calls to R peers that may not be installed."""

import os
import platform
import shutil
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

import jax

PEERS = Path(__file__).parent / "peers"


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


def median_seconds(work: Callable[[], object], runs: int = 3) -> float:
    return sorted(seconds(work) for _ in range(runs))[runs // 2]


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
        print(f"  {name:<52}{value}")
    print(flush=True)
