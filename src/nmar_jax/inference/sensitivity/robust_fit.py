"""A fit's robust intervals and p-values, which it gives by default unless its instruments are strong."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nmar_jax.core.abilities import Identifiable
from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.statistics import Reported
from nmar_jax.errors import NmarError, WeakIdentificationWarning, warn
from nmar_jax.inference.diagnosis.boundary import infinite_parameters
from nmar_jax.inference.estimands.intervals import Spread
from nmar_jax.inference.estimands.queries import Query
from nmar_jax.inference.sensitivity.measuring import Measure
from nmar_jax.inference.sensitivity.robust import open_end_message
from nmar_jax.inference.sensitivity.robust_scan import SolvedScan, lacks_robust_interval, scans
from nmar_jax.inference.sensitivity.robust_set import Accepted, Conditioned, Profile, interpolated
from nmar_jax.inference.solved_model import SolvedModel
from nmar_jax.models.base import Model

TOTALS_PER_F = 10
"""Many totals bias an estimate by about a tenth of sqrt(totals / F) standard errors, a third of one at this ratio."""


class _Inverted(NamedTuple):
    """The intervals that invert the robust test."""

    spread: Spread
    reaches_end: bool


@dataclass(frozen=True, eq=False)
class RobustFit:
    """The intervals and tests of a fit, or of its replicates, that allow for a weak instrument."""

    model: Model
    solved: SolvedModel

    @cached_property
    def is_needed(self) -> bool:
        """Whether the usual intervals would cover too rarely."""
        solved = self.solved
        found = solved.identification
        nonignorable = solved.prepared.nonignorable
        if found.is_weak or not nonignorable:
            return bool(found.is_weak)
        system = solved.problem.system
        multipliers = len(solved.solution.params) - len(solved.reported)
        is_moderate = issubclass(system, Identifiable) and (
            found.strength < max(system.strong_f * len(nonignorable), multipliers / TOTALS_PER_F)
            or np.any(found.variances > system.firm_error**2)
        )
        return bool(is_moderate or solved.rivals or infinite_parameters(solved)[nonignorable].any())

    @cached_property
    def _scans(self) -> list[SolvedScan]:
        solved = self.solved
        if lacks_robust_interval(solved.prepared):
            return []
        prepared = replace(solved.prepared, problem=solved.careful_problem)
        found = scans(self.model, solved.sample, prepared, solved.degrees_of_freedom)
        return [SolvedScan(scan, solved) for scan in found]

    @in_float64
    def of_query(
        self, query: Query, estimate: np.ndarray, usual: Spread, level: float, *, holds_usual: bool
    ) -> tuple[Spread, bool]:
        """Return a query's robust intervals, and whether they reach the end of the coefficient's range."""
        profiles = self._profiles([scan.answer(query, level) for scan in self._scans])
        found = self._inverted(profiles, estimate, usual, level, holds_usual=holds_usual)
        return found.spread, found.reaches_end

    @in_float64
    def p_values(self, query: Query, usual: np.ndarray, level: float) -> np.ndarray:
        """Return the p-values for zero that go with a query's robust intervals, given the usual ones."""
        profiles = self._profiles([scan.answer(query, level) for scan in self._scans])
        return self._p_values(profiles, usual, level)

    @in_float64
    def of_parameters(self, usual: Spread, usual_p_values: np.ndarray, level: float) -> tuple[Spread, np.ndarray, bool]:
        """As `of_query`, for the parameters, with their p-values for zero in the middle."""
        profiles = self._profiles(self._parameters)
        found = self._inverted(profiles, self.solved.reported, usual, level, holds_usual=False)
        return found.spread, self._p_values(profiles, usual_p_values, level), found.reaches_end

    def _p_values(self, profiles: list[Profile], usual: np.ndarray, level: float) -> np.ndarray:
        if not profiles:
            return np.ones(len(usual))
        p_values = [profile.p_values() for profile in profiles]
        if self._needs_usual([profile.accepted(level, tests_model=False) for profile in profiles]):
            p_values.append(usual)
        return np.fmax.reduce(p_values)

    def _needs_usual(self, sets: list[Accepted]) -> bool:
        """Whether the scans' sets may not speak for the whole fit, so that the usual interval is joined to them."""
        prepared = self.solved.prepared
        fitted = dict(zip(prepared.labels, self.solved.reported, strict=True))
        pairs = zip(self._scans, sets, strict=True)
        holds_fit = all(allowed.holds(fitted.get(scan.scan.label, np.nan)) for scan, allowed in pairs)
        return len(prepared.nonignorable) > 1 or not holds_fit

    @in_float64
    def p_value_of_mar(self) -> float:
        """Test each coefficient at its value under MAR, and allow for their number by Bonferroni's rule."""
        p_values = []
        for scan, found in zip(self._scans, self._parameters, strict=True):
            held = found._replace(estimate=scan.nodes[:, None], variance=np.zeros((len(scan.nodes), 1)))
            profile = interpolated(scan.nodes, held, None, self.solved.degrees_of_freedom)
            if profile is not None:
                p_values.append(profile.p_values().item())
        if not p_values:
            raise NmarError(
                "The model is weakly identified, so Wald's test of missing at random cannot be trusted, and it has no "
                f"robust test to take its place. {self.solved.prepared.advice.remedy}"
            )
        return min(1.0, len(self._scans) * min(p_values))

    @cached_property
    def _parameters(self) -> list[Conditioned]:
        """The fit's parameters along each scan."""
        found = []
        for solved in self._scans:
            scan = solved.scan
            own = solved.measure(Measure(Reported()))
            # The held coefficient is known exactly, and comes first in case the system reports it too.
            columns = [[scan.label, *scan.reported].index(label) for label in self.solved.prepared.labels]
            estimate = np.column_stack([solved.nodes, own.estimate])
            variance = np.column_stack([np.zeros(len(solved.nodes)), own.variance])
            found.append(own._replace(estimate=estimate[:, columns], variance=variance[:, columns]))
        return found

    def _profiles(self, found: list[Conditioned]) -> list[Profile]:
        """Return the interpolated test of each scan, or an empty list unless all of them have one."""
        profiles = []
        for scan, own in zip(self._scans, found, strict=True):
            profile = interpolated(scan.nodes, own, None, self.solved.degrees_of_freedom)
            if profile is None:
                return []
            profiles.append(profile)
        return profiles

    def _inverted(
        self, profiles: list[Profile], estimate: np.ndarray, usual: Spread, level: float, *, holds_usual: bool
    ) -> _Inverted:
        """Join the sets of all the scans, and the usual interval where they may not speak for the whole fit."""
        prepared = self.solved.prepared
        if not profiles:
            warn(
                "The model is weakly identified, and has no test that could bound the estimate, so the interval is "
                f"unbounded. {prepared.advice.remedy}",
                WeakIdentificationWarning,
            )
            infinite = np.full(len(usual.se), np.inf)
            return _Inverted(Spread(usual.se, -infinite, infinite), reaches_end=True)

        sets = [profile.accepted(level, tests_model=False) for profile in profiles]
        ends = [estimate]
        messages = []
        for scan, allowed in zip(self._scans, sets, strict=True):
            # An estimate that is undefined all along the scan is not bounded by it.
            ends += list(np.where(np.isnan(allowed.hull), [-np.inf, np.inf], allowed.hull).T)
            if allowed.open_ends:
                messages.append(open_end_message(allowed, scan.scan.label[1]))
        if holds_usual or self._needs_usual(sets):
            ends += [usual.ci_low, usual.ci_high]
        if messages:
            remedy = "Give the range that you believe to fit.sensitivity(values), and take its robust_interval()."
            warn(f"{' '.join(messages)} {remedy}", WeakIdentificationWarning)
        return _Inverted(Spread(usual.se, np.fmin.reduce(ends), np.fmax.reduce(ends)), bool(messages))
