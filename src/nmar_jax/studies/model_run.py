"""One model's replicates at one point of a study's grid, each fitted as it would be alone.

A template fixes a model's columns, which follow from the categories in the data. So the replicates whose categories
differ from the first template's are grouped by theirs, and each group gets a template and a job of its own.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from nmar_jax.core.solvers.solution import Status
from nmar_jax.data.templates import reference_levels
from nmar_jax.errors import ConvergenceError, NmarError, ReplicateWarning, listing, warn
from nmar_jax.inference.replicates.result import failure_account
from nmar_jax.models.base import Model
from nmar_jax.replicate.checkpoints import migration
from nmar_jax.replicate.running.job import Results
from nmar_jax.replicate.running.runner import Options, run_batches
from nmar_jax.studies.categories import patterns
from nmar_jax.studies.jobs import Request, Started, start_run
from nmar_jax.studies.merging import merged
from nmar_jax.studies.pilot import Pilot
from nmar_jax.studies.robust import robust_results
from nmar_jax.studies.study import Run

MOST_COMPILED = 8
"""With more groups than this, compiling a program to fill each one's template would take longer than doing without."""

JOBS_PER_GROUP = 10**9
"""A group's job in a checkpoint has its model's number, plus this times one more than its first replicate's."""


@dataclass
class _Group:
    """The replicates that have one pattern of categories, and their results so far."""

    pilot: Pilot
    started: Started
    run: Run


class ModelRun:
    """It grows by `extend`, and `finished` gives its result."""

    def __init__(self, pilot: Pilot, name: str, model: Model, request: Request, options: Options, label: str) -> None:
        self._name, self._model, self._request, self._options, self.label = name, model, request, options, label
        started = start_run(pilot, name, model, request)
        self._first = _Group(pilot, started, started.run)
        """It takes every replicate, and those of the other groups are then replaced."""
        self._others: dict[int, _Group] = {}
        self._refused: list[tuple[np.ndarray, NmarError]] = []
        self._finding = patterns(pilot.scenario, pilot.seed, *started.templates, started.replicate)
        self._patterns: Results | None = None

    def extend(self, count: int) -> Run:
        """Compute the replicates below `count` that are still missing, and return the run so far."""
        first, options = self._first, self._options
        results = run_batches(first.started.job, count, options, self.label, first.run.results or None)
        migration.mend_absurd(options.checkpoint, first.started.job, results)
        first.run = replace(first.run, results=results)
        groups = self._other_replicates(count)
        self._refused = []
        for replicates in groups:
            self._extend_group(replicates, count, is_compiled=len(groups) <= MOST_COMPILED)
        return self._merged().with_truths(self._request.truths)

    def _other_replicates(self, count: int) -> list[np.ndarray]:
        """Return the groups of replicates that the first template does not suit."""
        if self._finding is None:
            return []
        plain = replace(self._options, checkpoint=None)
        self._patterns = run_batches(self._finding, count, plain, f"{self.label}, categories", self._patterns)
        found = self._patterns["pattern"]
        (usual,) = self._finding(np.array([self._first.started.replicate]))["pattern"]
        groups = pd.Series(found).groupby(found, sort=False).indices
        return sorted((rows for pattern, rows in groups.items() if pattern != usual), key=lambda rows: rows[0])

    def _extend_group(self, replicates: np.ndarray, count: int, is_compiled: bool) -> None:
        leader = int(replicates[0])
        pilot = self._first.pilot.among(replicates, is_compiled=is_compiled)
        if leader not in self._others:
            expected = len(replicates) * self._request.count // count
            try:
                started = start_run(pilot, self._name, self._model, replace(self._request, count=expected))
            except NmarError as error:
                self._refused.append((replicates, error))
                return
            self._others[leader] = _Group(pilot, started, started.run)
        group = self._others[leader]
        options = self._options
        if options.checkpoint is not None:
            own = options.checkpoint.for_part(options.checkpoint.part + JOBS_PER_GROUP * (leader + 1))
            options = replace(options, checkpoint=own)
        label = f"{self.label}, as replicate {leader}"
        results = run_batches(pilot.only(group.started.job), len(replicates), options, label, group.run.results or None)
        group.pilot, group.run = pilot, replace(group.run, results=results)

    def _merged(self) -> Run:
        first = self._first.run
        if not self._others and not self._refused:
            return first
        count = len(first.results["status"])
        parts = [(np.arange(count), first)]
        for replicates, error in self._refused:
            status = Status.STALLED if isinstance(error, ConvergenceError) else Status.UNUSABLE
            kept = {"truth": first.results["truth"][replicates], "status": np.full(len(replicates), status)}
            parts.append((replicates, replace(first, results=kept)))
        parts += [(np.asarray(group.pilot.replicates), group.run) for group in self._others.values()]
        return merged(parts, count)

    def finished(self) -> Run:
        """Add any robust intervals, and warn of the replicates that failed."""
        for group in (self._first, *self._others.values()) if self._request.robust else ():
            found = robust_results(
                group.pilot, group.started.replicate, self._name, self._model, group.run, self._request
            )
            group.run = replace(group.run, results=group.run.results | found)
        run = self._merged().with_truths(self._request.truths)
        account = failure_account(run.results["status"])
        if account:
            example = "".join(f" As for replicate {rows[0]}: {error}" for rows, error in self._refused[:1])
            warn(
                f"For {self.label}, {account} The table counts them, and describes the others.{example}",
                ReplicateWarning,
            )
        self._warn_of_reference_levels()
        return run

    def _warn_of_reference_levels(self) -> None:
        levels = pd.DataFrame(
            [reference_levels(group.started.templates) for group in (self._first, *self._others.values())]
        )
        changing = [name for name in levels if levels[name].nunique() > 1]
        if changing:
            warn(
                f"For {self.label}, some samples lack the first level of {listing(changing)}. Their coefficients are "
                "measured from the next, as a fit's would be, so the table mixes the two. Put a common level first."
            )
