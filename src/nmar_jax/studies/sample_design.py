"""The design of a simulated sample, laid out inside `jit` by the functions that lay out a survey's."""

import jax.numpy as jnp
from jax import Array

from nmar_jax.core.compile.pytrees import pytree, static
from nmar_jax.core.system import Correction, System
from nmar_jax.core.variance import design
from nmar_jax.core.variance.sandwich import Design, SimpleDesign, Stage
from nmar_jax.data.templates import Fixed, derive
from nmar_jax.data.units import Rows
from nmar_jax.studies.layout import Layout


@pytree
class SampleDesign:
    """One replicate's design. Each stage has a group for every row, and a stratum of one unit gives NaN variances."""

    stages: tuple[Stage, ...]
    weighted: Array
    """Per row: whether it is sampled, with a positive weight. Volunteers are not."""
    layout: Layout = static()
    fresh: Array | None = None
    """Per row: its count if it is a refreshment sample's, and otherwise zero. None if there is no such sample."""

    def for_system(self, system: System, params: Array) -> Design:
        """Return the design with as much of a finite-population correction as the model allows."""
        own = self._without_refreshment(system, params)
        if self.fresh is None:
            return own
        return own._replace(reference=Design(design.lay_out(None, [design.Level(None, None)], self.fresh, None, jnp)))

    def _without_refreshment(self, system: System, params: Array) -> Design:
        layout, stages = self.layout, self.stages
        counts = system.multiplicity.responded
        is_plain = layout.fpc is None and not layout.is_poisson
        if layout.has_reference:
            weights = system.problem.design_weight
            is_corrected = system.correction is not Correction.NONE
            own = design.of_volunteers(None, counts, weights, _odds(system, params), is_corrected, jnp)
            return own._replace(reference=Design(stages[:1] if is_plain else stages))
        if is_plain:
            return Design(stages[:1])
        if system.correction is Correction.NONE:
            first = stages[0]
            if layout.is_poisson:
                stages = (design.without_correction(first, jnp),)
            else:
                stages = (first._replace(fraction=0 * first.fraction),)
        hidden = layout.is_poisson and layout.respondents_only and layout.clusters is None
        if hidden:
            # As in a file of respondents, the fitted odds speak for the nonrespondents, whose own rows add nothing.
            answered = jnp.pad(counts, (0, len(self.weighted) - len(counts))) != 0
            stages = (stages[0]._replace(fraction=jnp.where(answered, stages[0].fraction, 1.0)),)
        is_random = system.correction is Correction.SAMPLING
        if not is_random and not hidden:
            return Design(stages)
        return design.with_response(stages, counts, _odds(system, params), is_random, 1.0 if hidden else None)

    def summing(self, system: System, params: Array) -> Design | SimpleDesign:
        """Return the same design, in the cheapest form that gives its linearised variances."""
        layout = self.layout
        has_structure = any(name is not None for name in (layout.strata, layout.clusters, layout.fpc))
        if not (has_structure or layout.is_poisson or layout.has_reference or self.fresh is not None):
            return SimpleDesign(self.stages[0].copies)
        return self.for_system(system, params)

    def degrees_of_freedom(self, responded: Array) -> Array:
        first, layout = self.stages[0], self.layout
        units, strata = design.units_and_strata(
            first, self.weighted, jnp, clustered=layout.clusters is not None, stratified=layout.strata is not None
        )
        respondents = jnp.where(self.weighted[: len(responded)], responded, 0.0).sum()
        if layout.has_reference:
            respondents = jnp.minimum(responded.sum(), self.weighted.sum())
        if self.fresh is not None:
            respondents = jnp.minimum(respondents, self.fresh.sum())
        certain = layout.fpc is not None and jnp.all((first.fraction == 1) | (first.copies == 0))
        return design.degrees_of_freedom(units, strata, respondents, certain, jnp)


def _odds(system: System, params: Array) -> Array:
    return jnp.maximum(system.response_odds(params)[: len(system.responded)], 0.0)


def _unless_alone(_: int, stage: Stage) -> Stage:
    return stage._replace(fraction=jnp.where(design.is_alone(stage), jnp.nan, stage.fraction))


def _laid_out(rows: Rows, layout: Layout) -> SampleDesign:
    sampled, responded = rows.arrangement.multiplicity
    weights = rows.arrangement.design_weight
    fresh = None
    if rows.arrangement.fresh is not None:
        fresh = jnp.where(rows.arrangement.fresh.weight > 0, sampled, 0.0)
        sampled = sampled - fresh
    elif rows.arrangement.representing is not None:
        # The design is the reference survey's, so the volunteers are no part of it.
        sampled = sampled * ~rows.units.responded[rows.index]
        weights = rows.arrangement.representing
    stratum, levels = layout.labels(rows)
    if layout.respondents_only and layout.clusters is not None:
        levels[0] = levels[0]._replace(listed=jnp.pad(responded, (0, len(sampled) - len(responded))))
    stages = design.lay_out(stratum, levels, sampled, weights if layout.is_poisson else None, jnp, _unless_alone)
    return SampleDesign(stages, (sampled > 0) & (weights > 0), layout, fresh)


def sample_design(layout: Layout) -> SampleDesign:
    """Return the template of a `SampleDesign`."""
    return derive(_laid_out, Fixed(layout))
