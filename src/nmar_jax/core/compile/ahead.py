"""A script loads its programs in the same order in every run, so the next ones are restored while the first work."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Generic, TypeVar

from nmar_jax.core.compile.store import Store

Restored = TypeVar("Restored")

MOST_AHEAD = 12
"""A fit and its bootstrap have about this many programs."""


class Foresight(Generic[Restored]):
    """This keeps in the store which program followed which. A wrong guess costs only some time on a spare thread."""

    def __init__(self, store: Store, restore: Callable[[bytes], Restored]) -> None:
        self._store, self._restore = store, restore
        self._last: str | None = None
        self._coming: dict[str, Future[Restored]] = {}
        self._worker = ThreadPoolExecutor(1, "nmar-jax-ahead")

    def arrive(self, name: str) -> Future[Restored] | None:
        """Note that a program is wanted now, and start on its followers. Give its own restoring, if that has begun."""
        last, self._last = self._last, name
        if last is not None and self._after(last) != name:
            self._worker.submit(self._store.write, f"{last}-next", name.encode())
        earlier, followers = self._coming, self._followers(name)
        self._coming = {follower: earlier.get(follower) or Future() for follower in followers}
        self._worker.submit(self._restore_next)
        own = earlier.get(name)
        return None if own is None or own.cancel() else own

    def begin(self, name: str) -> None:
        """Before the first program, note what the script is about to do, so that its programs can follow from that."""
        if self._last is None:
            self.arrive(name)

    def _after(self, name: str) -> str:
        return (self._store.read(f"{name}-next") or b"").decode()

    def _followers(self, name: str) -> list[str]:
        names = [name]
        while len(names) <= MOST_AHEAD and (after := self._after(names[-1])) and after not in names:
            names.append(after)
        return names[1:]

    def _restore_next(self) -> None:
        """Restore one program and queue the next. Python refuses that once it is exiting, and so waits for only one."""
        for name, future in self._coming.items():
            if not (future.running() or future.done()) and future.set_running_or_notify_cancel():
                try:
                    future.set_result(self._restore(self._store.read(name) or b""))
                except BaseException as error:
                    future.set_exception(error)
                with suppress(RuntimeError):
                    self._worker.submit(self._restore_next)
                return
