"""Two files rely on what JAX does not promise. If a release of JAX changes that, these tests say which file to mend."""

import math
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nmar_jax as nj
from nmar_jax.core.compile import traces
from nmar_jax.core.compile.identity import Unidentifiable
from nmar_jax.core.compile.precision import in_float64

MATRICES = np.random.default_rng(0).normal(size=(5, 9, 24, 24))


@jax.custom_jvp
def with_own_rule(x):
    return jnp.sin(x)


with_own_rule.defjvps(lambda change, _, x: jnp.cos(x) * change)

COMMON = {
    "arithmetic": lambda x: jnp.where(x > 0, jnp.exp(x) @ x, jnp.interp(x, np.arange(2.0), np.ones(2))).sum(),
    "JAX's derivative rules": lambda x: jax.nn.softplus(x) + jax.scipy.stats.norm.logcdf(x),
    "loops": lambda x: jax.lax.fori_loop(0, 3, lambda _, y: jax.lax.cond(y[0] > 0, jnp.sin, jnp.cos, y), x),
    "random draws": lambda x: jax.random.poisson(jax.random.key(1), x) + jax.random.normal(jax.random.key(2), (3,)),
    "a user's derivative rule": with_own_rule,
}


def test_no_other_file_touches_anything_private():
    private = re.compile(r"\bjax(lib)?\.(_src|extend|interpreters|lapack)|\.(jaxpr|eqns|consts)\b")
    sources = Path(nj.__file__).parent.rglob("*.py")
    assert {path.name for path in sources if private.search(path.read_text("utf-8"))} == {"lapack.py", "traces.py"}


@pytest.mark.parametrize("function", COMMON.values(), ids=COMMON)
@in_float64
def test_traces_have_the_layout_that_is_read(function):
    x = np.arange(3.0)
    try:
        one, other = (traces.with_copied_arrays(traces.trace(function, x)) for _ in range(2))
        assert traces.computation(one) == traces.computation(other)
        np.testing.assert_allclose(jax.jit(one.run)(one.constants, x), jax.jit(function)(x))
    except (AssertionError, AttributeError, KeyError, TypeError, Unidentifiable) as error:
        pytest.fail(f"jax {jax.__version__} has changed its traces: {error!r}. Mend core/compile/traces.py.")


def work(xp, matrices):
    square = matrices @ matrices.mT
    parts = xp.linalg.inv(matrices), xp.linalg.cholesky(square), xp.linalg.eigvalsh(square), xp.linalg.cond(matrices)
    return xp.concatenate([part.ravel() for part in parts])


@pytest.mark.skipif(jax.__version_info__ >= (0, 11, 2), reason="LAPACK does not use the thread pool")
@in_float64
def test_a_large_batch_reaches_lapack_in_pieces():
    program = jax.jit(lambda matrices: work(jnp, matrices))
    batches = re.findall(r"custom_call @lapack.* : \(tensor<([\dx]*)24x24xf64>", program.lower(MATRICES).as_text())
    largest = max((math.prod(map(int, re.findall(r"\d+", batch))) for batch in batches), default=0)
    assert 0 < largest * 24**3 <= 200_000, f"jax {jax.__version__} lowers LAPACK anew. Mend core/compile/lapack.py."
    np.testing.assert_allclose(program(MATRICES), work(np, MATRICES), rtol=1e-7, atol=1e-9)
