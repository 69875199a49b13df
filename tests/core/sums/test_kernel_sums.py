"""The kernel's sums on a grid, against sums over all pairs in NumPy."""

import jax
import numpy as np
import pytest

from nmar_jax.core.sums.bandwidths import cross_validated, leave_one_out_sums
from nmar_jax.core.sums.gridding import TOLERANCE, Plan, grid_for, grid_sums
from nmar_jax.core.sums.smoothing import Smoother

pytestmark = pytest.mark.usefixtures("float64")

ROWS = 301
RNG = np.random.default_rng(1)
# A category's three indicators, a skewed number with two outliers, a count, and a normal number.
POINTS = np.column_stack(
    [
        np.eye(3)[RNG.integers(3, size=ROWS)] * np.sqrt(0.5),
        np.append(RNG.gamma(2.0, 0.5, ROWS - 2), [7.0, 30.0]),
        RNG.integers(4, size=ROWS),
        RNG.normal(size=ROWS),
    ]
)
TIED = np.column_stack([POINTS[:, :3], POINTS[:, 3:].round()])
VARIABLES = (0, 0, 0, 1, 2, 3)
RATES = np.array([2.0, 20.0, 0.7, 1.5])
COUNTS = np.append(RNG.choice([0.0, 0.4, 1.0, 1.0, 3.0], ROWS - 2), [1.0, 1.0])
VALUES = np.exp(np.sin(2 * POINTS[:, 3]) + POINTS[:, 0] + 0.3 * POINTS[:, 5] + 0.2 * RNG.normal(size=ROWS))
OWN = np.column_stack([np.ones(ROWS), VALUES])

ONE_AXIS, TWO_AXES = Plan((3,), 128, 1024), Plan((3, 5), 16, 2**15)
MIXED = np.column_stack([POINTS[:, :5], TIED[:, 5]])
CASES = {
    "cells alone": (TIED, Plan((), 256, 1)),
    "one axis": (MIXED, ONE_AXIS),
    "two axes": (POINTS, TWO_AXES),
    "too few nodes": (MIXED, Plan((3,), 128, 64)),
    "too few cells": (MIXED, Plan((3,), 4, 1024)),
}
EACH_CASE = [name if name == "one axis" else pytest.param(name, marks=pytest.mark.slow) for name in CASES]


def exponents(points, rates=RATES):
    """Each variable's part of minus the kernel's log, for every pair."""
    return (points[:, None] - points) ** 2 @ np.eye(4)[list(VARIABLES)] * rates


def kernel(points, rates=RATES):
    return np.exp(np.maximum(-exponents(points, rates).sum(axis=-1), -300))


def smoother(name):
    points, plan = CASES[name]
    return Smoother(points, RATES[list(VARIABLES)], grid_for(points, plan, np))


def fitted(points, counts):
    return kernel(points) @ (counts * VALUES) / (kernel(points) @ counts)


@pytest.mark.parametrize("name", EACH_CASE)
def test_the_error_of_every_pair_is_within_the_bound(name):
    points, rates, grid = smoother(name)
    each_alone = jax.jit(lambda *given: jax.lax.map(lambda one: grid_sums(*given, one[:, None]), np.eye(ROWS)[-12:]))
    sums, bound = each_alone(grid, points, rates)
    assert np.all(np.abs(sums[..., 0, 0] - kernel(points)[-12:]) <= bound)
    assert np.isinf(bound).all() if name.startswith("too few") else bound.max() < 1e-13


@pytest.mark.parametrize("name", [*EACH_CASE, pytest.param("no grid", marks=pytest.mark.slow)])
def test_leave_one_out_sums_are_right_even_for_isolated_points(name):
    points, plan = CASES.get(name, (POINTS, None))

    @jax.jit
    def found(points, counts, own):
        return leave_one_out_sums(RATES, points, VARIABLES, counts, own, plan and grid_for(points, plan))

    others = kernel(points) * COUNTS
    np.fill_diagonal(others, np.maximum(COUNTS - 1, 0))
    plain, moments = others @ OWN, np.einsum("ij,ijk,jv->ikv", others, exponents(points), OWN)
    sums, counted = np.asarray(found(points, COUNTS, OWN)), COUNTS > 0
    assert plain[-1, 0] < 1e-100
    assert np.isfinite(sums).all()
    np.testing.assert_allclose(sums[counted, 0], plain[counted], rtol=TOLERANCE)
    relative = (sums[:, 1:] - moments) / plain[:, None]
    assert np.abs(relative[counted]).max() < 1e-8


@pytest.mark.parametrize("name", EACH_CASE)
def test_resamples_are_smoothed_as_by_all_pairs(name):
    resamples = np.stack([COUNTS, COUNTS[::-1], np.ones(ROWS)])
    found = jax.jit(jax.vmap(Smoother.fitted, (None, 0, None)))(smoother(name), resamples, VALUES)
    for counts, values in zip(resamples, np.asarray(found), strict=True):
        np.testing.assert_allclose(values[counts > 0], fitted(CASES[name][0], counts)[counts > 0], rtol=TOLERANCE)
        assert np.all((values > 0.99 * VALUES.min()) & (values < 1.01 * VALUES.max()))


@pytest.mark.slow
def test_a_count_too_small_for_the_grid_is_smoothed_exactly():
    # The point is so far from the others that their windows miss its own, and yet they outweigh it.
    points = np.append(np.linspace(0, 1, ROWS - 1), 14.0)[:, None]
    counts = np.append(np.ones(ROWS - 1), 1e-40)
    weights = np.exp(-0.5 * (points - points.T) ** 2) * counts
    small = Smoother(points, np.array([0.5]), grid_for(points, Plan((0,), 1, 256), np))
    found = jax.jit(Smoother.fitted)(small, counts, VALUES)
    np.testing.assert_allclose(found, weights @ VALUES / weights.sum(axis=1), rtol=TOLERANCE)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["one axis", "two axes", "too few nodes"])
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_by_the_counts(name, mode):
    points, counts, some = CASES[name][0], COUNTS + 1, np.array([0, 7, ROWS - 2])

    def smoothed(change, smoother):
        return smoother.fitted(counts + change @ np.eye(ROWS)[some], VALUES)[some]

    slopes = kernel(points) * (VALUES - fitted(points, counts)[:, None]) / (kernel(points) @ counts)[:, None]
    found = jax.jit(mode(smoothed))(np.zeros(3), smoother(name))
    np.testing.assert_allclose(found, slopes[np.ix_(some, some)], atol=1e-12)


@pytest.mark.slow
def test_the_rates_minimise_the_leave_one_out_error():
    # The criterion jumps where an outlier's kernel reaches its floor.
    points, values = POINTS[:-2], VALUES[:-2]

    def criterion(rates):
        others = kernel(points, rates)
        np.fill_diagonal(others, 0)
        return np.mean((values - others @ values / others.sum(axis=1)) ** 2)

    given = points, VARIABLES, np.full(4, 3.0), np.arange(4) == 0, np.ones(len(points)), values[:, None]
    found = np.asarray(cross_validated(*given, grid_for(points, TWO_AXES, np)))
    np.testing.assert_allclose(found, cross_validated(*given, None), rtol=1e-7)
    nearby = found * np.exp(0.1 * np.vstack([np.eye(4), -np.eye(4)]))
    assert criterion(found) < min(map(criterion, nearby)) * (1 + 1e-5)
