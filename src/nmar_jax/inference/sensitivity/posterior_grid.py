"""A model that pools imputations is sampled again at each value of its fixed parameter."""

import numpy as np
from jax import Array

from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.solvers.solution import Status
from nmar_jax.errors import listing, warn
from nmar_jax.inference.estimands.queries import QuantileQuery, Query
from nmar_jax.inference.posterior.complete_data import CompleteData
from nmar_jax.inference.results import critical_value
from nmar_jax.inference.sensitivity.grids import Axis
from nmar_jax.models.abilities import PosteriorDraws
from nmar_jax.models.parts.mixing import mixing

FAR_APART = 1.2
"""With a larger R-hat the chains disagree, and give no answer. Below it they only have a large Monte Carlo error."""


class PosteriorGrid:
    """The completed outcomes at each value. All values' chains use the same random numbers."""

    @in_float64
    def __init__(self, solved: CompleteData, chains: PosteriorDraws, keys: tuple[Array, Array], axis: Axis) -> None:
        grid = axis.solved_at
        self._solved = solved
        self.axes = [axis]
        self.central = int(np.abs(grid).argmin())
        draws, self._outcomes = chains.holding(grid, keys)
        free = np.delete(np.moveaxis(draws, 0, 2), solved.prepared.labels.index(axis.label), axis=-1)
        found = mixing(free)
        is_apart = np.any(found.r_hat > FAR_APART, axis=-1)
        self.statuses = np.where(is_apart, Status.ITERATION_LIMIT, Status.CONVERGED)
        is_poor = found.is_poor.any(axis=-1)
        if is_poor.any():
            where = f"{axis.label[1]} at {listing(grid[is_poor].tolist())}"
            blank = f" The rows at {listing(grid[is_apart].tolist())} are NaN." if is_apart.any() else ""
            warn(f"The chains have not mixed with {where}.{blank} Raise warmup= and draws=.")

    @in_float64
    def answer(self, query: Query, level: float) -> np.ndarray:
        """Return the pooled estimate, error and interval's ends by value and entry."""
        found = np.array([self._pooled(query, level, outcomes) for outcomes in self._outcomes])
        return np.where((self.statuses != Status.CONVERGED)[:, None, None], np.nan, found)

    def _pooled(self, query: Query, level: float, outcomes: np.ndarray) -> np.ndarray:
        solved = self._solved.with_outcomes(outcomes)
        degrees = query.degrees_of_freedom(solved)
        if not isinstance(query, QuantileQuery):
            pooled = solved.pooled(query.statistic, degrees)
            return np.column_stack([pooled.estimate, pooled.se, *pooled.ends(level)])
        estimate = solved.evaluate(query.statistic)
        ends = solved.pooled(query.shares_below(estimate), degrees).ends(level)
        low, high = (solved.evaluate(query.at(end)) for end in ends)
        return np.column_stack([estimate, (high - low) / (2 * critical_value(level, degrees)), low, high])
