"""A progress bar that stays out of the way of short runs."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from nmar_jax.data.files.printable import printable

PATIENCE = 2.0
"""Seconds before a run counts as long."""


@contextmanager
def progress_bar(label: str, total: int, wanted: bool | None) -> Iterator[Callable[[int], None]]:
    """A function to call with the count done. Unless `wanted` decides, the bar shows on a screen in a long run."""
    began = time.monotonic()
    bar = None
    with ExitStack() as stack:

        def update(done: int) -> None:
            nonlocal bar
            if bar is None and (wanted or (wanted is None and time.monotonic() - began > PATIENCE)):
                from rich.console import Console
                from rich.markup import escape
                from rich.progress import MofNCompleteColumn, Progress

                console = Console(stderr=True)
                hidden = not (wanted or console.is_terminal or console.is_jupyter)
                parts = (*Progress.get_default_columns(), MofNCompleteColumn())
                bar = Progress(*parts, console=console, transient=not wanted, redirect_stdout=False)
                bar.add_task(escape(printable(label)), total=total)
                if not hidden:
                    stack.enter_context(bar)
            if bar is not None:
                bar.update(bar.task_ids[0], completed=done)

        yield update
