"""A model's arrays on one survey, and the design by which its variances are summed."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from nmar_jax.core.compile.padding import padded_sizes, signature, slack_for_fit
from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.statistics import Statistic
from nmar_jax.core.system import Multiplicity
from nmar_jax.core.variance.design import together
from nmar_jax.core.variance.sandwich import AnyDesign, Design, ReplicatedDesign, plainest
from nmar_jax.data.design.freedom import Freedom
from nmar_jax.data.survey import CheckedSurvey
from nmar_jax.data.templates import Value, realise
from nmar_jax.data.units import Sizes, arrange_sample
from nmar_jax.models.base import Prepared


class PaddedDesign(NamedTuple):
    """A survey's design on the padded rows."""

    summing: AnyDesign
    """The cheapest form that sums influences to the design's variance."""
    freedom: Freedom


class ModelOnSurvey(ABC):
    """A model laid out on a survey's rows, on which statistics can be estimated.

    Its subclasses hold one solution (`SolvedModel`), a grid of them (`HeldModel`), or imputations (`CompleteData`).
    """

    def __init__(self, prepared: Prepared, survey: CheckedSurvey) -> None:
        self.prepared = prepared
        if prepared.fixed_groups is not None:
            survey = replace(survey, sampling=survey.sampling.stratified_by(prepared.fixed_groups))
        self.survey = survey
        self.sample = survey.sample
        self.respondents = len(self.sample.respondents)
        self.program = signature(prepared.problem.without_steps)
        groups = self.sample.rows + survey.sampling.spare_groups
        slack = slack_for_fit(groups, pairwise=prepared.problem.system.is_pairwise(prepared.problem))
        self.sizes = Sizes(
            *padded_sizes(self.program, (groups, self.respondents), slack),
            *padded_sizes(self.program, (len(self.sample.nonrespondents),), slack),
        )
        self.arrangement = arrange_sample(self.sample, self.sizes)
        self.problem = self.realised(prepared.problem)
        self.multiplicity: Multiplicity = jax.device_put(self.arrangement.multiplicity)

    @property
    @abstractmethod
    def odds(self) -> np.ndarray:
        """The odds of nonresponse, the respondents' first, with padding."""

    @property
    @abstractmethod
    def weights(self) -> np.ndarray:
        """The respondents' final weights times their counts, without padding."""

    @abstractmethod
    def evaluate(self, statistic: Statistic) -> np.ndarray:
        """Return the estimate of each of a statistic's entries."""

    @abstractmethod
    def variances(self, statistic: Statistic, count: int) -> np.ndarray:
        """Return the linearised variances of a statistic's `count` entries."""

    def realised(self, template: Value) -> Value:
        """Return a template's arrays on this survey, padded as the problem is."""
        return jax.device_put(realise(template, self.arrangement))

    def sampling_design(self, *, as_simple: bool = False) -> Design:
        """Return the design that the strata and stages describe, without padding."""
        sampling = self.survey.sampling.as_simple() if as_simple else self.survey.sampling
        return sampling.design(self.odds[: self.respondents], self.problem.system.correction)

    @cached_property
    @in_float64
    def design(self) -> PaddedDesign:
        """The survey's replicate weights if it has any, and otherwise its strata and stages."""
        given = self.survey.replicate_weights
        if given is None:
            stages = self.sampling_design()
            summing = plainest(stages.padded(*self.sizes[:2]))
            freedom = Freedom(self.sample, stages.first, self.survey.degrees_of_freedom)
        else:
            deviations = (given.multiplicities - self.sample.multiplicity.sampled) * np.sqrt(given.scale)[:, None]
            padding = self.sizes.rows - deviations.shape[1]
            second = self.survey.sampling.second_design()
            second = None if second is None else second.padded(*self.sizes[:2])
            summing = together(ReplicatedDesign(np.pad(deviations, ((0, 0), (0, padding)))), second)
            freedom = Freedom(self.sample, given, self.survey.degrees_of_freedom)
        return PaddedDesign(jax.device_put(summing), freedom)

    @cached_property
    def degrees_of_freedom(self) -> float:
        return self.design.freedom.overall
