"""Where a replicate's data come from: the same rows under new multiplicities, or newly generated units."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from nmar_jax.core.padding import resized
from nmar_jax.core.pytrees import pytree, static
from nmar_jax.core.system import Multiplicity, Problem
from nmar_jax.data.derived import realise
from nmar_jax.data.units import Arrangement, Sizes, arrange


class Drawn(NamedTuple):
    problem: Problem
    multiplicity: Multiplicity
    statistic: Any
    fits: Any
    """False if the data overflow their arrays."""


@pytree
class Resampled:
    problem: Problem
    statistic: Any
    scheme: Any
    respondents: int = static()

    def __call__(self, replicate: Array) -> Drawn:
        sampled, responded = self.scheme(replicate)
        counts = resized(sampled, len(self.problem.design_weight)), resized(responded, self.respondents)
        return Drawn(self.problem, Multiplicity(*counts), self.statistic, True)


@pytree
class Regenerated:
    """The problem and the statistic are templates. `generator` takes a key to units."""

    problem: Problem
    statistic: Any
    generator: Any
    key: Array
    sizes: Sizes = static()
    keeps_covariates: bool = static(default=False)

    def arrangement(self, replicate: Array) -> Arrangement:
        units = self.generator(jax.random.fold_in(self.key, replicate))
        return arrange(units, self.sizes, shared=self.keeps_covariates)

    def __call__(self, replicate: Array) -> Drawn:
        arrangement = self.arrangement(replicate)
        problem, statistic = realise((self.problem, self.statistic), arrangement)
        return Drawn(problem, arrangement.multiplicity, statistic, ~arrangement.overflows)


Source = Resampled | Regenerated


@jax.jit
def draw_one(source: Source, replicate: Array) -> Drawn:
    return source(replicate)


def cells(source: Source) -> int:
    """Roughly how many numbers one replicate works on at once."""
    drawn = draw_one.eval_shape(source, np.int64(0)) if isinstance(source, Regenerated) else source
    return max(drawn.problem.system.cells(drawn.problem), 0 if drawn.statistic is None else drawn.statistic.cells())
