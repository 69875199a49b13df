"""Plans for a fit's replicates: where they get their data, and where their solvers start."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np

from nmar_jax.core.compile.padding import SNUG, TIGHT, pad, padded_sizes, slack_for
from nmar_jax.core.solvers.bordered import inverse
from nmar_jax.core.solvers.newton import LARGEST_STEP
from nmar_jax.core.solvers.search import WIDE
from nmar_jax.core.statistics import Statistic
from nmar_jax.core.sums.row_blocks import LONG
from nmar_jax.core.sums.terms import is_by_level
from nmar_jax.core.system import Multiplicity, RowUse
from nmar_jax.core.variance.identification import WEAK_F
from nmar_jax.core.variance.sandwich import unit_influence
from nmar_jax.data.templates import on, realise
from nmar_jax.data.units import Sizes, arrange_sample, one_row_per_unit, traceable_units
from nmar_jax.inference.solved_model import SolvedModel, sample_size
from nmar_jax.replicate.resampling.by_cluster import Clusters, clusters_of
from nmar_jax.replicate.resampling.merged_rows import merged
from nmar_jax.replicate.resampling.parametric import Conditional, Unchanged, Unconditional
from nmar_jax.replicate.resampling.schemes import Resampling, followed_by, given_scheme, seed_words
from nmar_jax.replicate.resampling.sources import Regenerated, Resampled, Source, draw_one
from nmar_jax.replicate.resampling.thinning import likely_sizes, thinning
from nmar_jax.replicate.stages import FEW_ROWS, Anchor, measure_one

STEPS_SHORT = 3
"""Resamples of a fit on the boundary start this many steps before it, which lets the finite coefficients settle."""

FAINT = 1e-12
"""From smaller odds than these, rounding can keep a search from finding its way back to a solution inside."""


@dataclass(frozen=True)
class ResamplingPlan(ABC):
    """How a fit's replicates get their data, and where their solvers start."""

    solved: SolvedModel
    count: int
    scale: np.ndarray | None
    """Per replicate, what multiplies its squared deviation from the estimate. None for random draws."""

    @abstractmethod
    def sources(self, statistic: Statistic | None) -> tuple[Source, Source]:
        """Return two sources of the same replicates: with tight arrays and few nodes, and for those that need more."""

    def anchor(self) -> Anchor:
        """Return the fit's solution, with what a replicate needs to start from there."""
        solved = self.solved
        leads = bool(solved.identification.strength >= WEAK_F and not solved.rivals)
        anchor = Anchor(solved.solution, inverse=inverse(solved.described.jacobian, np.linalg.pinv))
        anchor = anchor._replace(has_others=len(solved.solutions) > 1)
        if not (leads and solved.on_boundary):
            return anchor._replace(leads=leads)
        params, step = solved.solution.params, solved.solution.step
        can_step_back = solved.odds.min() > FAINT and np.abs(step).max() < LARGEST_STEP
        return anchor._replace(leads=True, edge=params - STEPS_SHORT * step) if can_step_back else anchor

    def observed(self, statistic: Statistic) -> np.ndarray:
        """Return a statistic on the survey itself, laid out as the replicates are."""
        return self.solved.evaluate(statistic)


@dataclass(frozen=True)
class Resample(ResamplingPlan):
    """Replicates that are the survey's own rows under new multiplicities."""

    resampling: Resampling

    def sources(self, statistic: Statistic | None) -> tuple[Source, Source]:
        solved, fewer = self.solved, self._thinned_sizes
        scheme = jax.device_put(self.resampling.scheme)
        # The careful source is padded as the fit was, so that it can stand in for the fit's data.
        careful = Resampled(solved.problem, solved.realised(statistic), scheme, solved.sizes.respondents)
        if self._takes_fits_arrays:
            arrangement = solved.arrangement
            problem = replace(careful.problem, nodes=solved.quick_problem.nodes)
            quick = replace(careful, problem=problem, clusters=self._clusters)
        else:
            absent = padded_sizes(solved.program, (len(solved.sample.nonrespondents),), slack_for(self.count))
            sizes = Sizes(self._rows, self.resampling.respondents, *absent)
            arrangement = arrange_sample(solved.sample, sizes, shared=not (solved.patterns or fewer))
            quick = Resampled(*realise((solved.quick_problem, statistic), arrangement), scheme, sizes.respondents)
        template = solved.quick_problem.without_steps
        if fewer is not None:
            thinner = thinning(solved.sample, template, quick.problem.without_steps, arrangement.absent, fewer)
            quick = replace(quick, thinning=thinner)
        if solved.patterns:
            distinct = merged(solved.sample, template, solved.patterns, self._rows, TIGHT, shared=True)
            quick = replace(quick, merged=distinct)
        return quick, careful

    @property
    def _takes_fits_arrays(self) -> bool:
        """Whether the fit's own arrays serve. Merged, thinned and very many rows need no stored column products."""
        is_snug = self.solved.sizes.rows <= SNUG.reuse * self.resampling.rows
        return is_snug and bool(self.solved.patterns or self._thinned_sizes or self.solved.respondents >= LONG)

    @cached_property
    def _clusters(self) -> Clusters | None:
        """The scheme by cluster, if it has that form and the rows are many."""
        solved = self.solved
        if not self._takes_fits_arrays or solved.patterns or self._thinned_sizes:
            return None
        found = clusters_of(self.resampling.scheme, solved.arrangement.multiplicity)
        return None if found is None else jax.device_put(found._replace(counts=solved.multiplicity))

    @property
    def _rows(self) -> int:
        return self.solved.sizes.rows if self._takes_fits_arrays else self.resampling.rows

    @cached_property
    def _thinned_sizes(self) -> Sizes | None:
        """The padded sizes of a resample without the rows that it lacks, or None if skipping them would not pay."""
        solved = self.solved
        is_large = len(solved.solution.params) >= WIDE and self.resampling.rows > FEW_ROWS
        is_large |= solved.problem.system.is_pairwise(solved.problem)
        is_large &= not is_by_level(solved.problem.without_steps)
        if not is_large or solved.patterns or solved.problem.system.row_use is not RowUse.MERGEABLE:
            return None
        sizes = likely_sizes(solved.sample, self.resampling.scheme)
        return None if sizes is None else Sizes(*padded_sizes((solved.program, "thinned"), sizes, SNUG))

    def anchor(self) -> Anchor:
        solved, rows = self.solved, self._rows
        of_params = solved.point.of_params
        if not isinstance(of_params, Multiplicity):
            # A replicate's first step with the fit's inverse Jacobian is the linearised change.
            return super().anchor()
        counts = pad(solved.arrangement.multiplicity.sampled[: solved.sample.rows], rows)
        by_parameter = np.asarray(unit_influence(jax.device_get(of_params), np))
        influence = pad(by_parameter[: len(solved.solution.params), : solved.sample.rows].T, rows)
        if self._clusters is not None:
            counts, influence = np.ones(self._clusters.size), self._clusters.summed(influence)
        return super().anchor()._replace(counts=counts, influence=influence)


def resample(solved: SolvedModel, resampling: Resampling) -> Resample:
    return Resample(solved, resampling.count, resampling.scale, resampling)


def by_replicate_weights(solved: SolvedModel) -> Resample:
    """Return the plan that takes the survey's own replicate weights, and then any refreshment sample's replicates."""
    survey = solved.survey
    assert survey.replicate_weights is not None
    own = given_scheme(survey.replicate_weights, solved.respondents, solved.program)
    return resample(
        solved, followed_by(survey.sampling.second_design(), own, solved.sample.multiplicity, solved.program)
    )


@dataclass(frozen=True)
class Parametric(ResamplingPlan):
    """Replicates that are new data drawn from the fitted model."""

    conditional: bool
    seed: int

    def sources(self, statistic: Statistic | None) -> tuple[Source, Source]:
        solved = self.solved
        sample, law = solved.sample, solved.prepared.law
        assert law is not None
        units = len(one_row_per_unit(sample))
        respondents = int(sample.multiplicity.responded.sum())
        margin = 0
        if not self.conditional:
            # Who responds is drawn too, so the arrays need room for the number of respondents to vary.
            units = units if sample.lists_every_unit else sample_size(solved)
            margin = math.ceil(math.sqrt(units))
        wanted = (units, respondents + margin, units - respondents + margin)
        rows, *parts = padded_sizes((solved.program, self.conditional), wanted, TIGHT)
        sizes = Sizes(rows, *(min(part, rows) for part in parts))

        wanted_arrays = (solved.quick_problem, statistic, on("respondents", law.arrays))
        listed = traceable_units(
            sample, lambda arrangement: realise(wanted_arrays, arrangement), [sample.outcome], rows
        )
        fitted = listed, solved.quick_problem, law.arrays, solved.solution.params, sizes, sample.outcome
        stated_size = None if sample.lists_every_unit else units
        generator = Conditional(*fitted) if self.conditional else Unconditional(*fitted, stated_size)
        key = seed_words(self.seed)
        roomy = sizes if self.conditional else Sizes(rows, rows, rows)
        return (
            Regenerated(solved.quick_problem, statistic, generator, key, sizes, self.conditional),
            Regenerated(solved.careful_problem, statistic, generator, key, roomy),
        )

    def observed(self, statistic: Statistic) -> np.ndarray:
        source = self.sources(statistic)[1]
        assert isinstance(source, Regenerated)
        source = replace(source, generator=Unchanged(source.generator.units))
        return np.asarray(measure_one(draw_one(source, np.uint32(2**32 - 1)), self.solved.solution.params)["values"])
