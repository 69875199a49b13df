import numpy as np
import pytest

from nmar_jax.core.compile.pytrees import pytree, static
from nmar_jax.replicate.running.runner import Options, run_batches


@pytree
class Squares:
    chunk_size: int = static()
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


@pytest.mark.parametrize("progress", [True, False, None])
def test_the_progress_bar_goes_to_standard_error_when_asked_for(progress, capsys):
    run_batches(Squares(4), 30, Options(progress=progress))
    printed = capsys.readouterr()
    assert (printed.out, "30/30" in printed.err) == ("", bool(progress))
