"""What a study learns from its first few replicates: the arrays' sizes, each model's template, and where to start."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nmar_jax.core.compile.padding import TIGHT, padded_sizes, signature
from nmar_jax.core.compile.programs import program
from nmar_jax.data.survey import CheckedSurvey, checked
from nmar_jax.data.units import Sizes
from nmar_jax.errors import NmarError
from nmar_jax.inference.solved_model import SolvedModel
from nmar_jax.models.base import Model, Prepared, prepare
from nmar_jax.replicate.resampling.schemes import seed_key
from nmar_jax.studies.posterior_replicates import AsIfComplete, as_if_complete
from nmar_jax.studies.sampler import Sampler
from nmar_jax.studies.simulator import Simulator

Found = TypeVar("Found")

COUNTED, COMPARED, TRIED = 32, 4, 40
"""How many replicates are counted to size the arrays, compared for their categories, and tried for a solution."""

SMALL = 1024
"""Up to this many rows, padding costs too little to risk a compilation for."""


@program
def _counts(sampler: Sampler, key: Array) -> tuple[Array, Array]:
    def count(replicate: Array) -> tuple[Array, int]:
        units = sampler(jax.random.fold_in(key, replicate))
        return jnp.array([units.count.sum(), units.count @ units.responded, units.count @ ~units.responded]), len(
            units.count
        )

    return jax.lax.map(count, jnp.arange(COUNTED))


def _typical(counts: np.ndarray) -> np.ndarray:
    """Padding allows for Poisson variation about these."""
    mean = counts.mean(axis=0)
    return mean + 3 * np.maximum(counts.std(axis=0) - np.sqrt(mean), 0.0)


def capacities(scenarios: list[Simulator], seed: int, *, tight: bool) -> tuple[Sizes, int]:
    """Sizes that nearly every replicate of these scenarios fits in, and one that all do."""
    counted = [jax.device_get(_counts(scenario.sampler, seed_key(seed))) for scenario in scenarios]
    most = 2 * math.ceil(max(int(rows[0]) for _, rows in counted) / 2)
    wanted = np.max([_typical(counts) for counts, _ in counted], axis=0)
    if most <= SMALL and not tight:
        return Sizes(most, most, most), most
    kind = (signature(scenarios[0].sampler), tight)
    rows, *parts = (
        min(size, most) for size in padded_sizes(kind, tuple(map(math.ceil, wanted)), TIGHT._replace(headroom=0.0))
    )
    return Sizes(rows, *(min(part, rows) for part in parts)), most


class Pilot:
    def __init__(self, scenario: Simulator, seed: int) -> None:
        self.scenario, self.seed = scenario, seed
        self._surveys: dict[int, CheckedSurvey] = {}

    def _survey(self, replicate: int) -> CheckedSurvey:
        if replicate not in self._surveys:
            self._surveys[replicate] = checked(self.scenario.survey(self.seed, replicate))
        return self._surveys[replicate]

    def first(self, name: str, model: Model, attempt: Callable[[Prepared, CheckedSurvey], Found]) -> Found:
        """The first attempt that succeeds, starting with the replicates that show the model most categories."""
        errors: list[NmarError] = []
        for first in range(0, TRIED, COMPARED):
            candidates = []
            for replicate in range(first, first + COMPARED):
                try:
                    candidates.append((prepare(model, self._survey(replicate).sample), self._survey(replicate)))
                except NmarError as error:
                    errors.append(error)
            for prepared, survey in sorted(
                candidates, key=lambda pair: -sum(map(np.size, jax.tree.leaves(pair[0].problem)))
            ):
                try:
                    return attempt(prepared, survey)
                except NmarError as error:
                    errors.append(error)
        raise type(errors[0])(
            f"The model {name!r} failed on each of the first {TRIED} replicates. {errors[0]}"
        ) from None

    def solved(self, name: str, model: Model) -> SolvedModel:
        return self.first(name, model, lambda prepared, survey: SolvedModel(prepared, survey, None, describing=False))

    def started(self, name: str, model: Model) -> SolvedModel | AsIfComplete:
        """What a study needs of the model: a solution to start from, unless it draws from a posterior."""

        def attempt(prepared: Prepared, survey: CheckedSurvey) -> SolvedModel | AsIfComplete:
            if prepared.posterior is not None:
                return as_if_complete(prepared, prepared.posterior, survey)
            return SolvedModel(prepared, survey, None, describing=False)

        return self.first(name, model, attempt)
