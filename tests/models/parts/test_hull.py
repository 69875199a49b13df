"""The check that totals can be reached, against a linear programme."""

import numpy as np
import pytest
from samples import CHANG_KOTT, simulated
from scipy.optimize import linprog

import nmar_jax as nj
from nmar_jax.models.parts.hull import surrounds_zero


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


@pytest.mark.parametrize(("margin", "inside"), [(1e-7, True), (0.0, False), (-1e-7, False)])
def test_the_edge_is_outside(margin, inside):
    rng = np.random.default_rng(1)
    level = rng.choice(3, 5000, p=[0.001, 0.5, 0.499])
    points = np.column_stack([(level == 1) - 0.3, (level == 2) - 0.7 + margin, rng.normal(size=5000)])
    assert surrounds_zero(points) == inside


def test_preparing_a_calibration_compiles_nothing(compilations):
    CHANG_KOTT._prepare(nj.Survey(simulated(3001), "y")._checked.sample)
    assert compilations == []
