"""The respondents' likelihood of Pfeffermann and Sikov (2011), sections 3 to 6."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from nmar_jax.core.distributions.families import FamilyName
from nmar_jax.core.distributions.links import Link, LinkName
from nmar_jax.core.solvers.solution import Solution
from nmar_jax.core.sums.terms import turned
from nmar_jax.data import templates
from nmar_jax.data.formulas.offsets import parse_response
from nmar_jax.data.formulas.parsing import parse_terms
from nmar_jax.data.formulas.scaling import Scaling
from nmar_jax.data.sample import Sample
from nmar_jax.data.targets import Auxiliaries, has_known_total, read_auxiliaries, with_constant
from nmar_jax.errors import IdentificationError, NmarError, listing
from nmar_jax.models.abilities import FitTests
from nmar_jax.models.base import Model, Prepared
from nmar_jax.models.calibration import calibrated
from nmar_jax.models.parts.auxiliaries import require_means_in_range, set_up
from nmar_jax.models.parts.holding import without_instrument
from nmar_jax.models.parts.outcome import OutcomeTerms, formula_and_family, instruments, outcome_terms
from nmar_jax.models.parts.outcome_and_response import Covariates, prepare_outcome_and_response
from nmar_jax.models.parts.response import (
    ResponseTerms,
    as_link,
    covariates,
    require_levels_respond,
    require_nonresponse,
    response_terms,
)
from nmar_jax.models.parts.split_response import split_response
from nmar_jax.models.parts.totals import Totals
from nmar_jax.models.respondents_likelihood import equations
from nmar_jax.models.respondents_likelihood.equations import CalibratedArrays, ConstrainedArrays
from nmar_jax.models.respondents_likelihood.residual_tests import ResidualTests


@dataclass(frozen=True, kw_only=True)
class RespondentsLikelihood(Model):
    """Fit an outcome model through the law that it and the response model imply for the respondents.

    This is the method of Pfeffermann and Sikov (2011), whose equation numbers are used here.

    Args:
        outcome: The model under full response, as in "log(income) ~ age + members".
        response: The terms of the response model, which may use the outcome.
        link: "logit", "probit" or "cloglog".
        family: "normal", "bernoulli" (logit), or "poisson", "gamma" or "exponential" (log).
            By default an outcome with two values is "bernoulli", and any other "normal".
        gamma: What determines the response coefficients: the "constraints" (18a) and (18b), Chang and Kott's
            "calibration", or the "likelihood" itself.
        auxiliary: For "calibration", the terms to calibrate; by default all covariates of both models. For
            "constraints", the outcome model's terms that enter (18b); by default all whose totals are known.

    Examples:
        >>> import nmar_jax as nj
        >>> model = nj.RespondentsLikelihood(
        ...     outcome="log(income) ~ age + earners + members", response="log(income) + members"
        ... )
    """

    outcome: str
    response: str
    link: LinkName | Link = "logit"
    family: FamilyName | None = None
    gamma: Literal["constraints", "calibration", "likelihood"] = "constraints"
    auxiliary: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.gamma == "likelihood" and self.auxiliary is not None:
            raise NmarError("gamma='likelihood' uses no auxiliaries. Leave auxiliary= out, or choose 'calibration'.")

    def _prepare(self, sample: Sample) -> Prepared:
        outcome = outcome_terms(sample, *formula_and_family(sample, self.outcome, self.family), sample.responding)
        matrix = sample.respondents_matrix(parse_response(self.response, sample.table), "the response model")
        require_nonresponse(sample)
        response = response_terms(sample, matrix, sample.respondents)
        link = as_link(self.link)
        prepare = partial(prepare_outcome_and_response, sample, link=link, outcome=outcome, response=response)

        if self.gamma == "constraints":
            prepared = self._constrained(sample, outcome, response, prepare)
        elif self.gamma == "calibration":
            terms = covariates(sample, matrix, outcome.matrix)
            setup = set_up(sample, self.response, terms if self.auxiliary is None else self.auxiliary)
            first = calibrated(setup, self.link)
            prepared = prepare(equations.Calibrated, extend=partial(CalibratedArrays, calibration=first.problem))
            # Calibration's own test of the coefficient lacks the outcome model, which some estimators need.
            held = None if first.held is None else first.held._replace(surplus=None)
            prepared = replace(prepared, advice=first.advice, held=held, fewer_totals=first.fewer_totals)
        else:
            if not response.whole.using(sample.outcome):
                raise IdentificationError(
                    "The respondents' likelihood says nothing of a response model without the outcome. Add the "
                    "outcome to response=, or choose gamma='constraints'."
                )
            prepared = prepare(equations.Unconstrained)
            held = None if prepared.held is None else prepared.held._replace(is_testable=False)
            prepared = replace(prepared, held=held).advised(
                remedy="Only the shape of the outcome's law identifies this model. Choose gamma='constraints'."
            )

        assert prepared.law is not None
        assert isinstance(prepared.law.arrays, Covariates)
        rows = templates.on("respondents", prepared.law.arrays)
        uniform = templates.on("respondents", templates.UNIFORM)
        tests = FitTests(ResidualTests(rows, uniform), ("KS", "CM", "AD", "C3", "C4"), "conditional", ("C3", "C4"))
        estimators = ("weighting", "imputation", "imputed_covariates", "prediction")
        cause = prepared.advice.cause
        prepared = prepared.advised(cause=lambda dead_end: outcome.separation(sample) or cause(dead_end))
        bootstraps = ("conditional", "unconditional")
        return replace(prepared, estimators=estimators, bootstraps=bootstraps, fit_tests=lambda: tests)

    def _constrained(
        self, sample: Sample, outcome: OutcomeTerms, response: ResponseTerms, prepare: Callable[..., Prepared]
    ) -> Prepared:
        names = response.matrix.names
        split = split_response(sample, response)
        if len(response.in_outcome) > 1 or names[0] != "Intercept":
            raise IdentificationError(
                "The constraints (18a) and (18b) determine an intercept, the covariates' coefficients and one term in "
                f"the outcome, but the response model has {listing(names)}. Choose gamma='calibration'."
            )
        free = read_auxiliaries(sample, covariates(sample, response.matrix))
        own = slice(split.estimated[0])
        require_levels_respond(sample, free.matrix)
        require_means_in_range(sample, free)
        used, predictors = self._predictors(sample, outcome)
        # (18b) weighs the known totals by the user's coefficients. The intercept's part repeats (18a).
        matrix = outcome.scaling.matrix
        inverse = np.linalg.inv(matrix)
        terms = outcome.standardised(sample.respondents)
        candidates = np.linalg.qr(inverse[:, [0, *used] if outcome.matrix.names[0] == "Intercept" else used])[0]
        if (
            response.in_outcome
            and not instruments(split.free_values(sample.respondents), turned(terms, candidates)).size
        ):
            raise IdentificationError(
                "The constraint (18b) adds nothing, because every outcome covariate with a known total is also in the "
                f"response model. Add one to outcome= that is not in response=, with its total, to identify the "
                f"coefficient of {names[response.in_outcome[0]]!r}. {without_instrument(sample)}"
            )
        positions = [predictors.matrix.names.index(outcome.matrix.names[column]) for column in used]
        spread = outcome.matrix.summary(sample.respondents).spread[used]
        centre = np.zeros(len(predictors.means))
        centre[positions] = outcome.scaling.centre[used]
        scaling = Scaling(centre, np.eye(len(centre))[:, positions] / spread)
        rotation = np.linalg.inv(outcome.scaling.rotation)
        extend = partial(
            ConstrainedArrays,
            free_targets=free.targets(Scaling(split.free_scaling.centre[own], split.free_scaling.rotation[own, own])),
            predictor_targets=predictors.targets(scaling),
            to_terms=rotation[:, used] / spread,
            to_coefficients=outcome.scaling.rotation[used] * spread[:, None],
        )
        prepared = prepare(equations.Constrained, candidates=candidates, extend=extend)

        def shortfall(_: Solution) -> str | None:
            both = read_auxiliaries(sample, list(dict.fromkeys(free.matrix.terms + predictors.matrix.terms)))
            return Totals(sample, response, both).shortfall(as_link(self.link))

        return prepared.advised(explain_failure=Totals(sample, response, free).require_attainable, cause=shortfall)

    def _predictors(self, sample: Sample, outcome: OutcomeTerms) -> tuple[list[int], Auxiliaries]:
        """Return the outcome model's columns that enter (18b), and their targets."""
        matrix = outcome.matrix
        if self.auxiliary is None:
            known = [sample.lists_every_unit or has_known_total(sample, matrix, i) for i in range(len(matrix.names))]
            terms = [term for term, is_known in zip(matrix.terms, known, strict=True) if is_known]
        else:
            terms = parse_terms(self.auxiliary, sample.table, "auxiliary")
            stray = [term.name for term in terms if term.factors and term not in matrix.terms]
            if stray:
                raise IdentificationError(
                    f"The constraint (18b) can use only the outcome model's terms, not {listing(stray)}. Add them to "
                    "outcome=, or choose gamma='calibration'."
                )
        predictors = read_auxiliaries(sample, with_constant(list(dict.fromkeys(terms))))
        return [i for i, name in enumerate(matrix.names) if name in predictors.matrix.names[1:]], predictors
