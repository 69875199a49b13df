"""`Chain`: a model, and the steps that turn its weights into an agency's final ones."""

from dataclasses import dataclass, replace

from nmar_jax.core.weighting.distances import DistanceName
from nmar_jax.data.sample import Sample
from nmar_jax.data.survey import Known
from nmar_jax.errors import NmarError
from nmar_jax.models.base import AnyStep, Model, Prepared, prepare
from nmar_jax.models.chain.calibrate import Calibrate
from nmar_jax.models.chain.steps import Trim


@dataclass(frozen=True, repr=False)
class Chain(Model):
    """A model whose weights are then calibrated or trimmed, for `simulate`, `compare`, `sensitivity` and `fit`.

    Its methods add a step, and take the arguments of `Fit.calibrate` and `Fit.trim`.

    Examples:
        >>> import nmar_jax as nj
        >>> nj.Chain(nj.RespondentMean()).calibrate("age + region", distance="raking").trim(5)
        Chain(RespondentMean()).calibrate('age + region', distance='raking').trim(5)
    """

    model: Model
    steps: tuple[AnyStep, ...] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model) or not all(isinstance(step, AnyStep) for step in self.steps):
            raise NmarError("Chain takes one model, and then steps, as in Chain(RespondentMean()).calibrate('age').")
        model, earlier = unchained(self.model)
        object.__setattr__(self, "model", model)
        object.__setattr__(self, "steps", (*earlier, *self.steps))

    def calibrate(
        self,
        terms: str,
        *,
        totals: Known | None = None,
        means: Known | None = None,
        population_size: float | None = None,
        distance: DistanceName = "linear",
        bounds: tuple[float, float] | None = None,
        equal_within: str | list[str] | None = None,
    ) -> "Chain":
        """Return the chain with a calibration at its end."""
        return Chain(self, (Calibrate(terms, totals, means, population_size, distance, bounds, equal_within),))

    def trim(self, multiple: float) -> "Chain":
        """Return the chain with a trimming at its end."""
        return Chain(self, (Trim(multiple),))

    def _prepare(self, sample: Sample) -> Prepared:
        return with_steps(self.model, prepare(self.model, sample), sample, self.steps)

    def __repr__(self) -> str:
        return ".".join([f"Chain({self.model!r})", *map(repr, self.steps)])


def unchained(model: Model) -> tuple[Model, tuple[AnyStep, ...]]:
    """Return the model that adjusts for nonresponse, and any steps that follow it."""
    return (model.model, model.steps) if isinstance(model, Chain) else (model, ())


def steps_of(prepared: Prepared) -> tuple[AnyStep, ...]:
    return tuple(own.step for own in prepared.steps)


def with_steps(model: Model, prepared: Prepared, sample: Sample, steps: tuple[AnyStep, ...]) -> Prepared:
    """Add steps to a prepared model, which may have some already."""
    for step in steps:
        if prepared.posterior is not None:
            raise NmarError(f"{type(model).__name__} is sampled and imputes, so has no weights to calibrate or trim.")
        prepared = step.added_to(prepared, sample, type(model).__name__)
    trims_first = bool(prepared.steps) and isinstance(prepared.steps[0].step, Trim)
    return replace(prepared, problem=replace(prepared.problem, is_trimmed=trims_first))
