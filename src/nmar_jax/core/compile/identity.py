"""What identifies a program across processes: its arguments' structure, the software and the machine."""

import ast
import dataclasses
import enum
import hashlib
import itertools
import os
import platform
import sys
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jaxlib.version
import numpy as np

PACKAGE = Path(__file__).parents[2]


class Unidentifiable(Exception):
    """A value may mean something else in another process, so a program that depends on it is not stored."""


class Identified:
    """A value that holds code from outside the package, and says what that code computes."""

    @property
    def identity(self) -> str | None:
        """Equal for equal computations, in any process; None if that cannot be promised."""
        raise NotImplementedError


def is_ours(code: object) -> bool:
    """Whether a class or a function is fixed by the package's source, which one made inside a function is not."""
    is_named = isinstance(code, type | FunctionType) and "<" not in code.__qualname__
    return is_named and str(code.__module__).partition(".")[0] == PACKAGE.name


def describe(value: Any, identified: dict[str, Identified]) -> object:
    """Describe a pytree's structure or a static value as nested tuples of text, and collect its `Identified` parts."""

    def each(parts: Iterable[object]) -> tuple[object, ...]:
        return tuple(describe(part, identified) for part in parts)

    kind = type(value)
    if isinstance(value, Identified) and value.identity is not None:
        identified[value.identity] = value
        return value.identity
    if value is None or kind in (bool, int, float, str, bytes) or isinstance(value, np.generic):
        return kind.__name__, repr(value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return describe(value.node_data(), identified), each(value.children())
    if is_ours(value) or any(value is plain for plain in (tuple, list, dict, type(None))):
        return value.__module__, value.__qualname__
    if isinstance(value, ast.AST):
        return ast.dump(value)
    if kind in (tuple, list) or (is_ours(kind) and isinstance(value, tuple)):
        return describe(kind, identified), each(value)
    if is_ours(kind) and isinstance(value, enum.Enum):
        return describe(kind, identified), value.name
    if is_ours(kind) and dataclasses.is_dataclass(value) and not isinstance(value, Identified):
        return describe(kind, identified), each(getattr(value, field.name) for field in dataclasses.fields(value))
    if kind.__module__.partition(".")[0] in ("pandas", "datetime", "decimal") and not hasattr(value, "__len__"):
        # A category's label, such as an interval or a date.
        return kind.__name__, repr(value)
    raise Unidentifiable(kind.__name__)


def digest(description: object) -> str:
    return hashlib.sha256(ascii(description).encode()).hexdigest()


def _source() -> str:
    found = hashlib.sha256()
    for path in _FILES:
        with suppress(OSError), open(path, "rb", buffering=0) as file:
            found.update(os.fsencode(path.removeprefix(str(PACKAGE))) + file.read())
    return found.hexdigest()


def _last_changes() -> list[tuple[int, ...]]:
    """List the files' times and sizes, which are much quicker to compare than their contents."""
    with suppress(OSError):
        return [(status.st_mtime_ns, status.st_ctime_ns, status.st_size) for status in map(os.stat, _FILES)]
    return []


_FILES = sorted(os.path.join(at, name) for at, _, names in os.walk(PACKAGE) for name in names if name.endswith(".py"))
_CHANGES_AT_IMPORT, _SOURCE_AT_IMPORT = _last_changes(), _source()


def source_is_as_imported() -> bool:
    """False after an upgrade or an edit under a running process, and where the package came without its source."""
    return bool(_CHANGES_AT_IMPORT) and (_last_changes() == _CHANGES_AT_IMPORT or _source() == _SOURCE_AT_IMPORT)


@cache
def _processor() -> tuple[str, ...]:
    """Name the processor and its instruction sets, from the first core's entry on Linux."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        first_core = itertools.takewhile(str.strip, lines)
        found = tuple(line for line in first_core if line.startswith(("model", "flags", "Features", "CPU part")))
        if found:
            return found
    return platform.node(), platform.processor()


_SETTINGS = [
    name for name in jax.config.values if not any(w in name for w in ("cache", "log", "default_device", "traceback"))
]
"""Those of JAX's settings that may bear on a program."""


def software() -> tuple[object, ...]:
    """List the source, versions and settings on which a trace depends."""
    values = jax.config.values
    settings = sorted((name, values[name]) for name in _SETTINGS)
    return _SOURCE_AT_IMPORT, settings, jax.__version__, jaxlib.version.__version__, np.__version__, sys.version


def hardware(device: jax.Device) -> tuple[object, ...]:
    """List what else a compiled program depends on. XLA splits loops, and so orders sums, by the number of cores."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    variables = [os.environ.get(name) for name in ("XLA_FLAGS", "PJRT_NPROC", "NPROC")]
    kind = device.id, device.platform, device.device_kind, device.client.platform_version
    return kind, platform.machine(), _processor(), cores, variables
