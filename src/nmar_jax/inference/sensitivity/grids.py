"""The values at which a curve fixes its parameters come from the user, or from each parameter's own scale."""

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
    """An axis is one fixed parameter with its values, in increasing order."""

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
    """Give every combination of the axes' values as a row. The last axis varies fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


class Request(NamedTuple):
    """A request says which parameters the user wants to fix, and where."""

    names: tuple[str, ...]
    """Empty if the model is to choose."""
    given: tuple[object, ...]
    """Per name, or for the model's first parameter. None stands for the default grid."""
    as_odds_ratios: bool

    def holding(self, most: int) -> Holding:
        """Without names or values, up to `most` parameters are fixed."""
        return Holding(self.names, 1 if self.given else most)

    def axes(self, prepared: Prepared, chosen: list[int], fitted: np.ndarray, points: int | None = None) -> list[Axis]:
        """Give an axis for each chosen parameter. `fitted` has a row of its estimate and error, or NaN, for each."""
        assert prepared.held is not None
        labels, given, axes = prepared.held.named(prepared.labels), self.given or [None] * len(chosen), []
        points = points or POINTS[min(sum(not isinstance(values, Real) for values in given), 3) - 1]
        for at, values, (estimate, se) in zip(chosen, given, fitted, strict=True):
            term, scale = labels[at][1], prepared.held.scale(at)
            if values is None:
                grid = _default_grid(term, scale, estimate, se, points)
            else:
                grid = _checked_grid(term, scale, values, self.as_odds_ratios)
            axes.append(Axis(labels[at], scale, grid))
        return axes


def read_request(values: Values, odds_ratios: Values, parameter: str | Sequence[str] | None) -> Request:
    if values is not None and odds_ratios is not None:
        raise NmarError("values and odds_ratios are two ways to give the same grid. Keep one.")
    given, as_ratios = values if odds_ratios is None else odds_ratios, odds_ratios is not None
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


def _default_grid(term: str, scale: Scale, estimate: float, se: float, points: int) -> np.ndarray:
    """Span the plausible values, and go on past an estimate that lies beyond them but within the scale's reach."""
    is_marked = bool(abs(estimate - scale.mar) <= scale.reach and scale.admits(np.array(estimate)))
    marked = np.array([scale.mar, *[estimate] * is_marked])
    if scale.grid is not None:
        (low, high), margin = scale.grid, float(np.ptp(scale.grid) / 10 * np.isinf(scale.limits).all())
    elif np.isfinite(estimate + se):
        (low, high), margin = (scale.mar, scale.mar), max(3 * se, abs(estimate - scale.mar) / 2)
    else:
        raise NmarError(f"The model does not say which values of {term!r} are plausible. Give them as values=.")
    grid = np.linspace(min(low, marked.min() - margin), max(high, marked.max() + margin), points)
    return np.union1d(grid[np.abs(grid[:, None] - marked).min(axis=1) > (grid[1] - grid[0]) / 4], marked)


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
        raise NmarError(
            f"The values of {term} must lie {'strictly ' * (not scale.closed)}between {low:g} and {high:g}."
        )
    return np.unique(grid + 0.0)
