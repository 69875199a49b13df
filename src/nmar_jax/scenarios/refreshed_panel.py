"""A panel that loses units between two waves, with a refreshment sample at the second."""

import jax
import jax.numpy as jnp
from jax import Array

from nmar_jax.errors import NmarError, require_integer
from nmar_jax.studies.sampler import Draw
from nmar_jax.studies.scenario import Scenario


def _draw(
    key: Array,
    *,
    n: int,
    fresh: int,
    change: float,
    correlation: float,
    gamma_0: float,
    gamma_before: float,
    gamma_after: float,
    interaction: float,
    bias: float,
) -> Draw:
    panel_key, response_key, fresh_key = jax.random.split(key, 3)
    before, noise = jax.random.normal(panel_key, (2, n))
    after = change + correlation * before + jnp.sqrt(1 - correlation**2) * noise
    index = gamma_0 + gamma_before * before + gamma_after * after + interaction * before * after
    stayed = jax.random.uniform(response_key, (n,)) < jax.nn.sigmoid(index)
    refreshment = {"after": change + bias + jax.random.normal(fresh_key, (fresh,))}
    truth = {
        "mean": change,
        "change": change,
        "product": correlation,
        "response/Intercept": gamma_0,
        "response/before": gamma_before,
        "response/after": gamma_after,
    }
    return Draw({"before": before, "after": after}, stayed, truth=truth, refreshment=refreshment)


class RefreshedPanel(Scenario):
    """Simple random samples of two waves' normal answers with variance one: `before`, and the outcome `after`.

    It knows the true "change", which is the mean of `after - before`, and the "product", that of `before * after`.

    Args:
        n, fresh: The sizes of the panel at its first wave, and of the refreshment sample.
        change: The mean of `after`. That of `before` is zero.
        correlation: Between the two answers.
        gamma_0, gamma_before, gamma_after: The intercept and the answers' coefficients in the log-odds of staying.
        interaction: The coefficient of their product, which a refreshment sample cannot identify.
        bias: How much too high the refreshment sample's answers are.

    Examples:
        >>> import nmar_jax as nj
        >>> nj.scenarios.RefreshedPanel(n=700, fresh=300).sample(seed=1)
        Survey('after': 445 respondents of 700 sampled, refreshment=Reference(300 units))
    """

    def __init__(
        self,
        *,
        n: int = 3000,
        fresh: int = 1500,
        change: float = 0.2,
        correlation: float = 0.6,
        gamma_0: float = 0.8,
        gamma_before: float = 0.5,
        gamma_after: float = -0.8,
        interaction: float = 0.0,
        bias: float = 0.0,
    ) -> None:
        if not -1 < correlation < 1:
            raise NmarError(f"correlation must lie between -1 and 1, not {correlation!r}.")
        answers = {"change": change, "correlation": correlation, "bias": bias}
        staying = {
            "gamma_0": gamma_0,
            "gamma_before": gamma_before,
            "gamma_after": gamma_after,
            "interaction": interaction,
        }
        numbers = {name: float(value) for name, value in (answers | staying).items()}
        sizes = {"n": require_integer("n", n, 2), "fresh": require_integer("fresh", fresh, 2)}
        super().__init__(_draw, outcome="after", parameters=numbers | sizes)
