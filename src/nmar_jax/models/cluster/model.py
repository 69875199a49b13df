"""Random-effects models for two-stage samples with nonignorable item nonresponse (Yuan and Little 2008)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Literal

import jax
import numpy as np
from jax import Array

from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.compile.programs import program
from nmar_jax.data import templates
from nmar_jax.data.formulas.expressions import column_expression
from nmar_jax.data.formulas.matrices import Matrix
from nmar_jax.data.formulas.offsets import parse_response
from nmar_jax.data.formulas.parsing import parse_terms
from nmar_jax.data.gaps.indicators import without_indicators
from nmar_jax.data.sample import Sample
from nmar_jax.data.survey import Survey, checked
from nmar_jax.data.units import Rows
from nmar_jax.errors import DataError, IdentificationError, NmarError, listing, require_integer
from nmar_jax.models.abilities import Held
from nmar_jax.models.base import Model, Prepared, pose
from nmar_jax.models.cluster.arrays import ClusterArrays, PriorSettings, on_survey
from nmar_jax.models.cluster.posterior import WITH_RESPONSE_MODEL, Mechanism
from nmar_jax.models.cluster.sampler import ClusterSampler
from nmar_jax.models.parts.levels import named
from nmar_jax.models.parts.outcome import formula_and_family, names_in_outcome, outcome_terms, unscaled
from nmar_jax.models.parts.response import ResponseTerms, require_nonresponse, response_terms
from nmar_jax.models.parts.separation import cells_without
from nmar_jax.models.respondent_mean import CommonRate

DELTA = ("ancillary", "delta")


@dataclass(frozen=True, kw_only=True)
class ClusterModel(Model):
    """Multiple imputation from a normal or probit model with cluster effects, joined to a probit model of response.

    These are the models of Yuan and Little (2008).

    Args:
        outcome: The outcome model, such as "cbrt(income) ~ age". Its terms must be known for nonrespondents too.
        response: The covariates of the response model; by default those of the outcome model. The last two mechanisms
            have no response model, and do not use it.
        family: "normal", or "bernoulli" for a probit, which is the default for an outcome with two values. Under the
            "outcome" mechanism, its delta is a correlation.
        mechanism: What else the outcome depends on, through the coefficient delta: the unit's latent propensity to
            respond ("outcome", the paper's PONI), its cluster's ("cluster", PCNI), its cluster's observed
            "response_rate" (RERR), or nothing ("ignorable", RE).
        random_slopes: True lets every slope of the outcome model vary by cluster. A right-hand side names some.
        sampler: "gibbs", or NumPyro's "nuts". They draw from the same posterior.
        imputations: How many completed data sets the estimates pool.
        seed: Fixes the draws. With None, a random seed is used and kept as the fit's `seed`.
        chains, warmup, draws: How many chains to run, and how many sweeps each one discards and then keeps.
            Chains that have not mixed are run again, four times as long, and in the end refused.
        prior_shape, prior_scale: The parameters of the inverse gamma prior on each variance: the paper's A and B.
        prior_unit: The unit of the outcome model's left side in which `prior_scale` is meant. The default is half
            the respondents' residual standard deviation within clusters, so no result depends on units of measure.
            For a binary outcome it is that of the latent one, and so is 0.5.
        prior_coefficient_sd: The standard deviation of a normal prior on the coefficients of the standardised columns.
            By default the prior is flat.

    Examples:
        >>> import nmar_jax as nj
        >>> model = nj.ClusterModel(outcome="log(income) ~ age + earners", mechanism="cluster", imputations=20)
    """

    outcome: str
    response: str | None = None
    family: Literal["normal", "bernoulli"] | None = None
    mechanism: Mechanism = "outcome"
    random_slopes: bool | str = False
    sampler: Literal["gibbs", "nuts"] = "gibbs"
    imputations: int = 100
    seed: int | None = 0
    chains: int = 4
    warmup: int = 500
    draws: int = 1500
    prior_shape: float = 0.1
    prior_scale: float = 0.1
    prior_unit: float | None = None
    prior_coefficient_sd: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, least in (("imputations", 2), ("chains", 1), ("warmup", 1), ("draws", 8)):
            require_integer(name, getattr(self, name), least)
        if self.seed is not None:
            require_integer("seed", self.seed, 0)
        if self.imputations > self.chains * self.draws:
            raise NmarError(f"{self.imputations:,} imputations need as many draws over all chains. Raise draws=.")
        if not isinstance(self.random_slopes, bool | str):
            raise NmarError(f"random_slopes must be True, False or terms such as 'age', not {self.random_slopes!r}.")
        optional = [name for name in ("prior_unit", "prior_coefficient_sd") if getattr(self, name) is not None]
        for name in ("prior_shape", "prior_scale", *optional):
            value = getattr(self, name)
            if not isinstance(value, Real) or not 0 < float(value) < np.inf:
                raise NmarError(f"{name} must be a positive number, not {value!r}.")

    def _random_columns(self, sample: Sample, matrix: Matrix) -> list[int]:
        """Return the columns of the outcome model whose coefficients vary by cluster, the intercept first."""
        if isinstance(self.random_slopes, bool):
            return list(range(len(matrix.names) if self.random_slopes else 1))
        terms = without_indicators(parse_terms(self.random_slopes, sample.table, "random_slopes"), sample.table)
        wanted = [term for term in terms if term.factors]
        absent = [term.name for term in wanted if term not in matrix.terms]
        if absent:
            raise DataError(f"A random slope needs a fixed one. Add {listing(absent)} to outcome={self.outcome!r}.")
        return [0, *(column for column, term in enumerate(matrix.terms) if term in wanted)]

    def _response(self, sample: Sample, default: Matrix) -> ResponseTerms:
        matrix = default
        if self.response is not None:
            terms = parse_response(self.response, sample.table)
            in_outcome = names_in_outcome(sample, terms)
            if in_outcome:
                raise DataError(
                    "In ClusterModel, mechanism='outcome' is what ties response to the outcome. Remove "
                    f"{listing(in_outcome)} from response=, or use SelectionModel."
                )
            matrix = sample.full_matrix(terms, "the response model")
            _require_intercept(matrix, self.response)
        response = response_terms(sample, matrix, np.flatnonzero(sample.active))
        if self.prior_coefficient_sd is None:
            _require_overlap(sample, response.matrix)
        return response

    def _prepare(self, sample: Sample) -> Prepared:
        sample.require_every_unit("ClusterModel", "RespondentsLikelihood or Calibration")
        sample.require_no_reference("ClusterModel", "Use Calibration, or leave refreshment= out.")
        formula, family = formula_and_family(sample, self.outcome, self.family)
        is_binary = family == "bernoulli"
        if not sample.outcome_is_numeric and not is_binary:
            raise DataError(
                f"ClusterModel takes the outcome to be normal, so needs numbers, and {sample.outcome!r} holds "
                "categories. Use Calibration, or for two categories family='bernoulli'."
            )
        require_nonresponse(sample)
        outcome = outcome_terms(sample, formula, family, sample.active)
        separation = outcome.separation(sample) if self.prior_coefficient_sd is None else None
        if separation:
            raise IdentificationError(f"{separation} Or set prior_coefficient_sd, for example to 2.")
        matrix = outcome.matrix
        _require_intercept(matrix, self.outcome)
        random = self._random_columns(sample, matrix)
        response = self._response(sample, matrix) if self.mechanism in WITH_RESPONSE_MODEL else None

        unit = None if self.prior_unit is None else self.prior_unit / outcome.basis.unit
        precision = 0.0 if self.prior_coefficient_sd is None else self.prior_coefficient_sd**-2.0
        if sample.outcome_is_numeric:
            observed = templates.numbers(column_expression(sample.outcome))
        else:
            observed = templates.derive(_codes, templates.Fixed(sample.outcome))
        arrays = ClusterArrays(
            observed=observed,
            values=outcome.values,
            terms=templates.by_level(outcome.terms),
            random_terms=templates.terms(matrix.coding.select(random), unscaled(len(random))),
            response_terms=None if response is None else templates.by_level(response.terms),
            back=outcome.back,
            basis=outcome.basis,
            response_basis=None if response is None else response.basis.to_user_scale,
            prior_settings=PriorSettings(float(self.prior_shape), float(self.prior_scale), unit, precision),
            is_binary=is_binary,
            mechanism=self.mechanism,
            chains=int(self.chains),
            warmup=int(self.warmup),
            draws=int(self.draws),
            imputations=int(self.imputations),
        )
        ancillary = [] if self.mechanism == "ignorable" else ["delta"]
        ancillary += ["tau"] if is_binary else ["sigma", "tau"]
        ancillary += [f"eta[{matrix.names[column]}]" for column in random[1:]]
        labels = [("outcome", name) for name in matrix.names] + [("ancillary", name) for name in ancillary]
        if response is not None:
            labels = [*response.labels, *labels, ("ancillary", "omega")]
        tied = [labels.index(DELTA)] if DELTA in labels else []
        is_altered = type(self).numpyro_model is not ClusterModel.numpyro_model
        sampler = ClusterSampler(arrays, self.seed, self.numpyro_model if self.sampler == "nuts" else None, is_altered)
        held = Held(tied, is_correlation=is_binary and self.mechanism == "outcome") if tied else None
        return Prepared(pose(CommonRate, arrays), labels, tied, covariates=matrix.terms, held=held, posterior=sampler)

    @in_float64
    def numpyro_model(self, survey: Survey) -> Callable[[], dict[str, Array]]:
        """Return this model on a survey, as a NumPyro model that takes nothing and returns the parameters by symbol.

        `sampler="nuts"` runs whatever this method returns, so a subclass can alter the model and still impute from it.
        """
        from nmar_jax.models.cluster.nuts import cluster_model

        template = self._prepare(checked(survey).sample).problem.arrays
        arrays, members, _ = on_survey(template, checked(survey), padded=False)
        posterior = jax.device_get(program(ClusterArrays.posterior)(arrays, members))
        return partial(cluster_model, arrays, posterior, self.prior_coefficient_sd is None)


def _codes(rows: Rows, outcome: str) -> Array:
    return rows(outcome).codes * 1.0


def _require_overlap(sample: Sample, matrix: Matrix) -> None:
    """Raise an error if the response model is separated, since under a flat prior it then has no posterior."""
    remedy = "leave it out of response=, or set prior_coefficient_sd, for example to 5."
    for event, fact in ((sample.responding, "No unit"), (~sample.responding, "Every unit")):
        cells = cells_without(matrix, sample.active, event)
        if cells:
            raise IdentificationError(
                f"{fact} with {named(cells)} responded. That separates respondents from nonrespondents, so under a "
                f"flat prior a coefficient is infinite. Merge levels of that term, {remedy}"
            )
    responding, missing = matrix.summary(sample.respondents), matrix.summary(sample.nonrespondents)
    apart = (missing.low >= responding.high) | (missing.high <= responding.low)
    names = np.array(matrix.names)[1:][apart[1:]].tolist()
    if names:
        raise IdentificationError(
            f"{listing(names)} separates respondents from nonrespondents, so under a flat prior its coefficient is "
            f"infinite. Coarsen that term, {remedy}"
        )


def _require_intercept(matrix: Matrix, formula: str) -> None:
    if matrix.names[0] != "Intercept":
        raise DataError(f"The cluster effects vary around an intercept, which {formula!r} lacks. Remove its 0 or -1.")
