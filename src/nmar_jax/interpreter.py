"""These spare Python's collector, its stack and its allocator some work that would take a large share of a script."""

import gc
from collections.abc import Callable
from functools import cache, partial, wraps
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

OWN_FROZEN = 1000
"""Python 3.12 freezes a few hundred objects itself. More than this shows that the user has called `gc.freeze`."""


@cache
def keep_freed_memory() -> None:
    """Make glibc keep XLA's working arrays between calls, where it would return them and fault in every page again.

    It keeps blocks as large as the largest that was ever freed, up to 32 MiB. This one's pages are never touched.
    """
    bytes(31 * 2**20)


def _with_room(call: Callable[[], Result]) -> Result:
    """CPython maps and unmaps 16 KB of frames whenever calls cross their edge. This frame's block has 500 KB spare."""
    return call()


_with_room.__code__ = _with_room.__code__.replace(co_stacksize=2**16)


def unhindered(function: Callable[Arguments, Result], *, lasting: bool = False) -> Callable[Arguments, Result]:
    """Run `function`, which imports or traces, with room for its deep calls and with the collector off.

    If what it makes is `lasting`, that goes straight to the oldest generation, which saves two passes over it.
    """

    @wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        was_on = gc.isenabled()
        gc.disable()
        try:
            return _with_room(partial(function, *args, **kwargs))
        finally:
            if was_on:
                if lasting and gc.get_count()[0] > 10 * gc.get_threshold()[0] and gc.get_freeze_count() < OWN_FROZEN:
                    gc.freeze()
                    gc.unfreeze()
                gc.enable()

    return wrapped
