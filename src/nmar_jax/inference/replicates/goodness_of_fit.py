"""Goodness-of-fit tests with p-values from a parametric bootstrap."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.solvers.solution import Status
from nmar_jax.errors import NmarError, require_integer
from nmar_jax.inference.replicates.bootstrap import checked_seed, random_plan
from nmar_jax.inference.replicates.result import refit
from nmar_jax.inference.replicates.resuming import Resumable
from nmar_jax.inference.results import wald_test
from nmar_jax.inference.sections import Displayed, Section
from nmar_jax.inference.solved_model import SolvedModel
from nmar_jax.models.abilities import FitTests
from nmar_jax.models.base import Prepared

SURPLUS = "overidentification"


@dataclass(frozen=True, eq=False, repr=False)
class GoodnessOfFit(Displayed):
    """The tests of a model's fit. Made by `Fit.goodness_of_fit`."""

    table: pd.DataFrame
    """One row per test, with its `statistic` and `p_value`."""
    draws: pd.DataFrame
    """The bootstrapped statistics in each replicate; NaN in those that failed."""
    failed: int
    seed: int
    omitted: dict[str, str] = field(default_factory=dict)
    """The tests that are left out because they could not reject this model, each with the reason."""

    def _sections(self) -> list[Section]:
        title = f"Goodness of fit, from {len(self.draws):,} replicates ({self.failed:,} failed)"
        sections = [Section(title, self.table)]
        notes = {}
        for reason in self.omitted.values():
            names = [name for name, own in self.omitted.items() if own == reason]
            notes[", ".join(names)] = reason
        if notes:
            sections.append(Section("Left out", notes))
        return sections


def fit_tests(prepared: Prepared) -> FitTests:
    if prepared.fit_tests is None:
        raise NmarError(
            "This model has no goodness-of-fit tests. Fit RespondentsLikelihood or RespondentsEL, or use "
            "test_overidentification()."
        )
    return prepared.fit_tests()


def p_values(observed: np.ndarray, draws: np.ndarray, two_sided: np.ndarray) -> np.ndarray:
    """Return bootstrap p-values, with the observed value as one more draw. Two-sided ones double the smaller tail."""
    defined = np.isfinite(draws).sum(axis=0)
    upper, lower = ((1 + side.sum(axis=0)) / (1 + defined) for side in (draws >= observed, draws <= observed))
    found = np.where(two_sided, np.minimum(2 * np.minimum(upper, lower), 1.0), upper)
    return np.where(np.isfinite(observed) & (defined > 0), found, np.nan)


@in_float64
def goodness_of_fit(solved: SolvedModel, count: int, seed: int | None, run: Resumable) -> GoodnessOfFit:
    tests = fit_tests(solved.prepared)
    seed = checked_seed(run.seed(seed))
    plan = random_plan(solved, tests.kind, require_integer("replicates", count, 2), seed)
    options = run.opened(None, task="goodness_of_fit", seed=seed)
    results = refit(plan, tests.statistic.for_replicates(solved.evaluate), options)
    usable = results["status"] <= Status.BOUNDARY
    draws = np.where(usable[:, None], results["values"], np.nan)
    observed = plan.observed(tests.statistic)
    names = pd.Index(tests.names, name="test")
    p_value = p_values(observed, draws, names.isin(tests.two_sided))
    shown = ~names.isin(list(tests.powerless))
    table = pd.DataFrame({"statistic": observed, "p_value": p_value}, names)[shown]
    omitted, degrees = dict(tests.powerless), dict(tests.chi_square)
    if tests.overidentification:
        test = wald_test(*solved.surplus, solved.degrees_of_freedom)
        if test is not None:
            first = pd.DataFrame([[test.statistic, test.p_value]], pd.Index([SURPLUS], name="test"), table.columns)
            table = pd.concat([first, table])
            degrees[SURPLUS] = test.df
        else:
            omitted[SURPLUS] = "The gaps' covariance is singular under this design. Use fewer auxiliaries."
    if degrees:
        table["chi_square_p_value"] = chdtrc([degrees.get(name, np.nan) for name in table.index], table["statistic"])
    by_replicate = pd.DataFrame(draws[:, shown], pd.RangeIndex(count, name="replicate"), names[shown])
    return GoodnessOfFit(table, by_replicate, int(np.sum(~usable)), seed, omitted)
