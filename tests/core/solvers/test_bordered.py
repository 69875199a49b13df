"""Bordered matrices, against the same ones written out in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from nmar_jax.core.solvers import bordered
from nmar_jax.core.solvers.bordered import Bordered

pytestmark = pytest.mark.usefixtures("float64")


def both(seed, rank):
    rng = np.random.default_rng(seed)
    parts = [rng.normal(size=shape) for shape in [(3, 3), (3, 9), (9, 3), 9, (9, rank), (9, rank)]]
    return Bordered(*parts), np.block([parts[:2], [parts[2], np.diag(parts[3]) + parts[4] @ parts[5].T]])


@pytest.mark.parametrize("rank", [0, 1, 2])
def test_the_algebra_is_that_of_the_dense_matrix(rank):
    solve = jax.jit(bordered.solve)
    for seed in range(8):
        square, full = both(seed, rank)
        assert_allclose(np.eye(12) @ square, full, atol=1e-13)
        assert_allclose(bordered.inverse(square) @ full, np.eye(12), atol=1e-9)
        assert_allclose(square.plus(full[:, :2], full[:, 2:4]) @ np.eye(12), full + full[:, :2] @ full[:, 2:4].T)
        assert bordered.condition_number(square) == pytest.approx(np.linalg.cond(full), rel=0.03)
        solution, orientation = solve(square, full[0])
        assert_allclose(solution, np.linalg.solve(full, full[0]), atol=1e-9)
        assert orientation == np.sign(np.linalg.det(full))


def test_the_jacobian_is_that_of_forward_differentiation():
    rng = np.random.default_rng(0)
    wide, tall, shared = rng.normal(size=(3, 12)), rng.normal(size=(9, 3)), rng.normal(size=9)

    def equations(at):
        return jnp.append(jnp.sin(wide @ at), jnp.exp(at[3:] + tall @ at[:3]) + shared * (shared @ at[3:]))

    point = rng.normal(size=12) / 3
    _, found = jax.jit(lambda at: bordered.bordered_jacobian(equations, at, shared[:, None]))(point)
    assert_allclose(jax.device_get(found) @ np.eye(12), jax.jit(jax.jacfwd(equations))(point), atol=1e-12)
