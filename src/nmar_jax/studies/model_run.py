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
from nmar_jax.studies.merging import blank_run, merged
from nmar_jax.studies.pilot import Pilot
from nmar_jax.studies.robust import robust_results
from nmar_jax.studies.study import Run

MOST_COMPILED = 8
"""With more groups than this, compiling a program to fill each one's template would take longer than doing without."""

JOBS_PER_GROUP = 10**9
"""A group's job in a checkpoint has its model's number, plus this times one more than its first replicate's."""


@dataclass
class _Group:
    """The replicates so far that have one pattern of categories, and their results."""

    pilot: Pilot
    started: Started
    options: Options
    label: str
    run: Run
    replicates: np.ndarray
    """Those that the run holds."""

    def extend(self, replicates: np.ndarray, count: int) -> None:
        """Compute those of these replicates, which are all below `count`, that the run lacks."""
        kept = np.isin(self.replicates, replicates)
        known = {name: values[kept] for name, values in self.run.results.items()}
        job = self.started.job
        results = run_batches(job, count, self.options, self.label, known or None, replicates)
        migration.mend_absurd(self.options.checkpoint, job, results, replicates)
        self.run, self.replicates = replace(self.run, results=results), replicates


class ModelRun:
    """It grows by `extend`, and `finished` gives its result."""

    def __init__(self, pilot: Pilot, name: str, model: Model, request: Request, options: Options, label: str) -> None:
        self._name, self._model, self._request, self.label = name, model, request, label
        started = start_run(pilot, name, model, request)
        computed = np.arange(len(started.run.results.get("status", ())))
        self._first = _Group(pilot, started, options, label, started.run, computed)
        self._finding = patterns(pilot.scenario, pilot.seed, *started.templates, started.replicate)
        self._patterns: Results | None = None
        self._groups: dict[int, _Group] = {}
        """By their first replicates."""
        self._refused: list[tuple[np.ndarray, NmarError]] = []
        self._count = 0

    def extend(self, count: int) -> Run:
        """Compute the replicates below `count` that are still missing, and return the run so far."""
        usual, others = self._split(count)
        self._count, self._refused = count, []
        if len(usual):
            self._groups[usual[0]] = self._first
            self._first.extend(usual, count)
        for replicates in others:
            try:
                group = self._groups.get(replicates[0]) or self._new_group(replicates, len(others) <= MOST_COMPILED)
            except NmarError as error:
                self._refused.append((replicates, error))
                continue
            self._groups[replicates[0]] = group
            group.extend(replicates, count)
        return self._merged()

    def _split(self, count: int) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the replicates that the first template suits, and the groups of those that it does not."""
        if self._finding is None:
            return np.arange(count), []
        plain = replace(self._first.options, checkpoint=None)
        self._patterns = run_batches(self._finding, count, plain, f"{self.label}, categories", self._patterns)
        is_suited = self._patterns["is_suited"]
        others = pd.Series(np.flatnonzero(~is_suited)).groupby(self._patterns["pattern"][~is_suited], sort=False)
        return np.flatnonzero(is_suited), [replicates.to_numpy() for _, replicates in others]

    def _new_group(self, replicates: np.ndarray, is_compiled: bool) -> _Group:
        """Start a job on the first of some replicates that has a solution, or raise the error of the first."""
        pilot = self._first.pilot.among(replicates, is_compiled=is_compiled)
        expected = len(replicates) * self._request.count // self._count
        started = start_run(pilot, self._name, self._model, replace(self._request, count=expected))
        options, leader = self._first.options, int(replicates[0])
        if options.checkpoint is not None:
            own = options.checkpoint.for_part(options.checkpoint.part + JOBS_PER_GROUP * (leader + 1))
            options = replace(options, checkpoint=own)
        return _Group(pilot, started, options, f"{self.label}, like replicate {leader}", started.run, np.zeros(0, int))

    def _merged(self) -> Run:
        parts = [(group.replicates, group.run) for group in self._groups.values()]
        for replicates, error in self._refused:
            status = Status.STALLED if isinstance(error, ConvergenceError) else Status.UNUSABLE
            parts.append((replicates, blank_run(self._first.started.run, len(replicates), status)))
        run = parts[0][1] if len(parts) == 1 else merged(parts, self._count)
        return run.with_truths(self._request.truths)

    def finished(self) -> Run:
        """Add any robust intervals, and warn of the replicates that failed."""
        for group in self._groups.values() if self._request.robust else ():
            made_on = group.started.replicate
            found = robust_results(group.pilot, made_on, self._model, group.run, group.replicates, self._request)
            group.run = replace(group.run, results=group.run.results | found)
        run = self._merged()
        account = failure_account(run.results["status"])
        if account:
            example = "".join(f" As for replicate {rows[0]}: {error}" for rows, error in self._refused[:1])
            message = f"For {self.label}, {account} The table counts them, and describes the others.{example}"
            warn(message, ReplicateWarning)
        self._warn_of_reference_levels()
        return run

    def _warn_of_reference_levels(self) -> None:
        levels = pd.DataFrame([reference_levels(group.started.templates) for group in self._groups.values()])
        changing = [name for name in levels if levels[name].nunique() > 1]
        if changing:
            warn(
                f"For {self.label}, some samples lack the first level of {listing(changing)}. Their coefficients are "
                "measured from the next, as a fit's would be, so the table mixes the two. Put a common level first."
            )
