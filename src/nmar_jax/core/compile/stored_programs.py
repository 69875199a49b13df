"""Turning a compiled program into an entry of the cache folder, and back."""

import io
import os
import pickle
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled
from jax.tree_util import PyTreeDef

from nmar_jax.core.compile import identity
from nmar_jax.core.compile.identity import Identified, Unidentifiable
from nmar_jax.core.compile.store import Entry, open_store


class Executable(NamedTuple):
    """A compiled function of flat arrays, with the structure of the pytree that it returns."""

    compiled: Compiled
    results: PyTreeDef


@dataclass(frozen=True)
class Slot:
    """The place of one program in the cache. Whatever fails here costs a compilation, and nothing else."""

    entry: Entry
    device: jax.Device
    functions: dict[str, Identified]
    """The users' functions among the arguments. They cannot be pickled, so an entry holds only their identities."""

    def restore(self) -> Executable | None:
        """Return the stored program, or None if there is none that this process can load."""
        content = self.entry.read()
        if content is None:
            return None
        if self.device.platform == "cpu":
            _load_lapack()
        functions = self.functions

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, name: str) -> Identified:
                return functions[name]

        with suppress(Exception):
            (code, inputs, outputs), results = Unpickler(io.BytesIO(content)).load()
            return Executable(deserialize_and_load(code, inputs, outputs, self.device.client, [self.device]), results)
        return None

    def keep(self, executable: Executable) -> None:
        """Store a program. This must come before its first call, since XLA cannot serialise a sort that has run."""

        class Pickler(pickle.Pickler):
            def persistent_id(self, value: object) -> str | None:
                return value.identity if isinstance(value, Identified) else None

        content = io.BytesIO()
        # Some programs cannot be serialised, such as one with a callback.
        with suppress(Exception):
            Pickler(content).dump((serialize(executable.compiled), executable.results))
            if identity.source_is_as_imported():
                self.entry.write(content.getvalue())


def slot_for(function: Callable[..., object], arguments: object, device: jax.Device) -> Slot | None:
    """Return a program's place in the cache. None if the cache is off, or another process could mistake the program.

    `arguments` is everything about them that is compiled in: structures, shapes and static values.
    """
    store = open_store()
    if store is None:
        return None
    functions: dict[str, Identified] = {}
    try:
        described = identity.describe((function, arguments), functions)
    except Unidentifiable:
        return None
    secret = identity.digest((described, identity.software(), identity.hardware(device)))
    return Slot(Entry(store, function.__name__, secret), device, functions)


def name_to_compile(function: Callable[..., object]) -> str:
    """Name a program that is to be stored, so that it misses any cache directory that the user has given JAX.

    A program that comes out of that cache is serialised without its machine code.
    """
    has_cache = jax.config.values["jax_compilation_cache_dir"]
    return f"{function.__name__}_{os.urandom(8).hex()}" if has_cache else function.__name__


@cache
def _load_lapack() -> None:
    """JAX loads LAPACK when it first lowers a call to it, and a restored program is never lowered."""
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        jax.jit(jax.lax.linalg.cholesky, static_argnames="symmetrize_input").lower(np.eye(2), symmetrize_input=False)
