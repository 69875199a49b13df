"""A study finds each replicate's robust interval in a pass of its own, since that needs no fit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nmar_jax.core.compile.programs import Program
from nmar_jax.core.compile.pytrees import AnyArray, pytree, static
from nmar_jax.core.statistics import Stacked
from nmar_jax.core.system import System
from nmar_jax.data.survey import CheckedSurvey
from nmar_jax.data.units import Sizes
from nmar_jax.errors import warn
from nmar_jax.inference.estimands.builder import EstimandBuilder
from nmar_jax.inference.sensitivity.measuring import Measure
from nmar_jax.inference.sensitivity.robust_scan import (
    Scan,
    conditioned,
    lacks_robust_interval,
    nodes_for,
    roots_along,
    scans,
)
from nmar_jax.inference.sensitivity.robust_set import Conditioned, interpolated
from nmar_jax.models.base import Model, Prepared
from nmar_jax.replicate.optimising import is_long
from nmar_jax.replicate.resampling.schemes import seed_words
from nmar_jax.replicate.resampling.sources import Regenerated
from nmar_jax.replicate.running.job import Results, filled
from nmar_jax.replicate.running.runner import Options, run_batches
from nmar_jax.studies.pilot import Pilot
from nmar_jax.studies.quantities import Mean, Regression, statistic_of
from nmar_jax.studies.sample_design import SampleDesign, sample_design
from nmar_jax.studies.study import Run

CHUNK = 8


@dataclass(frozen=True)
class Plan:
    """A plan is what the robust intervals share with the rest of their study."""

    estimands: Mapping[str, Mean | Regression]
    count: int
    level: float
    options: Options
    sizes: Sizes
    most_rows: int


@pytree
class _Conditioning:
    """This measures a replicate along the whole range of the outcome's coefficient."""

    measure: Measure
    design: SampleDesign
    nodes: AnyArray

    def cells(self) -> int:
        return 0

    def __call__(self, system: System, params: Array) -> dict[str, Array]:
        """It solves for its own parameters, so has no use for those given."""
        posed, nodes = (system.problem, system.bound_to), jnp.asarray(self.nodes)
        found = conditioned(*posed, self.design, self.measure, nodes, roots_along(*posed, nodes))
        degrees = self.design.degrees_of_freedom(system.multiplicity.responded)
        return dict(zip(Conditioned._fields, found, strict=True)) | {"df": degrees}


def _condition_chunk(source: Regenerated, replicates: Array) -> object:
    def one(replicate: Array) -> object:
        drawn = source(replicate)
        assert drawn.statistic is not None
        return drawn.statistic(drawn.problem.bind(drawn.multiplicity), jnp.zeros(0)), drawn.fits

    return jax.lax.map(one, replicates)


_condition = Program(_condition_chunk)


@pytree
class _Intervals:
    source: Regenerated
    nodes: AnyArray
    level: float = static()
    most_rows: int = static()
    long: bool = static()
    chunk_size: int = static(default=CHUNK)

    def __call__(self, replicates: np.ndarray) -> Results:
        nodes, numbers = np.asarray(self.nodes), filled(replicates, self.chunk_size)
        found, fits = jax.device_get(_condition.optimising(self.long)(self.source, numbers))
        degrees, entries = found.pop("df"), found["estimate"].shape[-1]
        ends, is_open = np.full((len(replicates), entries, 2), np.nan), np.zeros(len(replicates), bool)
        for row in range(len(replicates)):
            own = Conditioned(**{name: part[row] for name, part in found.items()})
            profile = interpolated(nodes, own, None, degrees[row]) if fits[row] else None
            if profile is not None:
                allowed = profile.accepted(self.level)
                ends[row], is_open[row] = allowed.hull, bool(allowed.open_ends)
        results = {"robust_ends": ends, "robust_open": is_open}
        if len(overflowing := np.flatnonzero(~fits[: len(replicates)])):
            roomy = replace(self, source=replace(self.source, sizes=Sizes(*[self.most_rows] * 3)), long=False)
            for name, values in roomy(replicates[overflowing]).items():
                results[name][overflowing] = values
        return results


def robust_results(pilot: Pilot, name: str, model: Model, run: Run, plan: Plan) -> Results:
    """Give the ends for each of a model's quantities. They are NaN for parameters, and where a set is empty."""

    def read(prepared: Prepared, survey: CheckedSurvey) -> tuple[Prepared, CheckedSurvey, list[Scan]]:
        return prepared, survey, [] if lacks_robust_interval(prepared) else scans(model, survey.sample, prepared)

    prepared, survey, own_scans = pilot.first(name, model, read)
    names = run.quantities
    wanted = {**({"mean": Mean()} if "mean" in names else {}), **plan.estimands}
    if not own_scans or not wanted:
        # A model without the outcome in it is a baseline, of which nobody expects one.
        if prepared.nonignorable and not own_scans:
            warn(f"{name!r} has no robust interval. {lacks_robust_interval(prepared)}")
        return {}
    own = [
        statistic_of(one, EstimandBuilder(survey.sample, prepared, None, one.estimator), label)
        for label, one in wanted.items()
    ]
    measure = Measure(Stacked(tuple(statistic for statistic, _ in own)))
    columns = [names.index(label) for _, labels in own for label in labels]

    def along(scan: Scan) -> Results:
        nodes = nodes_for(scan.scale)
        parts = _Conditioning(measure, sample_design(pilot.scenario.layout), nodes)
        source = Regenerated(scan.problem, parts, pilot.scenario.sampler, seed_words(pilot.seed), plan.sizes)
        long = is_long(plan.count * len(nodes), plan.sizes.rows, len(prepared.labels))
        job = _Intervals(source, nodes, plan.level, plan.most_rows, long)
        return run_batches(job, plan.count, plan.options, f"{name}, robust")

    found = [along(scan) for scan in own_scans]
    sets = [results["robust_ends"] for results in found]
    if len(prepared.nonignorable) > 1:
        # One coefficient is held at a time, so the usual interval stands for their moving together, as in a fit.
        usual = [run.columns(column, plan.level) for column in columns]
        sets.append(np.stack([np.column_stack([one["ci_low"], one["ci_high"]]) for one in usual], axis=1))
    ends = np.full((plan.count, len(names), 2), np.nan)
    ends[:, columns] = np.stack([np.fmin.reduce(sets)[..., 0], np.fmax.reduce(sets)[..., 1]], axis=-1)
    return {
        "robust_ends": ends,
        "robust_open": np.any([results["robust_open"] for results in found], axis=0),
        "robust_columns": np.tile(np.isin(np.arange(len(names)), columns), (plan.count, 1)),
    }
