import jax
import numpy as np
import pytest
from surveys import DESIGNS, households

import nmar_jax as nj
from nmar_jax.core.system import Multiplicity
from nmar_jax.core.variance.by_code import variances_by_code
from nmar_jax.inference.estimands.base import solved_model


@pytest.mark.parametrize("name", DESIGNS)
def test_variances_by_code_are_those_of_one_derivative_for_each_code(float64, name):
    solved = solved_model(nj.fit(nj.RespondentMean(), DESIGNS[name](households())))
    design, rng = solved.design.summing, np.random.default_rng(2)
    derivative = Multiplicity(*(rng.normal(1, size=len(part)) * (part != 0) for part in solved.multiplicity))
    codes = rng.integers(8, size=solved.sizes.rows)
    each = Multiplicity(*(part * (codes[: len(part)] == np.arange(7)[:, None]) for part in derivative))
    found = jax.jit(variances_by_code, static_argnums=3)(design, derivative, codes, 7)
    np.testing.assert_allclose(found, np.sum(jax.jit(type(design).root)(design, each) ** 2, axis=1), rtol=1e-10)
