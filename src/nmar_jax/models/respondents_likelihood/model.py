"""The respondents' likelihood of Pfeffermann and Sikov (2011), sections 3 to 6."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from nmar_jax.core.compile.pytrees import pytree
from nmar_jax.core.distributions.families import FAMILIES, NORMAL
from nmar_jax.core.distributions.laws import probit
from nmar_jax.core.distributions.links import Link
from nmar_jax.core.solvers.descent import Local, least_squares, minimise, newton_descent
from nmar_jax.core.solvers.solution import Solution
from nmar_jax.core.statistics import Statistic
from nmar_jax.core.sums.index_sums import index_sums, weighted
from nmar_jax.core.system import Multiplicity, Problem
from nmar_jax.data import templates
from nmar_jax.data.formulas.matrices import parse_terms
from nmar_jax.data.formulas.standardise import Scaling
from nmar_jax.data.sample import Sample
from nmar_jax.data.targets import Auxiliaries, has_known_total, read_auxiliaries, with_constant
from nmar_jax.errors import IdentificationError, NmarError, listing, require_choice
from nmar_jax.models.base import FitTests, Model, Prepared
from nmar_jax.models.calibration import AfterCalibration, Calibration
from nmar_jax.models.parts.auxiliaries import AUXILIARY, require_means_in_range, set_up
from nmar_jax.models.parts.outcome import OutcomeTerms, instruments, outcome_terms
from nmar_jax.models.parts.outcome_and_response import (
    FREE,
    OUTCOME,
    Indices,
    OutcomeResponseSystem,
    prepare_outcome_and_response,
    split_response,
)
from nmar_jax.models.parts.response import (
    ResponseTerms,
    as_link,
    require_levels_respond,
    require_nonresponse,
    response_terms,
)
from nmar_jax.models.parts.totals import Totals
from nmar_jax.models.respondents_likelihood.residual_tests import distances


@dataclass(frozen=True, kw_only=True)
class RespondentsLikelihood(Model):
    """Fit an outcome model through the law that it and the response model imply for the respondents.

    Args:
        outcome: The model under full response, as in "log(income) ~ age + members".
        response: The terms of the response model, which may use the outcome.
        link: "logit", "probit" or "cloglog".
        family: "normal", "bernoulli" (logit), or "poisson", "gamma" or "exponential" (log).
        gamma: What determines the response coefficients: the "constraints" (18a) and (18b), Chang and Kott's
            "calibration", or the "likelihood" itself.
        auxiliary: For "calibration", the terms to calibrate; by default all covariates of both models. For
            "constraints", the outcome model's terms that enter (18b); by default all whose totals are known.
    """

    outcome: str
    response: str
    link: str | Link = "logit"
    family: str = "normal"
    gamma: str = "constraints"
    auxiliary: str | None = None

    def __post_init__(self) -> None:
        as_link(self.link)
        require_choice("family", self.family, FAMILIES)
        require_choice("gamma", self.gamma, ("constraints", "calibration", "likelihood"))
        if self.gamma == "likelihood" and self.auxiliary is not None:
            raise NmarError("gamma='likelihood' uses no auxiliaries. Leave auxiliary= out, or choose 'calibration'.")

    def _prepare(self, sample: Sample) -> Prepared:
        outcome = outcome_terms(sample, self.outcome, self.family, sample.responding)
        matrix = sample.respondents_matrix(parse_terms(self.response, sample.table, "response"), "the response model")
        require_nonresponse(sample)
        response = response_terms(sample, matrix, sample.respondents)
        prepare = partial(
            prepare_outcome_and_response,
            sample,
            link=as_link(self.link),
            outcome=outcome,
            response=response,
            with_nonrespondents=False,
        )

        if self.gamma == "constraints":
            prepared = self._constrained(sample, outcome, response, prepare)
        elif self.gamma == "calibration":
            terms = [
                term for term in dict.fromkeys(matrix.terms + outcome.matrix.terms) if not term.uses(sample.outcome)
            ]
            setup = set_up(sample, self.response, terms if self.auxiliary is None else self.auxiliary)
            first = Calibration(response=self.response, auxiliary="", link=self.link)._prepare_from(setup)
            prepared = prepare(Calibrated, calibration=first.problem)
            prepared = replace(
                prepared, explain_failure=first.explain_failure, cause=first.cause, weakest=first.weakest
            )
        else:
            if not response.in_outcome:
                raise IdentificationError(
                    "The respondents' likelihood says nothing of a response model without the outcome. Add the "
                    "outcome to response=, or choose gamma='constraints'."
                )
            prepared = prepare(FullLikelihood)

        assert prepared.law is not None
        tests = FitTests(
            ResidualTests(
                templates.on("respondents", prepared.law.arrays), templates.on("respondents", templates.UNIFORM)
            ),
            ("KS", "CM", "AD", "C3", "C4"),
            "conditional",
            two_sided=("C3", "C4"),
        )
        estimators = ("weighting", "imputation", "imputed_covariates", "prediction")
        return replace(
            prepared,
            cause=lambda dead_end: outcome.separation(sample) or prepared.cause(dead_end),
            estimators=estimators,
            bootstraps=("conditional", "unconditional"),
            fit_tests=lambda: tests,
        )

    def _constrained(
        self, sample: Sample, outcome: OutcomeTerms, response: ResponseTerms, prepare: Callable[..., Prepared]
    ) -> Prepared:
        names, split = response.matrix.names, split_response(sample, response)
        if len(split.in_outcome) > 1 or names[0] != "Intercept":
            raise IdentificationError(
                "The constraints (18a) and (18b) determine an intercept, the covariates' coefficients and one term in "
                f"the outcome, but the response model has {listing(names)}. Choose gamma='calibration'."
            )
        free = read_auxiliaries(sample, list(dict.fromkeys(response.matrix.terms[column] for column in split.free)))
        require_levels_respond(sample, free.matrix)
        require_means_in_range(sample, free)
        used, predictors = self._predictors(sample, outcome)
        # (18b) weighs the known totals by the user's coefficients. The intercept's part repeats (18a).
        matrix = outcome.scaling.matrix
        inverse = np.linalg.inv(matrix)
        terms = outcome.scaling.apply(outcome.matrix.values[sample.respondents])
        candidates = np.linalg.qr(inverse[:, [0, *used] if outcome.matrix.names[0] == "Intercept" else used])[0]
        if split.in_outcome and not instruments(split.free_values(sample.respondents), terms @ candidates).size:
            raise IdentificationError(
                "The constraint (18b) adds nothing, because every outcome covariate with a known total is also in the "
                f"response model. Add one to outcome= that is not in response=, with its total, to identify the "
                f"coefficient of {names[split.in_outcome[0]]!r}."
            )
        positions = [predictors.matrix.names.index(outcome.matrix.names[column]) for column in used]
        spread = outcome.matrix.values[sample.respondents][:, used].std(axis=0)
        centre = np.zeros(len(predictors.means))
        centre[positions] = outcome.scaling.centre[used]
        scaling = Scaling(centre, np.eye(len(centre))[:, positions] / spread)
        rotation = np.linalg.inv(outcome.scaling.rotation)
        prepared = prepare(
            Constrained,
            candidates=candidates,
            targets=(free.targets(split.free_scaling), predictors.targets(scaling)),
            # From standardised terms to those in (18b), and from standardised coefficients to theirs.
            in_constraint=(rotation[:, used] / spread, outcome.scaling.rotation[used] * spread[:, None]),
        )

        def shortfall(_: Solution) -> str | None:
            both = read_auxiliaries(sample, list(dict.fromkeys(free.matrix.terms + predictors.matrix.terms)))
            return Totals(sample, response, both).shortfall(as_link(self.link))

        return replace(prepared, explain_failure=Totals(sample, response, free).require_attainable, cause=shortfall)

    def _predictors(self, sample: Sample, outcome: OutcomeTerms) -> tuple[list[int], Auxiliaries]:
        """The outcome model's columns that enter (18b), and their targets."""
        matrix = outcome.matrix
        if self.auxiliary is None:
            known = [sample.lists_every_unit or has_known_total(sample, matrix, i) for i in range(len(matrix.names))]
            terms = [term for term, is_known in zip(matrix.terms, known, strict=True) if is_known]
        else:
            terms = parse_terms(self.auxiliary, sample.table, "auxiliary")
            if stray := [term.name for term in terms if term.factors and term not in matrix.terms]:
                raise IdentificationError(
                    f"The constraint (18b) can use only the outcome model's terms, not {listing(stray)}. Add them to "
                    "outcome=, or choose gamma='calibration'."
                )
        predictors = read_auxiliaries(sample, with_constant(list(dict.fromkeys(terms))))
        return [i for i, name in enumerate(matrix.names) if name in predictors.matrix.names[1:]], predictors


class RespondentsSystem(OutcomeResponseSystem):
    has_constraints = True
    """Whether totals determine the response coefficients."""

    def log_likelihood(self) -> Callable[[Indices, Any], Array]:
        """Of a respondent's outcome, given that it responded (eq. 11)."""
        joint, chance = self.observed_log_likelihood(), self.chance(responds=True)
        return lambda at, seen: joint(at, seen) - jnp.log(chance(at, seen[2]))

    def loss(self, params: Float[Array, " p"]) -> Float[Array, ""]:
        return -self.total(self.log_likelihood(), params, self.share, self.respondents, self.seen)

    def theta_equations(self, params: Float[Array, " p"]) -> Float[Array, " t"]:
        return -self.gradient(self.log_likelihood(), params, self.share, self.respondents, self.seen, "theta")[1]

    def constrained_columns(self, params: Float[Array, " p"]) -> Float[Array, "r k"]:
        """The columns whose totals the weights reproduce."""
        return jnp.ones((len(self.share), 1))

    def combined_constraints(self, params: Float[Array, " p"], jacobian: Float[Array, "k q"]) -> Float[Array, "k q"]:
        """The combinations of the constraints that the solution meets exactly, given their Jacobian by gamma."""
        return jacobian

    def instrumental_slopes(self, params: Float[Array, " p"], values: Float[Array, "r k"]) -> Float[Array, "c k"]:
        """How the values' means move with the constraints' targets, to which the weights respond through gamma."""
        columns = self.constrained_columns(params)

        def means(gamma: Array) -> tuple[Array, Array]:
            weights = weighted(self.share, self.response_odds(params.at[: self.width].set(gamma)))
            return weights @ columns, weights @ values

        of_columns, of_values = jax.jacfwd(means)(params[: self.width])
        met = self.combined_constraints(params, of_columns)
        return met @ jnp.linalg.solve(of_columns.T @ met, of_values.T)

    def conditional_variance(
        self, params: Float[Array, " p"], values: Float[Array, "r k"], instrumental: bool = False
    ) -> Float[Array, " k"]:
        """Of the values' Horvitz-Thompson means, given the constraints, over responses and outcomes.

        Eq. 29 takes the residuals of least squares on the constrained columns. The `instrumental` ones are those that
        the estimator's own error is a sum of.
        """
        variance = weighted(self.share, self.respondent_weight * (1 + self.response_odds(params)) ** 2) / self.size
        columns = self.constrained_columns(params)
        if instrumental:
            slopes = self.instrumental_slopes(params, values)
        else:
            scaled = variance[:, None] * columns
            slopes = jnp.linalg.solve(scaled.T @ columns, scaled.T @ values)
        return variance @ (values - columns @ slopes) ** 2


class FullLikelihood(RespondentsSystem):
    has_several_modes, has_constraints, has_free_weights = True, False, True

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        super().__init__(problem, multiplicity)
        # Without totals, nothing but the law's shape fixes the other coefficients, and every weight rests on them.
        self.watched = slice(self.width)

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        return -jnp.concatenate(self.gradient(self.log_likelihood(), params, self.share, self.respondents, self.seen))

    def starts(self) -> Float[Array, "s p"]:
        # Where response does not depend on the outcome, this likelihood is flat in all the response coefficients.
        return super().starts()[1:]

    def objective(self, free: Float[Array, " p"], metric: None) -> Local:
        return newton_descent(self.loss(free), self.equations, free)


class Constrained(RespondentsSystem):
    least_objective = 0.0

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        link, (to_terms, to_coefficients) = self.link, self.arrays["in_constraint"]
        coefficients = self.coefficients(params[: self.width], self.theta(params))
        slopes = coefficients[len(coefficients) - self.outcome_terms.shape[1] :]

        def per_unit(indices: tuple[Array, ...], terms: Array) -> tuple[Array, ...]:
            return (1 + link.odds(Indices(indices[FREE], indices[OUTCOME], 0.0, indices[2:]).response(terms)),) * 2

        sums = index_sums(
            per_unit, (coefficients[FREE], None, *slopes), self.share, self.respondents.columns, self.outcome_terms
        )
        free, predictors = (targets.under(self.sampled, self.size) for targets in self.arrays["targets"])
        gaps = sums[FREE] - free
        if slopes:
            beta = to_coefficients @ coefficients[OUTCOME]
            gaps = jnp.append(gaps, beta @ (sums[OUTCOME] @ to_terms - predictors) / jnp.linalg.norm(beta))
        return jnp.concatenate([gaps @ self.arrays["split"], self.theta_equations(params)])

    def objective(self, free: Float[Array, " p"], metric: None) -> Local:
        return least_squares(self.equations, free)

    def constrained_columns(self, params: Float[Array, " p"]) -> Float[Array, "r k"]:
        (free, terms), (to_terms, to_coefficients) = self.respondents.columns.blocks, self.arrays["in_constraint"]
        beta = to_coefficients @ self.theta(params)[: terms.shape[1]]
        return jnp.column_stack([free, terms @ (to_terms @ beta)]) if self.outcome_terms.shape[1] else free


class Calibrated(AfterCalibration, RespondentsSystem):
    """The outcome model's parameters follow Chang and Kott's (section 3.5)."""

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        super().__init__(problem, multiplicity)
        self.lacks_instrument = False

    def completed(self, params: Float[Array, " early"]) -> Float[Array, " p"]:
        def objective(theta: Array, _: None) -> Local:
            return newton_descent(
                self.loss(jnp.append(params, theta)), lambda at: self.theta_equations(jnp.append(params, at)), theta
            )

        found = minimise(objective, self.outcome.start, settled=lambda local: jnp.abs(local.step).max() < 1e-7)
        return jnp.append(params, jnp.where(found.usable, found.params, jnp.nan))

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        return jnp.concatenate([self.first.equations(params[: -len(self.outcome.start)]), self.theta_equations(params)])

    def constrained_columns(self, params: Float[Array, " p"]) -> Float[Array, "r k"]:
        return self.first.columns.blocks[AUXILIARY]

    def combined_constraints(self, params: Float[Array, " p"], jacobian: Float[Array, "k q"]) -> Float[Array, "k q"]:
        metric = self.first.metric(params[: self.width])
        return jacobian if metric is None else metric @ jacobian


@pytree
class ResidualTests(Statistic):
    """Eq. 30 to 34. Outside the normal family, a residual is the outcome's normal score under the outcome model."""

    covariates: Any
    uniform: Any

    def __call__(self, system: Any, params: Array) -> Float[Array, " 5"]:
        law = system.law(params, self.covariates, "responded")
        if system.family == NORMAL:
            residuals = NORMAL.score(system.values, law.index, law.extra)
        else:
            residuals = probit(*law.untilted().tails(system.values, self.uniform))
        powers = jnp.column_stack([residuals**3, residuals**4 - 3])
        moments = system.inverse_probabilities(params) @ powers / system.size
        uniforms = law.tails(system.values, self.uniform)[0]
        return jnp.append(
            distances(uniforms, system.responded != 0), moments / jnp.sqrt(system.conditional_variance(params, powers))
        )
