"""What a saved fit found, which `fit` takes in place of searching or of running chains."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from jax import Array, random

from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.solvers.solution import Solution
from nmar_jax.data.survey import CheckedSurvey, Survey
from nmar_jax.errors import warn
from nmar_jax.models.abilities import PosteriorDraws, PosteriorSampler
from nmar_jax.models.base import Prepared
from nmar_jax.replicate.checkpoints.migration import turned
from nmar_jax.replicate.resampling.schemes import seed_key


@dataclass(frozen=True)
class EarlierSearch:
    """A fit's solutions, the best first and its failed searches last, and its number of quadrature nodes."""

    solutions: list[Solution]
    nodes: int
    is_triangular: bool = False
    """Whether they come from a release in which no model absorbed a factor."""

    def solutions_of(self, prepared: Prepared) -> list[Solution]:
        if not self.is_triangular or prepared.triangular_basis is None:
            return self.solutions
        basis = prepared.triangular_basis()
        return [one._replace(params=turned(one.params, basis), step=turned(one.step, basis)) for one in self.solutions]


@dataclass(frozen=True)
class EarlierChains:
    """The draws from which a fit by Markov chains answers."""

    seed: int
    rows: np.ndarray
    reported: np.ndarray
    divergences: int | None
    outcomes: np.ndarray

    def replayed(self, prepared: Prepared) -> Prepared:
        """Return the prepared model with a sampler that gives these draws."""
        assert prepared.posterior is not None
        return replace(prepared, posterior=_Replay(prepared.posterior, self))


class _Replay(PosteriorSampler):
    """A sampler that returns saved draws."""

    def __init__(self, sampler: PosteriorSampler, earlier: EarlierChains) -> None:
        self.sampler, self.earlier = sampler, earlier
        self.seed, self.imputations = earlier.seed, len(earlier.outcomes)

    def sample(self, survey: Survey, key: Array) -> PosteriorDraws:
        return _Replayed(self, survey, key)

    def require_batched(self, name: str) -> None:
        self.sampler.require_batched(name)

    def stand_ins(self, survey: CheckedSurvey) -> tuple[np.ndarray, np.ndarray, int]:
        return self.sampler.stand_ins(survey)


class _Replayed(PosteriorDraws):
    """Saved draws, whose chains are run again only for something that was not saved."""

    def __init__(self, replay: _Replay, survey: Survey, key: Array) -> None:
        self.sampler, self.earlier, self.survey, self.key = replay.sampler, replay.earlier, survey, key
        self.rows, self.reported, self.divergences = self.earlier.rows, self.earlier.reported, self.earlier.divergences

    @cached_property
    @in_float64
    def chains(self) -> PosteriorDraws:
        chains = self.sampler.sample(self.survey, self.key)
        if chains.reported.shape != self.reported.shape or not np.allclose(chains.reported, self.reported, 1e-6, 1e-9):
            warn(
                "This needs the chains, which were run again and took another path, as on another machine or release. "
                "It agrees with the kept estimates only up to Monte Carlo error, and only if the model is the same."
            )
        return chains

    def completed(self, count: int, key: Array) -> np.ndarray:
        own = random.split(seed_key(self.earlier.seed))[1]
        if count == len(self.earlier.outcomes) and np.array_equal(random.key_data(key), random.key_data(own)):
            return self.earlier.outcomes
        return self.chains.completed(count, key)

    def holding(self, values: np.ndarray, keys: tuple[Array, Array]) -> tuple[np.ndarray, np.ndarray]:
        return self.chains.holding(values, keys)

    def named(self) -> dict[str, np.ndarray]:
        return self.chains.named()

    def cluster_residuals(self) -> pd.DataFrame:
        return self.chains.cluster_residuals()

    def cluster_means(self, sizes: str | None, level: float, key: Array) -> pd.DataFrame:
        return self.chains.cluster_means(sizes, level, key)
