"""A survey after validation: the form in which models and estimands read it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nmar_jax.core.system import Multiplicity
from nmar_jax.data.formula import Matrix, Term, build_matrix
from nmar_jax.data.standardise import Scaling, standardise
from nmar_jax.data.table import Table


@dataclass(frozen=True, eq=False)
class Sample:
    """Arrays here follow the table's rows. Those handed to the core follow `order`."""

    table: Table
    outcome: str
    answered: np.ndarray
    weights: np.ndarray
    counts: np.ndarray
    lists_every_unit: bool
    """False for a respondents-only file."""
    sample_size: float | None
    population_size: float | None
    totals: dict[str, Any]
    means: dict[str, Any]

    @cached_property
    def mass(self) -> np.ndarray:
        """How much of the population each row stands for, before nonresponse."""
        return self.weights * self.counts

    @cached_property
    def active(self) -> np.ndarray:
        return self.mass > 0

    @cached_property
    def responding(self) -> np.ndarray:
        return self.answered & self.active

    @cached_property
    def respondents(self) -> np.ndarray:
        return np.flatnonzero(self.responding)

    @cached_property
    def order(self) -> np.ndarray:
        """Row positions with the respondents first."""
        return np.concatenate([self.respondents, np.flatnonzero(~self.responding)])

    @cached_property
    def outcome_is_numeric(self) -> bool:
        return isinstance(self.table.column(self.outcome), np.ndarray)

    @cached_property
    def multiplicity(self) -> Multiplicity:
        return Multiplicity(self.counts[self.order], self.counts[self.respondents])

    @property
    def size(self) -> float:
        """The population size, known or estimated."""
        return self.population_size or float(self.mass.sum())

    def scaling(self, matrix: Matrix, rows: np.ndarray, purpose: str) -> Scaling:
        return standardise(matrix.values[rows], self.mass[rows], matrix.names, purpose)

    def respondents_matrix(self, terms: list[Term], purpose: str) -> Matrix:
        return build_matrix(terms, self.table, lambda term: self.responding, purpose)
