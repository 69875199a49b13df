"""Liu, Li and Qin's (2022) likelihood of the respondents' outcomes and of everyone's response."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nmar_jax.core.solvers.descent import Local, Metric, newton_descent
from nmar_jax.core.system import Correction
from nmar_jax.data.sample import Sample
from nmar_jax.models.base import Model, Prepared
from nmar_jax.models.parts.outcome_and_response import Indices, OutcomeMap
from nmar_jax.models.shadow.system import Answers, ShadowSystem, read_models
from nmar_jax.models.shadow.tilting import TiltableFamily, Tilting


@dataclass(frozen=True, kw_only=True)
class FullLikelihood(Model):
    """Maximise the likelihood of the respondents' outcomes and of who responded, and impute the rest.

    This is Liu, Li and Qin's estimator. It needs both models to be right, and is then the most precise.

    Args:
        outcome: The model for the respondents, as in "log(income) ~ age + members". It should have a term that the
            response model lacks.
        response: The terms of the logistic response model, which must be linear in the left side of `outcome`.
        family: "normal", "bernoulli" (logit) or "poisson" (log).
            By default an outcome with two values is "bernoulli", and any other "normal".

    Examples:
        >>> import nmar_jax as nj
        >>> model = nj.FullLikelihood(outcome="log(income) ~ earners + members", response="log(income) + members")
    """

    outcome: str
    response: str
    family: TiltableFamily | None = None

    def _prepare(self, sample: Sample) -> Prepared:
        models = read_models(sample, "FullLikelihood", self.outcome, self.response, self.family)
        return replace(models.prepared(JointLikelihood), estimators=("imputation", "weighting", "prediction"))


class JointLikelihood(ShadowSystem):
    """The joint likelihood, in which the odds of nonresponse given the covariates are the respondents' mean odds."""

    correction = Correction.NONE

    def _terms(self) -> tuple[Callable[[Indices, tuple[Answers, OutcomeMap]], Array], tuple[Answers, OutcomeMap]]:
        """Return a row's log-likelihood, and the data that it takes."""
        family = self.family
        link = self.link

        def log_likelihood(at: Indices, data: tuple[Answers, OutcomeMap]) -> Array:
            (rate, values), outcome_map = data
            index = -Tilting(family, at, outcome_map).log_mean_odds(0)
            return link.log_complement(index) + rate * (index + family.log_density(values, at.outcome, at.extra))

        return log_likelihood, (self.answers, self.everyone.outcome_map)

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        function, data = self._terms()
        return -jnp.concatenate(self.gradient(function, params, self.sample_share, self.everyone, data))

    def objective(self, free: Float[Array, " p"], metric: Metric) -> Local:
        function, data = self._terms()
        return newton_descent(-self.total(function, free, self.sample_share, self.everyone, data), self.equations, free)
