"""Pure functions that compose with `jax.jit`, `jax.vmap` and `jax.grad`. Call them under `jax.enable_x64(True)`.

Failure is a value: a result that has not converged is NaN. Derivatives come from the implicit function theorem, so they
cost one linear solve however many steps the solver took.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from nmar_jax.core.compile.lapack import guard_every_program
from nmar_jax.core.compile.precision import refuse_fork
from nmar_jax.core.distributions import normal
from nmar_jax.core.solvers.descent import least_squares, minimise
from nmar_jax.core.solvers.el_dual import solve_dual
from nmar_jax.core.solvers.newton import find_root
from nmar_jax.core.solvers.search import search, search_everywhere
from nmar_jax.core.solvers.solution import Solution
from nmar_jax.core.statistics import Estimand
from nmar_jax.core.system import Multiplicity
from nmar_jax.errors import DataError, NmarError
from nmar_jax.inference.estimands.base import solved_model
from nmar_jax.inference.estimands.builder import EstimandBuilder, has_mean
from nmar_jax.inference.fit import Fit

__all__ = ["Refitted", "el_masses", "log_normal_cdf", "mills_ratio", "refit", "root"]


def _begin() -> None:
    """Check that JAX can work here, in double precision."""
    refuse_fork()
    guard_every_program()
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise NmarError("The functional core needs double precision. Call it inside `with jax.enable_x64(True):`.")


def _implicit(equations: Callable[[Array], Array], start: Array, solve: Callable[[], Solution]) -> Array:
    def solved(_: object, __: Array) -> Array:
        solution = solve()
        return jnp.where(solution.usable, solution.params, jnp.nan)

    return jax.lax.custom_root(equations, start, solved, lambda linear, b: jnp.linalg.solve(jax.jacfwd(linear)(b), b))


def root(equations: Callable[[Array], Array], start: ArrayLike) -> Array:
    """Solve as many equations as unknowns, by damped Newton steps. The unknowns should be of order one.

    Examples:
        >>> import jax
        >>> import nmar_jax as nj
        >>> def square_root(a):
        ...     return nj.functional.root(lambda x: x**2 - a, [1.0])[0]
        >>> with jax.enable_x64(True):
        ...     value, slope = jax.jit(jax.value_and_grad(square_root))(4.0)
        >>> round(float(value), 6), round(float(slope), 6)
        (2.0, 0.25)
    """
    _begin()
    start = jnp.asarray(start, float)
    if start.ndim != 1 or jax.eval_shape(equations, start).shape != start.shape:
        raise NmarError("root takes a vector to start from, and a function that returns a vector of the same length.")

    def solve() -> Solution:
        near = minimise(
            lambda at, _: least_squares(equations, at), start, settled=lambda local: jnp.abs(local.step).max() < 1e-4
        )
        return find_root(equations, near.params)

    return _implicit(equations, start, solve)


def el_masses(constraints: Array | np.ndarray, weights: ArrayLike | None = None) -> Array:
    """The probabilities that maximise the weighted sum of their logs while the constraints' rows average to zero."""
    _begin()
    rows = jnp.asarray(constraints, float).reshape(len(constraints), -1)
    share = jnp.ones(len(rows)) if weights is None else jnp.asarray(weights, float)
    share = share / share.sum()

    def masses(multipliers: Array) -> Array:
        return share / jnp.where(share > 0, 1 + rows @ multipliers, 1.0)

    return masses(_implicit(lambda at: masses(at) @ rows, jnp.zeros(rows.shape[1]), lambda: solve_dual(rows, share)))


def log_normal_cdf(x: ArrayLike) -> Array:
    """The log of the standard normal distribution function. It is accurate in both tails, and quicker than JAX's."""
    return normal.log_cdf(jnp.asarray(x, float))


def mills_ratio(x: ArrayLike) -> Array:
    """The inverse Mills ratio: the standard normal density over its distribution function."""
    return normal.mills(jnp.asarray(x, float))


class Refitted(NamedTuple):
    """The result of the function that `refit` returns."""

    mean: Array
    """NaN if there is none to estimate, as of a categorical outcome."""
    params: Array
    """In the order of the fit's own."""
    converged: Array


def refit(fit: Fit, of: str | None = None) -> Callable[[ArrayLike], Refitted]:
    """The fit's estimator as a function of how many times each row of its data counts. A row of ones gives the fit."""
    if not isinstance(fit, Fit):
        raise NmarError(f"refit takes a Fit that was solved, not sampled, and this is a {type(fit).__name__}.")
    solved, sample = solved_model(fit), solved_model(fit).sample
    problem, known = solved.problem, solved.solution.params
    statistic = None
    if of is not None or has_mean(sample, solved.prepared):
        asked = EstimandBuilder(sample, solved.prepared)
        with jax.enable_x64(True):
            statistic = solved.realised(asked.statistic(Estimand, asked.expression(of)))

    def estimator(times: ArrayLike) -> Refitted:
        _begin()
        if np.shape(times) != (sample.rows,):
            also = "" if sample.refreshment is None else ", the panel's and then the refreshment sample's"
            raise DataError(f"Give one number for each of the data's {sample.rows:,} rows{also}.")
        order = sample.order if sample.refreshment is None else np.append(sample.order, sample.refreshment.order)
        counts = jnp.asarray(times, float)[order] * solved.arrangement.multiplicity.sampled[: sample.rows]
        parts = (counts, solved.sizes.rows), (counts[: solved.respondents], solved.sizes.respondents)
        system = problem.bind(Multiplicity(*(jnp.pad(part, (0, size - len(part))) for part, size in parts)))

        def solve() -> Solution:
            if not system.solutions.continued:
                return search_everywhere(system)
            return search(system, jnp.asarray(known)[: jax.eval_shape(system.starts).shape[1]])

        params = _implicit(system.equations, jnp.asarray(known), solve)
        converged = jnp.all(jnp.isfinite(params))
        mean = jnp.nan if statistic is None else statistic(system, params)[0]
        return Refitted(jnp.where(converged, mean, jnp.nan), system.reported(params), converged)

    return estimator
