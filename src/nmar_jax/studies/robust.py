"""A study finds each replicate's robust interval in a pass of its own, since that needs no fit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nmar_jax.core.compile.effort import Effort
from nmar_jax.core.compile.programs import Program
from nmar_jax.core.compile.pytrees import AnyArray, pytree, static
from nmar_jax.core.statistics import Stacked
from nmar_jax.core.system import System
from nmar_jax.data.survey import CheckedSurvey
from nmar_jax.data.units import Sizes
from nmar_jax.errors import warn
from nmar_jax.inference.estimands.builder import EstimandBuilder
from nmar_jax.inference.sensitivity.measuring import Measure
from nmar_jax.inference.sensitivity.robust import conditioned, lacks_robust_interval, nodes_for
from nmar_jax.inference.sensitivity.robust_set import Conditioned, accepted
from nmar_jax.models.base import Model, Prepared
from nmar_jax.models.parts.holding import Holding, prepare_holding
from nmar_jax.replicate.optimising import is_long
from nmar_jax.replicate.resampling.schemes import seed_words
from nmar_jax.replicate.resampling.sources import Regenerated
from nmar_jax.replicate.running.job import Results, filled
from nmar_jax.replicate.running.runner import Options, run_batches
from nmar_jax.studies.pilot import Pilot
from nmar_jax.studies.quantities import Mean, Regression, statistic_of
from nmar_jax.studies.sample_design import SampleDesign, sample_design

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
        found = conditioned(system.problem, system.bound_to, self.design, self.measure, jnp.asarray(self.nodes))
        degrees = self.design.degrees_of_freedom(system.multiplicity.responded)
        return dict(zip(Conditioned._fields, found, strict=True)) | {"df": degrees}


def _condition_chunk(source: Regenerated, replicates: Array) -> object:
    def one(replicate: Array) -> object:
        drawn = source(replicate)
        assert drawn.statistic is not None
        return drawn.statistic(drawn.problem.bind(drawn.multiplicity), jnp.zeros(0)), drawn.fits

    return jax.lax.map(one, replicates)


_condition = Program(_condition_chunk, effort=Effort.LIGHT)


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
        found, fits = jax.device_get(_condition.running_long(self.long)(self.source, numbers))
        degrees, entries = found.pop("df"), found["estimate"].shape[-1]
        ends, is_open = np.full((len(replicates), entries, 2), np.nan), np.zeros(len(replicates), bool)
        for row in range(len(replicates)):
            own = Conditioned(**{name: part[row] for name, part in found.items()})
            is_testable = fits[row] and own.gaps.shape[1] <= degrees[row]
            if is_testable and (allowed := accepted(nodes, own, None, self.level, degrees[row])) is not None:
                ends[row], is_open[row] = allowed.hull, bool(allowed.open_ends)
        results = {"robust_ends": ends, "robust_open": is_open}
        if len(overflowing := np.flatnonzero(~fits[: len(replicates)])):
            roomy = replace(self, source=replace(self.source, sizes=Sizes(*[self.most_rows] * 3)), long=False)
            for name, values in roomy(replicates[overflowing]).items():
                results[name][overflowing] = values
        return results


def robust_results(pilot: Pilot, name: str, model: Model, names: list[str], plan: Plan) -> Results:
    """Give the ends for each of a model's quantities. They are NaN for parameters, and where a set is empty."""

    def read(prepared: Prepared, survey: CheckedSurvey) -> tuple[Prepared, CheckedSurvey]:
        lacks = lacks_robust_interval(prepared)
        return prepared if lacks else prepare_holding(model, survey.sample, Holding()), survey

    prepared, survey = pilot.first(name, model, read)
    if reason := lacks_robust_interval(prepared):
        # A model without the outcome in it is a baseline, of which nobody expects one.
        if prepared.held is not None:
            warn(f"{name!r} has no robust interval. {reason}")
        return {}
    assert prepared.held is not None
    assert prepared.held.surplus is not None
    asked = EstimandBuilder(survey.sample, prepared, None, "weighting")
    wanted = {**({"mean": Mean()} if "mean" in names else {}), **plan.estimands}
    own = [statistic_of(one, asked, label) for label, one in wanted.items() if one.estimator in (None, "weighting")]
    if not own:
        return {}
    measure, nodes = Measure(Stacked(tuple(statistic for statistic, _ in own))), nodes_for(prepared.held.scale(0))
    parts = _Conditioning(measure, sample_design(pilot.scenario.layout), nodes)
    source = Regenerated(prepared.held.surplus(), parts, pilot.scenario.sampler, seed_words(pilot.seed), plan.sizes)
    long = is_long(plan.count * len(nodes), plan.sizes.rows, len(prepared.labels))
    job = _Intervals(source, nodes, plan.level, plan.most_rows, long)
    found = run_batches(job, plan.count, plan.options, f"{name}, robust")
    columns, ends = (
        [names.index(label) for _, labels in own for label in labels],
        np.full((plan.count, len(names), 2), np.nan),
    )
    ends[:, columns] = found["robust_ends"]
    return found | {
        "robust_ends": ends,
        "robust_columns": np.tile(np.isin(np.arange(len(names)), columns), (plan.count, 1)),
    }
