"""Tests of a population regression's coefficients, which allow for whatever their intervals allow for."""

from collections.abc import Sequence

import numpy as np
from scipy.special import stdtr

from nmar_jax.errors import NmarError, listing, suggestion
from nmar_jax.inference.estimands.intervals import Spread
from nmar_jax.inference.estimands.leverage import Shrinkage, is_too_short
from nmar_jax.inference.estimands.queries import RegressionQuery
from nmar_jax.inference.results import WaldTest, wald_test


def t_test(estimate: np.ndarray, spread: Spread, degrees_of_freedom: float | np.ndarray) -> np.ndarray:
    """Return the two-sided p-values for zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return 2 * stdtr(degrees_of_freedom, -np.abs(estimate / spread.se))


def _key(name: str) -> frozenset[str]:
    """Spell a term so that its spaces, backticks and the order of its factors do not matter."""
    return frozenset(name.replace(" ", "").replace("`", "").split(":"))


def tested_positions(query: RegressionQuery, terms: str | Sequence[str]) -> np.ndarray:
    """Return the positions of the coefficients that belong to some terms, or that are named themselves."""
    names = [terms] if isinstance(terms, str) else terms
    if not isinstance(names, Sequence) or not names or not all(isinstance(name, str) for name in names):
        raise NmarError(f"terms names a term of the formula or lists several, as in ['age', 'sex:age'], not {terms!r}.")
    assert query.entries is not None
    keys = [{_key(term), _key(column)} for term, column in zip(query.terms, query.entries, strict=True)]
    for name in names:
        if not any(_key(name) in own for own in keys):
            known = list(dict.fromkeys(query.terms))
            raise NmarError(f"The regression has no term {name!r}, but {listing(known, 12)}. {suggestion(name, known)}")
    return np.flatnonzero([any(_key(name) in own for name in names) for own in keys])


def joint_test(
    values: np.ndarray, covariance: np.ndarray, degrees_of_freedom: float, shrinkage: Shrinkage | None
) -> WaldTest:
    """Return Wald's test that all the values estimate zero, with the correction for few clusters if any needs it."""
    if shrinkage is not None and is_too_short(shrinkage, 0.95, degrees_of_freedom).any():
        covariance = covariance / np.sqrt(np.outer(shrinkage.shown, shrinkage.shown))
        degrees_of_freedom = min(degrees_of_freedom, shrinkage.degrees_of_freedom.min())
    test = wald_test(values, covariance, degrees_of_freedom)
    if test is None:
        raise NmarError(
            f"The {len(values)} coefficients cannot be tested together: their covariance is singular, or the design "
            f"gives them only {degrees_of_freedom:.3g} degrees of freedom. Test fewer, or merge rare levels."
        )
    return test
