"""The robust interval: one pass over the outcome's coefficient measures the surplus totals and a statistic together."""

from collections.abc import Sequence
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from nmar_jax.core.abilities import HasSurplus
from nmar_jax.core.compile.effort import Effort
from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.compile.programs import Program
from nmar_jax.core.solvers.continuation import assuming
from nmar_jax.core.solvers.descent import minimise
from nmar_jax.core.sums.index_sums import weighted
from nmar_jax.core.system import Multiplicity, Problem, System
from nmar_jax.errors import ConvergenceError, NmarError, WeakIdentificationWarning, listing, warn
from nmar_jax.inference.estimands.queries import Queries
from nmar_jax.inference.results import critical_value, wald_p_value
from nmar_jax.inference.sensitivity.measuring import Linearised, Measure, Summing
from nmar_jax.inference.sensitivity.questions import critical_values, lacks_answer, measure_of, possible_range
from nmar_jax.inference.sensitivity.refitting import REPLICATES_PER_POINT, HeldModel
from nmar_jax.inference.sensitivity.robust_set import Accepted, Conditioned, accepted
from nmar_jax.models.abilities import Scale
from nmar_jax.models.base import Prepared
from nmar_jax.replicate.optimising import is_long

NODES = 24
"""On each side of zero. The statistics are interpolated between them."""

MET = 1e-6
"""A standardised total that is missed by less than this counts as met."""


def nodes_for(scale: Scale, limits: Sequence[float] = ()) -> np.ndarray:
    """Span the scale's reach and any limits, most densely near zero, where an outlier bends the statistics most."""
    assert scale.grid is not None
    reach, near = max([scale.reach, *map(abs, limits)]), scale.grid[1] / 2
    half = near * np.sinh(np.linspace(0, np.arcsinh(reach / near), NODES + 1))
    half[-1] = reach
    return np.concatenate([-half[:0:-1], half])


def _surplus_gaps(system: System, params: Array) -> Array:
    assert isinstance(system, HasSurplus)
    return system.surplus_gaps(params)


def _at_root(problem: Problem, counts: Multiplicity, params: Array, design: Summing, measure: Measure) -> list[Array]:
    linearised = Linearised(problem, counts, params, design)
    gaps, row = linearised.roots(_surplus_gaps)
    root = jax.vmap(row)(jnp.arange(len(gaps))) if len(gaps) else None
    found = linearised.measure(measure, root)
    slopes = found.covariance.T
    if root is not None:
        triangle = jnp.linalg.cholesky(root @ root.T)
        gaps, slopes = (solve_triangular(triangle, part, lower=True) for part in (gaps, slopes))
    system = problem.bind(counts)
    standing = system.respondent_weight * system.response_odds(params)
    donors = weighted(counts.responded, standing).sum() ** 2 / weighted(counts.responded, standing**2).sum()
    return [gaps, found.estimate - gaps @ slopes, found.se**2 - jnp.sum(slopes**2, axis=0), donors]


def conditioned(
    problem: Problem, counts: Multiplicity, design: Summing, measure: Measure, nodes: Float[Array, " n"]
) -> list[Array]:
    """Give the fields of a `Conditioned`, solving outwards from the middle node in each direction."""

    def advance(state: tuple[Array, Array, Array], node: Array) -> tuple[tuple[Array, Array, Array], list[Array]]:
        (last, params, velocity), held = state, assuming(problem, node[None])
        system = held.bind(counts)
        guess = params + (node - last) * velocity
        root = minimise(system.objective, guess, settled=system.settled, max_iterations=60)
        # The descent stops once its next step hardly matters, and that step is free.
        found = root.params + jnp.where(jnp.max(jnp.abs(root.step)) < 1e-3, root.step, 0.0)
        solved = root.usable & (2 * root.value < MET**2)
        onward = node, found, jnp.where(node == last, 0.0, (found - params) / (node - last))
        state = jax.tree.map(lambda new, old: jnp.where(solved, new, old), onward, state)
        return state, [jnp.where(solved, part, jnp.nan) for part in _at_root(held, counts, found, design, measure)]

    middle, start = len(nodes) // 2, problem.bind(counts).starts()[0]
    sides = jnp.stack([nodes[middle::-1], nodes[middle:]])
    found = jax.lax.map(lambda side: jax.lax.scan(advance, (side[0], start, 0 * start), side)[1], sides)
    return [jnp.concatenate([part[0, :0:-1], part[1]]) for part in found]


_conditioned = Program(conditioned, effort=Effort.LIGHT)


class RobustInterval(tuple[float, float]):
    """This pair holds the ends of a robust confidence set. Both are NaN if it is empty.

    Attributes:
        pieces: The set itself, as disjoint pairs.
        coefficients: The same for the outcome's coefficient in the response model.
        reaches_end: Whether the data allow a coefficient at an end of the range, which then decides the interval.
    """

    pieces: list[tuple[float, float]]
    coefficients: list[tuple[float, float]]
    reaches_end: bool

    @classmethod
    def of(cls, found: Accepted, entry: int, limits: tuple[float, float]) -> Self:
        """Read one entry of a set, cut off at the `limits` that its quantity cannot pass."""
        interval = cls(np.clip(found.hull[entry], *limits).tolist())
        interval.pieces = [(low, high) for low, high in np.clip(found.pieces(entry), *limits).tolist()]
        interval.coefficients = [(low, high) for low, high in found.coefficients.tolist()]
        interval.reaches_end = bool(found.open_ends)
        return interval

    @property
    def is_empty(self) -> bool:
        return not self.pieces

    @property
    def has_gaps(self) -> bool:
        return len(self.pieces) > 1


def lacks_robust_interval(prepared: Prepared) -> str | None:
    """Give the reason why a model has no robust interval, or None if it has one."""
    if prepared.held is None or prepared.held.surplus is None:
        return (
            "A robust interval tests auxiliaries' totals against a response model with the outcome in it. Use "
            "Calibration, EmpiricalLikelihood, RespondentsEL, or RespondentsLikelihood with gamma='calibration'."
        )
    if len(terms := [term for _, term in prepared.held.named(prepared.labels)]) > 1:
        return (
            f"A robust interval needs a response model with one term in the outcome, and this has {listing(terms)}. "
            "Keep one, and fix any others by offset()."
        )
    return None


@in_float64
def robust_interval(
    held: HeldModel, asked: Queries, level: float, limits: tuple[float, float] | None
) -> RobustInterval | pd.DataFrame:
    """Give the interval of each entry for coefficients within `limits`, and warn of what the pair does not show."""
    if asked.parts[0].asked.estimator != "weighting":
        raise NmarError("A robust interval is built on the response model's weights. Pass estimator='weighting'.")
    assert held.prepared.held is not None
    assert held.prepared.held.surplus is not None
    problem, (axis,) = held.realised(held.prepared.held.surplus()), held.axes
    nodes = nodes_for(axis.scale, limits or ())
    is_slow = is_long(REPLICATES_PER_POINT * len(nodes), problem.system.cells(problem), len(held.prepared.labels))
    run = partial(_conditioned.running_long(is_slow), problem, held.multiplicity, held.varying_design)
    parts, ranges = [], []
    for query in asked.parts:
        own = Conditioned(*jax.device_get(run(held.realised(measure_of(query, held, level)), nodes)))
        # A small domain's own variance is less sure than the gaps', which the whole sample estimates.
        stretch = np.maximum(critical_values(query, held, level) / critical_value(level, held.degrees_of_freedom), 1.0)
        parts.append(own._replace(variance=own.variance * np.where(lacks_answer(query, held), np.nan, stretch**2)))
        ranges += [possible_range(query)] * len(stretch)
    found = parts[0]._replace(
        estimate=np.hstack([part.estimate for part in parts]), variance=np.hstack([part.variance for part in parts])
    )

    gaps = found.gaps.shape[1]
    if gaps > held.degrees_of_freedom:
        raise NmarError(
            f"The design's {held.degrees_of_freedom:g} degrees of freedom are too few to test {gaps} surplus totals. "
            "Use fewer auxiliaries."
        )
    allowed = accepted(nodes, found, limits, level, held.degrees_of_freedom)
    if allowed is None:
        raise ConvergenceError(
            f"No robust interval was found: at these values of {axis.label[1]!r} the response model cannot meet the "
            "totals of its own terms, or the surplus totals' covariance is singular. Merge rare levels."
        )
    intervals = [RobustInterval.of(allowed, entry, ends) for entry, ends in enumerate(ranges)]
    _warn_of_shape(allowed, intervals, axis.label[1], gaps, held.degrees_of_freedom)
    if (index := asked.index) is None:
        return intervals[0]
    rows = [(*one, one.has_gaps, one.reaches_end) for one in intervals]
    return pd.DataFrame(rows, index, ["ci_low", "ci_high", "has_gaps", "reaches_end"])


def _warn_of_shape(allowed: Accepted, intervals: list[RobustInterval], term: str, gaps: int, degrees: float) -> None:
    span = "from {:.4g} to {:.4g}".format(*allowed.span)
    if allowed.is_empty:
        warn(
            f"The robust set is empty, so its ends are NaN: the data reject the model at every coefficient of {term!r} "
            f"{span} (the largest p-value is {wald_p_value(allowed.least, gaps, degrees):.2g}). An auxiliary that "
            "response= leaves out may itself affect response, or a total may be wrong."
        )
    if allowed.open_ends:
        cause = "The data do not rule out" if gaps else "With no surplus total, nothing rules out"
        warn(
            f"The robust set reaches the end of its range. {cause} a coefficient of {term!r} at "
            f"{' or '.join(f'{end:.4g}' for end in allowed.open_ends)}, so the interval holds only if the true one "
            f"lies {span}. Give the range that you believe as values=.",
            WeakIdentificationWarning,
        )
    if broken := [interval.pieces for interval in intervals if interval.has_gaps]:
        pieces = " and ".join(f"{low:.6g} to {high:.6g}" for low, high in broken[0])
        warn(
            f"The robust set has gaps, since separate ranges of the coefficient of {term!r} fit the data: "
            f"{'for one entry ' * (len(intervals) > 1)}it is {pieces}. The interval spans them.",
            WeakIdentificationWarning,
        )
