import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nmar_jax.core.compile.precision import in_float64

MATRICES = np.random.default_rng(0).normal(size=(5, 9, 24, 24))


def work(xp, matrices):
    square = matrices @ matrices.mT
    parts = xp.linalg.inv(matrices), xp.linalg.cholesky(square), xp.linalg.eigvalsh(square), xp.linalg.cond(matrices)
    return xp.concatenate([part.ravel() for part in parts])


@pytest.mark.skipif(jax.__version_info__ >= (0, 11, 2), reason="LAPACK does not use the thread pool")
@in_float64
def test_a_large_batch_reaches_lapack_in_pieces():
    program = jax.jit(lambda matrices: work(jnp, matrices))
    batches = re.findall(r"custom_call @lapack.* : \(tensor<([\dx]*)24x24xf64>", program.lower(MATRICES).as_text())
    assert 0 < max(math.prod(map(int, re.findall(r"\d+", batch))) for batch in batches) * 24**3 <= 200_000
    np.testing.assert_allclose(program(MATRICES), work(np, MATRICES), rtol=1e-7, atol=1e-9)
