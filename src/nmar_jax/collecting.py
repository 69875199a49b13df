"""Importing and tracing make so many lasting objects that Python's collector would take a fifth of their time."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

OWN_FROZEN = 1000
"""Python 3.12 freezes a few hundred objects itself. More than this shows that the user has called `gc.freeze`."""


@contextmanager
def without_collecting() -> Iterator[None]:
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@contextmanager
def importing() -> Iterator[None]:
    """Do not collect, and then put what was made into the oldest generation, which saves two passes over it."""
    with without_collecting():
        yield
        if gc.get_count()[0] > 10 * gc.get_threshold()[0] and gc.get_freeze_count() < OWN_FROZEN:
            gc.freeze()
            gc.unfreeze()
