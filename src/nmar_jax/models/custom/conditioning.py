"""What is learnt of a user's functions before they are fitted: their scales, and where to search from."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import block_diag

from nmar_jax.core.compile.padding import padded_sizes, signature, slack_for_fit
from nmar_jax.core.compile.programs import program
from nmar_jax.core.solvers.continuation import Assumed
from nmar_jax.core.solvers.moments import diagonal_weighting
from nmar_jax.core.solvers.search import Enough, distinct_solutions, searches
from nmar_jax.core.solvers.solution import Solution
from nmar_jax.core.system import Multiplicity, Problem
from nmar_jax.data.sample import Sample
from nmar_jax.data.templates import given, realise
from nmar_jax.data.units import Sizes, arrange_sample, exact_sizes
from nmar_jax.errors import DataError
from nmar_jax.models.custom.arrays import Row, Stage
from nmar_jax.models.custom.equations import sum_of_products
from nmar_jax.models.custom.identification import Projected, ProjectedArrays
from nmar_jax.models.custom.system import CustomSystem, Phase

SINGULAR = 1e-13

RIDGE = 1e-9
"""The share of V's mean diagonal that is added to it, so that a replicate may lose an equation with its rare level."""

TILTS = {False: (-1.0, 1.0), True: (-1.0, 1.0, -2.5, 2.5)}
"""The moderate changes by which a tested parameter starts away from its start: in equations, and in a likelihood."""

MOST_TILTED = 3

PROBES = 16
"""More equations than this are differentiated in this many random combinations."""

MODERATE = 0.6
"""A change that moves the units' equations by this share of their spread is about one in a standardised logit."""


def on_sample(problem: Problem, sample: Sample) -> tuple[Problem, Multiplicity]:
    """Realise a template with a fit's padding, so that the fit can use the same compiled programs."""
    sizes, kind = exact_sizes(sample), signature(problem)
    slack = slack_for_fit(sizes.rows, pairwise=problem.system.is_pairwise(problem))
    padded = Sizes(*padded_sizes(kind, sizes[:2], slack), *padded_sizes(kind, sizes[2:], slack))
    arrangement = arrange_sample(sample, padded)
    return jax.device_put((realise(problem, arrangement), arrangement.multiplicity))


def solutions(problem: Problem, sample: Sample, enough: Enough) -> list[Solution]:
    """Return the distinct solutions, the best first."""
    return distinct_solutions(searches(*on_sample(problem, sample), enough=enough), problem.system)


def with_last_stage(problem: Problem, **changes: object) -> Problem:
    *earlier, last = problem.arrays.stages
    return replace(problem, arrays=replace(problem.arrays, stages=(*earlier, replace(last, **changes))))


class _Measured(NamedTuple):
    square: np.ndarray
    slopes: np.ndarray
    variance: np.ndarray
    """The mean of V's diagonal, or zero for a stage that has no V."""


@program
def _measure(problem: Problem, multiplicity: Multiplicity, params: Array) -> list[tuple[Array, Array, Array]]:
    system = CustomSystem(problem, multiplicity)

    def variance(stage: Stage) -> Array:
        return jnp.diag(system.variance(stage, params)).mean() if stage.estimates_weights else jnp.zeros(())

    return [(system.square(stage, params), system.slopes(stage, params), variance(stage)) for stage in system.stages]


def _measured(posed: tuple[Problem, Multiplicity], params: np.ndarray) -> list[_Measured]:
    return list(map(_Measured._make, jax.device_get(_measure(*posed, params))))


def with_ridges(problem: Problem, sample: Sample, params: np.ndarray) -> Problem:
    """Scale each stage's ridge to its V at these parameters."""
    stages = problem.arrays.stages
    if not any(stage.estimates_weights for stage in stages):
        return problem
    measured = zip(stages, _measured(on_sample(problem, sample), params), strict=True)
    stages = tuple(replace(stage, ridge=np.array(RIDGE * own.variance)) for stage, own in measured)
    return replace(problem, arrays=replace(problem.arrays, stages=stages))


def _whitener(square: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return the matrix that makes equations uncorrelated and of spread one, and whether they are independent."""
    spread = np.where(np.diag(square) > 0, np.sqrt(np.diag(square)), 1.0)
    sizes, axes = np.linalg.eigh(square / np.outer(spread, spread))
    return (axes / np.sqrt(np.where(sizes > SINGULAR, sizes, 1.0))).T / spread, bool(sizes.min() > SINGULAR)


def conditioned(problem: Problem, sample: Sample, name: str, weight: np.ndarray | None, origin: np.ndarray) -> Problem:
    """Rescale the last stage's equations and parameters, so that the solver's tolerances mean the same in any units.

    Stored results hold parameters in this basis. `weight` is a fixed weighting's matrix, and `origin` the start as the
    model states it, whatever the data.
    """
    stage: Stage = problem.arrays.stages[-1]
    start, basis = np.asarray(problem.arrays.start), np.array(problem.arrays.basis)
    posed = on_sample(problem, sample)

    def measured(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        square, jacobian, _ = _measured(posed, at)[-1]
        if not (np.isfinite(square).all() and np.isfinite(jacobian).all()):
            raise DataError(
                f"{name} or its derivative is not finite at the start. Look for a division by zero, or the log or root "
                "of a value that is not positive, and give other starting values."
            )
        return square, jacobian

    square, jacobian = measured(np.zeros(len(start)))
    whitener, is_regular = _whitener(square)
    own_basis: np.ndarray = basis[stage.own, stage.own]
    shift: np.ndarray = origin - start[stage.own]
    away = np.linalg.solve(own_basis, shift)
    if stage.kind == "two_step" and away.any():
        is_regular &= _whitener(measured(np.pad(away, (stage.first, 0)))[0])[1]
    if stage.surplus and not is_regular:
        raise DataError(
            f"{name} returns equations that are linearly dependent at the start, so they cannot be weighted. Remove "
            "one that repeats the others, or give a start at which they differ."
        )
    effects = np.linalg.norm(whitener @ jacobian, axis=0)
    # A parameter that does nothing at the start says nothing of its scale there.
    effects = np.where(effects > 1e-12, effects, 1.0)
    basis[:, stage.own] /= effects
    problem = replace(problem, arrays=replace(problem.arrays, basis=basis))
    if stage.kind == "likelihood":
        return problem
    if weight is not None:
        rotation, variances = diagonal_weighting(np.linalg.cholesky(weight).T @ np.linalg.inv(whitener), stage.surplus)
        return with_last_stage(problem, whitener=rotation @ whitener, variances=variances)
    return with_last_stage(problem, whitener=whitener, origin=away * effects)


@program
def _under_mar(problem: Problem, multiplicity: Multiplicity) -> tuple[Array, Array]:
    """Solve each stage with its tested parameters at their start. Also return the last one's unit-level information.

    That is the mean square of the gradients of the units' equations, each over its own spread. It shows how far a
    parameter must move to matter to a unit, and unlike the information itself it is not small if an instrument is weak.
    """
    system = CustomSystem(problem, multiplicity)
    free = jnp.zeros(system.free)
    for stage in system.stages:
        if stage.tested < len(stage.axes):
            found = system.descend(Phase(stage, stage.own), free, free[stage.own], holding=True)
            free = free.at[stage.own].set(found.params)
    stage, params = system.stages[-1], free[: system.width]
    # Each equation has its own scale. Whitening them would magnify a combination that vanishes under MAR.
    squares = system.mean(stage, lambda side, row: system.unit_equations(stage, params, side, row) ** 2)
    count = len(squares)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (PROBES, count))
    probes = (np.eye(count) if count <= PROBES else signs / np.sqrt(count)) / jnp.sqrt(squares + (squares == 0))

    def information(probe: Array) -> Array:
        def gradient(side: int, row: Row) -> Array:
            return jax.grad(lambda at: probe @ system.unit_equations(stage, at, side, row))(params)[stage.own]

        return system.mean(stage, gradient, sum_of_products)

    return params, jax.lax.map(information, probes).mean(axis=0)


def moderate_changes(problem: Problem, sample: Sample) -> np.ndarray:
    """Return, for each of the last stage's parameters, a change that matters to a unit when the others may follow."""
    stage = problem.arrays.stages[-1]
    information = np.asarray(_under_mar(*on_sample(problem, sample))[1])
    basis = np.asarray(problem.arrays.basis)[stage.own, stage.own]
    if not np.isfinite(information).all() or not information.any():
        return np.linalg.norm(basis, axis=1)
    information = information + 1e-10 * np.trace(information) * np.eye(len(basis))
    variances = np.diag(basis @ np.linalg.solve(information, basis.T))
    return MODERATE * np.sqrt(variances)


def start_count(tested: int, *, is_likelihood: bool) -> int:
    return 1 + (len(TILTS[is_likelihood]) * min(tested, MOST_TILTED) or 2)


def spread_starts(stage: Stage, tilts: Sequence[np.ndarray], limits: np.ndarray) -> np.ndarray:
    """Return a stage's starts in the solver's basis: zero, then along each tilt, then in fixed random directions.

    In those, no parameter moves beyond its limit.
    """
    count, width = np.shape(stage.starts)
    tilted = [multiple * tilt for multiple in TILTS[stage.kind == "likelihood"] for tilt in tilts[:MOST_TILTED]]
    directions = np.random.default_rng(0).normal(size=(count, width)) / np.sqrt(width)
    others = [
        np.clip(sign * np.sqrt(1 + turn) * direction / np.linalg.norm(direction), -limits, limits)
        for turn, direction in enumerate(directions)
        for sign in (-1, 1)
    ]
    return np.array([np.zeros(width), *tilted, *others][:count])


def projected(problem: Problem, sample: Sample, position: int, unit: float) -> Problem:
    """Return the template of the system that tests values of the parameter at this position."""
    posed = on_sample(problem, sample)
    near, _ = _under_mar(*posed)
    basis = np.asarray(problem.arrays.basis)
    solved, left_out = [], []
    for stage, (square, jacobian, _) in zip(problem.arrays.stages, _measured(posed, near), strict=True):
        is_held = stage.own.start <= position < stage.own.stop
        estimated = len(stage.axes) - is_held
        directions = np.eye(len(stage.axes))
        if is_held:
            directions = np.linalg.qr(basis[[position], stage.own].T, "complete")[0][:, ::-1]
        if stage.kind == "likelihood":
            # The others maximise the likelihood, and the held parameter's score is left.
            combinations = directions.T
        else:
            white, _ = _whitener(np.nan_to_num(square))
            slopes = white @ np.nan_to_num(jacobian) @ directions[:, :estimated]
            combinations = np.linalg.qr(slopes, "complete")[0].T @ white
        solved.append(combinations[:estimated])
        left_out.append(combinations[estimated:] if is_held else combinations[:0])
    arrays = ProjectedArrays(
        **vars(problem.arrays),
        solved=block_diag(*solved),
        left_out=block_diag(*left_out),
        held=given(np.eye(len(basis))[position] / unit),
        assumed=Assumed(np.zeros(1)),
        near=given(np.asarray(near)),
    )
    return replace(problem, system=Projected, arrays=arrays)
