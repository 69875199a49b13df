import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nmar_jax.core.compile.cores import usable_cores
from nmar_jax.core.compile.effort import Effort, compiler_options
from nmar_jax.core.compile.rewriting.simplify import simplified
from nmar_jax.core.distributions import normal

pytestmark = pytest.mark.skipif(jax.__version_info__ >= (0, 11), reason="These choices apply to older releases.")


@pytest.fixture(autouse=True)
def no_flags(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)


def options(function, shape, effort=Effort.STRONG, **more):
    jaxpr = simplified(jax.make_jaxpr(function)(np.ones(shape))).jaxpr
    return compiler_options(effort, jax.devices("cpu")[0], jaxpr, **more)


def test_only_the_fullest_effort_takes_the_slower_code_generator():
    assert options(normal.mills, 3)["xla_cpu_use_fusion_emitters"] is False
    assert "xla_cpu_use_fusion_emitters" not in options(normal.mills, 3, Effort.FULL)


@pytest.mark.parametrize(
    ("shape", "axis", "left"),
    [((32, 500), 0, True), ((8, 32, 500), 1, True), ((32, 500), 1, False), ((2, 500), 0, False), ((40, 40), 0, False)],
)
def test_only_sums_over_many_nodes_are_left_to_ynnpack(shape, axis, left):
    found = options(lambda terms: jnp.exp(terms).sum(axis), shape)
    assert ("xla_cpu_experimental_ynn_fusion_type" not in found) == left


@pytest.mark.parametrize("shares_cores", [False, True])
def test_a_loop_is_split_among_threads_only_if_the_program_has_the_cores_to_itself(shares_cores):
    rows = np.ones(10**6, np.float32)
    compiled = jax.jit(jnp.sin).lower(rows).compile(options(jnp.sin, len(rows), shares_cores=shares_cores))
    is_split = 'outer_dimension_partitions":["' in compiled.as_text()
    assert not is_split if shares_cores else is_split or usable_cores() == 1
