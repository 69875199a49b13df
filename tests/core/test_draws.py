import jax
import numpy as np

from nmar_jax.core.draws import tally


def test_a_batch_is_tallied_lane_by_lane():
    drawn = np.random.default_rng(0).integers(8, size=(2, 3, 20), dtype=np.int32)
    expected = [np.bincount(lane.ravel(), minlength=8)[:6] for lane in drawn.swapaxes(0, 1)]
    np.testing.assert_array_equal(jax.vmap(lambda *parts: tally(6, *parts))(*drawn), expected)
