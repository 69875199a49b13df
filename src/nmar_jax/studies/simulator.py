"""A scenario as a study uses it: fixed as it computes at one moment, and giving each replicate's data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.compile.programs import program
from nmar_jax.data.reference import Reference
from nmar_jax.data.survey import Survey, checked, sharing_totals
from nmar_jax.data.table import Coded
from nmar_jax.data.units import Units
from nmar_jax.errors import require_integer
from nmar_jax.inference.known_totals import require_real_terms
from nmar_jax.inference.replicates.bootstrap import checked_seed
from nmar_jax.replicate.resampling.schemes import seed_words
from nmar_jax.studies.layout import Layout
from nmar_jax.studies.sampler import Draw, Sampler, sampler


@program
def _draw(sampler: Sampler, key: Array, replicate: Array) -> Units:
    units = sampler(jax.random.fold_in(key, replicate))
    return replace(units, key=None)


def _as_column(values: object) -> object:
    return pd.Categorical.from_codes(values.codes, values.categories) if isinstance(values, Coded) else values


def _as_frame(units: Units) -> pd.DataFrame:
    return pd.DataFrame({name: _as_column(values) for name, values in units.columns.items()})


@dataclass(frozen=True, eq=False)
class Simulator:
    """A scenario's function, parameters and layout. The function is traced once, when it is first used."""

    function: Callable[..., Draw]
    parameters: dict[str, object]
    layout: Layout

    @cached_property
    def sampler(self) -> Sampler:
        return sampler(self.function, self.parameters, self.layout)

    @in_float64
    def units(self, seed: int | None, replicate: int) -> Units:
        key = seed_words(checked_seed(seed))
        return jax.device_get(_draw(self.sampler, key, require_integer("replicate", replicate, 0)))

    def probe(self, seed: int, replicates: int) -> np.ndarray:
        """Return sums over the first few data sets, by which a checkpoint notices a change in the function."""
        # A checkpoint describes what the user gave, and so leaves out the weights that an fpc implies.
        probed = replace(self, layout=self.layout._replace(fpc=None))
        leaves = jax.tree.leaves([probed.units(seed, replicate) for replicate in range(replicates)])
        return np.array([np.nansum(np.ravel(leaf) * np.linspace(1, 2, np.size(leaf))) for leaf in leaves])

    def survey(self, seed: int | None, replicate: int, complete: bool = False) -> Survey:
        """Return a replicate's data. A scenario offers its totals to every model."""
        survey = self._survey(seed, replicate, complete)
        require_real_terms(checked(survey).sample)
        return sharing_totals(survey)

    def _survey(self, seed: int | None, replicate: int, complete: bool) -> Survey:
        layout = self.layout
        units = self.units(seed, replicate)
        frame = _as_frame(units)
        size, totals, means = jax.tree.map(float, (units.population_size, units.totals, units.means))
        known: dict[str, Any] = {"population_size": size, "totals": totals, "means": means}
        design: dict[str, Any] = {
            "weights": layout.weights,
            "strata": layout.strata,
            "stages": None if layout.clusters is None else [name for name, _ in layout.stages if name is not None],
            "fpc": [fpc for _, fpc in layout.stages],
            "sampling": "poisson" if layout.is_poisson else "fixed",
        }
        listed = units.count > 0
        responded = units.responded | complete
        if layout.has_reference and not complete:
            sampled = frame[listed & ~responded].drop(columns=layout.outcome).reset_index(drop=True)
            volunteers = frame[listed & responded].reset_index(drop=True)
            return Survey(volunteers, layout.outcome, reference=Reference(sampled, **design), **known)
        if layout.has_reference:
            listed &= ~units.responded
        if units.refreshment is not None and not complete:
            known["refreshment"] = Reference(_as_frame(units.refreshment))
        frame[layout.outcome] = frame[layout.outcome].where(responded)
        shown = frame[listed & (responded | (not layout.respondents_only))].reset_index(drop=True)
        return Survey(shown, layout.outcome, sample_size=int(units.count[listed].sum()), **design, **known)
