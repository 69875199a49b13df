import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nmar_jax.core.compile.effort import Effort, compiler_options
from nmar_jax.core.compile.rewriting.simplify import simplified
from nmar_jax.core.distributions import normal

pytestmark = pytest.mark.skipif(jax.__version_info__ >= (0, 11), reason="These choices apply to older releases.")


@pytest.fixture(autouse=True)
def no_flags(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)


def options(function, shape):
    jaxpr = simplified(jax.make_jaxpr(function)(np.ones(shape))).jaxpr
    return compiler_options(Effort.STRONG, jax.devices("cpu")[0], jaxpr)


def test_a_long_formula_gets_the_code_generator_that_vectorises_it():
    assert "xla_cpu_use_fusion_emitters" in options(jax.nn.sigmoid, 3)
    assert "xla_cpu_use_fusion_emitters" not in options(normal.mills, 3)


@pytest.mark.parametrize(
    ("shape", "axis", "left"),
    [((32, 500), 0, True), ((8, 32, 500), 1, True), ((32, 500), 1, False), ((2, 500), 0, False), ((40, 40), 0, False)],
)
def test_only_sums_over_many_nodes_are_left_to_ynnpack(shape, axis, left):
    found = options(lambda terms: jnp.exp(terms).sum(axis), shape)
    assert ("xla_cpu_experimental_ynn_fusion_type" not in found) == left
