"""The flags that say which quantities to estimate. Nothing here imports jax or pandas."""

import re
from dataclasses import dataclass
from typing import Annotated, NamedTuple

from nmar_jax.cli.flags import Seed, Text, Texts, option
from nmar_jax.cli.options import expressions, grid, number, numbers, split_outside_brackets
from nmar_jax.errors import NmarError, require_choice, require_level

Threshold = Annotated[float | None, option("Find the tipping point at which the estimate reaches this.")]

INTERVALS = ("normal", "robust", "percentile", "studentised", "studentized", "bca", "likelihood_ratio")


@dataclass(frozen=True)
class SubjectFlags:
    of: Annotated[Texts, option("A column or expression to estimate, if not the outcome.", metavar="EXPRESSION")] = None
    domain: Annotated[Texts, option("Estimate within its values. Several are crossed.", metavar="COLUMN")] = None
    level: Annotated[float, option("Of the intervals; 0.95 by default.")] = 0.95

    def __post_init__(self) -> None:
        require_level(self.level)

    @property
    def texts(self) -> list[str]:
        return [*(self.of or ()), *(self.domain or ())]


class Contrast(NamedTuple):
    text: str
    coefficients: dict[str, float]
    """By level, as the user wrote it."""


@dataclass(frozen=True)
class EstimandFlags:
    estimand: Annotated[Texts, option("mean, total, proportions, gini or poverty. Repeat.")] = None
    quantile: Annotated[Texts, option("As in 0.5, or 0.25,0.5,0.75.", metavar="SHARES")] = None
    lorenz: Annotated[Texts, option("What the lowest of these shares hold, as in 0.2,0.8.", metavar="SHARES")] = None
    poverty_line: Annotated[Text, option("An amount or expression; 60% of the median by default.", metavar="LINE")] = (
        None
    )
    poverty_power: Annotated[float | None, option("0 for the rate (the default), 1 for the gap.")] = None
    ratio: Annotated[Texts, option("Of two totals, as in income/members. Repeat.", metavar="A/B")] = None
    contrast: Annotated[Texts, option("Of the domains, as in north=1,south=-1. Repeat.", metavar="LEVELS")] = None
    regress: Annotated[Texts, option("As in 'log(income) ~ age'. Repeat.", metavar="FORMULA")] = None
    regress_family: Annotated[Text, option("normal (the default), bernoulli, poisson or gamma.")] = None
    estimator: Annotated[Text, option("Which of the model's to use, such as weighting or imputation.")] = None
    dropna: Annotated[bool | None, option("Estimate for the units that have the variables.", "--dropna")] = None

    def __post_init__(self) -> None:
        for name in self.sums:
            require_choice("--estimand", name, ("mean", "total", "proportions", "gini", "poverty"))
        if not all(0 < share < 1 for share in self.shares):
            raise NmarError("--quantile takes shares strictly between 0 and 1, such as 0.5 for the median.")
        if not all(0 < share < 1 for share in self.lowest):
            raise NmarError("--lorenz takes shares strictly between 0 and 1, such as 0.2 for the poorest fifth.")
        if (self.poverty_line, self.poverty_power) != (None, None) and "poverty" not in self.sums:
            raise NmarError("--poverty-line and --poverty-power belong to poverty. Add --estimand poverty.")
        if self.regress_family is not None and not self.regress:
            raise NmarError("--regress-family belongs to a regression. Add --regress FORMULA.")
        _ = self.ratios, self.contrasts  # Parsing refuses a bad flag before the file is read.

    @property
    def sums(self) -> list[str]:
        return list(dict.fromkeys(expressions(self.estimand, ())))

    @property
    def shares(self) -> list[float]:
        return [share for text in self.quantile or () for share in numbers("--quantile", text, "0.25,0.5,0.75")]

    @property
    def lowest(self) -> list[float]:
        return [share for text in self.lorenz or () for share in numbers("--lorenz", text, "0.2,0.8")]

    @property
    def ratios(self) -> list[list[str]]:
        return [_ratio(text) for text in self.ratio or ()]

    @property
    def contrasts(self) -> list[Contrast]:
        return [_contrast(text) for text in self.contrast or ()]

    @property
    def texts(self) -> list[str]:
        line = [] if self.poverty_line is None else [self.poverty_line]
        return [*(side for sides in self.ratios for side in sides), *(self.regress or ()), *line]


def _ratio(text: str) -> list[str]:
    sides = split_outside_brackets(text, "/")
    # In a + b / c, the slash would not bind as it does in arithmetic.
    if len(sides) != 2 or not all(sides) or len(split_outside_brackets(text, "+-*<>=&|")) > 1:
        raise NmarError(
            f"Cannot read --ratio {text!r}. Write numerator/denominator, with any expression in brackets, as in "
            "'(rent + food)/income', and a name that holds an operator in backticks."
        )
    return sides


def _contrast(text: str) -> Contrast:
    """Read entries level=coefficient. A level may hold commas, as "(20, 40]" does, so each ends at its number."""
    parts = list(re.finditer(r"(.+?)=\s*([-+./\deE]+)\s*(?:,|$)", text))
    try:
        coefficients = {part[1].strip(): number(part[2]) for part in parts}
    except ValueError:
        coefficients = {}
    if not coefficients or len(coefficients) < len(parts) or "".join(part[0] for part in parts) != text:
        raise NmarError(
            f"Cannot read --contrast {text!r}. Give each level once with its coefficient, as in north=1,south=-1, or "
            "with two domains north:female=1,south:female=-1."
        )
    return Contrast(text, coefficients)


@dataclass(frozen=True)
class BoundFlags:
    odds_ratios: Annotated[Text, option("Bound the odds of response by these factors: 1,2,3.", metavar="GRID")] = None
    outcome_range: Annotated[Text, option("For Manski's bounds: the least and greatest value.", metavar="A,B")] = None
    bootstrap: Annotated[int | None, option("Replicates for an odds ratio's interval; 1,000.", metavar="N")] = None
    seed: Seed = None

    def __post_init__(self) -> None:
        if self.ratios is not None and min(self.ratios) < 1:
            raise NmarError("--odds-ratios must be at least 1. Each applies in both directions, so 2 allows 1/2 too.")
        if self.ends is not None and (len(self.ends) != 2 or self.ends[0] >= self.ends[1]):
            raise NmarError("--outcome-range takes the least and the greatest possible value, as in 0,1.")

    @property
    def ratios(self) -> list[float] | None:
        return None if self.odds_ratios is None else grid("--odds-ratios", self.odds_ratios)

    @property
    def ends(self) -> list[float] | None:
        return None if self.outcome_range is None else numbers("--outcome-range", self.outcome_range, "0,1")
