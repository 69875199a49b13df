"""A simulated stand-in for the farm survey of Hinde and Chambers, section 3."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nmar_jax.core.distributions import normal
from nmar_jax.errors import NmarError, require_integer
from nmar_jax.studies.sampler import Draw
from nmar_jax.studies.scenario import Scenario

CAUSES = ("complex", "refused", "unsure")
COUNTS = (33, 26, 68, 626)
"""The paper's nonrespondents by cause, and its respondents."""

SLOPES = np.array([[-0.7, 0.2], [0.3, -0.6], [-0.5, -0.4]])
"""The slopes of each cause's threshold on `sheep` and `new`."""

OMEGA = np.array([0.55, -0.35, 0.45])
"""The causes' correlations with log debt, at strength one."""

SIGMA, COSTS = 0.6, 0.8


def _intercepts() -> np.ndarray:
    """Return the intercepts of the causes' thresholds that give the paper's counts on average."""
    from scipy.optimize import brentq
    from scipy.special import ndtr

    sheep, mass = np.polynomial.hermite_e.hermegauss(40)
    terms = np.array([(x, new) for new in (0.0, 1.0) for x in sheep])
    at_risk = np.concatenate([0.7 * mass, 0.3 * mass]) / mass.sum()
    found = []
    for slopes, count in zip(SLOPES, COUNTS, strict=False):
        index = terms @ slopes
        found.append(brentq(lambda c, m=at_risk, i=index, n=count: m @ ndtr(-c - i) - n / sum(COUNTS), -5, 8))
        at_risk = at_risk * ndtr(found[-1] + index)
    return np.array(found)


def _draw(key: Array, *, strata: int, strength: float, scale: int, _intercepts: Array) -> Draw:
    """Draw farms until each cause has its count. That fixes the counts, and leaves the model true given them."""
    counts = scale * np.array(COUNTS)
    n = counts.sum()
    pool = 4 * counts.sum()
    covariate_key, new_key, latent_key, own_key = jax.random.split(key, 4)
    sheep = jax.random.normal(covariate_key, (pool,))
    new = jax.random.bernoulli(new_key, 0.3, (pool,)) * 1.0
    latent = jax.random.normal(latent_key, (pool, 3))
    stopped = latent > _intercepts + jnp.column_stack([sheep, new]) @ SLOPES.T
    cause = jnp.argmax(jnp.column_stack([stopped, jnp.ones(pool, bool)]), axis=1)
    rank = jnp.take_along_axis(jnp.cumsum(jax.nn.one_hot(cause, 4, dtype=int), axis=0), cause[:, None], axis=1)[:, 0]
    (rows,) = jnp.nonzero(rank <= jnp.asarray(counts)[cause], size=n)

    noise, costs, zone = jax.random.normal(own_key, (3, n))
    zone = jnp.minimum((strata * normal.cdf(zone)).astype(int), strata - 1)
    omega = strength * OMEGA
    level = 4.0 + (np.linspace(-0.1, 0.1, strata) if strata > 1 else np.zeros(1))
    residual = latent[rows] @ omega + jnp.sqrt(1 - omega @ omega) * noise
    debt = jnp.exp(jnp.asarray(level)[zone] + COSTS * costs + SIGMA * residual)
    weight = jnp.linspace(40.0, 120.0, strata)[zone]
    columns = {"zone": zone + 1, "costs": costs, "sheep": sheep[rows], "new": new[rows], "weight": weight, "debt": debt}
    mean = np.average(np.exp(level), weights=np.linspace(40, 120, strata)) * np.exp((COSTS**2 + SIGMA**2) / 2)
    reason = jnp.where(cause[rows] < 3, cause[rows], -1)
    return Draw(columns | {"reason": reason}, reason < 0, truth={"mean": mean, "outcome/costs": COSTS})


class FarmDebt(Scenario):
    """Lognormal debts of 753 farms, of which 33, 26 and 68 fail to respond for three causes in turn.

    The counts are the paper's; the model's coefficients are invented, since its data are not public. The columns are
    debt, costs, sheep, new, zone (the stratum), weight and reason.

    Args:
        strata: How many zones the farms fall in.
        strength: Multiplies the causes' correlations with log debt. Zero is missing at random; the most is 1.26.
        scale: Multiplies the counts.

    Attributes:
        outcome_formula, response_formula, cause_order: The true model.

    Examples:
        >>> import nmar_jax as nj
        >>> nj.scenarios.FarmDebt().sample(seed=1)
        Survey('debt': 626 respondents of 753 sampled, 3 strata)
    """

    outcome_formula, response_formula, cause_order = "log(debt) ~ costs", "sheep + new", CAUSES

    def __init__(self, *, strata: int = 3, strength: float = 1.0, scale: int = 1) -> None:
        if not abs(strength) * np.linalg.norm(OMEGA) < 1:
            raise NmarError(f"strength={strength!r} would give a correlation above one. The most is 1.26.")
        parameters: dict[str, object] = {"strata": require_integer("strata", strata, 1), "strength": float(strength)}
        parameters |= {"scale": require_integer("scale", scale, 1), "_intercepts": _intercepts()}
        super().__init__(
            _draw, outcome="debt", weights="weight", strata="zone", categories={"reason": CAUSES}, parameters=parameters
        )
