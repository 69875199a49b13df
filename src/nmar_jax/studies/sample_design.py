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
    """Every stage has as many groups as there are rows. A stratum with one unit gives NaN variances."""

    stages: tuple[Stage, ...]
    weighted: Array
    """Per row: whether it is sampled, with a positive weight."""
    layout: Layout = static()

    def for_system(self, system: System, params: Array) -> Design:
        """The design with as much of a finite-population correction as the model allows."""
        layout, stages, counts = self.layout, self.stages, system.multiplicity.responded
        if layout.fpc is None and not layout.is_poisson:
            return Design(stages[:1])
        if system.correction is Correction.NONE:
            first = stages[0]
            stages = (
                design.without_correction(first, jnp)
                if layout.is_poisson
                else first._replace(fraction=0 * first.fraction),
            )
        hidden = layout.is_poisson and layout.respondents_only and layout.clusters is None
        if hidden:
            # As in a file of respondents, the fitted odds speak for the nonrespondents, whose own rows add nothing.
            answered = jnp.pad(counts, (0, len(self.weighted) - len(counts))) != 0
            stages = (stages[0]._replace(fraction=jnp.where(answered, stages[0].fraction, 1.0)),)
        is_random = system.correction is Correction.SAMPLING
        if not is_random and not hidden:
            return Design(stages)
        odds = jnp.maximum(system.response_odds(params)[: len(counts)], 0.0)
        return design.with_response(stages, counts, odds, is_random, 1.0 if hidden else None)

    def summing(self, system: System, params: Array) -> Design | SimpleDesign:
        """The same, in the cheapest form that gives its linearised variances."""
        layout = self.layout
        if layout.strata is None and layout.clusters is None and layout.fpc is None and not layout.is_poisson:
            return SimpleDesign(self.stages[0].copies)
        return self.for_system(system, params)

    def degrees_of_freedom(self, responded: Array) -> Array:
        first, layout = self.stages[0], self.layout
        units, strata = design.units_and_strata(
            first, self.weighted, jnp, clustered=layout.clusters is not None, stratified=layout.strata is not None
        )
        respondents = jnp.where(self.weighted[: len(responded)], responded, 0.0).sum()
        certain = layout.fpc is not None and jnp.all((first.fraction == 1) | (first.copies == 0))
        return design.degrees_of_freedom(units, strata, respondents, certain, jnp)


def _unless_alone(_: int, stage: Stage) -> Stage:
    return stage._replace(fraction=jnp.where(design.is_alone(stage), jnp.nan, stage.fraction))


def _laid_out(rows: Rows, layout: Layout) -> SampleDesign:
    (sampled, responded), weights = rows.arrangement.multiplicity, rows.arrangement.design_weight
    stratum, levels = layout.labels(rows)
    if layout.respondents_only and layout.clusters is not None:
        levels[0] = levels[0]._replace(listed=jnp.pad(responded, (0, len(sampled) - len(responded))))
    stages = design.lay_out(stratum, levels, sampled, weights if layout.is_poisson else None, jnp, _unless_alone)
    return SampleDesign(stages, (sampled > 0) & (weights > 0), layout)


def sample_design(layout: Layout) -> SampleDesign:
    """The template of a `SampleDesign`."""
    return derive(_laid_out, Fixed(layout))
