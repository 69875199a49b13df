"""Matrices that are held by level, against formulaic's dense ones."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from surveys import households

import nmar_jax as nj
from nmar_jax.core.sums.cross_products import crossed, gram
from nmar_jax.core.sums.terms import Terms, dense
from nmar_jax.data.formulas import coding
from nmar_jax.data.formulas.matrices import build_matrix
from nmar_jax.data.formulas.parsing import parse_terms
from nmar_jax.data.formulas.span import dependent_columns, least_weights
from nmar_jax.data.formulas.standardise import standardise
from nmar_jax.data.table import Table
from nmar_jax.models.parts.hull import can_reach, columns_at_fault

FRAME = households().assign(
    region=lambda frame: frame.area.str[1],
    year=lambda frame: 2000.0 + frame.psu,
    height=lambda frame: np.sqrt(frame.area.str[1:].astype(float)),
    one="a",
)
ROWS = np.arange(5, len(FRAME))
WEIGHTS = FRAME.w.to_numpy()[ROWS]
FORMULAS = [
    "area",
    "year + I(year**2) + area + work",
    "0 + area + x",
    "x * area + region:work + one - 1",
    "work:region + x:area",
]


def as_arrays(monkeypatch):
    monkeypatch.setattr(coding, "MOST_DENSE", 1000)
    monkeypatch.setattr(coding, "LARGE_FACTOR", 1000)


def matrix(formula):
    table = Table(FRAME)
    return build_matrix(parse_terms(formula, table, "auxiliary"), table, lambda _: np.ones(len(table), bool), "a test")


@pytest.mark.parametrize("formula", FORMULAS)
def test_columns_and_their_summaries_are_formulaics(formula):
    own, expected = matrix(formula), formulaic.model_matrix(formula, FRAME)
    assert own.coding.pieces
    assert [name.replace(" ", "") for name in own.names] == [name.replace(" ", "") for name in expected.columns]
    assert_allclose(own.values, expected)
    values = own.values[ROWS]
    assert_allclose(own.totals(ROWS)(WEIGHTS), WEIGHTS @ values)
    assert_allclose(own.sparse(ROWS, np.zeros(len(own.names))).toarray(), values)
    summary = values.mean(0), values.std(0), values.min(0), values.max(0), np.abs(values).mean(0)
    assert_allclose(own.summary(ROWS), summary, atol=1e-12)
    assert_allclose(own.summary(ROWS[:50]).mean, values[:50].mean(0), atol=1e-12)


@pytest.mark.parametrize("formula", [*FORMULAS[:3], FORMULAS[4]])
@pytest.mark.parametrize("absorb", [False, True])
def test_products_are_those_of_the_standardised_array(formula, absorb):
    own, rng = matrix(formula), np.random.default_rng(0)
    scaling = standardise(own, ROWS, WEIGHTS, "a test", absorb=absorb)
    terms, values = own.standardised(scaling, ROWS), scaling.apply(own.values[ROWS])
    identity, other, weights = np.eye(len(own.names)), rng.normal(size=(len(ROWS), 2)), rng.random(len(ROWS))
    assert isinstance(terms, Terms)
    assert_allclose((WEIGHTS * values.T) @ values / WEIGHTS.sum(), identity, atol=1e-10)
    assert_allclose(dense(terms), values, atol=1e-10)
    assert_allclose(gram(weights, terms) @ identity, (weights * values.T) @ values, atol=1e-7)
    assert_allclose(crossed(weights, other, terms), (weights * other.T) @ values, atol=1e-8)


def test_the_triangular_basis_is_that_of_a_dense_matrix(monkeypatch):
    by_level = standardise(matrix(FORMULAS[1]), ROWS, WEIGHTS, "a test")
    as_arrays(monkeypatch)
    expected = standardise(matrix(FORMULAS[1]), ROWS, WEIGHTS, "a test")
    assert_allclose(by_level.centre, expected.centre, atol=1e-12)
    assert_allclose(by_level.rotation, expected.rotation, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize(
    "formula", ["region + area", "area + region + height + x", "height + area * region + I(0 * x)"]
)
@pytest.mark.parametrize("step", [1, -1])
def test_the_same_columns_repeat_as_in_a_dense_matrix(monkeypatch, formula, step):
    order = list(range(1, len(matrix(formula).names)))[::step]
    found = dict(dependent_columns(matrix(formula), ROWS, order))
    as_arrays(monkeypatch)
    expected = dict(dependent_columns(matrix(formula), ROWS, order))
    assert len(found) >= 3
    assert list(found) == list(expected)
    assert_allclose(list(found.values()), list(expected.values()), atol=1e-8)


def test_a_collinear_level_is_named():
    with pytest.raises(nj.IdentificationError, match=r"'region\[T.1\]' is a combination of 'area\[T.a10\]'"):
        standardise(matrix("area + region"), ROWS, WEIGHTS, "a test", absorb=True)


def test_means_can_be_reached_exactly_when_a_dense_matrix_can(monkeypatch):
    own, rng = matrix("x + area + work"), np.random.default_rng(0)
    assert own.coding.pieces
    usual, spread = own.values.mean(axis=0), np.append(1.0, own.values.std(axis=0)[1:])
    targets = [usual + spread * np.append(0, rng.normal(0, size, len(usual) - 1)) for size in np.linspace(0, 0.12, 16)]
    found = [can_reach(own, ROWS, means, spread) for means in targets]
    assert_allclose(least_weights(own, ROWS, targets[-1]) @ own.values[ROWS], targets[-1], atol=1e-12)
    as_arrays(monkeypatch)
    assert found == [can_reach(matrix("x + area + work"), ROWS, means, spread) for means in targets]
    assert 3 < sum(found) < 13


@pytest.mark.parametrize("formula", ["x + work + area", "x + work"])
def test_the_levels_at_fault_are_found(formula):
    own = matrix(formula)
    means = pd.Series(own.values.mean(axis=0), own.names)
    means[["work[T.2]", "work[T.4]"]] = 0.55
    at_fault = columns_at_fault(own, ROWS, means.to_numpy(), np.append(1.0, own.values.std(axis=0)[1:]))
    assert means.index[at_fault].tolist() == ["work[T.2]", "work[T.4]"]


def test_standardising_leaves_a_matrix_as_it_was():
    own, ones = matrix("x + area + work"), np.ones(len(ROWS))
    standardise(own, ROWS, ones, "a test")
    values = standardise(own, ROWS, ones, "a test", absorb=True).apply(own.values[ROWS])
    assert_allclose(values.T @ values / len(ROWS), np.eye(len(own.names)), atol=1e-9)
