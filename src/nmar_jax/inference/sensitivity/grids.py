"""The values at which a curve fixes its parameters, from the user or from each parameter's own scale."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from nmar_jax.errors import NmarError, listing
from nmar_jax.models.abilities import Scale
from nmar_jax.models.base import Prepared
from nmar_jax.models.parts.holding import Holding

Numbers = Sequence[float] | np.ndarray
Values = Numbers | Mapping[str, Numbers | float | None] | None

POINTS = (41, 15, 5)
"""On each default axis, for one, two and more parameters."""


class Axis(NamedTuple):
    """One fixed parameter with its values, in increasing order."""

    label: tuple[str, str]
    scale: Scale
    values: np.ndarray

    @property
    def solved_at(self) -> np.ndarray:
        """The values, and that under MAR."""
        return np.union1d(self.values, [self.scale.mar])

    @property
    def odds_ratios(self) -> pd.Series | None:
        if self.scale.log_odds is None:
            return None
        with np.errstate(over="ignore"):
            ratios = np.exp(self.scale.log_odds * self.values)
        return pd.Series(ratios, pd.Index(self.values, name=self.label[1]), name=self.scale.per)


def all_points(axes: Sequence[np.ndarray]) -> np.ndarray:
    """Return every combination of the axes' values as a row. The last axis varies fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


class Request(NamedTuple):
    """The parameters that the user wants to fix, and their values."""

    names: tuple[str, ...]
    """Empty if the model is to choose."""
    given: tuple[object, ...]
    """Per name, or for the model's first parameter. None stands for the default grid."""
    as_odds_ratios: bool

    def holding(self, most: int) -> Holding:
        """Return the parameters to fix. Without names or values, those are up to `most`."""
        return Holding(self.names, 1 if self.given else most)

    def axes(self, prepared: Prepared, chosen: list[int], fitted: np.ndarray, points: int | None = None) -> list[Axis]:
        """Return an axis for each chosen parameter. `fitted` has a row of its estimate and error, or NaN, for each."""
        assert prepared.held is not None
        labels = prepared.held.named(prepared.labels)
        given = self.given or [None] * len(chosen)
        varying = sum(not isinstance(values, Real) for values in given)
        points = points or POINTS[min(varying, len(POINTS)) - 1]
        axes = []
        for at, values, (estimate, se) in zip(chosen, given, fitted, strict=True):
            _, term = labels[at]
            scale = prepared.held.scale(at)
            if values is None:
                grid = _default_grid(term, scale, estimate, se, points)
            else:
                grid = _checked_grid(term, scale, values, self.as_odds_ratios)
            axes.append(Axis(labels[at], scale, grid))
        return axes


def read_request(values: Values, odds_ratios: Values, parameter: str | Sequence[str] | None) -> Request:
    if values is not None and odds_ratios is not None:
        raise NmarError("values and odds_ratios are two ways to give the same grid. Keep one.")
    as_ratios = odds_ratios is not None
    given = odds_ratios if as_ratios else values
    if isinstance(given, Mapping):
        if parameter is not None or not given:
            raise NmarError("A dict of values names its own parameters, so needs at least one, and no parameter=.")
        return Request(tuple(given), tuple(given.values()), as_ratios)
    names = tuple(parameter) if isinstance(parameter, list | tuple) else () if parameter is None else (parameter,)
    if given is None:
        return Request(names, (), False)
    if len(names) > 1:
        raise NmarError(f"To vary {listing(names)} together, give values as a dict with a list for each of them.")
    if not isinstance(given, Sequence) and not np.ndim(given):
        raise NmarError(f"values must be a list of finite numbers, not {given!r}.")
    return Request(names, (given,), as_ratios)


def is_believable(scale: Scale, value: float) -> bool:
    """Whether a value is possible, and within the scale's reach of MAR."""
    return bool(abs(value - scale.mar) <= scale.reach and scale.admits(np.array(value)))


def _default_grid(term: str, scale: Scale, estimate: float, se: float, points: int) -> np.ndarray:
    """Return a grid over the plausible values, which includes MAR and goes on past any believable estimate."""
    included = np.array([scale.mar, estimate] if is_believable(scale, estimate) else [scale.mar])
    if scale.grid is not None:
        low, high = scale.grid
        margin = float(np.ptp(scale.grid) / 10) if np.isinf(scale.limits).all() else 0.0
    elif np.isfinite(estimate + se):
        low = high = scale.mar
        margin = max(3 * se, abs(estimate - scale.mar) / 2)
    else:
        raise NmarError(f"The model does not say which values of {term!r} are plausible. Give them as values=.")
    grid = np.linspace(min(low, included.min() - margin), max(high, included.max() + margin), points)
    is_apart = np.abs(grid[:, None] - included).min(axis=1) > (grid[1] - grid[0]) / 4
    return np.union1d(grid[is_apart], included)


def _checked_grid(term: str, scale: Scale, values: object, as_odds_ratios: bool) -> np.ndarray:
    try:
        grid = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        grid = np.zeros(0)
    if grid.ndim != 1 or not len(grid) or not np.isfinite(grid).all() or (as_odds_ratios and grid.min() <= 0):
        wanted = "odds_ratios must be a list of positive" if as_odds_ratios else "values must be a list of finite"
        raise NmarError(f"{wanted} numbers, not {values!r}.")
    if as_odds_ratios:
        if scale.log_odds is None:
            raise NmarError(f"{term!r} is no coefficient of the log-odds of responding. Give its values as values=.")
        grid = np.log(grid) / scale.log_odds
    if not scale.admits(grid):
        low, high = scale.limits
        between = "between" if scale.closed else "strictly between"
        raise NmarError(f"The values of {term} must lie {between} {low:g} and {high:g}.")
    # Adding zero turns a negative zero into a positive one.
    return np.unique(grid + 0.0)
