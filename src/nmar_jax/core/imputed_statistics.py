"""Estimands that replace what is missing by its expectation under the model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from nmar_jax.core import abilities
from nmar_jax.core.compile.pytrees import AnyArray, pytree, static
from nmar_jax.core.distributions.laws import fine_nodes, finite_mean
from nmar_jax.core.distributions.quadrature import MOST_HERMITE
from nmar_jax.core.functionals import Functional
from nmar_jax.core.solvers.regression import smallest
from nmar_jax.core.statistics import Estimand, Quantiles, Statistic
from nmar_jax.core.sums.index_sums import Columns, index_sums
from nmar_jax.core.sums.rows import on_rows
from nmar_jax.core.sums.terms import Block
from nmar_jax.core.system import Multiplicity, System
from nmar_jax.core.variance.recounted import shared_by_domains

VIEWS = {"imputation": "nonrespondents", "imputed_covariates": "respondents", "prediction": "everyone"}
"""For each estimator, the rows whose covariates the imputed units have."""

RIDGE = 1e-8
"""The penalty that keeps raking's coefficients finite for a level in which everyone responded."""


def covariate_odds(system: System, params: Array, arrays: PyTree) -> Float[Array, " r"]:
    """The odds of nonresponse given the covariates alone (Pfeffermann and Sikov 2011, eq. 26)."""
    missing = abilities.law(system, params, arrays, "missing").mass()
    return missing / abilities.law(system, params, arrays, "responded").mass()


class FinitePopulation(NamedTuple):
    """The finite-population correction for an estimand that imputes, whose model's parameters get none.

    An fpc f removes f times the variance that complete data would have. The part of an influence that does not pass
    through the parameters stands in for theirs. Its covariance with the whole is that variance, and its own variance is
    at least the response rate p times it. So shrinking it by a, where 2 a - p a^2 = f, removes no more than is due.
    """

    counts: Multiplicity
    """The survey's own."""
    fractions: Float[AnyArray, " n"]

    def damped(self, system: System) -> System:
        """Bind the system's problem to multiplicities that are drawn back toward the survey's."""
        own = system.problem.bind(self.counts)
        rate = own.responded.sum() / own.sampled.sum()
        share = (1 - jnp.sqrt(jnp.maximum(1 - rate * self.fractions, 0.0))) / rate
        pairs = zip(system.bound_to, self.counts, strict=True)
        return system.problem.bind(Multiplicity(*(now - share[: len(now)] * (now - usual) for now, usual in pairs)))


@pytree
class Imputing(Statistic):
    """An estimand over observed and imputed rows together (Pfeffermann and Sikov 2011, eq. 23 and 24)."""

    observed: Estimand
    imputed: Estimand
    """The estimand on the imputed rows. Its values are a function of the outcome, if they depend on that."""
    arrays: PyTree
    """What the model's law needs on the imputed rows."""
    absent: Array | None
    """The imputed rows' positions among all, or None if they are all."""
    estimator: str = static()
    smooth: bool = static()
    is_outcome: bool = static()
    """Whether the features are the outcome itself, whose mean a law may know in closed form."""
    is_unbounded: bool = static(default=False)
    """Whether the features are the values, and may be so large that they have no mean."""
    shift: Array | None = None
    """Each imputed row's delta adjustment, if there is one."""
    population: FinitePopulation | None = None

    def cells(self) -> int:
        rows = len(self.imputed.domain)
        return rows * (MOST_HERMITE if self.smooth else fine_nodes(rows))

    def __call__(self, system: System, params: Array) -> Float[Array, " k"]:
        rows = system if self.population is None else self.population.damped(system)
        observed, imputed, seen = self.observed, self.imputed, rows.responded
        if self.estimator == "prediction":
            seen, unseen = 0 * seen, rows.sampled
        elif self.absent is None:
            # This is zero for a respondent, but makes one who responds less count as imputed, and not as lost.
            unseen = rows.sampled - jnp.pad(seen, (0, len(rows.sampled) - len(seen)))
        elif self.estimator == "imputation":
            unseen = rows.absent(self.absent)
        else:
            odds = covariate_odds(system, params, self.arrays)
            everyone = shared_by_domains(rows).responded
            unseen = seen * odds * (system.size - everyone.sum()) / (everyone @ odds)

        law = abilities.law(system, params, self.arrays, "sampled" if self.estimator == "prediction" else "missing")
        if self.shift is not None:
            law = law.shifted(self.shift)
        if self.is_outcome:
            expected = law.mean()[:, None]
        else:
            values, masses = imputed.values, jnp.ones((1, len(unseen)))
            if callable(values):
                atoms, masses = law.atoms(smooth=self.smooth)
                values = values(law.outcome(atoms))
            if isinstance(observed, Quantiles) and isinstance(imputed, Quantiles):
                return observed.with_atoms(seen, imputed, jnp.atleast_2d(values), masses * unseen)
            if isinstance(observed, Functional) and isinstance(imputed, Functional):
                return observed.with_laws(seen, imputed, values, masses, unseen)
            if callable(imputed.values) and self.is_unbounded:
                typical = seen @ jnp.abs(observed.values) / jnp.maximum(seen.sum(), 1e-300)
                expected = finite_mean(values, masses, jax.lax.stop_gradient(typical))[:, None]
            else:
                expected = jnp.sum(masses[..., None] * imputed.features(values), axis=0)
        counted = (system.sampled if self.absent is None else unseen) != 0
        # Joined along a last axis, since XLA copies narrow rows one at a time.
        features = jnp.hstack([observed.features(observed.values).T, jnp.where(counted, expected.T, 0.0)]).T
        return observed.joined(imputed).summarise(jnp.concatenate([seen, unseen]), features, rows.size)


@pytree
class Raked(Statistic):
    """An estimand under weights that are raked to the whole sample's totals of some terms.

    It serves a model that has no weights, and takes response to depend on those terms alone. It is NaN if no
    weighting of the respondents reproduces the nonrespondents' totals.
    """

    estimand: Estimand
    terms: Block

    def __call__(self, system: System, params: Array) -> Float[Array, " k"]:
        whole = shared_by_domains(system)
        seen, own = whole.responded, on_rows(self.terms, slice(len(whole.responded)))
        # On the scale of the shares that `smallest` makes of the weights.
        lacking = (whole.sampled @ self.terms - seen @ own) / jax.lax.stop_gradient(seen.sum())

        def odds(coefficients: Array) -> Array:
            return jnp.exp(jnp.where(seen != 0, own @ coefficients, 0.0))

        def loss(coefficients: Array, share: Array, lacking: Array) -> Array:
            return share @ odds(coefficients) - lacking @ coefficients + RIDGE * coefficients @ coefficients / 2

        def per_unit(indices: tuple[Array, ...], is_counted: Array) -> tuple[Array]:
            return (jnp.exp(jnp.where(is_counted, indices[0], 0.0)),)

        def score(coefficients: Array, share: Array, lacking: Array) -> Array:
            (totals,) = index_sums(per_unit, (coefficients,), share, Columns((own,), {}), seen != 0)
            return totals - lacking + RIDGE * coefficients

        found = smallest(loss, score, jnp.zeros(own.shape[1]), seen, lacking)
        result = self.estimand.under(system.responded * (1 + odds(jnp.nan_to_num(found))), system.size)
        return jnp.where(jnp.isnan(found[0]), jnp.nan, result)
