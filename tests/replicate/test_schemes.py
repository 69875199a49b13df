import jax
import numpy as np
import pandas as pd
import pytest

import nmar_jax as nj
from nmar_jax.replicate.schemes import bootstrap_scheme

pytestmark = pytest.mark.usefixtures("float64")

FRAME = pd.DataFrame({"y": 1.0, "stratum": [1, 0, 1, 0, 1, 1, 0, 1], "psu": [0, 0, 1, 1, 2, 2, 1, 3]})


@pytest.mark.parametrize(
    ("counts", "design"),
    [(1, {}), (1, {"clusters": "psu"}), (1, {"fpc": 0.36}), (np.arange(8), {}), (1000 * np.arange(8), {})],
    ids=["units", "clusters", "fpc", "small counts", "large counts"],
)
def test_rao_wu_multiplicities_have_the_designs_mean_and_covariance(counts, design):
    frame = FRAME.assign(n=counts)
    survey = nj.Survey(frame, "y", strata="stratum", counts="n", **design)
    order = survey._sample.order
    first_stage = survey._sampling.design(np.zeros(len(survey._sample.respondents)), False)
    plan = bootstrap_scheme(first_stage, len(survey._sample.respondents), "test", rescale=True, seed=0, count=20_000)
    drawn = np.asarray(jax.jit(jax.vmap(jax.device_put(plan.scheme)))(np.arange(plan.count)).sampled)[
        :, np.argsort(order)
    ]

    n, same_stratum = frame["n"].to_numpy(), np.equal.outer(*[frame["stratum"].to_numpy()] * 2)
    if "clusters" in design:
        together, size = (
            same_stratum * np.equal.outer(*[frame["psu"].to_numpy()] * 2),
            2 + 2 * frame[["stratum"]].values,
        )
    else:
        together, size = np.diag(n), (same_stratum @ n)[:, None]
    expected = (1 - design.get("fpc", 0)) * size / (size - 1) * (together - same_stratum * np.outer(n, n) / size)
    np.testing.assert_allclose(drawn.mean(axis=0), n, atol=0.03 * np.sqrt(expected.max()))
    np.testing.assert_allclose(np.cov(drawn.T), expected, atol=0.04 * expected.max())
