"""From a fit and a kind of replicate to the sources that the runner draws from."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np

from nmar_jax.core.compile.padding import SNUG, TIGHT, pad, padded_sizes, slack_for
from nmar_jax.core.solvers.newton import LARGEST_STEP
from nmar_jax.core.solvers.search import WIDE
from nmar_jax.core.statistics import Statistic
from nmar_jax.core.system import RowUse
from nmar_jax.core.variance.identification import WEAK_F
from nmar_jax.data.templates import on, realise
from nmar_jax.data.units import Sizes, arrange_sample, one_row_per_unit, traceable_units
from nmar_jax.inference.solved_model import SolvedModel
from nmar_jax.replicate.resampling.merged_rows import Merged, merged
from nmar_jax.replicate.resampling.parametric import Conditional, Unchanged, Unconditional
from nmar_jax.replicate.resampling.schemes import Resampling, seed_words
from nmar_jax.replicate.resampling.sources import Regenerated, Resampled, Source, draw_one
from nmar_jax.replicate.resampling.thinning import likely_sizes, thinning
from nmar_jax.replicate.stages import FEW_ROWS, Anchor, measure_one

STEPS_SHORT = 3
"""The finite coefficients settle in about as many steps as it takes to go on from there to the boundary."""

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
        """Two sources of the same replicates: one with tight arrays and few nodes, and one for those that need more."""

    def anchor(self) -> Anchor:
        solved = self.solved
        leads = bool(solved.identification.strength >= WEAK_F and not solved.rivals)
        anchor = Anchor(solved.solution, inverse=np.linalg.pinv(solved.described.jacobian))
        if not (leads and solved.on_boundary):
            return anchor._replace(leads=leads)
        params, step = solved.solution.params, solved.solution.step
        can_step_back = solved.odds.min() > FAINT and np.abs(step).max() < LARGEST_STEP
        return anchor._replace(leads=True, edge=params - STEPS_SHORT * step) if can_step_back else anchor

    def observed(self, statistic: Statistic) -> np.ndarray:
        """A statistic on the survey itself, laid out as the replicates are."""
        return self.solved.evaluate(statistic)


@dataclass(frozen=True)
class Resample(ResamplingPlan):
    """Replicates that are the survey's own rows under new multiplicities."""

    resampling: Resampling

    def sources(self, statistic: Statistic | None) -> tuple[Source, Source]:
        solved, fewer, scheme = self.solved, self._thinned_sizes, jax.device_put(self.resampling.scheme)
        # The careful source is padded as the fit was, so that it can stand in for the fit's data.
        careful = Resampled(solved.point.problem, solved.realised(statistic), scheme, solved.sizes.respondents)
        if self._takes_fits_arrays:
            arrangement = solved.arrangement
            quick = replace(careful, problem=replace(careful.problem, nodes=solved.quick_problem.nodes))
        else:
            absent = padded_sizes(solved.program, (len(solved.sample.nonrespondents),), slack_for(self.count))
            sizes = Sizes(self._rows, self.resampling.respondents, *absent)
            arrangement = arrange_sample(solved.sample, sizes, shared=not (solved.patterns or fewer))
            quick = Resampled(*realise((solved.quick_problem, statistic), arrangement), scheme, sizes.respondents)
        thinner = fewer and thinning(solved.sample, solved.quick_problem, quick.problem, arrangement.absent, fewer)
        return replace(quick, merged=self._merged(), thinning=thinner), careful

    @property
    def _takes_fits_arrays(self) -> bool:
        """Replicates that solve on fewer rows store no products of all, so need no arrays of their own."""
        is_snug = self.solved.sizes.rows <= SNUG.reuse * self.resampling.rows
        return is_snug and bool(self.solved.patterns or self._thinned_sizes)

    @property
    def _rows(self) -> int:
        return self.solved.sizes.rows if self._takes_fits_arrays else self.resampling.rows

    @cached_property
    def _thinned_sizes(self) -> Sizes | None:
        solved = self.solved
        is_large = len(solved.solution.params) >= WIDE and self.resampling.rows > FEW_ROWS
        if not is_large or solved.patterns or solved.problem.system.row_use is not RowUse.MERGEABLE:
            return None
        sizes = likely_sizes(solved.sample, self.resampling.scheme)
        return sizes and Sizes(*padded_sizes((solved.program, "thinned"), sizes, SNUG))

    def _merged(self) -> Merged | None:
        solved, rows = self.solved, self._rows
        return solved.patterns and merged(
            solved.sample, solved.quick_problem, solved.patterns, rows, TIGHT, shared=True
        )

    def anchor(self) -> Anchor:
        solved, rows = self.solved, self._rows
        counts, influence = pad(solved.sample.multiplicity.sampled, rows), pad(solved.influence, rows)
        return super().anchor()._replace(counts=counts, influence=influence)


def resample(solved: SolvedModel, resampling: Resampling) -> Resample:
    return Resample(solved, resampling.count, resampling.scale, resampling)


@dataclass(frozen=True)
class Parametric(ResamplingPlan):
    """Replicates that are new data drawn from the fitted model."""

    conditional: bool
    seed: int

    def sources(self, statistic: Statistic | None) -> tuple[Source, Source]:
        solved, sample, law = self.solved, self.solved.sample, self.solved.prepared.law
        assert law is not None
        units, respondents = len(one_row_per_unit(sample)), int(sample.multiplicity.responded.sum())
        chance = 0
        if not self.conditional:
            units = units if sample.lists_every_unit else solved.sampled
            chance = math.ceil(math.sqrt(units))
        wanted = (units, respondents + chance, units - respondents + chance)
        rows, *parts = padded_sizes((solved.program, self.conditional), wanted, TIGHT)
        sizes = Sizes(rows, *(min(part, rows) for part in parts))

        wanted_arrays = (solved.quick_problem, statistic, on("respondents", law.arrays))
        listed = traceable_units(
            sample, lambda arrangement: realise(wanted_arrays, arrangement), [sample.outcome], rows
        )
        fitted = listed, solved.quick_problem, law.arrays, solved.solution.params, sizes, sample.outcome
        sample_size = None if sample.lists_every_unit else units
        generator = Conditional(*fitted) if self.conditional else Unconditional(*fitted, sample_size)
        key, roomy = seed_words(self.seed), sizes if self.conditional else Sizes(rows, rows, rows)
        return (
            Regenerated(solved.quick_problem, statistic, generator, key, sizes, self.conditional),
            Regenerated(solved.careful_problem, statistic, generator, key, roomy),
        )

    def observed(self, statistic: Statistic) -> np.ndarray:
        source = self.sources(statistic)[1]
        assert isinstance(source, Regenerated)
        source = replace(source, generator=Unchanged(source.generator.units))
        return np.asarray(measure_one(draw_one(source, np.uint32(2**32 - 1)), self.solved.solution.params)["values"])
