"""The check that totals can be reached, against a linear programme."""

import numpy as np
import pandas as pd
import pytest
from samples import CHANG_KOTT, simulated
from scipy.optimize import linprog

import nmar_jax as nj
from nmar_jax.data.formulas import coding
from nmar_jax.data.formulas.parsing import parse_terms
from nmar_jax.models.parts.hull import columns_at_fault, surrounds_zero


def has_positive_weights(points):
    """Whether some weights of at least one give every column a total of zero."""
    return linprog(np.zeros(len(points)), A_eq=points.T, b_eq=np.zeros(points.shape[1]), bounds=(1, None)).success


def test_verdicts_are_those_of_a_linear_programme():
    rng, verdicts = np.random.default_rng(0), []
    for _ in range(150):
        rows, width = rng.integers(8, 200), rng.integers(1, 6)
        points = rng.normal(size=(rows, width)) ** rng.choice([1, 3]) - 1.5 * rng.normal(size=width)
        verdicts.append(surrounds_zero(points))
        assert verdicts[-1] == has_positive_weights(points)
    assert 30 < sum(verdicts) < 120


@pytest.mark.parametrize("most_dense", [128, 0], ids=["dense", "by level"])
@pytest.mark.parametrize(("margin", "inside"), [(1e-7, True), (0.0, False), (-1e-7, False)])
def test_the_edge_is_outside(monkeypatch, margin, inside, most_dense):
    rng = np.random.default_rng(1)
    level = rng.choice(3, 5000, p=[0.001, 0.5, 0.499])
    points = np.column_stack([(level == 1) - 0.3, (level == 2) - 0.7 + margin, rng.normal(size=5000)])
    assert surrounds_zero(points) == inside

    monkeypatch.setattr(coding, "MOST_DENSE", most_dense)
    monkeypatch.setattr(coding, "FEWEST_CODED", 2)
    sample = nj.Survey(pd.DataFrame({"level": pd.Categorical(level), "y": points[:, 2]}), "y")._checked.sample
    matrix = sample.respondents_matrix(parse_terms("level + y", sample.table, "auxiliary"), "the auxiliaries")
    assert bool(matrix.coding.pieces) == (not most_dense)
    means = np.array([1.0, 0.3, 0.7 - margin, 0.0])
    assert columns_at_fault(matrix, sample.respondents, means, np.ones(4)) == ([] if inside else [1, 2])


def test_preparing_a_calibration_compiles_nothing(compilations):
    CHANG_KOTT._prepare(nj.Survey(simulated(3001), "y")._checked.sample)
    assert compilations == []
