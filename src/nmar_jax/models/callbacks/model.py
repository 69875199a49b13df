"""The model `Callbacks`, which reads a sample into the arrays of its equations."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nmar_jax.core.distributions.links import Link, LinkName
from nmar_jax.core.solvers.continuation import Assumed
from nmar_jax.core.sums.cross_products import crossed
from nmar_jax.core.sums.terms import Block
from nmar_jax.data.formulas.offsets import parse_response
from nmar_jax.data.sample import Sample
from nmar_jax.data.targets import read_auxiliaries, with_constant
from nmar_jax.data.templates import blocks, given, on
from nmar_jax.errors import DataError
from nmar_jax.models.abilities import Advice
from nmar_jax.models.base import Model, Prepared, pose
from nmar_jax.models.callbacks.attempts import held_with_difference, read_phases, wanted_held
from nmar_jax.models.callbacks.equations import CallbackArrays
from nmar_jax.models.callbacks.evidence import AssessedPhases
from nmar_jax.models.callbacks.shared_terms import columns_of, varying_first, varying_terms
from nmar_jax.models.parts.response import (
    ResponseTerms,
    as_link,
    covariates,
    require_levels_respond,
    require_nonresponse,
    response_terms,
)
from nmar_jax.models.parts.row_groups import crossed_with_groups, row_groups

REMEDY = "Use fewer response terms, name some in shared=, or choose phases= with more respondents in the later ones."


@dataclass(frozen=True, kw_only=True)
class Callbacks(Model):
    """Learn how response depends on the outcome from how late respondents differ from early ones.

    It needs no instrument. Instead, the outcome must have the same coefficient in each phase of the fieldwork.

    Args:
        response: The terms of each phase's response model. Those without the outcome get coefficients for each phase.
        attempt: The column with the number of the attempt at which a unit answered. A nonrespondent has none.
        phases: The attempts at which the later phases begin, or "each" for all of them. By default the first attempt
            is one phase, and all others are the second. With three phases or more, the model can be tested.
        shared: Covariates of `response` that have one coefficient for all phases, such as a factor with rare levels.
        link: "logit", "probit" or "cloglog".

    Examples:
        >>> import nmar_jax as nj
        >>> survey = nj.scenarios.RepeatedCalls(n=3000).sample(seed=1)  # simulated, with -0.6 for y
        >>> fit = nj.fit(nj.Callbacks(response="x + y", attempt="attempt"), survey)
        >>> fit.params["response"].round(2).to_dict()
        {'Intercept': -0.08, 'x': 0.28, 'y': -0.59}
    """

    response: str
    attempt: str
    phases: str | Sequence[float] | None = None
    shared: str | None = None
    link: LinkName | Link = "logit"

    def _prepare(self, sample: Sample) -> Prepared:
        sample.require_no_reference("Callbacks", "Use Calibration.")
        require_nonresponse(sample)
        rows, link = sample.respondents, as_link(self.link)
        matrix = sample.respondents_matrix(parse_response(self.response, sample.table), "the response model")
        own, assumed = wanted_held(sample, matrix)
        response = response_terms(sample, matrix, rows, assumed=own)
        auxiliaries = read_auxiliaries(sample, with_constant(covariates(sample, matrix)))
        require_levels_respond(sample, auxiliaries.matrix)
        varying = varying_terms(sample, auxiliaries.matrix, self.shared)
        phases = read_phases(sample, self.attempt, self.phases, columns_of(auxiliaries.matrix, varying))
        names = columns_of(response.matrix, varying).names
        if len(response.matrix.names) - len(response.in_outcome) != len(auxiliaries.means):
            raise DataError("Callbacks needs an intercept, and the main effects of any interaction of covariates.")

        later = [(f"phase {phase}", name) for phase in range(2, phases.number + 1) for name in names]
        scaling = varying_first(sample, auxiliaries.matrix, varying)
        standardised = auxiliaries.matrix.standardised(scaling, rows)
        directions = _directions(sample, response, standardised, len(names), len(own))
        of_covariates, of_outcome, of_held, first_term = map(given, directions)
        arrays = CallbackArrays(
            link,
            response.basis,
            on("respondents", blocks(response.terms)),
            on("respondents", phases.template),
            row_groups(response.terms, phases.template, phases.number, len(response.labels + later)),
            crossed_with_groups(blocks(response.terms), phases.template, phases.number),
            auxiliaries.targets(scaling),
            of_covariates,
            of_outcome,
            of_held,
            first_term,
            Assumed(np.zeros(len(assumed))),
            tuple(assumed),
            tuple(map(response.matrix.names.index, names)),
            phases.number,
        )
        problem = pose(AssessedPhases, arrays)
        return Prepared(
            problem,
            response.labels + later,
            response.in_outcome,
            covariates=covariates(sample, matrix),
            advice=Advice(
                REMEDY, weakest=lambda _: "few units answered after the first phase", alternative=phases.alternative
            ),
            held=held_with_difference(response.held(link), assumed, problem),
        )


def _directions(
    sample: Sample, response: ResponseTerms, covariates: Block, varying: int, held: int
) -> tuple[np.ndarray, ...]:
    """Return the four arrays of `CallbackArrays` that combine the response model's standardised columns."""
    rows, estimated = sample.respondents, len(response.matrix.names)
    share = sample.mass[rows] / sample.mass[rows].sum()
    whole = response.whole.standardised(response.whole_scaling, rows)
    of_covariates = np.asarray(crossed(share, whole, covariates))
    each = np.eye(len(of_covariates))
    others = np.linalg.qr(of_covariates[:estimated], "complete")[0][:, covariates.shape[1] :]
    of_held = each[:, estimated : estimated + held]
    spread = np.sqrt([share @ np.square(whole @ column) for column in of_held.T])
    first = np.linalg.solve(response.whole_scaling.matrix, each[:, response.tied[:1]].sum(axis=1))
    explained = of_covariates[:, :varying] @ (first @ of_covariates[:, :varying])
    return of_covariates, each[:, :estimated] @ others, of_held / spread, first - explained
