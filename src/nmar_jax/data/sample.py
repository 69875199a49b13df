"""`Sample`: a survey after validation, in the form in which models and estimands read it."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from nmar_jax.core.system import Multiplicity
from nmar_jax.data.eligibility import Eligibility
from nmar_jax.data.formulas.expressions import column_expression
from nmar_jax.data.formulas.matrices import Matrix, Term, build_matrix
from nmar_jax.data.formulas.scaling import Scaling
from nmar_jax.data.formulas.standardise import standardise
from nmar_jax.data.refreshment import Refreshment
from nmar_jax.data.stacking import StackedTable
from nmar_jax.data.table import Table
from nmar_jax.errors import DataError

KnownValues = dict[str, float | dict[str, float]]
"""Totals or means by term. Those of a factor are by level."""


@dataclass(frozen=True, eq=False)
class Sample:
    """A survey's checked data. Its arrays follow the table's rows, and those for the core follow `order`."""

    table: Table
    outcome: str
    answered: np.ndarray
    weights: np.ndarray
    counts: np.ndarray
    lists_every_unit: bool
    """False for a respondents-only file."""
    sample_size: float | None = None
    population_size: float | None = None
    totals: KnownValues = field(default_factory=dict)
    means: KnownValues = field(default_factory=dict)
    sample_means: KnownValues = field(default_factory=dict)
    strata: str | Sequence[str] | None = None
    """The columns that define the sampling strata."""
    is_clustered: bool = False
    has_random_size: bool = False
    """Whether each unit was sampled independently of the others, as in Poisson sampling without clusters."""
    fractions: np.ndarray | None = None
    """Per row: the product of the sampling fractions in a full sample of fixed size, if an fpc gives any."""
    in_reference: np.ndarray | None = None
    """For volunteers: which rows are their reference survey's. Those come last, and alone stand for the population."""
    most_freedom: float = np.inf
    """The degrees of freedom of the reference, or of the refreshment sample."""
    whole_freedom: float | None = None
    """If rows were left out for gaps in covariates, the degrees of freedom that the design had with them."""
    eligibility: Eligibility | None = None
    """If the survey says which units are eligible. `weights` are then those after that step."""
    refreshment: Refreshment | None = None
    """If the survey is a panel that has one."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "table", copy.copy(self.table))
        self.table.counts = self.counts * self.active

    @cached_property
    def mass(self) -> np.ndarray:
        """How much of the population each row stands for, before nonresponse."""
        return self.weights * self.counts

    @cached_property
    def active(self) -> np.ndarray:
        """A mask of the rows that have a positive weight and count."""
        return self.mass > 0

    @cached_property
    def responding(self) -> np.ndarray:
        return self.answered & self.active

    @cached_property
    def respondents(self) -> np.ndarray:
        return np.flatnonzero(self.responding)

    @cached_property
    def nonrespondents(self) -> np.ndarray:
        return np.flatnonzero(self.active & ~self.answered)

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
    def rows(self) -> int:
        """How many rows a design and a replicate cover: those of `order`, and then any refreshment sample's."""
        return len(self.order) + (0 if self.refreshment is None else len(self.refreshment.order))

    @property
    def representing(self) -> np.ndarray | None:
        """A mask of the rows that a model is to count as sampled, or None if it counts all."""
        if self.in_reference is None:
            return None if self.whole_freedom is None and self.eligibility is None else self.active
        return self.in_reference & self.active

    @property
    def sampling_weights(self) -> np.ndarray:
        """The design weights before any step for eligibility."""
        return self.weights if self.eligibility is None else self.eligibility.weights

    @property
    def target_mass(self) -> np.ndarray:
        """Each row's weight in the sample's estimates of the population's totals."""
        return self.mass if self.in_reference is None else self.mass * self.in_reference

    @property
    def own_table(self) -> Table:
        """The user's rows, without a reference's."""
        return self.table.volunteers if isinstance(self.table, StackedTable) else self.table

    def by_row(self, values: np.ndarray, name: str) -> pd.Series:
        """Put one value per row of the table on the index of the user's frame."""
        return pd.Series(values[: len(self.own_table)], self.own_table.frame.index, name=name)

    @property
    def size(self) -> float:
        """The population size, known or estimated."""
        return self.population_size or float(self.target_mass.sum())

    def scaling(self, matrix: Matrix, rows: np.ndarray, purpose: str, *, absorb: bool = False) -> Scaling:
        return standardise(matrix, rows, self.mass[rows], purpose, absorb=absorb)

    def respondents_matrix(self, terms: list[Term], purpose: str) -> Matrix:
        return build_matrix(terms, self.table, lambda term: self.responding, purpose)

    def full_matrix(self, terms: list[Term], purpose: str) -> Matrix:
        """Build a matrix whose terms every sampled unit must have, except those that use the outcome."""
        return build_matrix(
            terms, self.table, lambda term: self.responding if term.uses(self.outcome) else self.active, purpose
        )

    def require_every_unit(
        self, method: str, others: str = "Calibration, EmpiricalLikelihood, RespondentsEL or RespondentsLikelihood"
    ) -> None:
        """Refuse volunteers and respondents-only files, and suggest the `others`, which can use them."""
        if self.in_reference is not None:
            raise DataError(f"{method} needs a sample that lists its nonrespondents, and not volunteers. Use {others}.")
        if not self.lists_every_unit:
            raise DataError(
                f"{method} needs the nonrespondents' covariates, which a respondents-only file lacks. Use {others}."
            )

    def require_no_reference(self, method: str, remedy: str) -> None:
        if self.in_reference is not None:
            raise DataError(f"{method} cannot allow for the sampling error of a reference survey. {remedy}")
        if self.refreshment is not None:
            raise DataError(f"{method} cannot allow for the sampling error of a refreshment sample. {remedy}")

    def require_columns(self, names: Iterable[str], rows: np.ndarray, purpose: str) -> None:
        """Check that the columns, the outcome aside, are present on the rows in a mask."""
        for name in names:
            if name != self.outcome:
                column_expression(name).on(self.table, rows, purpose)

    def require_support(
        self, name: str, family: str, support: str, admitted: np.ndarray, rows: np.ndarray | None = None
    ) -> None:
        """Refuse values outside a family's support. `admitted` runs over `rows`, by default the respondents."""
        outside = np.zeros(len(self.table), bool)
        outside[self.responding if rows is None else rows] = ~admitted
        if outside.any():
            raise DataError(
                f"The {family} family needs {name!r} to be {support}, and it is not in {self.table.rows(outside)}. "
                "Choose another family."
            )
