"""A scan holds the outcome's coefficient at each value of its range, and there solves the model's other equations.

The equations that were dropped then test that value, however weak the instruments are. `robust_set` inverts the test.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from nmar_jax.core.abilities import HasSurplus, UnderstatesGaps, widened
from nmar_jax.core.compile.programs import Program
from nmar_jax.core.compile.pytrees import is_same
from nmar_jax.core.solvers.continuation import Assumed, PinnedArrays, assuming, pinned, unpinned
from nmar_jax.core.solvers.descent import Local, least_squares, minimise
from nmar_jax.core.solvers.search import whole_start
from nmar_jax.core.sums.index_sums import weighted
from nmar_jax.core.system import Multiplicity, Problem, System
from nmar_jax.data.sample import Sample
from nmar_jax.errors import NmarError
from nmar_jax.inference.estimands.queries import Query
from nmar_jax.inference.on_survey import ModelOnSurvey
from nmar_jax.inference.results import critical_value
from nmar_jax.inference.sensitivity.measuring import Beside, Linearised, Measure, Summing, design_at_odds
from nmar_jax.inference.sensitivity.questions import critical_values, measure_of
from nmar_jax.inference.sensitivity.refitting import REPLICATES_PER_POINT, prepare_again
from nmar_jax.inference.sensitivity.robust_set import Conditioned
from nmar_jax.models.abilities import Scale
from nmar_jax.models.base import Model, Prepared
from nmar_jax.models.chain.steps import without_limits
from nmar_jax.replicate.optimising import is_long

NODES = 24
"""On each side of zero. The statistics are interpolated between them."""

MET = 1e-6
"""A standardised equation that is missed by less than this counts as solved."""

LARGEST_CORRELATION = 0.99

FIRST_STEPS, LATER_STEPS = 60, 20
"""How long a descent may take at the middle node, and at one that starts from its neighbours' solutions."""


class Scan(NamedTuple):
    """A model with one coefficient held, in the form whose dropped equations can be tested."""

    problem: Problem
    """The template of a system that `HasSurplus`."""
    reported: list[tuple[str, str]]
    """The labels of that system's parameters."""
    label: tuple[str, str]
    scale: Scale


def lacks_robust_interval(prepared: Prepared) -> str | None:
    """Return the reason why a model has no robust interval, or None if it has one."""
    held = prepared.held
    if held is None or not held.is_testable or prepared.posterior is not None:
        return (
            "A robust interval tests each value of the coefficient that ties response to the outcome, and this model "
            "has no such test. Put the outcome in the response= of a model with an instrument, or fit Heckman."
        )
    if any(held.scale(place).grid is None for place in range(len(held.named(prepared.labels)))):
        return "A robust interval needs the plausible range of the coefficient. Give that parameter as a formula."
    return None


def require_robust_interval(prepared: Prepared) -> None:
    reason = lacks_robust_interval(prepared)
    if reason is not None:
        raise NmarError(reason)


def scans(model: Model, sample: Sample, prepared: Prepared, degrees_of_freedom: float) -> list[Scan]:
    """Return a scan for each coefficient that ties response to the outcome. In each, the others are estimated.

    A model may say which equations test it, as `Held.surplus`. Any other drops the coefficient's own equation.
    """
    held = prepared.held
    assert held is not None
    labels = held.estimated(prepared.labels)
    # The interval is for the population's value, which trimmed weights would miss. Bounds could cut a scan short.
    steps = without_limits(prepared)
    found = []
    for place, label in enumerate(labels if held.estimates_others else labels[:1]):
        scale = held.scale(place)
        if held.surplus is None:
            own = prepared
            position = np.array([prepared.labels.index(label)])
            at_mar = Assumed(np.array([scale.mar]))
            untrimmed = replace(prepared.problem, steps=steps, is_trimmed=False)
            problem = pinned(PinnedArrays(untrimmed, position, np.array([scale.unit]), at_mar))
        else:
            own = prepare_again(model, sample, [label])
            assert own.held is not None
            assert own.held.surplus is not None
            problem = replace(own.fewer_totals(degrees_of_freedom) or own.held.surplus(), steps=steps)
        found.append(Scan(problem, own.labels, label, scale))
    return found


def nodes_for(scale: Scale, limits: Sequence[float] = ()) -> np.ndarray:
    """Return values that span the scale's reach and any limits, most densely where the statistics bend most.

    For a coefficient that is near zero, because of outliers. For a correlation it is near its ends.
    """
    assert scale.grid is not None
    if np.isfinite(scale.limits[1]):
        reach = max([LARGEST_CORRELATION * scale.limits[1], *map(abs, limits)])
        half = scale.limits[1] * np.tanh(np.linspace(0, np.arctanh(reach / scale.limits[1]), NODES + 1))
    else:
        reach = max([scale.reach, *map(abs, limits)])
        near = scale.grid[1] / 2
        half = near * np.sinh(np.linspace(0, np.arcsinh(reach / near), NODES + 1))
    half[-1] = reach
    return np.concatenate([-half[:0:-1], half])


def roots_along(problem: Problem, counts: Multiplicity, nodes: Float[Array, " n"]) -> Float[Array, "n p"]:
    """Solve outwards from the middle node in each direction. A node without a solution gets NaN."""

    def advance(state: tuple[Array, Array, Array], node: Array) -> tuple[tuple[Array, Array, Array], Array]:
        last, params, velocity = state
        system = assuming(problem, node[None]).bind(counts)

        def settled(local: Local) -> Array:
            # Where everyone in a level responded, the equations vanish while that level's coefficient runs off.
            return system.settled(local) | (2 * local.value < (MET / 100) ** 2)

        guess = params + (node - last) * velocity
        limit = jnp.where(node == last, FIRST_STEPS, LATER_STEPS)
        root = minimise(lambda at, _: least_squares(system.equations, at), guess, settled=settled, max_iterations=limit)
        # The descent stops once its next step hardly matters, and that step is free.
        found = root.params + jnp.where(jnp.max(jnp.abs(root.step)) < 1e-3, root.step, 0.0)
        solved = root.usable & (2 * root.value < MET**2)
        onward = node, found, jnp.where(node == last, 0.0, (found - params) / (node - last))
        state = jax.tree.map(lambda new, old: jnp.where(solved, new, old), onward, state)
        return state, jnp.where(solved, found, jnp.nan)

    middle = len(nodes) // 2
    start = whole_start(problem.bind(counts))
    sides = jnp.stack([nodes[middle::-1], nodes[middle:]])
    found = jax.lax.map(lambda side: jax.lax.scan(advance, (side[0], start, 0 * start), side)[1], sides)
    return jnp.concatenate([found[0, :0:-1], found[1]])


def _surplus_gaps(system: System, params: Array) -> Array:
    assert isinstance(system, HasSurplus)
    return system.surplus_gaps(params)


def _gap_moments(linearised: Linearised, gaps: Array, row: Callable[[Array], Array]) -> tuple[Beside, Array]:
    """Return the function that gives any result's covariance with the gaps, and the gaps' own covariance."""
    system = linearised.problem.bind(linearised.multiplicity)
    assert isinstance(system, HasSurplus)
    covariance = system.surplus_covariance(linearised.params, linearised.design)
    if covariance is not None:
        _, transposed = jax.vjp(row, gaps)
        return lambda other: transposed(other)[0], covariance
    root = jax.vmap(row)(jnp.eye(len(gaps)))
    covariance = root @ root.T
    if isinstance(system, UnderstatesGaps):
        covariance += system.unseen_in_surplus(linearised.params, linearised.inverse)
    return lambda other: root @ other, covariance


def conditioned(
    problem: Problem,
    counts: Multiplicity,
    design: Summing,
    measure: Measure,
    nodes: Float[Array, " n"],
    roots: Float[Array, "n p"],
) -> list[Array]:
    """Return the fields of a `Conditioned`, from the roots at the nodes."""

    def at_root(node: Array, params: Array) -> list[Array]:
        held = assuming(problem, node[None])
        linearised = Linearised(held, counts, params, design)
        gaps, row = linearised.roots(_surplus_gaps)
        beside, covariance = _gap_moments(linearised, gaps, row) if len(gaps) else (None, None)
        found = linearised.measure(measure, beside)
        slopes = found.covariance.T
        if covariance is not None:
            # If another coefficient is infinite the held one may do nothing. Its gap is then the solver's error alone.
            triangle = jnp.linalg.cholesky(covariance + MET**2 * jnp.eye(len(gaps)))
            gaps, slopes = (solve_triangular(triangle, part, lower=True) for part in (gaps, slopes))
        system, own = unpinned(held.bind(counts), params)
        standing = system.respondent_weight * system.response_odds(own)
        donors = weighted(counts.responded, standing).sum() ** 2 / weighted(counts.responded, standing**2).sum()
        parts = [gaps, found.estimate - gaps @ slopes, found.se**2 - jnp.sum(slopes**2, axis=0), donors]
        return [jnp.where(jnp.isnan(params[0]), jnp.nan, part) for part in parts]

    return jax.lax.map(lambda pair: at_root(*pair), (nodes, roots))


_roots_along = Program(roots_along)
_conditioned = Program(conditioned)


class SolvedScan:
    """A scan solved on a survey, along which any statistic can be measured."""

    def __init__(self, scan: Scan, solved: ModelOnSurvey, limits: tuple[float, float] | None = None) -> None:
        self.scan = scan
        self.solved = solved
        self.nodes = nodes_for(scan.scale, limits or ())
        problem, self._idle = widened(solved.realised(scan.problem))
        self._posed = problem, solved.multiplicity
        replicates = REPLICATES_PER_POINT * len(self.nodes)
        # A short scan is left to be optimised once a loop over many fits has called it often.
        self._is_long = is_long(replicates, problem.system.cells(problem), len(scan.reported)) or None
        self._roots = _roots_along.optimising(self._is_long)(*self._posed, self.nodes)
        self._last: tuple[Measure, Conditioned] | None = None
        """A fit and its replicates are often asked the same question, one after the other."""

    def measure(self, measure: Measure) -> Conditioned:
        last = self._last
        if last is not None and is_same(last[0], measure):
            return last[1]
        arguments = *self._posed, design_at_odds(self.solved), self.solved.realised(measure), self.nodes, self._roots
        gaps, *others = jax.device_get(_conditioned.optimising(self._is_long)(*arguments))
        found = Conditioned(gaps[:, : gaps.shape[1] - self._idle], *others)
        self._last = measure, found
        return found

    def answer(self, query: Query, level: float) -> Conditioned:
        found = self.measure(measure_of(query, self.solved, level))
        # A small domain's own variance is less sure than the gaps', which the whole sample estimates.
        stretch = critical_values(query, self.solved, level) / critical_value(level, self.solved.degrees_of_freedom)
        # Bounds have each of the query's entries twice.
        stretch = np.resize(stretch, found.variance.shape[1])
        return found._replace(variance=found.variance * np.maximum(stretch, 1.0) ** 2)
