"""Which of a scenario's columns describe its design."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nmar_jax.core.compile.pytrees import AnyArray
from nmar_jax.core.variance.design import Level, nested
from nmar_jax.data.table import Coded


class Layout(NamedTuple):
    """The names of a scenario's outcome and design columns, and the kind of its design."""

    outcome: str
    weights: str | None
    strata: str | None
    clusters: str | None
    fpc: str | None
    respondents_only: bool
    categories: tuple[tuple[str, tuple[Hashable, ...]], ...]
    later: tuple[tuple[str, str | None], ...] = ()
    """The units' column and the fpc of each stage after the first."""
    is_poisson: bool = False
    has_reference: bool = False
    """Whether those who respond are volunteers, and the design is that of their reference survey."""

    @property
    def stages(self) -> tuple[tuple[str | None, str | None], ...]:
        return ((self.clusters, self.fpc), *self.later)

    @property
    def columns(self) -> list[str]:
        names = (self.outcome, self.weights, self.strata, *(name for stage in self.stages for name in stage))
        return [name for name in names if name is not None]

    @property
    def description(self) -> tuple[object, ...]:
        """What a checkpoint records. Poisson sampling changes no data, and so is left out."""
        first = self.outcome, self.weights, self.strata, self.clusters, self.fpc, self.respondents_only, self.categories
        return (*first, *self.later, "reference") if self.has_reference else (*first, *self.later)

    def labels(self, lookup: Callable[[str], Array | Coded]) -> tuple[Array | None, list[Level]]:
        """Return each row's stratum, or None if there is only one, and its units and fpc stage by stage."""

        def column(name: str) -> AnyArray:
            values = lookup(name)
            return values.codes if isinstance(values, Coded) else values

        stratum = outer = None if self.strata is None else nested(None, column(self.strata), jnp)
        levels = []
        for units, fpc in self.stages:
            outer = None if units is None else nested(outer, column(units), jnp)
            levels.append(Level(outer, None if fpc is None else column(fpc)))
        return stratum, levels
