import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nmar_jax.core.compile.batching import Batch, batch_of, for_each, for_wanted, pooled_while

LIMITS = np.array([3, 0, 9, 1, 1, 7, 2])


@pytest.mark.parametrize("lanes", [1, 3, 7])
def test_a_pooled_loop_gives_what_separate_loops_would(lanes):
    def one(limit, base):
        def body(state):
            return state[0] - 1, state[1] * base + limit

        return pooled_while(lambda state: state[0] > 0, body, (limit, jnp.zeros((), int)), lanes)[1]

    found = jax.jit(jax.vmap(one, (0, None)))(LIMITS, 2)
    np.testing.assert_array_equal(found, LIMITS * (2**LIMITS - 1))


@pytest.mark.parametrize("lanes", [1, 2, 4])
def test_only_the_wanted_replicates_are_computed(lanes):
    batch, wanted = Batch((LIMITS, np.array(10)), (True, False), 7), LIMITS % 2 == 1
    found = jax.jit(lambda batch: for_wanted(lambda pair: pair[0] + pair[1], batch, wanted, lanes=lanes))(batch)
    np.testing.assert_array_equal(found, np.where(wanted, LIMITS + 10, 0))


@pytest.mark.parametrize("lanes", [1, 4, 9])
def test_replicates_are_computed_in_groups_of_any_size(lanes):
    batch = Batch((LIMITS[:6], np.array(10)), (True, False), 6)
    found, empty = for_each(lambda pair, none: (pair[0] + pair[1], none), batch, np.zeros((6, 0)), lanes=lanes)
    assert (found.tolist(), empty.shape) == ((LIMITS[:6] + 10).tolist(), (6, 0))


def test_what_replicates_share_is_held_once():
    batch = jax.jit(lambda shared: batch_of(lambda number: (shared * 2, shared * number), LIMITS))(np.ones(3))
    assert ([leaf.shape for leaf in batch.tree], batch.varies) == ([(3,), (7, 3)], (False, True))
