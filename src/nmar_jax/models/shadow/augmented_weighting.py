"""Morikawa and Kim's (2021) locally efficient, augmented inverse-probability estimator."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nmar_jax.core.abilities import Given, HasMetric
from nmar_jax.core.solvers.descent import Local, Metric, least_squares
from nmar_jax.data.sample import Sample
from nmar_jax.models.base import Model, Prepared
from nmar_jax.models.shadow.system import AugmentedSystem, Moments, ShadowSystem, read_models
from nmar_jax.models.shadow.tilting import TiltableFamily, Tilting


@dataclass(frozen=True, kw_only=True)
class AugmentedWeighting(Model):
    """Weight by inverse response probabilities, with equations and a correction that a working model makes efficient.

    This is Morikawa and Kim's estimator. It is consistent if the response model is right, whatever the outcome model.

    Args:
        outcome: The working model for the respondents, as in "log(income) ~ age + members". It should have a term
            that the response model lacks.
        response: The terms of the logistic response model, which must be linear in the left side of `outcome`.
        family: "normal", "bernoulli" (logit) or "poisson" (log).
            By default an outcome with two values is "bernoulli", and any other "normal".

    Examples:
        >>> import nmar_jax as nj
        >>> model = nj.AugmentedWeighting(outcome="log(income) ~ earners + members", response="log(income) + members")
    """

    outcome: str
    response: str
    family: TiltableFamily | None = None

    def _prepare(self, sample: Sample) -> Prepared:
        models = read_models(sample, "AugmentedWeighting", self.outcome, self.response, self.family)
        return replace(models.prepared(EfficientScore), estimators=("augmented", "weighting"))


class EfficientScore(AugmentedSystem, HasMetric):
    """The efficient score sum (1 - R / rho) E*[rho (v, t)], for the response terms v and the outcome's left side t.

    E* is the expectation under the respondents' law times odds / rho, which is the odds plus their square.
    """

    # E* stands in for missing outcomes in the augmented estimator. Nothing is imputed from it.
    powers: ClassVar[dict[Given, tuple[int, ...]]] = ShadowSystem.powers | {"missing": (1, 2)}

    @staticmethod
    def moments(tilting: Tilting, known: tuple[Array, ...]) -> Moments:
        """Return E*[rho (v, t)], which is E*[rho] times the terms at the nonrespondents' mean."""
        chance = jax.nn.sigmoid(-tilting.log_mean_odds(1))
        return Moments(level=chance, slope=chance * tilting.mean(1))

    def metric(self, free: Float[Array, " p"]) -> Float[Array, "2 n"]:
        """Return the moments, to be held fixed within a step.

        They vanish as the outcome's coefficient grows, and a search that saw this would be drawn to infinity.
        """
        moments = self.moments(self.tilting(free, self.everyone), ())
        return jnp.stack([moments.level, moments.slope])

    def objective(self, free: Float[Array, " p"], metric: Metric) -> Local:
        assert isinstance(metric, Array)
        return least_squares(partial(self.equations_for, lambda _, held: Moments(0.0, *held), tuple(metric)), free)
