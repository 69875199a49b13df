"""Compiled programs that the command keeps between runs.

JAX's own cache saves compiling, but not the tracing and lowering from which it takes its key, and those are most of a
small fit. Here the key is the arguments' structure. Outside the command, `program` is just `jax.jit`.
"""

import hashlib
import os
import pickle
import platform
import tempfile
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any

import jax
import jaxlib.version
import numpy as np


class Store:
    def __init__(self, folder: Path, hurried: bool) -> None:
        self.folder, self.loaded, self.lock = folder, dict[Any, Any](), threading.Lock()
        self.options: dict[str, Any] = {}
        if hurried:
            self.options = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
            self.options |= {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}

    def __call__(self, jitted: Any, arguments: tuple[Any, ...]) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        key = jitted.__module__, jitted.__name__, structure, tuple(repr(jax.typeof(leaf)) for leaf in leaves)
        with self.lock:
            if key not in self.loaded:
                self.loaded[key] = self._compiled(jitted, arguments, key)
        return self.loaded[key](*arguments)

    def _compiled(self, jitted: Any, arguments: tuple[Any, ...], key: Any) -> Any:
        from jax.experimental.serialize_executable import deserialize_and_load, serialize

        name = hashlib.sha256(pickle.dumps((key, self.options, _surroundings()))).hexdigest()
        path, trees = self.folder / f"{jitted.__name__}-{name}.program", jax.tree.structure((arguments, {}))
        # A file that is absent, damaged or unwritable costs time and nothing else.
        with suppress(Exception):
            code, results = pickle.loads(zlib.decompress(path.read_bytes()))
            return deserialize_and_load(code, trees, results)
        compiled = jitted.lower(*arguments).compile(self.options)
        with suppress(Exception), tempfile.TemporaryDirectory(dir=self.folder) as drafts:
            code, _, results = serialize(compiled)
            (draft := Path(drafts) / "program").write_bytes(zlib.compress(pickle.dumps((code, results)), 1))
            draft.replace(path)
        return compiled


@cache
def _surroundings() -> tuple[Any, ...]:
    """All else that a program depends on: the source, the libraries, their settings and the machine."""
    # Lowering is also what loads LAPACK's kernels, which a stored program takes for granted.
    jax.jit(jax.lax.linalg.lu).lower(np.eye(2))
    files = sorted(
        (str(path), (found := path.stat()).st_mtime_ns, found.st_size)
        for path in Path(__file__).parents[1].rglob("*.py")
    )
    settings = sorted((name, value) for name, value in os.environ.items() if name.startswith(("JAX_", "XLA_")))
    return files, settings, jax.__version__, jaxlib.version.__version__, np.__version__, platform.node(), _processor()


def _processor() -> str:
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return platform.processor()


_store: Store | None = None


@contextmanager
def keeping_programs(folder: Path, *, hurried: bool) -> Iterator[None]:
    """`hurried` programs compile several times sooner and run several times longer, which suits a small fit."""
    global _store
    _store = Store(folder, hurried) if [device.platform for device in jax.devices()] == ["cpu"] else None
    try:
        yield
    finally:
        _store = None


def program(function: Callable[..., Any]) -> Callable[..., Any]:
    jitted = jax.jit(function)

    @wraps(function)
    def run(*arguments: Any) -> Any:
        return jitted(*arguments) if _store is None else _store(jitted, arguments)

    return run
