"""What a study learns from its first few replicates: the arrays' sizes, each model's template, and where to start."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nmar_jax.core.compile.padding import TIGHT, padded_sizes, signature
from nmar_jax.core.compile.programs import program
from nmar_jax.core.system import Problem
from nmar_jax.data.survey import CheckedSurvey, checked
from nmar_jax.data.templates import coded_crossings, grouped_crossings
from nmar_jax.data.units import Sizes, Units
from nmar_jax.errors import NmarError
from nmar_jax.inference.solved_model import SolvedModel
from nmar_jax.models.base import Model, Prepared, prepare
from nmar_jax.replicate.resampling.schemes import seed_words
from nmar_jax.replicate.resampling.sources import Regenerated
from nmar_jax.studies.posterior_replicates import AsIfComplete, as_if_complete
from nmar_jax.studies.sampler import Sampler
from nmar_jax.studies.simulator import Simulator

Found = TypeVar("Found")

COUNTED, COMPARED, TRIED = 32, 4, 40
"""How many replicates are counted to size the arrays, compared for their categories, and tried for a solution."""

SMALL = 1024
"""Up to this many rows, padding costs too little to risk a compilation for."""


def _fresh_rows(units: Units) -> int:
    return 0 if units.refreshment is None else len(units.refreshment.count)


@program
def _counts(sampler: Sampler, key: Array) -> Array:
    def count(replicate: Array) -> Array:
        units = sampler(jax.random.fold_in(key, replicate))
        return jnp.array(
            [units.count.sum() + _fresh_rows(units), units.count @ units.responded, units.count @ ~units.responded]
        )

    return jax.lax.map(count, jnp.arange(COUNTED))


def _typical(counts: np.ndarray) -> np.ndarray:
    """Return the mean counts, raised by any variation beyond the Poisson variation that padding allows for."""
    mean = counts.mean(axis=0)
    return mean + 3 * np.maximum(counts.std(axis=0) - np.sqrt(mean), 0.0)


def capacities(scenarios: list[Simulator], seed: int, *, tight: bool) -> list[tuple[Sizes, Sizes]]:
    """Return each scenario's array sizes. Those that can share compiled programs get the same."""
    kinds = [signature(scenario.sampler) for scenario in scenarios]
    alike = defaultdict(list)
    for kind, scenario in zip(kinds, scenarios, strict=True):
        alike[kind].append(scenario)
    sizes = {kind: _capacity(group, seed, tight) for kind, group in alike.items()}
    return [sizes[kind] for kind in kinds]


def _capacity(scenarios: list[Simulator], seed: int, tight: bool) -> tuple[Sizes, Sizes]:
    """Return sizes that nearly every replicate of these scenarios fits in, and sizes that all do."""
    first = [scenario.units(seed, 0) for scenario in scenarios]
    most = 2 * math.ceil(max(len(units.count) + _fresh_rows(units) for units in first) / 2)
    roomy = Sizes(most, most, most)
    if most <= SMALL and not tight:
        return roomy, roomy
    counted = [np.asarray(_counts(scenario.sampler, seed_words(seed))) for scenario in scenarios]
    wanted = np.max(list(map(_typical, counted)), axis=0)
    kind = (signature(scenarios[0].sampler), tight)
    padded = padded_sizes(kind, tuple(map(math.ceil, wanted)), TIGHT._replace(headroom=0.0))
    rows = min(padded[0], most)
    return Sizes(*(min(size, rows) for size in padded)), roomy


def _may_have_categories(prepared: Prepared, survey: CheckedSurvey) -> bool:
    """Whether another data set could give the model more columns, by more levels of a factor or of the outcome."""
    outcomes = survey.sample.table.frame[survey.sample.outcome].dropna()
    return any(coded_crossings(prepared.problem)) or any(grouped_crossings(prepared.problem)) or not outcomes.is_unique


class Candidate(NamedTuple):
    """A model that has read one replicate's data."""

    prepared: Prepared
    survey: CheckedSurvey
    replicate: int

    def started(self) -> SolvedModel | AsIfComplete:
        """Return a solution to start from, or completed data if the model draws from a posterior."""
        if self.prepared.posterior is not None:
            return as_if_complete(self.prepared, self.prepared.posterior, self.survey)
        return SolvedModel(self.prepared, self.survey, None, describing=False)


class Pilot:
    """A scenario's first few data sets, or the first of some of them, on which each model is prepared and solved."""

    def __init__(
        self, scenario: Simulator, seed: int, replicates: np.ndarray | None = None, *, is_compiled: bool = True
    ) -> None:
        self.scenario, self.seed, self.replicates, self._is_compiled = scenario, seed, replicates, is_compiled
        self._surveys: dict[int, CheckedSurvey] = {}

    def among(self, replicates: np.ndarray, *, is_compiled: bool) -> "Pilot":
        """Return the pilot of some replicates that all have the same categories."""
        return Pilot(self.scenario, self.seed, replicates, is_compiled=is_compiled)

    def source(self, problem: Problem, statistic: object, sizes: Sizes) -> Regenerated:
        """Return the source that fills these templates with each replicate's data."""
        key = seed_words(self.seed)
        return Regenerated(problem, statistic, self.scenario.sampler, key, sizes, is_compiled=self._is_compiled)

    def read(self, model: Model, replicate: int) -> Candidate:
        surveys = self._surveys if self.replicates is None else {}
        if replicate not in surveys:
            surveys[replicate] = checked(self.scenario.survey(self.seed, replicate))
        return Candidate(prepare(model, surveys[replicate].sample), surveys[replicate], replicate)

    def _candidates(self, model: Model, errors: list[NmarError]) -> Iterator[Candidate]:
        """Yield the replicates that suit the model. Within each few, those with most categories come first."""
        tried = list(range(TRIED)) if self.replicates is None else self.replicates[:TRIED].tolist()
        for first in range(0, len(tried), COMPARED):
            waiting: list[Candidate] = []
            for replicate in tried[first : first + COMPARED]:
                try:
                    found = self.read(model, replicate)
                except NmarError as error:
                    errors.append(error)
                    continue
                if self.replicates is None and (waiting or _may_have_categories(found.prepared, found.survey)):
                    waiting.append(found)
                else:
                    yield found
            yield from sorted(waiting, key=lambda one: -sum(map(np.size, jax.tree.leaves(one.prepared.problem))))

    def first(self, name: str, model: Model, attempt: Callable[[Candidate], Found]) -> Found:
        """Return the attempt's result on the first replicate where it succeeds."""
        errors: list[NmarError] = []
        for candidate in self._candidates(model, errors):
            try:
                return attempt(candidate)
            except NmarError as error:
                errors.append(error)
        if self.replicates is not None:
            raise errors[0]
        raise type(errors[0])(
            f"The model {name!r} failed on each of the first {TRIED} replicates. {errors[0]}"
        ) from None

    def solved(self, name: str, model: Model) -> SolvedModel:
        return self.first(name, model, lambda one: SolvedModel(one.prepared, one.survey, None, describing=False))
