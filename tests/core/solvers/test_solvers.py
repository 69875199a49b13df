import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nmar_jax.core.solvers.descent import Local, downhill_step, least_squares, minimise
from nmar_jax.core.solvers.el_dual import solve_dual
from nmar_jax.core.solvers.elimination import eliminate
from nmar_jax.core.solvers.newton import find_root
from nmar_jax.core.solvers.solution import Status

pytestmark = pytest.mark.usefixtures("float64")


def test_newton_is_damped_where_the_plain_iteration_diverges():
    roots = np.linspace(-6, 6, 7)
    solution = jax.vmap(lambda root: find_root(lambda x: jnp.arctan(3 * (x - root)), jnp.full(1, 0.3)))(roots)
    assert np.all(solution.status == Status.CONVERGED)
    np.testing.assert_allclose(solution.params[:, 0], roots, atol=1e-9)


def test_an_equation_that_vanishes_at_infinity_has_no_root():
    solution = find_root(lambda x: jnp.exp(-x), jnp.full(1, 30.0))
    assert solution.value < 1e-12
    assert solution.status == Status.ITERATION_LIMIT


def test_descent_finds_the_minimum_of_rosenbrocks_valley():
    def valley(x):
        return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2

    def objective(x, _):
        gradient = jax.grad(valley)(x)
        return Local(valley(x), gradient, downhill_step(gradient, jax.hessian(valley)(x)), x)

    solution = minimise(objective, jnp.array([-1.2, 3.0]), settled=lambda local: jnp.abs(local.step).max() < 1e-10)
    assert solution.status == Status.CONVERGED
    np.testing.assert_allclose(solution.params, 1, atol=1e-8)


def descended(equations, start, may_jam):
    """The solution of one equation, and how often that was evaluated."""
    calls = []

    def objective(point, _):
        jax.debug.callback(lambda: calls.append(1))
        return least_squares(equations, point)

    found = minimise(objective, jnp.full(1, start), settled=lambda local: abs(local.step[0]) < 1e-9, may_jam=may_jam)
    jax.effects_barrier()
    return found, len(calls)


def test_a_descent_that_jams_short_of_a_root_fails_sooner_in_the_same_way():
    (plain, many), (jammed, few) = (descended(lambda x: x**2 + 1, 0.7, may_jam) for may_jam in (False, True))
    assert plain.status == jammed.status == Status.ITERATION_LIMIT
    assert jammed.value == pytest.approx(float(plain.value), rel=1e-3)
    assert few < many / 3


def test_a_descent_whose_steps_are_merely_capped_is_not_jammed():
    found, _ = descended(jnp.tanh, 11.0, may_jam=True)
    assert found.status == Status.CONVERGED
    assert found.params[0] == pytest.approx(0, abs=1e-8)


dual = jax.jit(solve_dual)
TRIANGLE = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0], [9.0, 9.0]])
WEIGHT = np.array([1.0, 2.0, 5.0, 0.0])


@pytest.mark.parametrize("target", [(0.2, 0.3), (1e-6, 0.999)])
def test_the_dual_gives_a_triangles_barycentric_masses(target):
    solution = dual(TRIANGLE - target, WEIGHT)
    masses = WEIGHT / WEIGHT.sum() / (1 + (TRIANGLE - target) @ solution.params)
    assert solution.status == Status.CONVERGED
    np.testing.assert_allclose(masses, [1 - sum(target), *target, 0], rtol=1e-7)


@pytest.mark.parametrize("target", [(0.6, 0.6), (0.5, 0.5), (-1e-6, 0.5)], ids=["outside", "edge", "barely"])
def test_the_dual_detects_a_target_that_is_not_inside_the_hull(target):
    assert dual(TRIANGLE - target, WEIGHT).status == Status.INFEASIBLE


@pytest.mark.parametrize("sides", [(), (1,), (3,), (0,)])
def test_elimination_gives_numpys_solution_and_the_determinants_sign(sides):
    rng = np.random.default_rng(0)
    # Entries this small would lose their pivots to any border of ones that could supply them.
    squares, rights = 1e-6 * rng.normal(size=(20, 5, 5)), rng.normal(size=(20, 5, *sides))
    found = jax.vmap(eliminate)(squares, rights)
    np.testing.assert_allclose(found.solution, list(map(np.linalg.solve, squares, rights)), rtol=1e-9)
    np.testing.assert_array_equal(found.orientation, np.sign(np.linalg.det(squares)))
    assert not np.isfinite(eliminate(np.ones((2, 2)), np.arange(2.0)).solution).all()
