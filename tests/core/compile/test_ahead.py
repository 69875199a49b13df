import threading
from queue import SimpleQueue

import pytest

from nmar_jax.core.compile import ahead
from nmar_jax.core.compile.ahead import Foresight
from nmar_jax.core.compile.store import Store


@pytest.fixture
def store(tmp_path):
    store = Store(tmp_path, 10**6)
    for name in "abcd":
        store.write(name, name.upper().encode())
    return store


def earlier_run(store, names):
    foresight = Foresight(store, bytes.decode)
    begun = [foresight.arrive(name) for name in names]
    foresight._worker.shutdown()
    return begun


def watched(store):
    restored = SimpleQueue()
    return Foresight(store, lambda content: restored.put(content) or content), lambda: restored.get(timeout=60)


def test_programs_are_restored_in_the_order_of_the_latest_run(store):
    assert earlier_run(store, "abc") == [None] * 3
    earlier_run(store, "adb")
    foresight, restored = watched(store)
    assert foresight.arrive("a") is None
    assert [restored() for _ in range(3)] == [b"D", b"B", b"C"]
    assert foresight.arrive("b").result() == b"B"
    assert foresight.arrive("c").result() == b"C"
    assert foresight.arrive("d") is None


def test_only_a_process_first_work_foretells_its_programs(store):
    earlier_run(store, ["start", "a", "b"])
    foresight, restored = watched(store)
    foresight.begin("start")
    assert [restored() for _ in range(2)] == [b"A", b"B"]
    assert foresight.arrive("a").result() == b"A"
    foresight.begin("start")
    assert list(foresight._coming) == ["b"]


def test_a_cycle_ends_and_only_so_many_are_held(store, monkeypatch):
    earlier_run(store, "abcda")
    foresight = Foresight(store, bytes.decode)
    foresight.arrive("c")
    assert list(foresight._coming) == ["d", "a", "b"]
    monkeypatch.setattr(ahead, "MOST_AHEAD", 2)
    foresight.arrive("d")
    assert list(foresight._coming) == ["a", "b"]


def test_a_program_does_not_wait_its_turn_and_a_failure_is_passed_on(store):
    earlier_run(store, "abc")
    begun, released = threading.Event(), threading.Event()

    def refuse(content):
        begun.set()
        released.wait(60)
        raise ValueError(content)

    foresight = Foresight(store, refuse)
    foresight.arrive("a")
    begun.wait(60)
    failing = foresight.arrive("b")
    assert foresight.arrive("c") is None
    released.set()
    with pytest.raises(ValueError, match="B"):
        failing.result()
