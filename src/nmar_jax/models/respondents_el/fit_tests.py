"""Goodness of fit of the respondents' empirical likelihood (Pfeffermann, Preminger and Sikov 2025, 5 and 8.4.1)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from nmar_jax.core.compile.padding import resized
from nmar_jax.core.compile.pytrees import pytree, static
from nmar_jax.core.distributions.families import BERNOULLI
from nmar_jax.core.solvers.regression import fit_family
from nmar_jax.core.statistics import Statistic
from nmar_jax.core.sums.groups import group_sums
from nmar_jax.core.sums.index_sums import Columns
from nmar_jax.core.sums.smoothing import Smoother
from nmar_jax.core.sums.terms import Block
from nmar_jax.core.system import System
from nmar_jax.data import templates
from nmar_jax.data.formulas.expressions import Expression, column_expression
from nmar_jax.data.formulas.matrices import Matrix
from nmar_jax.data.formulas.parsing import written
from nmar_jax.data.sample import Sample
from nmar_jax.data.templates import AtOutcome, derive, on
from nmar_jax.data.units import Rows
from nmar_jax.errors import NmarError, listing
from nmar_jax.models.abilities import FitTests
from nmar_jax.models.parts.auxiliaries import Setup
from nmar_jax.models.parts.kernels import Kernel
from nmar_jax.models.parts.outcome import BackTransform, OutcomeTerms, outcome_levels, outcome_terms
from nmar_jax.models.parts.response import covariates
from nmar_jax.models.respondents_el.equations import RespondentsProfile

DISTANCES = ("KS", "CM", "AD")


@pytree
class HosmerLemeshow(Statistic):
    """The Hosmer-Lemeshow test (eq. 5.1). A call returns each row's expected residual under the fitted masses."""

    values: Float[Array, " r"]
    terms: Block
    start: Float[Array, " p"]
    response: tuple[Array, ...]
    """The response terms if the outcome were 0, and if it were 1."""
    points: tuple[Array, ...] | None
    """The kernel's variables at those two outcomes, or None if the weights are equal."""
    smoother: Smoother | None
    """None if the system's own smoother serves."""
    groups: int = static()

    def _chances(self, system: RespondentsProfile, params: Array) -> Float[Array, " r"]:
        """Return each respondent's chance that its outcome is one (eq. 5.2)."""
        beta = fit_family(BERNOULLI, self.start, system.weights(params), Columns((self.terms,), {}), self.values)
        ends = [system.link.log_probability(terms @ system.whole(params)) for terms in self.response]
        if self.points is not None:
            smooth = self.smoother or system.arrays.smoother
            assert smooth is not None
            data = system.multiplicity.responded, system.respondent_weight
            ends = [end - jnp.log(smooth(at, *data)) for end, at in zip(ends, self.points, strict=True)]
        return jax.nn.sigmoid(self.terms @ beta + ends[1] - ends[0])

    def __call__(self, system: System, params: Array) -> Float[Array, " r"]:
        assert isinstance(system, RespondentsProfile)
        residuals = self.values - self._chances(system, params)
        return system.multiplicity.responded.sum() * system.masses(params) * residuals

    def statistic(self, system: RespondentsProfile, params: Array, offset: Array) -> Array:
        """Evaluate eq. 5.1, with each group measured from its rows' offsets. Equal chances share a group."""
        chances = self._chances(system, params)
        counts = system.multiplicity.responded
        order = jnp.argsort(chances)
        steps = (jnp.arange(1, self.groups) / self.groups - 1e-12) * counts.sum()
        edges = chances[order[jnp.searchsorted(jnp.cumsum(counts[order]), steps)]]
        group = jnp.sum(chances[:, None] > edges * (1 + 1e-12), axis=1)
        rows = jnp.column_stack([counts, counts * chances, counts * self.values - resized(offset, len(counts))])
        size, expected, observed = group_sums(jnp.ones(len(counts)), rows, group, self.groups).T
        return jnp.sum(jnp.where(size > 0, (observed - expected) ** 2 / (expected * (1 - expected / size)), 0.0))


@pytree
class MassTests(Statistic):
    """The tests that compare the fitted masses with the empirical ones (eq. 8.3 to 8.5), after any by eq. 5.1."""

    rank: Int[Array, " r"] | None
    """Each respondent's position among the outcome's distinct values. None where these tests have no power."""
    binary: HosmerLemeshow | None
    offset: Array | None
    """The fitted masses do not obey the logistic model, so replicates drawn from them are measured from its misfit."""

    def __call__(self, system: System, params: Array) -> Float[Array, " k"]:
        assert isinstance(system, RespondentsProfile)
        found = jnp.full(3, jnp.nan) if self.rank is None else _distances(system, params, self.rank)
        if self.binary is None or self.offset is None:
            return found
        return jnp.append(self.binary.statistic(system, params, self.offset), found)

    def for_replicates(self, measure: Callable[[Statistic], Array]) -> Self:
        return self if self.binary is None else replace(self, offset=measure(self.binary))


def _distances(system: RespondentsProfile, params: Array, rank: Int[Array, " r"]) -> Float[Array, " 3"]:
    """Evaluate eq. 8.3 to 8.5 at mid-points, with AD less the small value that it has for a perfect fit."""
    counts = system.multiplicity.responded
    count = system.multiplicity.responded.sum()
    steps = jax.ops.segment_sum(jnp.column_stack([counts / count, system.masses(params)]), rank, len(counts))
    running = jnp.cumsum(steps, axis=0)
    empirical, fitted = jnp.where(steps[:, :1] > 0, running - steps / 2, 0.5).T
    divergence = empirical * jnp.log(empirical / fitted) + (1 - empirical) * jnp.log((1 - empirical) / (1 - fitted))
    largest = jnp.abs(running[:, 0] - running[:, 1]).max()
    squares = 1 / (12 * count) + count * steps[:, 0] @ (fitted - empirical) ** 2
    return jnp.array([largest, squares, 2 * count * steps[:, 0] @ divergence])


def _rank(rows: Rows, values: Array) -> Array:
    return rows.xp.searchsorted(rows.xp.sort(values), values)


def _at_both(rows: Rows, function: AtOutcome, back: BackTransform) -> tuple[Array, ...]:
    return tuple(function(back(rows.xp.full(rows.shape, value))) for value in (0.0, 1.0))


def _is_binary(sample: Sample) -> bool:
    levels = outcome_levels(sample)
    return len(levels) == 2 and (not sample.outcome_is_numeric or set(levels) == {0, 1})


def _logistic_model(setup: Setup, formula: str | None) -> OutcomeTerms:
    sample = setup.sample
    if formula is None:
        formula = f"`{sample.outcome}` ~ {written(covariates(sample, setup.response.matrix), sample.table)}"
    return outcome_terms(sample, formula, "bernoulli", sample.responding)


def _hosmer_lemeshow(
    setup: Setup, kernel: Kernel | None, smoother: Smoother | None, outcome: OutcomeTerms, groups: int
) -> HosmerLemeshow:
    sample = setup.sample

    def at_both(template: Array, factors: list[Expression]) -> tuple[Array, ...]:
        return derive(_at_both, templates.at_outcome(template, factors, sample.outcome), outcome.back)

    response = at_both(setup.response.terms, [factor for factor, _ in setup.response.matrix.coding.factors])
    points = at_both(kernel.points, [variable.expression for variable in kernel.variables]) if kernel else None
    return HosmerLemeshow(
        outcome.values, templates.by_level(outcome.terms), outcome.basis.start, response, points, smoother, groups
    )


def _is_saturated(binary: Matrix, setup: Setup) -> bool:
    """Return whether the logistic model has a coefficient for every pattern of both models' covariates."""
    response, rows = setup.response, setup.sample.respondents
    others = response.matrix.select(np.setdiff1d(np.arange(len(response.matrix.names)), response.in_outcome))
    # Only equal rows have the same product with an arbitrary vector.
    rng = np.random.default_rng(0)
    keys = sum(own.sparse(rows, own.summary(rows).mean) @ rng.normal(size=len(own.names)) for own in (binary, others))
    return len(np.unique(keys)) <= len(binary.names)


def _why_distances_are_powerless(setup: Setup, surplus: int) -> str | None:
    if not surplus:
        return "The model is exactly identified, so its masses are the empirical ones. Add an auxiliary to test it."
    if len(outcome_levels(setup.sample)) <= max(2, len(setup.response.in_outcome) + 1):
        return "The outcome has so few values that the fit all but reproduces their shares, whether or not it is right."
    return None


def el_tests(
    setup: Setup, kernel: Kernel | None, smoother: Smoother | None, formula: str | None, groups: int, surplus: int
) -> FitTests:
    """Return the tests of a model with `surplus` more constraints than response coefficients."""
    sample = setup.sample
    names: tuple[str, ...] = DISTANCES
    reason = _why_distances_are_powerless(setup, surplus)
    powerless = dict.fromkeys(names, reason) if reason else {}
    rank = None
    if surplus:
        outcome = column_expression(sample.outcome)
        is_numeric = sample.outcome_is_numeric
        values = templates.numbers(outcome) if is_numeric else templates.groups([outcome], outcome_levels(sample))
        rank = derive(_rank, values)
    statistic = MassTests(on("respondents", rank), None, None)
    chi_square = {}
    logistic = _logistic_model(setup, formula) if _is_binary(sample) else None
    if logistic is not None and len(logistic.matrix.names) > 1:
        binary = on("respondents", _hosmer_lemeshow(setup, kernel, smoother, logistic, groups))
        statistic = replace(statistic, binary=binary, offset=templates.given(np.zeros(1)))
        names = ("HL", *names)
        chi_square = {"HL": groups - 2}
        if _is_saturated(logistic.matrix, setup):
            powerless["HL"] = "The logistic model has a coefficient for every pattern of its covariates, so fits each."
    if len(powerless) == len(names) and not setup.surplus:
        reasons = " ".join(dict.fromkeys(powerless.values()))
        raise NmarError(f"This model has no over-identification test, and {listing(names)} have no power. {reasons}")
    return FitTests(statistic, names, "multinomial", (), chi_square, powerless, overidentification=setup.surplus > 0)
