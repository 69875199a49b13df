"""What every model hands to `fit`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nmar_jax.core.solvers.solution import Solution
from nmar_jax.core.system import Problem, System
from nmar_jax.data.formulas.expressions import Expression, column_expression
from nmar_jax.data.formulas.matrices import Matrix, Term
from nmar_jax.data.sample import Sample
from nmar_jax.data.table import Table
from nmar_jax.data.templates import POPULATION_SIZE, ROW_WEIGHT
from nmar_jax.errors import DataError, NmarError, listing


@dataclass(frozen=True)
class LawRecipe:
    """What `System.law` needs on a set of rows."""

    arrays: Any
    """A template."""
    outcome: str
    left: Expression
    matrices: tuple[Matrix, ...]

    @property
    def variables(self) -> list[str]:
        names = self.left.variables + [name for matrix in self.matrices for name in matrix.variables]
        return [name for name in dict.fromkeys(names) if name != self.outcome]

    def require_on(self, table: Table, rows: np.ndarray) -> None:
        """Check the rows in a mask, which the fit itself may not have used."""
        for name in self.variables:
            column_expression(name).on(table, rows, "imputation")
        for factor, levels in (pair for matrix in self.matrices for pair in matrix.coding.factors):
            if self.outcome not in factor.variables:
                values = factor.on(table, rows, "imputation")
                if levels is not None and (unseen := set(values[rows].unique()) - set(levels)):
                    raise DataError(
                        f"No respondent has the level {listing(sorted(unseen))} of {factor.text!r}, so its "
                        "nonrespondents cannot be imputed. Merge it with another level."
                    )


@dataclass(frozen=True)
class FitTests:
    statistic: Any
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


class Domains(NamedTuple):
    labels: pd.Index
    codes: np.ndarray
    """Per row of the table."""
    template: Any


@dataclass(frozen=True)
class Prepared:
    problem: Problem
    """A template."""
    labels: list[tuple[str, str]] = field(default_factory=list)
    """The block and term of each reported parameter."""
    nonignorable: list[int] = field(default_factory=list)
    """Positions of the reported parameters that are zero under MAR."""
    explain_failure: Callable[[], None] = lambda: None
    """Called when no solution is found. Raises an error that names the cause, if it can find one."""
    cause: Callable[[Solution], str | None] = lambda dead_end: None
    """Called if that raises nothing. Gives sentences on why the search failed and what to do, if the model can tell."""
    weakest: Callable[[np.ndarray], str] | None = None
    """Given the respondents' odds of nonresponse, a clause on the term that the instruments say least about."""
    review: Callable[[Any, list[Solution]], None] = lambda reported, solutions: None
    """Called with the reported parameters and the distinct solutions, the best first and failed searches last."""
    covariates: list[Term] = field(default_factory=list)
    """The terms on which a donor should resemble a nonrespondent."""
    estimators: tuple[str, ...] = ("weighting",)
    """The ways to estimate a population quantity, the default first."""
    law: LawRecipe | None = None
    ladder: tuple[int, ...] = ()
    """The numbers of nodes that the problem may be given."""
    bootstraps: tuple[str, ...] = ()
    """The kinds that draw from the fitted model."""
    fit_tests: Callable[[], FitTests] | None = None
    remedy: str = "Add a variable that predicts the outcome and is not in the response model, or drop a response term."
    """For weak identification."""
    has_probabilities: bool = True
    """Whether `response_odds` come from a response model."""
    log_likelihood: Callable[[Solution], float] | None = None
    bandwidths: Callable[[Any], dict[str, float]] | None = None
    """Reads them from the problem's arrays."""
    infeasible: str | None = None
    """What to say if the constraints cannot be met and `explain_failure` finds no cause."""
    domains: dict[str, Domains] = field(default_factory=dict)
    """What `by=` means for a column that only nonrespondents have."""
    held: list[int] | None = None
    """Positions of the reported parameters that a sensitivity analysis may fix, if not the nonignorable ones."""


def pose(system: type[System], options: Any = None, *, nodes: int = 0, **arrays: Any) -> Problem:
    """The template of a problem."""
    return Problem(system, options, ROW_WEIGHT, POPULATION_SIZE, arrays, nodes)


class Model(ABC):
    """A frozen description of a method, apart from any data."""

    @abstractmethod
    def _prepare(self, sample: Sample) -> Prepared: ...


def checked_models(models: Any) -> dict[str, Model]:
    """By name. Those given alone or in a list are named by their class, and numbered if that repeats."""
    named = [models] if isinstance(models, Model) else models
    if isinstance(named, list | tuple):
        kinds = [type(model).__name__ for model in named]
        named = {
            kind + f" {kinds[: i + 1].count(kind)}" * (kinds.count(kind) > 1): named[i] for i, kind in enumerate(kinds)
        }
    if not isinstance(named, Mapping) or not named or not all(isinstance(model, Model) for model in named.values()):
        raise NmarError("models must be a model, a list of them, or a dict by name, as in {'naive': RespondentMean()}.")
    return dict(named)
