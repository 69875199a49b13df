"""Each replicate's robust interval. A study finds these in a pass of their own, since they need no fit."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nmar_jax.core.compile.programs import Program
from nmar_jax.core.compile.pytrees import AnyArray, pytree, static
from nmar_jax.core.statistics import Stacked
from nmar_jax.core.system import System
from nmar_jax.data.design.freedom import Freedom
from nmar_jax.data.units import Sizes
from nmar_jax.errors import warn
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
from nmar_jax.models.base import Model
from nmar_jax.replicate.optimising import is_long
from nmar_jax.replicate.resampling.sources import Regenerated
from nmar_jax.replicate.running.job import Results, filled
from nmar_jax.replicate.running.runner import run_batches
from nmar_jax.studies.jobs import Request
from nmar_jax.studies.pilot import Pilot
from nmar_jax.studies.quantities import Mean, statistic_of
from nmar_jax.studies.sample_design import SampleDesign, sample_design
from nmar_jax.studies.study import Run

CHUNK = 8


@pytree
class _Conditioning:
    """What a replicate measures along the whole range of the outcome's coefficient."""

    measure: Measure
    design: SampleDesign
    nodes: AnyArray

    def cells(self) -> int:
        return 0

    def __call__(self, system: System, params: Array) -> dict[str, Array]:
        """Ignore the given parameters, and solve the model at each node."""
        posed = system.problem, system.bound_to
        nodes = jnp.asarray(self.nodes)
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
    """The job that finds the ends of replicates' robust intervals along one coefficient."""

    source: Regenerated
    nodes: AnyArray
    level: float = static()
    roomy: Sizes = static()
    long: bool = static()
    chunk_size: int = static(default=CHUNK)
    is_vast: bool = static(default=False)
    """Never, since it takes one replicate after another."""

    def __call__(self, replicates: np.ndarray) -> Results:
        nodes = np.asarray(self.nodes)
        numbers = filled(replicates, self.chunk_size)
        found, fits = jax.device_get(_condition.optimising(self.long)(self.source, numbers))
        degrees = found.pop("df")
        ends = np.full((len(replicates), found["estimate"].shape[-1], 2), np.nan)
        is_open = np.zeros(len(replicates), bool)
        for row in range(len(replicates)):
            own = Conditioned(**{name: part[row] for name, part in found.items()})
            profile = interpolated(nodes, own, None, degrees[row]) if fits[row] else None
            if profile is not None:
                allowed = profile.accepted(self.level)
                ends[row], is_open[row] = allowed.hull, bool(allowed.open_ends)
        results = {"robust_ends": ends, "robust_open": is_open}
        overflowing = np.flatnonzero(~fits[: len(replicates)])
        if len(overflowing):
            roomy = replace(self, source=replace(self.source, sizes=self.roomy), long=False)
            for name, values in roomy(replicates[overflowing]).items():
                results[name][overflowing] = values
        return results


def robust_results(pilot: Pilot, replicate: int, model: Model, run: Run, only: np.ndarray, request: Request) -> Results:
    """Return the ends for each of a model's quantities. They are NaN for parameters, and where a set is empty.

    `replicate` is the one on which the run's templates were made, and `only` lists those that it holds.
    """
    (name,) = run.key
    prepared, survey, _ = pilot.read(model, replicate)
    own_scans: list[Scan] = []
    if not lacks_robust_interval(prepared):
        freedom = Freedom(survey.sample, survey.sampling.without_nonresponse().first, survey.degrees_of_freedom)
        own_scans = scans(model, survey.sample, prepared, freedom.overall)
    names = run.quantities
    count = len(only)
    usual = {"mean": Mean()} if "mean" in names else {}
    wanted = {**usual, **request.estimands}
    wanted = {label: one for label, one in wanted.items() if any(f"{name}/".startswith(f"{label}/") for name in names)}
    if not own_scans or not wanted:
        # A model without the outcome in it is a baseline, of which nobody expects one.
        if prepared.nonignorable and not own_scans:
            warn(f"{name!r} has no robust interval. {lacks_robust_interval(prepared)}")
        return {}
    own = [statistic_of(one, survey.sample, prepared, label) for label, one in wanted.items()]
    measure = Measure(Stacked(tuple(statistic for statistic, _ in own)))
    columns = [names.index(label) for _, labels in own for label in labels]

    def along(scan: Scan) -> Results:
        nodes = nodes_for(scan.scale)
        parts = _Conditioning(measure, sample_design(pilot.scenario.layout), nodes)
        source = pilot.source(scan.problem, parts, request.sizes)
        long = is_long(count * len(nodes), request.sizes.rows, len(prepared.labels))
        job = _Intervals(source, nodes, request.level, request.roomy, long)
        return run_batches(job, only[-1] + 1, request.options, f"{name}, robust", only=only)

    found = [along(scan) for scan in own_scans]
    sets = [results["robust_ends"] for results in found]
    if len(prepared.nonignorable) > 1:
        # One coefficient is held at a time, so the usual interval stands for their moving together, as in a fit.
        draws = [run.columns(column, request.level) for column in columns]
        sets.append(np.stack([np.column_stack([one["ci_low"], one["ci_high"]]) for one in draws], axis=1))
    ends = np.full((count, len(names), 2), np.nan)
    ends[:, columns] = np.stack([np.fmin.reduce(sets)[..., 0], np.fmax.reduce(sets)[..., 1]], axis=-1)
    return {
        "robust_ends": ends,
        "robust_open": np.any([results["robust_open"] for results in found], axis=0),
        "robust_columns": np.tile(np.isin(np.arange(len(names)), columns), (count, 1)),
    }
