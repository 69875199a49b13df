"""The optional parts of a `Prepared`. Each lets `fit`, its replicates or a study offer something more."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from jax import Array

from nmar_jax.core.solvers.solution import Solution
from nmar_jax.core.statistics import Statistic
from nmar_jax.core.system import Problem
from nmar_jax.data.formulas.expressions import Expression, column_expression
from nmar_jax.data.formulas.matrices import Matrix
from nmar_jax.data.survey import CheckedSurvey, Survey
from nmar_jax.data.table import Table
from nmar_jax.errors import DataError, listing


class Alternative(NamedTuple):
    """Other options for a model, whose assumption is as natural as the default's. A fit is compared with theirs."""

    options: dict[str, object]
    choice: str
    """Sentences on what each assumes, and on how to choose."""

    @property
    def label(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.options.items())


@dataclass(frozen=True)
class Advice:
    """What a model can tell the user about a solution, or about the lack of one."""

    remedy: str = "Add a variable that predicts the outcome and is not in the response model, or drop a response term."
    """What to do about weak identification."""
    explain_failure: Callable[[], None] = lambda: None
    """Called when no solution is found. It raises an error that names the cause, if it can find one."""
    cause: Callable[[Solution], str | None] = lambda dead_end: None
    """Called if `explain_failure` raises nothing. It returns why the search failed and what to do, if it can tell."""
    infeasible: str | None = None
    """What to say if the constraints cannot be met and `explain_failure` finds no cause."""
    weakest: Callable[[np.ndarray], str] | None = None
    """Given the respondents' odds of nonresponse, returns a clause on the term that the instruments predict worst."""
    review: Callable[[np.ndarray, list[Solution]], None] = lambda reported, solutions: None
    """Called with the reported parameters and the distinct solutions, the best first and failed searches last."""
    unsteadiness: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    """For estimates that divide by a parameter: given the parameters and their errors, the divisor's relative error."""
    no_jackknife: str | None = None
    """The error for a jackknife, if the estimator has jumps that dropping one unit at a time does not show."""
    alternative: Alternative | None = None
    log_likelihood: Callable[[Solution], float] | None = None
    bandwidths: Callable[[Problem], dict[str, float]] | None = None


class Scale(NamedTuple):
    """Which values of a sensitivity parameter are possible and plausible, and how a person can judge one."""

    grid: tuple[float, float] | None = None
    """The ends of the default grid. Without them it lies around a fit's estimate, or the user must give values."""
    limits: tuple[float, float] = (-math.inf, math.inf)
    closed: bool = False
    """Whether the limits themselves are possible."""
    mar: float = 0.0
    """The value at which response does not depend on the outcome."""
    unit: float = 1.0
    """A change of this size is moderate."""
    reach: float = math.inf
    """No value further than this from MAR is believable."""
    log_odds: float | None = None
    """The log odds ratio of responding that a value of one stands for, if the parameter has that meaning."""
    per: str = ""
    """What that odds ratio compares, such as "per standard deviation of income"."""

    def admits(self, values: np.ndarray) -> bool:
        low, high = self.limits
        if self.closed:
            return bool(np.all((low <= values) & (values <= high)))
        return bool(np.all((low < values) & (values < high)))


CORRELATION = Scale((-0.9, 0.9), (-1.0, 1.0))


class Held(NamedTuple):
    """The parameters that a sensitivity analysis may fix.

    A model that gives `positions` alone needs nothing more: they are fixed by Lagrange's rule. One that gives `labels`
    builds the fixed values into its problem, as `Assumed` ones, when it reads a `HeldSample`.
    """

    positions: list[int]
    """Their positions among the reported parameters."""
    is_correlation: bool = False
    scales: Sequence[Scale] = ()
    """One for each parameter, unless all are correlations or nothing is known of them."""
    labels: Sequence[tuple[str, str]] = ()
    assumed: Sequence[int] = ()
    """The places among `labels` of the values that this problem assumes, in its order."""
    is_testable: bool = True
    """False if no equation can test their values: a fit assumes them, or leaves its other parameters as vague."""
    estimates_others: bool = True
    """False if those that are not fixed stay at their values under MAR."""
    unestimated: int = 0
    """How many of the last `labels` a fit assumes, although it estimates the others."""
    carried: Callable[[np.ndarray, np.ndarray, int], np.ndarray] | None = None
    """Converts a fit's solution to this problem, given its reported and solver's parameters and the number here."""
    surplus: Callable[[], Problem] | None = None
    """Returns the template of a system that `HasSurplus`, with the same assumed values, for a robust interval."""

    def named(self, reported: list[tuple[str, str]]) -> list[tuple[str, str]]:
        """Return the parameters' labels, given those of all the reported ones."""
        return list(self.labels) or [reported[position] for position in self.positions]

    def estimated(self, reported: list[tuple[str, str]]) -> list[tuple[str, str]]:
        """Return the labels of those that a fit does not assume."""
        return self.named(reported)[: -self.unestimated or None]

    def scale(self, place: int) -> Scale:
        if self.scales:
            return self.scales[place]
        return CORRELATION if self.is_correlation else Scale()


class Domains(NamedTuple):
    """The domains that `by=` forms from a column that only nonrespondents have."""

    labels: pd.Index
    codes: np.ndarray
    """The position of each row's domain."""
    template: Array


@dataclass(frozen=True)
class LawRecipe:
    """How to give a system that `HasLaw` the rows on which it is to impute."""

    arrays: object
    """A template of the record that the system's `law` takes."""
    outcome: str
    left: Expression
    matrices: tuple[Matrix, ...]
    domains: dict[str, Domains] = field(default_factory=dict)

    @property
    def variables(self) -> list[str]:
        names = self.left.variables + [name for matrix in self.matrices for name in matrix.variables]
        return [name for name in dict.fromkeys(names) if name != self.outcome]

    def require_on(self, table: Table, rows: np.ndarray) -> None:
        """Raise an error unless the rows in a mask can be imputed. The fit itself may not have used them."""
        for name in self.variables:
            column_expression(name).on(table, rows, "imputation")
        for factor, levels in (pair for matrix in self.matrices for pair in matrix.coding.factors):
            if self.outcome in factor.variables:
                continue
            values = factor.on(table, rows, "imputation")
            unseen = set() if levels is None else set(values[rows].unique()) - set(levels)
            if unseen:
                raise DataError(
                    f"No respondent has the level {listing(sorted(unseen))} of {factor.text!r}, so its "
                    "nonrespondents cannot be imputed. Merge it with another level."
                )


@dataclass(frozen=True)
class FitTests:
    """Tests of fit, whose p-values come from refitting the model on data drawn from itself."""

    statistic: Statistic
    """A template of a statistic with one entry per test."""
    names: tuple[str, ...]
    kind: str
    """The bootstrap that draws from the fitted model."""
    two_sided: tuple[str, ...] = ()
    chi_square: dict[str, int] = field(default_factory=dict)
    """The degrees of freedom of any tests that also have a chi-square approximation."""
    powerless: dict[str, str] = field(default_factory=dict)
    """The tests that cannot reject this model, with the reason. Checkpoints keep their columns; results do not."""
    overidentification: bool = False
    """Whether the over-identification test, which needs no replicates, comes first."""


class PosteriorDraws(ABC):
    """The draws from a posterior's Markov chains on one survey."""

    rows: np.ndarray
    """The table's row for each unit, in the order of the completed outcomes."""
    reported: np.ndarray
    """The parameters, with the axes chain, draw and parameter."""
    divergences: int | None
    """None for a sampler that cannot diverge."""

    @abstractmethod
    def completed(self, count: int, key: Array) -> np.ndarray:
        """Return copies of the units' outcomes, each filled in from its own draw."""

    @abstractmethod
    def holding(self, values: np.ndarray, keys: tuple[Array, Array]) -> tuple[np.ndarray, np.ndarray]:
        """Return the parameters' draws and the completed outcomes, with the held parameter fixed at each value."""

    @abstractmethod
    def named(self) -> dict[str, np.ndarray]:
        """Return all the draws, by the model's own symbols."""

    @abstractmethod
    def cluster_residuals(self) -> pd.DataFrame: ...

    @abstractmethod
    def cluster_means(self, sizes: str | None, level: float, key: Array) -> pd.DataFrame:
        """Return each cluster's finite-population mean and its interval, given any column of the clusters' sizes."""


class PosteriorSampler(ABC):
    """A way to fit a model by drawing from its posterior, so that estimates can pool imputations.

    Its problem is that of complete data, and the problem's arrays are `ImputesInBatch`.
    """

    seed: int | None
    imputations: int

    @abstractmethod
    def sample(self, survey: Survey, key: Array) -> PosteriorDraws: ...

    @abstractmethod
    def require_batched(self, name: str) -> None:
        """Raise an error if a study, in which the model has this name, cannot run its chains in a batch."""

    @abstractmethod
    def stand_ins(self, survey: CheckedSurvey) -> tuple[np.ndarray, np.ndarray, int]:
        """Return each unit's row, outcomes with observed values in their gaps, and the number of clusters."""


class ImputesInBatch(Protocol):
    """A posterior's arrays on one of a study's data sets."""

    @property
    def chains(self) -> int: ...

    def imputed(self, cluster: Array, present: Array, responded: Array, room: int, key: Array) -> tuple[Array, ...]:
        """Return the completed outcomes, the parameters' draws, and whether the data identify the model."""
