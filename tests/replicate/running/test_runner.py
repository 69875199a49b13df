import threading

import jax
import numpy as np
import pytest

from nmar_jax.core.compile.programs import program
from nmar_jax.core.compile.pytrees import pytree, static
from nmar_jax.core.compile.threads import on_threads
from nmar_jax.data.templates import given
from nmar_jax.replicate.running.runner import Options, run_batches


@pytree
class Squares:
    chunk_size: int = static()
    is_vast = False
    breaks_at: int = static(default=-1)

    def __call__(self, replicates):
        if self.breaks_at in replicates:
            raise KeyError(self.breaks_at)
        return {"square": replicates**2}


def test_results_keep_their_order():
    np.testing.assert_array_equal(run_batches(Squares(8), 47, Options())["square"], np.arange(47) ** 2)


def test_an_error_in_a_worker_reaches_the_caller():
    with pytest.raises(KeyError):
        run_batches(Squares(4, breaks_at=20), 100, Options())


def test_an_interrupt_does_not_wait_for_a_chunk_and_stops_it():
    ended = threading.Event()

    def endless(device, item):
        try:
            while True:
                program(given)(np.ones(2))
        finally:
            ended.set()

    def interrupt():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        on_threads(endless, [0], jax.devices(), interrupt)
    assert ended.wait(30)


@pytest.mark.parametrize("progress", [True, False, None])
def test_the_progress_bar_goes_to_standard_error_when_asked_for(progress, capsys):
    run_batches(Squares(4), 30, Options(progress=progress))
    printed = capsys.readouterr()
    assert (printed.out, "30/30" in printed.err) == ("", bool(progress))
