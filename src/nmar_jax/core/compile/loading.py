"""A program is brought into memory from the store, or else is traced now and compiled in the background."""

import io
import os
import pickle
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, field
from functools import cache, partial
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.extend.core import jaxpr_as_fun
from jax.stages import Compiled
from jax.tree_util import PyTreeDef

from nmar_jax.core.compile import identity
from nmar_jax.core.compile.cores import usable_cores
from nmar_jax.core.compile.effort import Effort, compiler_options
from nmar_jax.core.compile.identity import Identified, Unidentifiable, describe, digest, source_is_as_imported
from nmar_jax.core.compile.lapack import load_kernels
from nmar_jax.core.compile.precision import in_float64, jax_settings
from nmar_jax.core.compile.random_keys import flatten
from nmar_jax.core.compile.rewriting.simplify import ALWAYS, FOR_SPEED, simplified
from nmar_jax.core.compile.store import Entry, open_store


class Key(NamedTuple):
    """A key holds all that tells one program from another within a process."""

    function: Callable[..., object]
    constants: tuple[tuple[int, Hashable], ...]
    """The static arguments, with their positions."""
    structure: PyTreeDef
    shapes: tuple[tuple[tuple[int, ...], np.dtype], ...]
    device: jax.Device
    effort: Effort
    shares_cores: bool


@dataclass
class Loaded:
    results: PyTreeDef
    """The structure of what the program returns."""
    shapes: list[tuple[tuple[int, ...], np.dtype]]
    executable: Future[Compiled] = field(default_factory=Future)
    calls: int = 0


@in_float64
def load(key: Key) -> Loaded:
    """The program from the store, or else traced now and on its way through the compiler."""
    store, entry, identified = open_store(), None, dict[str, Identified]()
    if store is not None:
        with suppress(Unidentifiable):
            described = describe((key.function, key.constants, key.structure), identified)
            shapes = [(shape, str(dtype)) for shape, dtype in key.shapes]
            how = key.effort, key.shares_cores, identity.surroundings(key.device)
            entry = Entry(store, key.function.__name__, digest((described, shapes, how)))
    if entry is not None and (stored := _from_store(key, entry, identified)) is not None:
        return stored

    compiling, loaded = _lowered(key, entry)
    _in_background(loaded, compiling, partial(_keeping, entry, loaded))
    return loaded


def _from_store(key: Key, entry: Entry, identified: dict[str, Identified]) -> Loaded | None:
    """Start restoring a program. Give None if it has no entry that can be read."""
    if (content := entry.read()) is None:
        return None
    if key.device.platform == "cpu":
        load_kernels()
    with suppress(Exception):
        loaded = _outline(content, identified)
        _in_background(loaded, partial(_restored, content, key, entry))
        return loaded
    return None


def _in_background(
    loaded: Loaded, make: Callable[[], Compiled], keep: Callable[[Compiled], Callable[[], None]] | None = None
) -> None:
    """Make a program's executable on another thread, if there is a core for one. XLA does not hold Python's lock."""
    cores = usable_cores()

    # This may outlast the user's call, so it must leave BLAS alone.
    @jax_settings()
    def finish() -> None:
        try:
            with _turns(min(cores, 4)):
                executable = make()
        except BaseException as error:
            loaded.executable.set_exception(error)
        else:
            write = keep and keep(executable)
            loaded.executable.set_result(executable)
            if write is not None:
                write()

    if cores > 1:
        threading.Thread(target=finish, name="nmar-jax-compiler").start()
    else:
        finish()


@cache
def _turns(compilers: int) -> threading.Semaphore:
    return threading.Semaphore(compilers)


def _without_tracebacks() -> AbstractContextManager[object]:
    """Spare the compiler the Python stack of every operation. JAX has no public way to do so in one thread alone."""
    from jax._src import config

    return getattr(config, "traceback_in_locations_limit", nullcontext)(0)


def _lowered(key: Key, entry: Entry | None) -> tuple[Callable[[], Compiled], Loaded]:
    """Trace and lower a program, and give the function that compiles it."""
    structures, shapes = [], [jax.ShapeDtypeStruct(*shape) for shape in key.shapes]

    # These are new functions each time, so that JAX's caches let go of the program when we do.
    def of_leaves(*leaves: jax.Array) -> list[jax.Array]:
        arguments = key.structure.unflatten(leaves)
        for at, constant in key.constants:
            arguments.insert(at, constant)
        results, structure = flatten(key.function(*arguments))
        structures.append(structure)
        return results

    def flat(*leaves: jax.Array) -> list[jax.Array]:
        return jaxpr_as_fun(traced)(*leaves)

    flat.__name__ = key.function.__name__
    if entry is not None and jax.config.values["jax_compilation_cache_dir"]:
        # A program that came out of JAX's own cache is serialised without its machine code. A new name never does.
        flat.__name__ += f"_{os.urandom(8).hex()}"
    rules = FOR_SPEED if key.effort > Effort.NONE and key.device.platform == "cpu" else ALWAYS
    with _without_tracebacks(), jax.default_device(key.device):
        traced = simplified(jax.make_jaxpr(of_leaves)(*shapes), rules)
        lowered = jax.jit(flat).lower(*shapes)
    loaded = Loaded(structures[0], [(result.shape, result.dtype) for result in lowered.out_info])
    options = compiler_options(key.effort, key.device, traced.jaxpr, shares_cores=key.shares_cores)
    return partial(lowered.compile, options), loaded


class _Pickler(pickle.Pickler):
    """Leaves out users' functions, which are taken from the arguments when the program is restored."""

    def persistent_id(self, value: object) -> str | None:
        return value.identity if isinstance(value, Identified) else None


def _keeping(entry: Entry | None, loaded: Loaded, compiled: Compiled) -> Callable[[], None]:
    """Serialise a program now, since XLA cannot once it has run a sort, and give a function that stores it."""
    content = b""

    def write() -> None:
        if entry is not None and content and source_is_as_imported():
            entry.write(content)

    if entry is not None:
        # Some programs can never be serialised, such as one with a callback. That costs a later run time, and no more.
        with suppress(Exception):
            _Pickler(outline := io.BytesIO()).dump((loaded.results, loaded.shapes))
            content = pickle.dumps((serialize(compiled), outline.getvalue()))
    return write


def _outline(content: bytes, identified: dict[str, Identified]) -> Loaded:
    """Read what a stored program returns."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, name: str) -> Identified:
            return identified[name]

    return Loaded(*Unpickler(io.BytesIO(pickle.loads(content)[1])).load())


def _restored(content: bytes, key: Key, entry: Entry) -> Compiled:
    """A stored program's executable. One that XLA refuses is compiled again and replaced."""
    with suppress(Exception):
        code, arguments, results = pickle.loads(content)[0]
        return deserialize_and_load(code, arguments, results, key.device.client, [key.device])
    compiling, loaded = _lowered(key, entry)
    _keeping(entry, loaded, compiled := compiling())()
    return compiled
