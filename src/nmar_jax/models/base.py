"""The contract between a model and `fit`: a `Model` reads a sample, and hands over a `Prepared`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Literal, Union, get_args, get_origin

import numpy as np

from nmar_jax.core.system import Problem, System
from nmar_jax.data.formulas.matrices import Term
from nmar_jax.data.sample import Sample
from nmar_jax.data.templates import POPULATION_SIZE, REPRESENTING, ROW_WEIGHT
from nmar_jax.errors import NmarError, require_choice
from nmar_jax.models.abilities import Advice, FitTests, Held, LawRecipe, PosteriorSampler

if TYPE_CHECKING:
    from nmar_jax.models.chain.margins import Margins


@dataclass(frozen=True)
class Prepared:
    """A model that has read and checked a sample. The fields after `covariates` are optional abilities."""

    problem: Problem
    """A template, made by `pose`."""
    labels: list[tuple[str, str]] = field(default_factory=list)
    """The block and term of each reported parameter."""
    nonignorable: list[int] = field(default_factory=list)
    """The positions of the reported parameters that are zero under MAR."""
    estimators: tuple[str, ...] = ("weighting",)
    """The ways to estimate a population quantity, the default first."""
    covariates: list[Term] = field(default_factory=list)
    """The terms on which a donor should resemble a nonrespondent."""
    advice: Advice = field(default_factory=Advice)
    law: LawRecipe | None = None
    bootstraps: tuple[str, ...] = ()
    """The kinds of bootstrap that draw from the fitted model."""
    fit_tests: Callable[[], FitTests] | None = None
    held: Held | None = None
    posterior: PosteriorSampler | None = None
    triangular_basis: Callable[[], np.ndarray] | None = None
    """If a factor is absorbed, returns the orthogonal matrix that takes the multipliers to the triangular basis."""
    fewer_totals: Callable[[float], Problem | None] = lambda _: None
    """Given the design's degrees of freedom, returns a template that tests a few combinations of too many totals."""
    fixed_groups: np.ndarray | None = None
    """Per row: its group, if the model takes the number sampled in each as known. The design is stratified by them."""
    steps: "tuple[PreparedStep, ...]" = ()
    """The calibrations and trimmings that follow the model. A `Chain` adds them."""

    @property
    def is_calibrated(self) -> bool:
        return any(step.margins is not None for step in self.steps)

    @property
    def has_probabilities(self) -> bool:
        """Whether the system's `response_odds` come from a response model."""
        return "weighting" in self.estimators

    def advised(self, **changes: object) -> "Prepared":
        """Return a copy with some fields of its advice replaced."""
        return replace(self, advice=replace(self.advice, **changes))  # type: ignore[arg-type]


class AnyStep(ABC):
    """A frozen description of a step that follows a model, apart from any data."""

    @property
    @abstractmethod
    def label(self) -> str:
        """A few words for a table's row."""

    @abstractmethod
    def added_to(self, prepared: Prepared, sample: Sample, name: str) -> Prepared:
        """Read the sample, and return the prepared model, whose class has this name, with the step at its end."""


@dataclass(frozen=True)
class PreparedStep:
    """A step that has read a sample. Its template is at the same position among the problem's steps."""

    step: AnyStep
    margins: "Margins | None" = None
    """What a calibration must meet."""


def pose(system: type[System], arrays: object = None, *, nodes: int = 0, ladder: tuple[int, ...] = ()) -> Problem:
    """Return the template of a problem, from its system and the template of that system's arrays."""
    return Problem(system, arrays, ROW_WEIGHT, POPULATION_SIZE, nodes, ladder, representing=REPRESENTING)


class Model(ABC):
    """A frozen description of a method, apart from any data."""

    def __post_init__(self) -> None:
        """Check each option whose annotation lists its choices, as `Literal["a", "b"] | None` does."""
        for option in fields(self):  # type: ignore[arg-type]
            kinds = get_args(option.type) if get_origin(option.type) is Union else (option.type,)
            choices = [choice for kind in kinds if get_origin(kind) is Literal for choice in get_args(kind)]
            classes = tuple(kind for kind in kinds if isinstance(kind, type))
            value = getattr(self, option.name)
            if choices and not isinstance(value, classes):
                require_choice(option.name, value, choices)

    @abstractmethod
    def _prepare(self, sample: Sample) -> Prepared: ...


def prepare(model: Model, sample: Sample) -> Prepared:
    """Have a model read a sample. The method is private so that it is no part of a model's public interface."""
    return model._prepare(sample)  # noqa: SLF001


def checked_models(models: object) -> dict[str, Model]:
    """Return the models by name. Unnamed ones take their class's name, and a number if that repeats."""
    named = [models] if isinstance(models, Model) else models
    if isinstance(named, list | tuple):
        kinds = [type(model).__name__ for model in named]
        numbered = [
            f"{kind} {kinds[: i + 1].count(kind)}" if kinds.count(kind) > 1 else kind for i, kind in enumerate(kinds)
        ]
        named = dict(zip(numbered, named, strict=True))
    if not isinstance(named, Mapping) or not named or not all(isinstance(model, Model) for model in named.values()):
        raise NmarError("models must be a model, a list of them, or a dict by name, as in {'naive': RespondentMean()}.")
    return dict(named)
