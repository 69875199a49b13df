"""A simulated stand-in for the household survey of Pfeffermann and Sikov (2011), section 7."""

import math
from collections.abc import Mapping
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nmar_jax.errors import require_choice, require_integer
from nmar_jax.studies.sampler import Draw
from nmar_jax.studies.scenario import Scenario

# Tables 1 and 2, as fitted to all households.
OUTCOME = {
    "Intercept": 7.29, "female": -0.12, "age": 0.02, "district21": -0.18, "district41": 0.16, "district42": 0.13,
    "district43": 0.19, "district44": 0.18, "earners": 0.25, "members": -0.14, "occupation0": 0.44,
    "occupation1": 0.23, "occupation4": 0.15, "school10": -0.36, "school12": -0.14, "school16": 0.16,
}  # fmt: skip
RESPONSE = {
    "Intercept": 1.0, "female": -0.21, "district43": 0.86, "district44": -0.58, "district53": -0.77, "members": 0.1,
}  # fmt: skip
SIGMA = math.sqrt(0.155)

Residuals = Literal["normal", "skewed", "flat"]
RESIDUALS = {"normal": (0.0, 1.0, 1.0), "skewed": (0.5, 1.0, 0.5), "flat": (0.7, 0.51, 0.51)}
"""Section 7.5's equal mixtures, in units of sigma: how far each half is from zero, and the two variances."""


def _levels(prefix: str, shares: dict[int, float]) -> tuple[list[dict[str, float]], list[float]]:
    """Return the rows of a factor's indicators, with a last row of zeros for all other levels, and their chances."""
    rows = [{f"{prefix}{label}": float(label == level) for label in shares} for level in [*shares, None]]
    return rows, [*shares.values(), 1 - sum(shares.values())]


def _households() -> tuple[list[dict[str, float]], list[float]]:
    """Return the combinations of members and earners, and their chances."""
    sizes = {1: 0.101, 2: 0.170, 3: 0.181, 4: 0.253, 5: 0.185, 6: 0.110}
    earners = {1: [1.0], 2: [0.4, 0.6]}
    cells = [
        (size, 1 + k, share * part)
        for size, share in sizes.items()
        for k, part in enumerate(earners.get(size, [0.25, 0.6, 0.15]))
    ]
    return [{"members": size, "earners": count} for size, count, _ in cells], [share for *_, share in cells]


# Independent blocks of covariates, each a table of rows and their chances. Household sizes follow Table 3; the other
# laws are invented.
_BLOCKS: list[tuple[list[dict[str, float]], list[float]]] = [
    ([{"female": 0.0}, {"female": 1.0}], [0.68, 0.32]),
    ([{"age": age} for age in range(25, 65)], [1 / 40] * 40),
    _levels("district", {21: 0.04, 41: 0.07, 42: 0.13, 43: 0.07, 44: 0.11, 53: 0.06}),
    _households(),
    _levels("occupation", {0: 0.17, 1: 0.14, 4: 0.16}),
    _levels("school", {10: 0.07, 12: 0.33, 16: 0.27}),
]


def _covariates(key: Array, n: int) -> dict[str, Array]:
    columns: dict[str, Array] = {}
    for part, (rows, shares) in zip(jax.random.split(key, len(_BLOCKS)), _BLOCKS, strict=True):
        chosen = jnp.sum(jax.random.uniform(part, (n, 1)) > np.cumsum(shares)[:-1], axis=1)
        columns |= {name: jnp.array([row[name] for row in rows], float)[chosen] for name in rows[0]}
    return columns


def _index(coefficients: dict[str, float], columns: Mapping[str, float | Array]) -> float | Array:
    return sum(coefficients.get(name, 0.0) * values for name, values in columns.items())


def _draw(
    key: Array, *, n: int, residuals: Residuals, slope: float, fixed_respondents: bool, _with_means: bool
) -> Draw:
    require_choice("residuals", residuals, RESIDUALS)
    shift, upper, lower = RESIDUALS[residuals]
    design_key, outcome_key = jax.random.split(key)
    covariate_key, pattern_key = jax.random.split(jax.random.key(2011) if fixed_respondents else design_key)
    columns = _covariates(covariate_key, n)
    mean, propensity = (model["Intercept"] + _index(model, columns) for model in (OUTCOME, RESPONSE))

    def attempt(key: Array) -> tuple[Array, Array]:
        half, noise, chance = jax.random.split(key, 3)
        residual = jax.random.normal(noise, (n,))
        is_upper = jax.random.bernoulli(half, 0.5, (n,))
        residual = jnp.where(is_upper, shift + upper**0.5 * residual, lower**0.5 * residual - shift)
        log_income = mean + SIGMA * residual
        return log_income, jax.random.uniform(chance, (n,)) < jax.nn.sigmoid(propensity + slope * log_income)

    log_income, responded = attempt(outcome_key)
    if fixed_respondents:
        # Draw each respondent again until it responds, which gives the respondents' law whatever the residuals'.
        pattern = attempt(pattern_key)[1]

        def again(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
            values, accepted, count = state
            fresh, responds = attempt(jax.random.fold_in(design_key, count))
            return jnp.where(accepted, values, fresh), accepted | responds, count + 1

        first = log_income, responded | ~pattern, 0
        log_income, *_ = jax.lax.while_loop(lambda state: ~jnp.all(state[1]), again, first)
        responded = pattern

    level = math.prod(
        sum(share * math.exp(_index(OUTCOME, row)) for row, share in zip(*block, strict=True)) for block in _BLOCKS
    )
    factor = (math.exp(SIGMA * shift + SIGMA**2 * upper / 2) + math.exp(SIGMA**2 * lower / 2 - SIGMA * shift)) / 2
    truth: dict[str, float | Array] = {
        "mean": jnp.exp(mean).mean() * factor if fixed_respondents else math.exp(OUTCOME["Intercept"]) * level * factor
    }
    truth |= {f"outcome/{name}": value for name, value in OUTCOME.items()} | {"ancillary/sigma": SIGMA}
    truth |= {f"response/{name}": value for name, value in RESPONSE.items()} | {"response/log(income)": slope}
    means = {name: float(np.dot([row[name] for row in rows], shares)) for rows, shares in _BLOCKS for name in rows[0]}
    if fixed_respondents:
        means = {name: values.mean() for name, values in columns.items()}  # type: ignore[misc]
    return Draw(columns | {"income": jnp.exp(log_income)}, responded, truth=truth, means=means if _with_means else {})


class HouseholdIncome(Scenario):
    """Lognormal incomes with logistic response, at the coefficients of the paper's Tables 1 and 2. About 37% respond.

    The covariates' laws are invented, since the survey's data are not public.

    Args:
        n: The sample size.
        residuals: Of log income: "normal", or the "skewed" or "flat" mixture of section 7.5.
        slope: The coefficient of log income in the response model.
        fixed_respondents: Keep one set of covariates and respondents, and draw only their incomes, as in section 7.5.
        respondents_only: Hide the nonrespondents' rows, and give the covariates' means instead.

    Attributes:
        outcome_formula, response_formula: The true model, with 24 parameters.

    Examples:
        >>> import nmar_jax as nj
        >>> scenario = nj.scenarios.HouseholdIncome(n=700)
        >>> scenario.sample(seed=1)
        Survey('income': 271 respondents of 700 sampled)
        >>> round(scenario.truth(seed=1)["mean"])
        4418
    """

    outcome_formula = "log(income) ~ " + " + ".join(list(OUTCOME)[1:])
    response_formula = " + ".join(["log(income)", *list(RESPONSE)[1:]])

    def __init__(
        self,
        *,
        n: int = 1717,
        residuals: Residuals = "normal",
        slope: float = -0.21,
        fixed_respondents: bool = False,
        respondents_only: bool = False,
    ) -> None:
        require_choice("residuals", residuals, RESIDUALS)
        parameters = {"n": require_integer("n", n, 2), "residuals": residuals, "slope": float(slope)}
        parameters |= {"fixed_respondents": fixed_respondents, "_with_means": respondents_only}
        super().__init__(_draw, outcome="income", respondents_only=respondents_only, parameters=parameters)
