"""`ProxyPatternMixture`: how it reads a sample, and what it can say about a solution."""

from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Literal

import numpy as np
from jax import Array

from nmar_jax.core.solvers.solution import Solution
from nmar_jax.core.sums.terms import Block
from nmar_jax.data import templates
from nmar_jax.data.formulas.matrices import Matrix
from nmar_jax.data.formulas.parsing import parse_terms
from nmar_jax.data.sample import Sample
from nmar_jax.data.targets import read_auxiliaries, with_constant
from nmar_jax.errors import DataError, NmarError, WeakIdentificationWarning, listing, warn
from nmar_jax.models.abilities import Advice, Held, LawRecipe, Scale
from nmar_jax.models.base import Model, Prepared, pose
from nmar_jax.models.parts.outcome import OutcomeTerms, formula_and_family, names_in_outcome, outcome_terms
from nmar_jax.models.parts.response import require_nonresponse
from nmar_jax.models.proxy.equations import BinaryProxy, NormalProxy, ProxyArrays, ProxyRows, ProxySystem
from nmar_jax.models.proxy.nonrespondents import Listed, Moments, density_ratio
from nmar_jax.models.proxy.pattern import Pattern

SYSTEMS: dict[str, type[ProxySystem]] = {"normal": NormalProxy, "bernoulli": BinaryProxy}

ANCILLARY = (*Pattern._fields, "bias_index")

WEAK_PROXY = 0.3
"""Below this correlation, the adjustment at phi = 1 is more than eleven times that at phi = 0."""

MOST_NEGATIVE = 0.05
"""The share of the nonrespondents that known moments may make negative without a warning."""

FAR_RAKING = 20.0
"""A standardised raking coefficient this large shows that the totals are out of reach."""

_CHECK_TOTALS = "Check the totals and their units, and that the design weights have not been adjusted for nonresponse."


@dataclass(frozen=True, kw_only=True)
class ProxyPatternMixture(Model):
    """Adjust for nonresponse by how far the nonrespondents' proxy differs (Andridge and Little 2011).

    The proxy is the outcome's prediction from the respondents' regression. Response is taken to depend on
    `(1 - phi) * proxy + phi * outcome`, each in its own standard deviations. No instrument is needed, and the data
    cannot estimate `phi`: see how the answer moves with `fit.sensitivity([0, 0.5, 1])`.

    Args:
        outcome: The regression, as in "log(income) ~ age + region". Its terms must be known for nonrespondents, or
            else have known totals or means.
        phi: From 0, missing at random, to 1, where response depends on the outcome alone.
        family: "normal", or "bernoulli" for a binary outcome, whose proxy is a probit's index.
            By default an outcome with two values is "bernoulli", and any other "normal".
        auxiliary: Further terms with known totals or means, such as the squares and products of those in `outcome`.
            Without them, a file of respondents takes the nonrespondents' covariates to be the respondents' raked to
            the known means, which leaves the variance of a normal proxy as it is.

    Examples:
        >>> import nmar_jax as nj
        >>> model = nj.ProxyPatternMixture(outcome="log(income) ~ age + earners + members", phi=0.5)
    """

    outcome: str
    phi: float = 0.5
    family: Literal["normal", "bernoulli"] | None = None
    auxiliary: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.phi, bool) or not isinstance(self.phi, Real) or not 0 <= self.phi <= 1:
            raise NmarError(
                f"phi must be one number from 0 to 1, not {self.phi!r}. For several, use fit.sensitivity([0, 0.5, 1])."
            )

    def _prepare(self, sample: Sample) -> Prepared:
        require_nonresponse(sample)
        formula, family = formula_and_family(sample, self.outcome, self.family)
        outcome = outcome_terms(sample, formula, family, sample.responding)
        names = outcome.matrix.names
        if names[0] != "Intercept" or len(names) < 2:
            raise DataError(f"A proxy needs an intercept and at least one covariate, which {self.outcome!r} lacks.")

        others: Listed | Moments
        terms = templates.by_level(outcome.terms)
        if self._uses_moments(sample, outcome):
            matrix, raked, others, columns = self._moments(sample, outcome)
            rows = ProxyRows(terms, raked, outcome.back)
            matrices = (outcome.matrix, matrix)
            law = LawRecipe(rows, sample.outcome, outcome.left, matrices)
            estimator = "imputed_covariates"
        else:
            others = Listed(templates.on("nonrespondents", terms), templates.ABSENT)
            columns = None
            rows = ProxyRows(terms, None, outcome.back)
            law = LawRecipe(rows, sample.outcome, outcome.left, (outcome.matrix,))
            estimator = "imputation"
            _require_listed(sample, law)

        arrays = ProxyArrays(
            templates.given(np.asarray(self.phi, float)),
            outcome.basis,
            templates.on("respondents", templates.blocks(outcome.terms)),
            templates.on("respondents", outcome.values),
            others,
            templates.given(np.asarray(family != "normal" or outcome.back.power != 1)),
        )
        advice = Advice(
            "Merge rare levels, use fewer terms, or check any known totals.",
            explain_failure=partial(_explain_separation, sample, outcome),
            cause=partial(_unreachable, len(names), columns),
            infeasible=(
                f"The model has no solution at phi={self.phi:g}: the nonrespondents' proxy varies so much less than "
                "the respondents' that their outcome would have a negative variance. Use a smaller phi or a stronger "
                "proxy, and check any known totals."
            ),
            review=partial(_review, sample, columns),
            unsteadiness=_unsteadiness,
        )
        labels = [*(("outcome", name) for name in names), *(("ancillary", name) for name in ANCILLARY)]
        problem = pose(SYSTEMS[family], arrays)
        held = Held([len(names)], scales=[Scale((0.0, 1.0), (0.0, 1.0), closed=True)], is_testable=False)
        return Prepared(problem, labels, estimators=(estimator,), advice=advice, law=law, held=held)

    def _uses_moments(self, sample: Sample, outcome: OutcomeTerms) -> bool:
        """Return whether the nonrespondents are known through totals, and not through rows of their own."""
        if self.auxiliary is not None or not sample.lists_every_unit:
            return True
        gaps = (sample.table.series(name).iloc[sample.nonrespondents].isna().any() for name in outcome.matrix.variables)
        return bool(sample.totals or sample.means) and any(gaps)

    def _moments(self, sample: Sample, outcome: OutcomeTerms) -> tuple[Matrix, Array, Moments, Block]:
        """Return the auxiliaries' matrix, its standardised template, their targets, and the respondents' values."""
        further = [] if self.auxiliary is None else parse_terms(self.auxiliary, sample.table, "auxiliary")
        in_outcome = names_in_outcome(sample, further)
        if in_outcome:
            raise DataError(
                f"This model's auxiliaries cannot use the outcome. Remove {listing(in_outcome)} from auxiliary=."
            )
        known = read_auxiliaries(sample, with_constant(list(dict.fromkeys([*outcome.matrix.terms, *further]))))
        scaling = sample.scaling(known.matrix, sample.respondents, "the auxiliaries")
        raked = templates.by_level(templates.terms(known.matrix.coding, scaling))
        moments = Moments(templates.on("respondents", raked), known.targets(scaling))
        return known.matrix, raked, moments, known.matrix.standardised(scaling, sample.respondents)


def _require_listed(sample: Sample, law: LawRecipe) -> None:
    if not len(sample.nonrespondents):
        raise DataError(
            f"No value of {sample.outcome!r} is missing. If the file holds respondents only, give sample_size or "
            "population_size, with totals or means."
        )
    law.require_on(sample.table, sample.active & ~sample.answered)


def _explain_separation(sample: Sample, outcome: OutcomeTerms) -> None:
    cause = outcome.separation(sample)
    if cause:
        raise DataError(f"There is no proxy. {cause}")


def _unreachable(width: int, auxiliaries: Block | None, dead_end: Solution) -> str | None:
    if auxiliaries is None or np.abs(dead_end.params[width:][: auxiliaries.shape[1]]).max() < FAR_RAKING:
        return None
    return f"The known totals leave the nonrespondents with covariates far beyond the respondents'. {_CHECK_TOTALS}"


def _unsteadiness(reported: np.ndarray, se: np.ndarray) -> np.ndarray:
    """Return the relative error of `Pattern.gain` due to rho, for phi above one half, where rho acts as a divisor."""
    width = reported.shape[-1] - len(ANCILLARY)
    phi = reported[..., width]
    rho = reported[..., width + 1]
    error = se[..., width + 1]
    # Each slope adds about its squared error to rho squared, even if it predicts nothing.
    rho = np.sqrt(np.maximum(rho**2 - (width - 2) * error**2, 1e-12))
    return error * np.maximum(phi / (phi * rho + 1 - phi) - (1 - phi) / (phi + (1 - phi) * rho), 0.0)


def _review(sample: Sample, auxiliaries: Block | None, reported: np.ndarray, solutions: list[Solution]) -> None:
    pattern = Pattern(*reported[-len(ANCILLARY) : -1])
    width = len(reported) - len(ANCILLARY)
    if pattern.rho < WEAK_PROXY and pattern.phi > 0:
        warn(
            f"The proxy is weak: its correlation with the outcome is {pattern.rho:.2f}, below {WEAK_PROXY:g}. The "
            "estimate then rests on little but phi, and its interval widens as phi nears 1. Add covariates that "
            "predict the outcome, or use the bounds of a weighting fit.",
            WeakIdentificationWarning,
        )
    if pattern.phi > 0 and (pattern.variance_ratio <= 0 or pattern.residual_variance < 0):
        warn(
            f"The data speak against phi={pattern.phi:g}: the nonrespondents' proxy has only "
            f"{pattern.variance_ratio:.2f} times the respondents' variance, which no law of the model allows. The "
            "mean follows the model's formula, but domains, quantiles and imputations are doubtful. Try a smaller phi."
        )
    if auxiliaries is not None:
        index = auxiliaries @ solutions[0].params[width:][: auxiliaries.shape[1]]
        mass = sample.mass[sample.respondents]
        negative = -np.average(np.minimum(density_ratio(index, np), 0.0), weights=mass)
        if negative > MOST_NEGATIVE:
            warn(
                "The known totals leave the nonrespondents with covariates that no mixture of the respondents has, so "
                f"negative weights make up {negative:.0%} of their number. {_CHECK_TOTALS} If nearly everyone "
                "responded, sampling error may be the cause."
            )
