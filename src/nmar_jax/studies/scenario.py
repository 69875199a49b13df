"""`Scenario`: a pure JAX function from a key to a population or a sample, with its truth."""

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from jax import Array

from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.compile.programs import program
from nmar_jax.data.design.columns import by_stage
from nmar_jax.data.survey import Survey
from nmar_jax.data.table import Coded
from nmar_jax.data.units import Units
from nmar_jax.errors import NmarError, require_choice, require_integer, suggestion
from nmar_jax.inference.replicates.bootstrap import checked_seed
from nmar_jax.replicate.checkpoints.revisions import Revision
from nmar_jax.replicate.resampling.schemes import seed_key
from nmar_jax.studies.layout import Layout
from nmar_jax.studies.sampler import Draw, Sampler, sampler


@program
def _draw(sampler: Sampler, key: Array, replicate: Array) -> Units:
    units = sampler(jax.random.fold_in(key, replicate))
    return replace(units, key=None)


class Scenario:
    """How data arise in a Monte Carlo study.

    Args:
        function: Takes a JAX key and the parameters as keywords, and returns a `Draw`. It runs inside `jit`.
        outcome, weights, strata, clusters, stages, fpc: Names of the draw's columns, as for `Survey`.
        sampling: "poisson" if the function samples each first-stage unit independently, and otherwise "fixed".
        respondents_only: Hide the nonrespondents' rows from the models.
        categories: For each column that holds codes, the labels that 0, 1, ... stand for.
        parameters: For the function. Floats and arrays can change without a new compilation.
    """

    _fixed: Sampler | None = None

    def __init__(
        self,
        function: Callable[..., Draw],
        *,
        outcome: str,
        weights: str | None = None,
        strata: str | None = None,
        clusters: str | None = None,
        stages: Sequence[str] | None = None,
        fpc: str | Sequence[str | None] | None = None,
        sampling: str = "fixed",
        respondents_only: bool = False,
        categories: Mapping[str, Sequence[Any]] | None = None,
        parameters: Mapping[str, Any] | None = None,
    ) -> None:
        if not callable(function):
            raise NmarError(f"A Scenario takes a function from a key to a Draw, not a {type(function).__name__}.")
        labels = tuple((name, tuple(levels)) for name, levels in (categories or {}).items())
        require_choice("sampling", sampling, ("fixed", "poisson"))
        first, *later = by_stage(clusters, stages, fpc)
        if not all(name is None or isinstance(name, str) for stage in (first, *later) for name in stage):
            raise NmarError("A Scenario's clusters, stages and fpc must each name one column of its Draw.")
        self._function = function
        self._layout = Layout(
            outcome, weights, strata, *first, respondents_only, labels, tuple(later), sampling == "poisson"
        )
        self._parameters = self._merged({}, parameters or {})

    def _merged(self, old: dict[str, Any], new: Mapping[str, Any]) -> dict[str, Any]:
        """A whole number given for a float stays a float, so that it compiles nothing."""
        declared = dict(list(inspect.signature(self._function).parameters.items())[1:])
        merged = {name: p.default for name, p in declared.items() if isinstance(p.default, float)} | old
        for name, value in new.items():
            if name not in merged | declared and not any(p.kind is p.VAR_KEYWORD for p in declared.values()):
                raise NmarError(f"The scenario has no parameter {name!r}. {suggestion(name, merged | declared)}")
            merged[name] = float(value) if isinstance(merged.get(name), float) and isinstance(value, Real) else value
        return merged

    @property
    def parameters(self) -> dict[str, Any]:
        return {name: value for name, value in self._parameters.items() if not name.startswith("_")}

    def with_parameters(self, **parameters: Any) -> Self:
        changed = copy.copy(self)
        changed._parameters = self._merged(self._parameters, parameters)
        return changed

    @property
    def _sampler(self) -> Sampler:
        return self._fixed or sampler(self._function, self._parameters, self._layout)

    def _as_now(self) -> Self:
        """The scenario as its function computes at this moment, which spares a study from tracing that again."""
        fixed = copy.copy(self)
        fixed._fixed = self._sampler
        return fixed

    @in_float64
    def _units(self, seed: int | None, replicate: int) -> Units:
        key = seed_key(checked_seed(seed))
        return jax.device_get(_draw(self._sampler, key, require_integer("replicate", replicate, 0)))

    def _as_probed(self) -> Self:
        """The scenario whose data a checkpoint compares. In format version 1, fpc gives those no weights."""
        probed = copy.copy(self)
        probed._layout, probed._fixed = self._layout._replace(fpc=None), None
        return probed._as_now()

    def _revision(self, seed: int) -> Revision:
        """How a study's replicates differ from those that the first release stored."""
        layout, units = self._layout, self._units(seed, 0)
        changes = {
            Revision.POISSON_DRAWS: layout.is_poisson,
            Revision.IMPLIED_WEIGHTS: layout.weights is None and layout.fpc is not None,
            Revision.ZERO_WEIGHTS: np.any((units.weight == 0) & (units.count > 0)),
        }
        return Revision(sum(change for change, applies in changes.items() if applies))

    def truth(self, seed: int | None = None, replicate: int = 0) -> dict[str, float]:
        """The true values that go with `sample(seed, replicate)`."""
        return {name: float(value) for name, value in self._units(seed, replicate).truth.items()}

    def sample(self, seed: int | None = None, replicate: int = 0, *, complete: bool = False) -> Survey:
        """The data of one replicate of a study with this seed; with `complete`, as if everyone had responded."""
        units, layout = self._units(seed, replicate), self._layout
        frame = pd.DataFrame(
            {
                name: pd.Categorical.from_codes(values.codes, values.categories)
                if isinstance(values, Coded)
                else values
                for name, values in units.columns.items()
            }
        )
        responded = units.responded | complete
        frame[layout.outcome] = frame[layout.outcome].where(responded)
        listed = (units.count > 0) & (responded | (not layout.respondents_only))
        size, totals, means = jax.tree.map(float, (units.population_size, units.totals, units.means))
        return Survey(
            frame[listed].reset_index(drop=True),
            layout.outcome,
            weights=layout.weights,
            strata=layout.strata,
            stages=None if layout.clusters is None else [name for name, _ in layout.stages if name is not None],
            fpc=[fpc for _, fpc in layout.stages],
            sampling="poisson" if layout.is_poisson else "fixed",
            sample_size=int(units.sample_size),
            population_size=size,
            totals=totals,
            means=means,
        )

    def __repr__(self) -> str:
        name = (
            type(self).__name__ if type(self) is not Scenario else f"Scenario {getattr(self._function, '__name__', '')}"
        )
        shown = {name: value for name, value in self.parameters.items() if isinstance(value, Real | str)}
        return f"{name}({', '.join(f'{name}={value!r}' for name, value in shown.items())})"
