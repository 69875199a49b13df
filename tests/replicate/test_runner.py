import numpy as np
import pytest

from nmar_jax.replicate.runner import run_batches


def test_chunks_have_one_size_and_results_keep_their_order():
    sizes = set()

    def square(chunk):
        sizes.add(len(chunk))
        return {"square": chunk**2}

    np.testing.assert_array_equal(run_batches(square, np.arange(3, 50), chunk_size=8)["square"], np.arange(3, 50) ** 2)
    assert sizes == {8}


def test_an_error_in_a_worker_reaches_the_caller():
    def compute(chunk):
        return chunk / (1 if chunk[0] < 20 else {}[chunk[0]])

    with pytest.raises(KeyError):
        run_batches(compute, np.arange(100), chunk_size=4)


@pytest.mark.parametrize("progress", [True, False, None])
def test_the_progress_bar_goes_to_standard_error_when_asked_for(progress, capsys):
    run_batches(lambda chunk: chunk, np.arange(30), chunk_size=4, progress=progress)
    printed = capsys.readouterr()
    assert (printed.out, "30/30" in printed.err) == ("", bool(progress))
