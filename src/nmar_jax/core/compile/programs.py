"""`program` is the package's `jax.jit`: it compiles a function once, and keeps the result on disk for later runs.

JAX's own cache finds a program by its lowered text, so a later run must still trace and lower it. Here the key is the
arguments' structure, so a stored program runs without either. JAX also never unloads a program, and this does.
"""

import math
import os
import threading
from collections import Counter, OrderedDict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from nmar_jax.core.compile import stored_programs
from nmar_jax.core.compile.cores import usable_cores, usable_devices
from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.compile.pytrees import Tree
from nmar_jax.core.compile.random_keys import flatten
from nmar_jax.core.compile.stored_programs import Executable
from nmar_jax.core.compile.threads import on_threads, stop_if_abandoned

MOST_LOADED = 64
"""How many programs stay in memory. Each takes up to several hundred of the 65,530 memory maps that Linux allows."""

LARGE_ARGUMENTS = 20_000_000
"""By default, a program is optimised if its arguments hold this many numbers."""

OFTEN = 200
"""By default, a program is also optimised once it has been called this many times, as in a user's loop of fits."""

UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0}
OPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 2, "xla_cpu_prefer_vector_width": 512}

UNTUNED: dict[str, Any] = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}
"""By default XLA compiles and times many kernels for each of a GPU's steps, which can take minutes."""


class Key(NamedTuple):
    """Everything that tells one compiled program from another within a process."""

    function: Callable[..., object]
    constants: tuple[tuple[int, Hashable], ...]
    """The static arguments, with their positions."""
    structure: PyTreeDef
    shapes: tuple[tuple[tuple[int, ...], np.dtype], ...]
    optimised: bool
    device: jax.Device


_loaded: OrderedDict[Key, Executable] = OrderedDict()
_calls: Counter[Key] = Counter()
"""The calls of each program that is optimised once it has had many, under its unoptimised key."""

_listing, _compiling = threading.Lock(), threading.RLock()


@dataclass(frozen=True)
class Program:
    """A pure function of positional pytrees, compiled once for each structure and shape of them."""

    function: Callable[..., object]
    static: tuple[int, ...] = ()
    """The positions of hashable arguments that are compiled in."""
    optimised: bool | None = None
    """Optimising makes compiling several times slower, and running several times faster. None decides by the size of
    the arguments and the number of calls. It never rests on a clock, so a script rounds alike in every run."""

    def optimising(self, optimised: bool | None = True) -> "Program":
        """Return this program with optimisation on, off, or left to the default."""
        return replace(self, optimised=optimised)

    def __call__(self, *arguments: object) -> Any:
        leaves, structure = flatten([part for at, part in enumerate(arguments) if at not in self.static])
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return self.function(*arguments)
        stop_if_abandoned()
        leaves = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        constants = tuple((at, arguments[at]) for at in self.static)
        key = Key(self.function, constants, structure, shapes, bool(self.optimised), usable_devices()[0])
        if self.optimised is None:
            key = key._replace(optimised=_is_worth_optimising(key))
        executable = _executable(key)
        return executable.results.unflatten(executable.compiled(*leaves))


def program(function: Callable[..., object]) -> Program:
    """Decorate a function to make it a `Program`."""
    return Program(function)


def side_by_side(call: Callable[[Any], Tree], items: Iterable[object]) -> list[Tree]:
    """Call a program on each item, on a thread for each core, and bring the results to the host."""
    return on_threads(lambda _, item: jax.device_get(call(item)), items, usable_devices()[:1] * usable_cores())


def compiler_options(device: jax.Device, *, optimised: bool) -> dict[str, Any]:
    """Return XLA's options for a program, apart from those that the user's XLA_FLAGS set."""
    on_host = OPTIMISED if optimised else UNOPTIMISED
    options = {"cpu": on_host, "gpu": UNTUNED}.get(device.platform, {})
    return {name: value for name, value in options.items() if name not in os.environ.get("XLA_FLAGS", "")}


def _is_worth_optimising(key: Key) -> bool:
    if sum(math.prod(shape) for shape, _ in key.shapes) >= LARGE_ARGUMENTS:
        return True
    with _listing:
        _calls[key] += 1
        return _calls[key] > OFTEN


def _executable(key: Key) -> Executable:
    """Find a program in memory, or else on disk, or else compile it. Only one thread at a time does the last two."""
    found = _recall(key)
    if found is not None:
        return found
    with _compiling:
        return _recall(key) or _remember(key, _restored_or_compiled(key))


def _recall(key: Key) -> Executable | None:
    with _listing:
        found = _loaded.get(key)
        if found is not None:
            _loaded.move_to_end(key)
    return found


def _remember(key: Key, executable: Executable) -> Executable:
    with _listing:
        _loaded[key] = executable
        while len(_loaded) > MOST_LOADED:
            oldest, _ = _loaded.popitem(last=False)
            del _calls[oldest._replace(optimised=False)]
    return executable


@in_float64
def _restored_or_compiled(key: Key) -> Executable:
    shapes = [(shape, str(dtype)) for shape, dtype in key.shapes]
    parts = key.constants, key.structure, shapes, key.optimised
    slot = stored_programs.slot_for(key.function, parts, key.device)
    if slot is None:
        return _compiled(key, key.function.__name__)
    executable = slot.restore()
    if executable is None:
        executable = _compiled(key, stored_programs.name_to_compile(key.function))
        slot.keep(executable)
    return executable


def _compiled(key: Key, name: str) -> Executable:
    structures = []

    # This is a new function each time, so that JAX's caches let go of the program when `_loaded` does.
    def of_leaves(*leaves: jax.Array) -> list[jax.Array]:
        arguments = key.structure.unflatten(leaves)
        for at, constant in key.constants:
            arguments.insert(at, constant)
        results, structure = flatten(key.function(*arguments))
        structures.append(structure)
        return results

    of_leaves.__name__ = name
    with jax.default_device(key.device):
        lowered = jax.jit(of_leaves).lower(*(jax.ShapeDtypeStruct(*shape) for shape in key.shapes))
        return Executable(lowered.compile(compiler_options(key.device, optimised=key.optimised)), structures[0])
