"""Importing and tracing make many lasting objects, in deep calls. Python's defaults would add a third to their time."""

import gc
from collections.abc import Callable
from functools import partial, wraps
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

OWN_FROZEN = 1000
"""Python 3.12 freezes a few hundred objects itself. More than this shows that the user has called `gc.freeze`."""


def _with_room(call: Callable[[], Result]) -> Result:
    """CPython maps and unmaps 16 KB of frames whenever calls cross their edge. This frame's block has 500 KB spare."""
    return call()


_with_room.__code__ = _with_room.__code__.replace(co_stacksize=2**16)


def unhindered(function: Callable[Arguments, Result], *, lasting: bool = False) -> Callable[Arguments, Result]:
    """Run `function` with room for its calls, and with the collector off.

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
