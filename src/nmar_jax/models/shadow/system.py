"""What the three methods share: reading the two models, and summing over every sampled unit in one pass."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from nmar_jax.core.abilities import Given, HasFreeWeights
from nmar_jax.core.compile.pytrees import pytree
from nmar_jax.core.distributions.families import NORMAL
from nmar_jax.core.distributions.laws import Law
from nmar_jax.core.distributions.links import LINKS
from nmar_jax.core.sums.index_sums import index_gradient, index_sums, weighted
from nmar_jax.core.system import Multiplicity, Problem, Solutions
from nmar_jax.data import templates
from nmar_jax.data.sample import Sample
from nmar_jax.data.units import table_rows
from nmar_jax.errors import DataError, listing
from nmar_jax.models.base import Prepared
from nmar_jax.models.parts.outcome import OutcomeTerms, formula_and_family, outcome_terms
from nmar_jax.models.parts.outcome_and_response import (
    Covariates,
    OutcomeMap,
    OutcomeResponseArrays,
    OutcomeResponseSystem,
    named_indices,
    prepare_outcome_and_response,
)
from nmar_jax.models.parts.response import ResponseTerms, full_response_terms
from nmar_jax.models.parts.separation import explain_separation
from nmar_jax.models.parts.split_response import split_response
from nmar_jax.models.shadow.tilting import Tilting


@pytree
class ShadowArrays(OutcomeResponseArrays):
    """The two models' arrays, with the covariates of every sampled unit."""

    everyone: Covariates


class Models(NamedTuple):
    """The outcome model among respondents and the response model, read from a sample."""

    sample: Sample
    outcome: OutcomeTerms
    response: ResponseTerms

    def prepared(self, system: type["ShadowSystem"], record: Callable[..., ShadowArrays] = ShadowArrays) -> Prepared:
        """Prepare a system of these models. `record` makes its arrays from the fields of `ShadowArrays`."""
        sample, outcome, response = self
        prepared = prepare_outcome_and_response(
            sample, system, LINKS["logit"], outcome, response, with_nonrespondents=False
        )
        assert prepared.law is not None
        rows = prepared.law.arrays
        assert isinstance(rows, Covariates)
        everyone = rows._replace(columns=templates.blocks(*rows.columns.blocks))
        problem = replace(prepared.problem, arrays=record(**vars(prepared.problem.arrays), everyone=everyone))
        return replace(prepared, problem=replace(problem, ladder=()) if outcome.family == NORMAL else problem).advised(
            explain_failure=partial(explain_separation, sample, response.matrix),
            cause=lambda _: outcome.separation(sample),
        )


def read_models(sample: Sample, method: str, outcome: str, response: str, family: str | None) -> Models:
    terms = full_response_terms(sample, method, response)
    models = Models(sample, outcome_terms(sample, *formula_and_family(sample, outcome, family), sample.active), terms)
    _require_linear(models, method)
    return models


def _require_linear(models: Models, method: str) -> None:
    """Raise an error unless each response term is linear in the outcome model's left side, as the closed forms need."""
    sample, outcome, response = models
    split = split_response(sample, response)
    template = outcome.back, split.at_outcome(sample.outcome), outcome.values, split.outcome_terms
    back, terms, values, seen = templates.realise(template, table_rows(sample.table, sample.respondents))
    with np.errstate(all="ignore"):
        zero, one = (terms(back.inverse(0 * values + back.centre + back.unit * at, np), np) for at in (0, 1))
        is_linear = np.allclose(zero + (one - zero) * values[:, None], seen, rtol=1e-6, atol=1e-6)
    if not is_linear:
        names = listing([split.matrix.names[column] for column in split.in_outcome])
        raise DataError(
            f"{method} needs the log-odds of responding to be linear in {outcome.left.text!r}, the left side of "
            f"outcome=, but response= has {names}. Write the outcome on the same scale in both, or use "
            "MissingInformation or Calibration, which take any terms."
        )


class Answers(NamedTuple):
    """Each row's share of its weight that responded, and its standardised left side, which is zero if none did."""

    rate: Float[Array, " n"]
    values: Float[Array, " n"]


class ShadowSystem(OutcomeResponseSystem):
    """A system whose parameters are the response coefficients, then those of the outcome model among respondents."""

    arrays: ShadowArrays
    powers: ClassVar[dict[Given, tuple[int, ...]]] = {"responded": (0,), "missing": (1,), "sampled": (0, 1)}
    """The powers of the odds whose sum takes the respondents' law to each of the others."""

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        super().__init__(problem, multiplicity)
        self.everyone = self.arrays.everyone
        self.sample_share = self.sampled / self.sampled.sum()
        rest = (0, len(self.sampled) - len(self.responded))
        rate = jnp.pad(self.responded, rest) / jnp.where(self.sampled != 0, self.sampled, 1.0)
        self.answers = Answers(rate, jnp.pad(jnp.where(self.present, self.values, 0.0), rest))

    @classmethod
    def cells(cls, problem: Problem) -> int:
        return 2 * len(problem.design_weight)

    def tilting(self, params: Float[Array, " p"], rows: Covariates) -> Tilting:
        return Tilting(self.family, self.indices(params, rows), rows.outcome_map)

    def law(self, params: Float[Array, " p"], rows: Covariates, given: Given) -> Law:  # type: ignore[override]
        return self.tilting(params, rows).mixture(self.powers[given], self.problem.nodes)

    def integration_error(self, params: Float[Array, " p"]) -> Float[Array, ""]:
        """Return the probability that a window of counts misses. The equations need no integral, but estimands do."""
        if len(self.problem.ladder) <= 1:
            return jnp.zeros(())
        tilting = self.tilting(params, self.everyone)
        held = [tilting.law(power, self.problem.nodes).mass() for power in (0, *self.powers["missing"])]
        return 100 * jnp.max(jnp.abs(1 - jnp.stack(held)))


class Moments(NamedTuple):
    """The factors by which the response model's equations multiply three parts of its terms, row by row."""

    free: Array | float = 0.0
    """The terms without the outcome."""
    level: Array | float = 0.0
    """All terms, with the left side at zero."""
    slope: Array | float = 0.0
    """The terms' slopes in the left side."""


class AugmentedSystem(ShadowSystem, HasFreeWeights):
    """A system that fits the outcome model by likelihood, and the response model by `sum (R / rho - 1) h = 0`."""

    solutions = Solutions(least=0.0)

    @staticmethod
    @abstractmethod
    def moments(tilting: Tilting, known: tuple[Array, ...]) -> Moments:
        """Return the functions h, row by row."""

    def first_stage_share(self, params: Float[Array, " p"]) -> Float[Array, " r"]:
        """Weigh by the odds, as these equations' Jacobian does, so that the F is comparable with `Calibration`'s."""
        return weighted(self.share, self.response_odds(params))

    def known(self) -> tuple[Array, ...]:
        """Return what `moments` needs beside the two models."""
        return ()

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        return self.equations_for(self.moments, self.known(), params)

    def equations_for(
        self, moments: Callable[[Tilting, tuple[Array, ...]], Moments], known: tuple[Array, ...], params: Array
    ) -> Float[Array, " p"]:
        family = self.family

        def per_unit(
            indices: tuple[Array, ...], data: tuple[Answers, OutcomeMap, tuple[Array, ...]]
        ) -> tuple[Array, ...]:
            (rate, values), outcome_map, known = data
            here = Tilting(family, named_indices(family, indices), outcome_map)
            odds = jnp.exp(-jnp.where(rate != 0, here.level + here.slope * values, 0.0))
            excess = rate * (1 + odds) - 1
            h = moments(here, known)

            def paired(*moved: Array) -> Array:
                """Return a function whose derivatives by the indices are the factors of each block of equations."""
                at = named_indices(family, moved)
                there = Tilting(family, at, outcome_map)
                response = h.free * at.free + h.level * there.level + h.slope * there.slope
                return -excess * response - rate * family.log_density(values, at.outcome, at.extra)

            return index_gradient(paired, *indices)

        coefficients = self.coefficients(params[: self.width], self.theta(params))
        data = self.answers, self.everyone.outcome_map, known
        sums = index_sums(per_unit, coefficients, self.sample_share, self.everyone.columns, data)
        end = 2 if family.ancillary is None else 3
        return jnp.concatenate([jnp.concatenate([sums[0], *sums[end:]]) @ self.arrays.split, *sums[1:end]])
