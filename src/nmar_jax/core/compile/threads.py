"""Work on other threads, which its caller can interrupt.

These are plain threads, since `concurrent.futures` takes no more work once the main thread has ended.
"""

import threading
from collections.abc import Callable, Iterable, Sequence
from queue import Empty, SimpleQueue
from typing import TypeVar

import jax

from nmar_jax.core.compile.precision import in_float64

Item = TypeVar("Item")
Result = TypeVar("Result")

TICK = 0.2
"""Seconds between the caller's looks at its workers. On Windows only a wait that ends lets Ctrl-C through."""

_worker = threading.local()


class Abandoned(BaseException):
    """Ends a worker whose caller has stopped waiting. It is no error, so no handler of errors may catch it."""


def stop_if_abandoned() -> None:
    if hasattr(_worker, "stop") and _worker.stop.is_set():
        raise Abandoned


def on_threads(
    call: Callable[[jax.Device, Item], Result],
    items: Iterable[Item],
    devices: Sequence[jax.Device],
    tick: Callable[[], None] = lambda: None,
) -> list[Result]:
    """Share the items among a thread for each of `devices`, and call `tick` often meanwhile.

    An error or an interrupt is raised at once. The workers then stop before their next program.
    """
    waiting, lock, stop = list(enumerate(items))[::-1], threading.Lock(), threading.Event()
    results, ends = dict[int, Result](), SimpleQueue[BaseException | None]()

    @in_float64
    def work(device: jax.Device) -> None:
        _worker.stop = stop
        with jax.default_device(device):
            while not stop.is_set():
                with lock:
                    if not waiting:
                        return
                    place, item = waiting.pop()
                results[place] = call(device, item)

    def report(device: jax.Device) -> None:
        try:
            work(device)
        except BaseException as error:
            ends.put(error)
        else:
            ends.put(None)

    running = min(len(devices), len(waiting))
    try:
        for device in devices[:running]:
            threading.Thread(target=report, args=(device,), name="nmar-jax-worker").start()
        while running:
            try:
                failure = ends.get(timeout=TICK)
            except Empty:
                stop_if_abandoned()
            else:
                if failure is not None:
                    raise failure
                running -= 1
            tick()
    finally:
        stop.set()
    return [results[place] for place in range(len(results))]
