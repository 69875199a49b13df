"""The respondents' empirical likelihood of Pfeffermann, Preminger and Sikov (2025)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
from jax import Array

from nmar_jax.core.distributions.links import Link, LinkName
from nmar_jax.data import templates
from nmar_jax.data.formulas.expressions import column_expression
from nmar_jax.data.formulas.offsets import Offset
from nmar_jax.data.formulas.parsing import parse_terms
from nmar_jax.data.sample import Sample
from nmar_jax.data.targets import read_auxiliaries, with_constant
from nmar_jax.data.units import Rows
from nmar_jax.errors import DataError, NmarError, require_integer, warn
from nmar_jax.models.base import Model, Prepared
from nmar_jax.models.calibration import calibrated
from nmar_jax.models.parts.auxiliaries import Setup, set_up
from nmar_jax.models.parts.holding import HeldSample
from nmar_jax.models.parts.kernels import Kernel, read_kernel
from nmar_jax.models.respondents_el.equations import Calibrated, ExpectedScoreProfile, Maximised, ProfileArrays
from nmar_jax.models.respondents_el.fit_tests import el_tests


@dataclass(frozen=True, kw_only=True)
class RespondentsEL(Model):
    """Maximise the empirical likelihood of the respondents, allowing for informative sampling and nonresponse.

    This is the method of Pfeffermann, Preminger and Sikov (2025), whose equation numbers are used here.

    Args:
        response: The terms of the response model, which may use the outcome.
        auxiliary: The terms whose population means the masses reproduce (3.2).
        link: "logit", "probit" or "cloglog".
        sampling: The chance of being sampled is one over the "kernel" regression of the weights on the outcome and
            the response model's variables, or one over the "weights" themselves.
        gamma: What determines the response coefficients: the "profile" likelihood, Chang and Kott's "calibration",
            or the "missing_information" equations (3.14).
        sample_auxiliary: Terms whose unweighted means over the whole sample are further constraints.
        smooth_on: The kernel's variables, if not those above.
        bandwidths: By variable, in place of cross-validated ones.
        errors: For the parameters: "design", or from the "profile" likelihood's information.
        outcome: For the Hosmer-Lemeshow test, a binary outcome's logistic model in the population. By default it has
            the response model's covariates.
        groups: How many groups that test has.

    Examples:
        >>> import nmar_jax as nj
        >>> model = nj.RespondentsEL(
        ...     response="log(income) + members", auxiliary="age + earners + members", sampling="weights"
        ... )
    """

    response: str
    auxiliary: str
    link: LinkName | Link = "logit"
    sampling: Literal["kernel", "weights"] = "kernel"
    gamma: Literal["profile", "calibration", "missing_information"] = "profile"
    sample_auxiliary: str | None = None
    smooth_on: str | None = None
    bandwidths: Mapping[str, float] | None = None
    errors: Literal["design", "profile"] = "design"
    outcome: str | None = None
    groups: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        require_integer("groups", self.groups, 3)
        if self.errors == "profile" and self.gamma != "profile":
            raise NmarError("errors='profile' needs gamma='profile'. Leave errors= out, or use the bootstrap.")

    def _prepare(self, sample: Sample) -> Prepared:
        if self.errors == "profile" or self.gamma == "missing_information":
            sample.require_no_reference("errors='profile' or gamma='missing_information'", "Leave it out.")
        absorb = self.gamma == "profile" and self.sample_auxiliary is None
        setup = set_up(sample, self.response, self.auxiliary, absorb=absorb)
        setup.totals.require_reachable()
        kernel = self._kernel(setup)
        smooths = kernel is not None and self.sampling == "kernel"
        smoother = None if kernel is None else kernel.smoother(templates.WEIGHT, self.bandwidths, gridded=smooths)
        more: tuple[Array, ...] = ()
        constraints, sample_targets = 0, None
        if self.sample_auxiliary is not None:
            terms = with_constant(parse_terms(self.sample_auxiliary, sample.table, "sample_auxiliary"))
            known = read_auxiliaries(sample, terms, ("sample_means",))
            scaling = sample.scaling(known.matrix, sample.respondents, "sample_auxiliary")
            scaling = scaling._replace(rotation=scaling.rotation[:, 1:])
            constraints = len(known.means) - 1
            more = (templates.terms(known.matrix.coding, scaling),)
            sample_targets = known.targets(scaling)
        informed = self.gamma == "missing_information"
        if informed and sample.sample_size is None:
            raise DataError("gamma='missing_information' needs the number of nonrespondents. Give sample_size.")
        if isinstance(sample, HeldSample):
            self._require_errors(sample)
        is_fixed = informed and not sample.lists_every_unit and not sample.has_random_size
        arrays = ProfileArrays(
            **vars(setup.arrays(self.link, more=more)),
            smoother=smoother if smooths else None,
            is_shared=templates.SHARED,
            sample_targets=sample_targets,
            calibration=calibrated(setup, self.link).problem if self.gamma == "calibration" else None,
            sample_size=templates.SAMPLE_SIZE if is_fixed else None,
            unlisted=templates.derive(_unlisted) if informed else None,
            profile_errors=self.errors == "profile",
        )
        system = {"profile": Maximised, "calibration": Calibrated, "missing_information": ExpectedScoreProfile}[
            self.gamma
        ]
        also = " and those of sample_auxiliary" if constraints else ""
        prepared = setup.prepared(system, arrays).advised(
            review=partial(self._review, sample),
            bandwidths=kernel.bandwidths if kernel and smooths else None,
            infeasible=(
                "The auxiliaries' means (3.2) can be met, but not together with the constraint (3.3) on the number of "
                f"respondents{also}. Check the population size against the weights, or use fewer constraints."
            ),
        )
        own = None if smooths else smoother
        surplus = setup.surplus + constraints
        tests = partial(el_tests, setup, kernel, own, self.outcome, self.groups, surplus)
        estimators = ("weighting", "inverse_probability")
        return replace(prepared, estimators=estimators, bootstraps=("multinomial",), fit_tests=tests)

    def _require_errors(self, sample: Sample) -> None:
        if self.gamma == "missing_information" and sample.is_clustered and not sample.lists_every_unit:
            raise DataError(
                "With gamma='missing_information', a file of respondents hides how the sample's size varies with the "
                "clusters drawn, so there are no standard errors. List the nonrespondents too, or use gamma='profile'."
            )

    def _review(self, sample: Sample, *_: object) -> None:
        # This is asked of a new fit alone, so that a saved one still opens.
        self._require_errors(sample)
        if self.gamma != "missing_information" or sample.has_random_size:
            return
        if not sample.is_clustered and sample.population_size and np.ptp(sample.weights[sample.active]):
            warn(
                "With gamma='missing_information', standard errors rest on the sample size being fixed by design. "
                "If each unit was sampled independently they can be half of what they should be: give the survey "
                "sampling='poisson' then."
            )

    def _kernel(self, setup: Setup) -> Kernel | None:
        """Read the kernel. There is none if the weights are all equal, which leaves nothing to smooth."""
        sample = setup.sample
        if np.ptp(sample.weights[sample.respondents]) == 0:
            return None
        given = self.smooth_on
        terms = setup.response.whole.terms if given is None else parse_terms(given, sample.table, "smooth_on")
        factors = [factor for term in terms if not isinstance(term, Offset) for factor in term.factors]
        # An offset's own value may be a constant, so its columns are smoothed on.
        seen = {name for factor in factors for name in factor.variables}
        names = (name for term in terms for factor in term.factors for name in factor.variables)
        factors += [column_expression(name) for name in dict.fromkeys(names) if name not in seen]
        if not factors or (given is None and not setup.response.whole.using(sample.outcome)):
            factors.append(column_expression(sample.outcome))
        return read_kernel(sample, factors, sample.responding)


def _unlisted(rows: Rows) -> Array:
    """Return how many sampled units have no row."""
    return rows.units.sample_size - rows.arrangement.multiplicity.sampled.sum()
