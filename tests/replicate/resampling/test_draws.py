import jax
import numpy as np

from nmar_jax.replicate.resampling.draws import random_words, tally


def test_a_batch_is_tallied_lane_by_lane():
    drawn = np.random.default_rng(0).integers(8, size=(2, 3, 20), dtype=np.int32)
    expected = [np.bincount(lane.ravel(), minlength=8)[:6] for lane in drawn.swapaxes(0, 1)]
    np.testing.assert_array_equal(jax.vmap(lambda *parts: tally(6, *parts))(*drawn), expected)


def test_units_are_tallied_by_their_groups():
    drawn = np.random.default_rng(0).integers(8, size=(3, 20), dtype=np.int32)
    group = np.array([2, 0, 0, 3, 1, 2], np.int32)
    expected = [np.bincount(group[lane[lane < 6]], minlength=4)[:3] for lane in drawn]
    np.testing.assert_array_equal(jax.vmap(lambda lane: tally(3, lane, group=group))(drawn), expected)


def test_the_words_are_jaxs_own_bits(float64):
    key = jax.random.key(2**40 + 3)
    low, high = (np.asarray(half).astype(np.uint64) for half in jax.jit(random_words, static_argnums=1)(key, 101))
    np.testing.assert_array_equal(high << np.uint64(32) | low, jax.random.bits(key, (101,), np.uint64))
