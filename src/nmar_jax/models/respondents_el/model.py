"""The respondents' empirical likelihood of Pfeffermann, Preminger and Sikov (2025).

It has the form in `empirical_likelihood`, with equal shares for the r respondents, and with r / (N tau rho) in place
of 1 / rho. Each constraint on a sample mean adds its own multiplier.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from nmar_jax.core.distributions.links import Link
from nmar_jax.core.solvers.descent import Local
from nmar_jax.core.solvers.newton import value_and_jacobian
from nmar_jax.core.sums.index_sums import index_gradient, index_sums, linear_indices, weighted
from nmar_jax.core.system import PAIRS_PER_CELL, Multiplicity, Problem
from nmar_jax.data import templates
from nmar_jax.data.formulas.expressions import column_expression
from nmar_jax.data.formulas.matrices import parse_terms
from nmar_jax.data.sample import Sample
from nmar_jax.data.targets import read_auxiliaries, with_constant
from nmar_jax.data.units import Rows
from nmar_jax.errors import DataError, NmarError, require_choice, require_integer, warn
from nmar_jax.models.base import Model, Prepared
from nmar_jax.models.calibration import AfterCalibration, Calibration
from nmar_jax.models.empirical_likelihood import Profile
from nmar_jax.models.parts.auxiliaries import Setup, set_up
from nmar_jax.models.parts.kernels import Kernel, read_kernel
from nmar_jax.models.parts.response import as_link
from nmar_jax.models.respondents_el.fit_tests import el_tests


class Options(NamedTuple):
    link: Link
    profile_errors: bool


@dataclass(frozen=True, kw_only=True)
class RespondentsEL(Model):
    """Maximise the empirical likelihood of the respondents, allowing for informative sampling and nonresponse.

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
    """

    response: str
    auxiliary: str
    link: str | Link = "logit"
    sampling: str = "kernel"
    gamma: str = "profile"
    sample_auxiliary: str | None = None
    smooth_on: str | None = None
    bandwidths: Mapping[str, float] | None = None
    errors: str = "design"
    outcome: str | None = None
    groups: int = 10

    def __post_init__(self) -> None:
        as_link(self.link)
        require_choice("sampling", self.sampling, ("kernel", "weights"))
        require_choice("gamma", self.gamma, ("profile", "calibration", "missing_information"))
        require_choice("errors", self.errors, ("design", "profile"))
        require_integer("groups", self.groups, 3)
        if self.errors == "profile" and self.gamma != "profile":
            raise NmarError("errors='profile' needs gamma='profile'. Leave errors= out, or use the bootstrap.")

    def _prepare(self, sample: Sample) -> Prepared:
        setup = set_up(sample, self.response, self.auxiliary)
        setup.require_reachable()
        arrays: dict[str, Any] = {"is_shared": templates.SHARED}
        kernel = self._kernel(setup)
        own = kernel and kernel.smoother(templates.WEIGHT, self.bandwidths)
        if kernel is not None and self.sampling == "kernel":
            arrays["smoother"], own = own, None
        more: tuple[templates.Derived, ...] = ()
        constraints = 0
        if self.sample_auxiliary is not None:
            terms = with_constant(parse_terms(self.sample_auxiliary, sample.table, "sample_auxiliary"))
            known = read_auxiliaries(sample, terms, ("sample_means",))
            scaling = sample.scaling(known.matrix, sample.respondents, "sample_auxiliary")
            scaling, constraints = scaling._replace(rotation=scaling.rotation[:, 1:]), len(known.means) - 1
            more, arrays["sample_targets"] = (templates.terms(known.matrix.coding, scaling),), known.targets(scaling)
        if self.gamma == "calibration":
            arrays["calibration"] = Calibration(response="", auxiliary="", link=self.link)._prepare_from(setup).problem
        if self.gamma == "missing_information":
            if sample.sample_size is None:
                raise DataError("gamma='missing_information' needs the number of nonrespondents. Give sample_size.")
            is_fixed = not sample.lists_every_unit and not sample.has_random_size
            arrays["sample_size"] = templates.SAMPLE_SIZE if is_fixed else None
            arrays["unlisted"] = templates.derive(_unlisted)
        system = {"profile": RespondentsProfile, "calibration": Calibrated, "missing_information": Informed}[self.gamma]
        prepared = setup.prepared(system, self.link, more=more, **arrays)
        return replace(
            prepared,
            review=partial(self._review, sample),
            problem=replace(prepared.problem, options=Options(as_link(self.link), self.errors == "profile")),
            estimators=("weighting", "inverse_probability"),
            bootstraps=("multinomial",),
            fit_tests=partial(el_tests, setup, kernel, own, self.outcome, self.groups, setup.surplus + constraints),
            bandwidths=kernel.bandwidths if kernel and "smoother" in arrays else None,
            infeasible=(
                "The auxiliaries' means (3.2) can be met, but not together with the constraint (3.3) on the number of "
                f"respondents{' and those of sample_auxiliary' * bool(constraints)}. Check the population size against "
                "the weights, or use fewer constraints."
            ),
        )

    def _review(self, sample: Sample, *_: Any) -> None:
        if self.gamma != "missing_information" or sample.has_random_size:
            return
        if sample.is_clustered and not sample.lists_every_unit:
            warn(
                "With gamma='missing_information', a file of respondents hides how the sample's size varies with the "
                "clusters drawn, so standard errors can be far too small. List the nonrespondents too, or use "
                "gamma='profile'."
            )
        elif not sample.is_clustered and sample.population_size and np.ptp(sample.weights[sample.active]):
            warn(
                "With gamma='missing_information', standard errors rest on the sample size being fixed by design. "
                "If each unit was sampled independently they can be half of what they should be: give the survey "
                "sampling='poisson' then."
            )

    def _kernel(self, setup: Setup) -> Kernel | None:
        """None if the weights are all equal, when there is nothing to smooth."""
        sample = setup.sample
        if np.ptp(sample.weights[sample.respondents]) == 0:
            return None
        given = self.smooth_on
        terms = setup.response.matrix.terms if given is None else parse_terms(given, sample.table, "smooth_on")
        factors = [factor for term in terms for factor in term.factors]
        if not factors or (given is None and not setup.response.in_outcome):
            factors.append(column_expression(sample.outcome))
        return read_kernel(sample, factors, sample.responding)


def _unlisted(rows: Rows) -> Any:
    """How many sampled units have no row."""
    return rows.units.sample_size - rows.arrangement.multiplicity.sampled.sum()


class RespondentsProfile(Profile):
    counts_nonrespondents = False

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        super().__init__(problem, multiplicity)
        counts, smoother = multiplicity.responded, self.arrays.get("smoother")
        self.respondents = counts.sum()
        self.inverse_tau = self.respondent_weight
        if smoother is not None:
            self.inverse_tau = smoother(smoother.points, counts, self.respondent_weight)
        self.likelihood_share, self.factor = counts / self.respondents, self.inverse_tau * self.respondents / self.size
        if (targets := self.arrays.get("sample_targets")) is not None:
            self.sample_means = targets.under(multiplicity.sampled, 1.0)

    @classmethod
    def cells(cls, problem: Problem) -> int:
        # Replicates of the same rows share one kernel, and new data sets each have their own.
        own_kernel = "smoother" in problem.arrays and not problem.arrays["is_shared"]
        return len(problem.design_weight) * (32 if own_kernel else 1)

    @classmethod
    def work(cls, problem: Problem) -> int:
        rows = len(problem.design_weight)
        return rows * max(1, rows // PAIRS_PER_CELL**2 * ("smoother" in problem.arrays))

    def inverse_probabilities(self, params: Float[Array, " p"]) -> Float[Array, " r"]:
        return weighted(self.multiplicity.responded, self.inverse_tau * (1 + self.response_odds(params)))

    def masses(self, params: Float[Array, " p"]) -> Float[Array, " r"]:
        return weighted(self.likelihood_share, self.tilts(params))

    def adjustments(self, params: Float[Array, " p"]) -> Float[Array, " r"]:
        """Eq. 4.1, times the population size."""
        return super().adjustments(params) * self.inverse_tau / self.respondent_weight

    def model_covariance(self, params: Float[Array, " p"]) -> Array | None:
        if not self.problem.options.profile_errors:
            return None
        inverse = jnp.linalg.inv(self.respondents * jax.jacfwd(self.equations)(params))[: self.width, : self.width]
        return self.basis.to_user_scale @ inverse @ self.basis.to_user_scale.T

    def deviance(self, params: Float[Array, " p"]) -> Float[Array, ""]:
        """Minus twice the log-likelihood ratio, where the multipliers solve their equations."""
        return -2 * weighted(self.multiplicity.responded, jnp.log(self.tilts(params))).sum()


class Calibrated(AfterCalibration, RespondentsProfile):
    """The multipliers follow Chang and Kott's parameters (section 3.3.2)."""

    deviance = None  # type: ignore[assignment]

    def completed(self, params: Float[Array, " early"]) -> Float[Array, " p"]:
        value, multipliers = self.profiled(params[: self.width])
        return jnp.append(params, jnp.where(jnp.isfinite(value), multipliers, jnp.nan))

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        return jnp.append(self.first.equations(params[: -self.constraints]), self.stationarity(params)[1])


class Informed(RespondentsProfile):
    """Eq. 3.14, in which the masses are those that meet the constraints at the same gamma."""

    deviance = None  # type: ignore[assignment]

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        link, gamma, known = self.link, params[: self.width], self.arrays["sample_size"]
        size = self.multiplicity.sampled.sum() + self.arrays["unlisted"] if known is None else known
        silent = size / self.respondents - 1
        (index,) = linear_indices((gamma,), self.columns)
        standing = weighted(self.masses(params), link.odds(index))
        (absent,) = index_gradient(link.log_complement, index)
        (own,) = index_sums(
            lambda at, _: index_gradient(link.log_probability, *at), (gamma,), self.likelihood_share, self.columns
        )
        expected = weighted(standing, absent) @ self.columns.blocks[0] / standing.sum()
        return jnp.append(own + silent * expected, self.stationarity(params)[1])

    def warm_objective(self) -> None:
        return None

    def objective(self, free: Float[Array, " q"], metric: None) -> Local:
        value, multipliers = self.profiled(free)
        params = jnp.append(free, multipliers)
        gaps, jacobian = value_and_jacobian(self.equations, params)
        gaps, slope = gaps[: self.width], self.along_profile(jacobian)
        length = jnp.where(jnp.isfinite(value), gaps @ gaps / 2, jnp.inf)
        return Local(length, gaps @ slope, -jnp.linalg.solve(slope, gaps), params)
