"""`program` is the package's `jax.jit`, which compiles in the background and keeps what it compiles.

JAX's own cache saves compiling, but not the tracing and lowering from which it takes its key, and it never unloads a
program. Here the key is the arguments' structure, so a stored program runs without any tracing.
"""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from nmar_jax.core.compile.cores import usable_cores, usable_devices
from nmar_jax.core.compile.effort import Effort
from nmar_jax.core.compile.loading import Key, Loaded, load
from nmar_jax.core.compile.pytrees import AnyArray, Tree
from nmar_jax.core.compile.random_keys import flatten
from nmar_jax.core.compile.threads import on_threads, stop_if_abandoned

MOST_LOADED = 64
"""Each program holds up to several hundred of the 65,530 memory maps that Linux allows a process."""

LARGE_ARGUMENTS, OFTEN = 20_000_000, 200
"""Unless its caller knows better, a program is optimised if its arguments hold this many numbers, or after this many
calls. The choice never rests on a clock or on the cache, so that a script's rounding is the same in every run."""


_loaded: OrderedDict[Key, Loaded] = OrderedDict()
_listing, _tracing = threading.Lock(), threading.RLock()


@dataclass(frozen=True)
class Program:
    """A program is a pure function of positional pytrees, compiled once for each structure and shape of them."""

    function: Callable[..., object]
    static: tuple[int, ...] = ()
    """The positions of hashable arguments that belong to the program."""
    runs_long: bool | None = None
    effort: Effort = Effort.FULL
    """How hard to optimise it, if at all."""
    shares_cores: bool = False
    """Whether other calls of it keep the other cores busy."""

    def running_long(self, runs_long: bool | None = True) -> "Program":
        """Give this program with optimisation on or off. It slows compiling and speeds running, each severalfold."""
        return replace(self, runs_long=runs_long)

    def __call__(self, *arguments: object) -> Any:
        leaves, key = self._flattened(arguments)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return self.function(*arguments)
        loaded = self._find(key)
        loaded.calls += 1
        return loaded.results.unflatten(loaded.executable.result()(*leaves))

    def prepare(self, *arguments: object) -> Any:
        """Start compiling, and return the results' shapes, with which the next program can be prepared meanwhile."""
        loaded = self._find(self._flattened(arguments)[1])
        return loaded.results.unflatten([jax.ShapeDtypeStruct(*shape) for shape in loaded.shapes])

    def _flattened(self, arguments: tuple[PyTree, ...]) -> tuple[list[AnyArray], Key]:
        leaves, structure = flatten([part for at, part in enumerate(arguments) if at not in self.static])
        leaves = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        optimised = self.runs_long
        if optimised is None:
            optimised = sum(math.prod(shape) for shape, _ in shapes) >= LARGE_ARGUMENTS
        constants = tuple((at, arguments[at]) for at in self.static)
        effort = self.effort if optimised else Effort.NONE
        return leaves, Key(self.function, constants, structure, shapes, usable_devices()[0], effort, self.shares_cores)

    def _find(self, key: Key) -> Loaded:
        stop_if_abandoned()
        if (found := _recall(key)) is None:
            with _tracing:
                found = _recall(key) or _remember(key, load(key))
        if self.runs_long is None and key.effort is Effort.NONE and found.calls >= OFTEN:
            return self._find(key._replace(effort=self.effort))
        return found


def program(function: Callable[..., object]) -> Program:
    return Program(function)


def long_program(function: Callable[..., object]) -> Program:
    """Make a program that is always optimised, since it does much work even on small arguments."""
    return Program(function, runs_long=True)


def side_by_side(call: Callable[[Any], Tree], items: Iterable[object]) -> list[Tree]:
    """Call a program on each item, on a thread for each core, and bring the results to the host."""
    return on_threads(lambda _, item: jax.device_get(call(item)), items, usable_devices()[:1] * usable_cores())


def _recall(key: Key) -> Loaded | None:
    with _listing:
        if (found := _loaded.get(key)) is not None:
            _loaded.move_to_end(key)
    failed = found is not None and found.executable.done() and found.executable.exception() is not None
    return None if failed else found


def _remember(key: Key, loaded: Loaded) -> Loaded:
    with _listing:
        _loaded[key] = loaded
        while len(_loaded) > MOST_LOADED:
            _loaded.popitem(last=False)
    return loaded
