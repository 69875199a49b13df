"""The system of an estimator of one's own: its stages' equations, and the search that solves them in turn."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nmar_jax.core.abilities import Contrasts, HasMetric, HasOwnSlack, Identifiable
from nmar_jax.core.solvers.descent import MOST_STEPS, Local, Metric, minimise, newton_descent
from nmar_jax.core.solvers.moments import diagonal_equations, diagonal_metric, weighted_gaps
from nmar_jax.core.solvers.newton import value_and_jacobian
from nmar_jax.core.solvers.search import LARGEST_CONDITION_NUMBER, best_start
from nmar_jax.core.solvers.solution import Solution
from nmar_jax.core.system import Multiplicity, Problem, Solutions, System
from nmar_jax.models.custom.arrays import Stage
from nmar_jax.models.custom.equations import UnitMeans
from nmar_jax.models.custom.identification import contrasts

PROFILE_STEPS = 25

FLAT = 1e-13
"""An objective has reached its limit if the next step promises less than this."""


class Phase(NamedTuple):
    """One minimisation. A stage has one, or two under two-step weighting."""

    stage: Stage
    own: slice
    """Its coefficients' place among the system's parameters."""
    multipliers: slice | None = None
    after: slice | None = None
    """For the second of two steps, the place of the first one's coefficients."""


def _phases(stages: tuple[Stage, ...], width: int) -> list[Phase]:
    """Lay out the parameters: the user's, then those of any first steps, and then the multipliers."""
    coefficient = width
    multiplier = width + sum(len(stage.axes) for stage in stages if stage.kind == "two_step")
    phases = []
    for stage in stages:
        places = [stage.own]
        if stage.kind == "two_step":
            places.insert(0, slice(coefficient, coefficient + len(stage.axes)))
            coefficient += len(stage.axes)
        for own, after in zip(places, [None, *places], strict=False):
            count = len(stage.whitener) if stage.surplus else 0
            phases.append(Phase(stage, own, slice(multiplier, multiplier + count) if count else None, after))
            multiplier += count
    return phases


def _shortest_step(equations: Callable[[Array], Array], point: Array) -> Local:
    """Return half the equations' sum of squares, with a Newton step that leaves out what they do not yet determine.

    At a start of zeros, a parameter may multiply something that is constant until the others have moved.
    """
    value, jacobian = value_and_jacobian(equations, point)
    # LAPACK's SVD need not return from a matrix that is not finite.
    inverse = jnp.linalg.pinv(jnp.where(jnp.isfinite(jacobian), jacobian, 0.0), rtol=0.01 / LARGEST_CONDITION_NUMBER)
    gradient = value @ jacobian
    return Local(value @ value / 2, gradient, 0 * gradient - inverse @ value, point)


def _is_flat(local: Local) -> Array:
    return jnp.abs(local.gradient @ local.step) < FLAT


class CustomSystem(UnitMeans, HasMetric, HasOwnSlack, Identifiable):
    """All the stages' equations. Its starts have solved every phase but the last, which its objective is for."""

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        super().__init__(problem, multiplicity)
        self.phases = _phases(self.stages, self.width)
        self.free = max(phase.own.stop for phase in self.phases)
        if any(stage.tested for stage in self.stages):
            self.watched = self.arrays.watched

    def settled(self, local: Local) -> Array:
        """Also stop on the boundary, as where all of a level responded: once only the coefficients still move."""
        if self.arrays.probability is None:
            return super().settled(local)
        return super().settled(local) | jax.lax.cond(
            _is_flat(local), partial(System.settled, self, local), lambda: False
        )

    def _at(self, phase: Phase, params: Array, own: Array | None = None) -> Float[Array, " width"]:
        """Return the user's parameters up to a phase's stage, with its coefficients, or these, as that stage's."""
        stage = phase.stage
        placed = jnp.pad(params[phase.own] if own is None else own, (stage.first, self.width - stage.own.stop))
        return placed.at[: stage.first].set(params[: stage.first]) if stage.first else placed

    def _weighed_at(self, phase: Phase, params: Array) -> Float[Array, " width"]:
        """Return the user's parameters at which a phase takes V."""
        if phase.stage.kind == "iterated":
            return self._at(phase, params)
        return self._at(phase, params, phase.stage.origin if phase.after is None else params[phase.after])

    def _variance_of(self, phase: Phase, params: Array) -> Float[Array, "k k"]:
        return self.variance(phase.stage, self._weighed_at(phase, params))

    def _weight(self, phase: Phase, params: Array) -> Float[Array, "k k"]:
        if phase.stage.kind == "fixed":
            return diagonal_metric(phase.stage.variances)
        return jnp.linalg.inv(self._variance_of(phase, params))

    def _of_phase(self, phase: Phase, params: Array, multipliers: Array) -> tuple[Array, Array, Array]:
        """Return H' multipliers, the multipliers' equations, and the gaps."""
        stage = phase.stage
        gaps, pull_back = jax.vjp(lambda own: self.gaps(stage, self._at(phase, params, own)), params[phase.own])
        (stationarity,) = pull_back(multipliers)
        if stage.kind == "fixed":
            return stationarity, diagonal_equations(gaps, multipliers, stage.variances), gaps
        return stationarity, gaps - self.variance_times(stage, self._weighed_at(phase, params), multipliers), gaps

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        parts = {}
        for phase in self.phases:
            if phase.multipliers is None:
                parts[phase.own.start] = self.gaps(phase.stage, params[: self.width])
            else:
                own = self._of_phase(phase, params, params[phase.multipliers])
                parts[phase.own.start], parts[phase.multipliers.start], _ = own
        return self.unless_smooth(jnp.concatenate([parts[first] for first in sorted(parts)]))

    def linearised(self, params: Float[Array, " p"]) -> tuple[Array, Array]:
        """Differentiate each phase by the few coefficients that it uses. By its multipliers, it is H' and -V."""
        if len(self.phases) == 1 and len(params) == self.free:
            return value_and_jacobian(self.equations, params)
        values, jacobian = jnp.zeros(len(params)), jnp.zeros((len(params),) * 2)
        for phase in self.phases:
            places = [part for part in (phase.own, phase.after, slice(0, phase.stage.first)) if part is not None]
            used = jnp.array([at for place in places for at in range(place.start, place.stop)])

            def parts(moved: Array, phase: Phase = phase, used: Array = used) -> tuple[tuple[Array, ...], ...]:
                at = params.at[used].set(moved)
                if phase.multipliers is None:
                    return ((self.gaps(phase.stage, at[: self.width]),),) * 2
                return (self._of_phase(phase, at, params[phase.multipliers]),) * 2

            slopes, found = jax.jacfwd(parts, has_aux=True)(params[used])
            values = values.at[phase.own].set(found[0])
            jacobian = jacobian.at[phase.own, used].set(slopes[0])
            if phase.multipliers is not None:
                stage, rows = phase.stage, phase.multipliers
                scale = 1 + stage.variances[:, None] if stage.kind == "fixed" else 1.0
                values = values.at[rows].set(found[1])
                jacobian = jacobian.at[rows, used].set(slopes[1])
                jacobian = jacobian.at[phase.own, rows].set(slopes[2][:, : len(stage.axes)].T)
                jacobian = jacobian.at[rows, rows].set(-self._variance_of(phase, params) / scale)
        return values, jacobian

    def _local(self, phase: Phase, free: Array, moved: Callable[[Array], Array], point: Array, weight: Metric) -> Local:
        """Return a phase's objective at a point, which `moved` takes to the phase's coefficients."""
        stage = phase.stage

        def loss(at: Array) -> Array:
            return -self.total(stage, self._at(phase, free, moved(at)))[0]

        def gaps(at: Array) -> Array:
            return self.gaps(stage, self._at(phase, free, moved(at)))

        if stage.kind == "likelihood":
            return newton_descent(loss(point), jax.grad(loss), point)
        return _shortest_step(gaps, point) if weight is None else weighted_gaps(gaps, point, weight)

    def descend(self, phase: Phase, free: Array, start: Array, *, holding: bool = False) -> Solution:
        """Minimise a phase's objective from a start, perhaps `holding` the tested parameters where they are."""
        stage = phase.stage
        axes = stage.axes[:, : len(stage.axes) - stage.tested] if holding else stage.axes
        is_iterated = stage.kind == "iterated"
        weight = self._weight(phase, free) if stage.surplus and not is_iterated else None

        def moved(point: Array) -> Array:
            return start + axes @ point

        def objective(point: Array, metric: Metric) -> Local:
            return self._local(phase, free, moved, point, metric if is_iterated else weight)._replace(params=point)

        def metric(point: Array) -> Metric:
            return self._weight(phase, free.at[phase.own].set(moved(point))) if is_iterated else None

        def settled(local: Local) -> Array:
            return UnitMeans.settled(self, local) | _is_flat(local)

        limit = PROFILE_STEPS if holding else MOST_STEPS
        found = minimise(objective, jnp.zeros(axes.shape[1]), settled=settled, metric=metric, max_iterations=limit)
        return found._replace(params=moved(found.params))

    def _starts(self, phase: Phase, free: Array) -> Float[Array, "s own"]:
        starts = phase.stage.starts + (0.0 if phase.after is None else free[phase.after])
        if not phase.stage.profiles or len(starts) == 1:
            return starts
        others = jax.lax.map(partial(self.descend, phase, free, holding=True), starts[1:])
        return jnp.vstack([starts[:1], others.params])

    def starts(self) -> Float[Array, "s q"]:
        free, (*earlier, last) = jnp.zeros(self.free), self.phases
        for phase in earlier:
            found = jax.lax.map(partial(self.descend, phase, free), self._starts(phase, free))
            best = best_start(found, Iterated if phase.stage.kind == "iterated" else CustomSystem)
            free = free.at[phase.own].set(found.params[best])
        starts = self._starts(last, free)
        return jnp.tile(free, (len(starts), 1)).at[:, last.own].set(starts)

    def metric(self, free: Float[Array, " q"]) -> Metric:
        last = self.phases[-1]
        return self._weight(last, free) if last.stage.kind == "iterated" else None

    def objective(self, free: Float[Array, " q"], metric: Metric) -> Local:
        (*earlier, last), held = self.phases, jax.lax.stop_gradient(free)
        weight = self._weight(last, held) if last.stage.surplus and metric is None else metric
        local = self._local(last, held, lambda own: own, free[last.own], weight)
        multipliers = [
            self._weight(phase, held) @ self.gaps(phase.stage, self._at(phase, held))
            for phase in earlier
            if phase.stage.surplus
        ]
        params = jnp.concatenate([free, *multipliers, local.params[len(local.step) :]])
        placed = jnp.zeros_like(free).at[last.own].set
        return Local(local.value, placed(local.gradient), placed(local.step), params)

    def slack(self, params: Float[Array, " p"], gradient: Float[Array, " p"]) -> Float[Array, " p"]:
        """Of as many equations as parameters, drop the one in the fixed parameter's own place."""
        places = jnp.linalg.solve(self.arrays.basis.T, gradient[: self.width])
        for stage in self.stages:
            if stage.kind == "exact":
                gradient = gradient.at[stage.own].set(stage.whitener @ places[stage.own])
        return gradient / jnp.linalg.norm(gradient)

    def contrasts(self, params: Float[Array, " p"]) -> Contrasts:
        return contrasts(self, params[: self.width])


class Roots(CustomSystem):
    """An estimator whose last stage has as many equations as parameters, so that no root is better than another."""

    solutions = Solutions(least=0.0)


class Likelihood(CustomSystem):
    """An estimator that is identified by a likelihood."""

    # Its F is that of the information. In Heckman's model that is about a fifth of the probit's, which needs 100.
    strong_f = 20.0


class Modes(Likelihood):
    """An estimator with a likelihood, of which each data set may have a different highest mode."""

    solutions = Solutions(several_modes=True)


class Iterated(CustomSystem):
    """An estimator whose last weights follow its parameters, so that a wild solution can look good by inflating V."""

    solutions = Solutions(ranked=False)
