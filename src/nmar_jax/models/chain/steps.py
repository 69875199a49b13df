"""The trimming step, and the changes that can be made to a prepared model's steps."""

from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from nmar_jax.core.weighting.calibrating import Calibrating
from nmar_jax.core.weighting.steps import Step
from nmar_jax.core.weighting.trimming import Trimming
from nmar_jax.data.sample import Sample
from nmar_jax.data.templates import derive
from nmar_jax.data.units import Rows
from nmar_jax.errors import NmarError
from nmar_jax.models.base import AnyStep, Prepared, PreparedStep


def appended(prepared: Prepared, step: PreparedStep, template: Step) -> Prepared:
    problem = replace(prepared.problem, steps=(*prepared.problem.steps, template))
    return replace(prepared, problem=problem, steps=(*prepared.steps, step))


def first_steps(prepared: Prepared, count: int) -> Prepared:
    problem = replace(prepared.problem, steps=prepared.problem.steps[:count])
    return replace(prepared, problem=problem, steps=prepared.steps[:count])


def with_same_steps(prepared: Prepared, other: Prepared) -> Prepared:
    """Return a model that has read a sample again, with the steps that it had at the other reading."""
    if not other.steps:
        return prepared
    problem = replace(prepared.problem, steps=other.problem.steps, is_trimmed=other.problem.is_trimmed)
    return replace(prepared, problem=problem, steps=other.steps, estimators=other.estimators)


def require_uncalibrated(prepared: Prepared, what: str, remedy: str = "") -> None:
    """Refuse a method that would ignore a calibration, or undo it."""
    if prepared.is_calibrated:
        raise NmarError(f"{what} cannot follow calibrated weights. Use the fit from before calibrate(){remedy}.")


def _without_bounds(_: Rows, step: Calibrating) -> Calibrating:
    return step.without_bounds()


def without_limits(prepared: Prepared) -> tuple[Step, ...]:
    """Return the templates of a model's steps, without the trimmings and without the calibrations' bounds."""
    pairs = zip(prepared.steps, prepared.problem.steps, strict=True)
    return tuple(derive(_without_bounds, template) for own, template in pairs if own.margins is not None)


@dataclass(frozen=True, repr=False)
class Trim(AnyStep):
    """Cap the weights at a multiple of their mean, and spread the excess over the others."""

    multiple: float

    def __post_init__(self) -> None:
        if not (isinstance(self.multiple, Real) and 1 < float(self.multiple) < np.inf):
            raise NmarError(
                f"trim is a multiple of the mean weight, so must be a number above 1, such as 5, not {self.multiple!r}."
            )
        object.__setattr__(self, "multiple", float(self.multiple))

    def added_to(self, prepared: Prepared, sample: Sample, name: str) -> Prepared:
        if prepared.estimators[:1] != ("weighting",):
            raise NmarError(f"{name} does not estimate by weights, so has none to trim. Leave the trimming out.")
        return appended(prepared, PreparedStep(self), Trimming(self.multiple))

    @property
    def label(self) -> str:
        return f"trim at {self.multiple:g} times the mean"

    def __repr__(self) -> str:
        return f"trim({self.multiple:g})"
