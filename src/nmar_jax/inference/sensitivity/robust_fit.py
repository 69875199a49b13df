"""A fit's robust intervals and p-values, which it gives by default unless its instruments are strong."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nmar_jax.core.abilities import Identifiable
from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.statistics import Reported
from nmar_jax.errors import NmarError, WeakIdentificationWarning, warn
from nmar_jax.inference.diagnosis.boundary import infinite_parameters
from nmar_jax.inference.estimands.intervals import Inverted, Spread
from nmar_jax.inference.estimands.queries import QuantileQuery, Query
from nmar_jax.inference.sensitivity.measuring import Measure
from nmar_jax.inference.sensitivity.robust import open_end_message
from nmar_jax.inference.sensitivity.robust_scan import SolvedScan, lacks_robust_interval, scans
from nmar_jax.inference.sensitivity.robust_set import Conditioned, interpolated
from nmar_jax.inference.solved_model import SolvedModel
from nmar_jax.models.base import Model


@dataclass(frozen=True, eq=False)
class RobustFit:
    """This replaces the usual intervals of a fit, or of its replicates, by those that invert a test."""

    model: Model
    solved: SolvedModel

    @cached_property
    def is_needed(self) -> bool:
        """Whether the usual intervals would cover too rarely."""
        solved, found = self.solved, self.solved.identification
        if not solved.prepared.nonignorable:
            return bool(found.is_weak)
        system, tied = solved.problem.system, solved.prepared.nonignorable
        is_strong = not issubclass(system, Identifiable) or not (
            found.strength < system.strong_f * len(tied) or np.any(found.variances > system.firm_error**2)
        )
        return bool(found.is_weak or not is_strong or solved.rivals or infinite_parameters(solved)[tied].any())

    def require_offered(self) -> None:
        if reason := lacks_robust_interval(self.solved.prepared):
            raise NmarError(reason)

    @cached_property
    def _scans(self) -> list[SolvedScan]:
        solved = self.solved
        if lacks_robust_interval(solved.prepared):
            return []
        prepared = replace(solved.prepared, problem=solved.careful_problem)
        return [SolvedScan(scan, solved) for scan in scans(self.model, solved.sample, prepared)]

    @in_float64
    def of_query(self, query: Query, estimate: np.ndarray, usual: Spread, level: float) -> Inverted:
        found = [scan.answer(query, level) for scan in self._scans]
        # Where answers are heaped, a quantile's interval is lopsided, which only the usual one shows.
        return self._inverted(found, estimate, usual, level, holds_usual=isinstance(query, QuantileQuery))

    @in_float64
    def of_parameters(self, usual: Spread, level: float) -> Inverted:
        return self._inverted(self._parameters, self.solved.described.reported, usual, level)

    @in_float64
    def p_value_of_mar(self) -> float:
        """Test each coefficient at its value under MAR, and allow for their number by Bonferroni's rule."""
        p_values = []
        for scan, found in zip(self._scans, self._parameters, strict=True):
            held = found._replace(estimate=scan.nodes[:, None], variance=np.zeros((len(scan.nodes), 1)))
            profile = interpolated(scan.nodes, held, None, self.solved.degrees_of_freedom)
            p_values.append(1.0 if profile is None else profile.p_values().item())
        return min([1.0, *(len(p_values) * p_value for p_value in p_values)])

    @cached_property
    def _parameters(self) -> list[Conditioned]:
        """The fit's parameters along each scan."""
        found = []
        for solved in self._scans:
            scan, own = solved.scan, solved.measure(Measure(Reported()))
            # The held coefficient is known exactly, and comes first in case the system reports it too.
            columns = [[scan.label, *scan.reported].index(label) for label in self.solved.prepared.labels]
            estimate = np.column_stack([solved.nodes, own.estimate])
            variance = np.column_stack([np.zeros(len(solved.nodes)), own.variance])
            found.append(own._replace(estimate=estimate[:, columns], variance=variance[:, columns]))
        return found

    def _inverted(
        self, found: list[Conditioned], estimate: np.ndarray, usual: Spread, level: float, *, holds_usual: bool = False
    ) -> Inverted:
        """Join the sets of all the scans. The usual interval joins them where they may not speak for the whole fit."""
        solved = self.solved
        fitted = dict(zip(solved.prepared.labels, solved.described.reported, strict=True))
        profiles = [
            interpolated(scan.nodes, own, None, solved.degrees_of_freedom)
            for scan, own in zip(self._scans, found, strict=True)
        ]
        if not profiles or None in profiles:
            return self._unbounded(usual)

        ends, p_values, messages = [estimate], [], []
        holds_usual |= len(solved.prepared.nonignorable) > 1
        for scan, profile in zip(self._scans, profiles, strict=True):
            assert profile is not None
            allowed = profile.accepted(level, tests_model=False)
            # An estimate that is undefined all along the scan is not bounded by it.
            ends += list(np.where(np.isnan(allowed.hull), [-np.inf, np.inf], allowed.hull).T)
            p_values.append(profile.p_values())
            holds_usual |= not allowed.holds(fitted.get(scan.scan.label, np.nan))
            messages += [open_end_message(allowed, scan.scan.label[1])] * bool(allowed.open_ends)
        if holds_usual:
            ends += [usual.ci_low, usual.ci_high]
        if messages:
            remedy = "Give the range that you believe to fit.sensitivity(values), and take its robust_interval()."
            warn(f"{' '.join(messages)} {remedy}", WeakIdentificationWarning)
        spread = Spread(usual.se, np.fmin.reduce(ends), np.fmax.reduce(ends))
        return Inverted(spread, np.fmax.reduce(p_values), holds_usual, bool(messages))

    def _unbounded(self, usual: Spread) -> Inverted:
        warn(
            "The model is weakly identified, and has no test that could bound the estimate, so the interval is "
            f"unbounded. {self.solved.prepared.advice.remedy}",
            WeakIdentificationWarning,
        )
        infinite = np.full(len(usual.se), np.inf)
        return Inverted(Spread(usual.se, -infinite, infinite), np.ones(len(usual.se)), False, True)
