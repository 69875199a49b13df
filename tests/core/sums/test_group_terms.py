"""Rows of a matrix, and its products by group, against the written-out matrix in NumPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from nmar_jax.core.small_jacobians import jacobian_in_turn
from nmar_jax.core.sums.group_terms import group_grams, group_indices, group_totals
from nmar_jax.core.sums.rows import masked, on_rows, written_out
from nmar_jax.core.sums.terms import Levels, Terms, dense

RNG = np.random.default_rng(0)
FACTORS = Levels(RNG.integers(5, size=60), RNG.normal(size=60), 4), Levels(RNG.integers(7, size=60), None, 6)
TERMS = Terms(RNG.normal(size=(2, 60)), FACTORS, RNG.normal(size=(12, 4)), RNG.normal(size=6))
VALUES, WEIGHT, GROUP = dense(TERMS), RNG.random(60), RNG.integers(4, size=60)


def test_rows_are_those_of_the_array():
    rows, kept = np.array([5, 0, 5, 59]), WEIGHT > 0.5
    assert_allclose(dense(on_rows(TERMS, rows)), VALUES[rows])
    assert_allclose(written_out(TERMS, rows), VALUES[rows])
    assert_allclose(dense(masked(TERMS.scaled(np.where(kept, 1.0, np.nan)), kept)), VALUES * kept[:, None])


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("block", [TERMS, VALUES], ids=["by level", "dense"])
def test_products_by_group_leave_out_a_later_group(block):
    coefficients = np.random.default_rng(1).normal(size=(4, 10))

    @jax.jit
    def products(block, coefficients, group):
        sums = [function(WEIGHT, block, group, 3) for function in (group_totals, group_grams)]
        return group_indices(block, coefficients, group), *sums

    indices, totals, grams = products(block, coefficients, GROUP)
    weights = WEIGHT * (np.arange(3)[:, None] == GROUP)
    assert_allclose(indices, np.sum(VALUES * coefficients[GROUP], axis=1))
    assert_allclose(totals, weights @ VALUES)
    assert_allclose(grams, np.einsum("gn,na,nb->gab", weights, VALUES, VALUES), atol=1e-12)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("results", [3, 60])
def test_a_jacobian_in_turn_has_its_closed_form(results):
    matrix, point = VALUES[:results], WEIGHT[:10]
    found = jax.jit(lambda at: jacobian_in_turn(lambda own: (matrix @ own) ** 2, at))(point)
    assert_allclose(found, 2 * (matrix @ point)[:, None] * matrix)
