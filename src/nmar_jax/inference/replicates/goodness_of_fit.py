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
    """These are the tests of a model's fit. Made by `Fit.goodness_of_fit`."""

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
        notes = {
            ", ".join(name for name, own in self.omitted.items() if own == reason): reason
            for reason in self.omitted.values()
        }
        return [Section(title, self.table), *[Section("Left out", notes)] * bool(notes)]


def fit_tests(prepared: Prepared) -> FitTests:
    if prepared.fit_tests is None:
        raise NmarError(
            "This model has no goodness-of-fit tests. Fit RespondentsLikelihood or RespondentsEL, or use "
            "test_overidentification()."
        )
    return prepared.fit_tests()


def p_values(observed: np.ndarray, draws: np.ndarray, two_sided: np.ndarray) -> np.ndarray:
    """Counting the observed value as one more draw. A two-sided test doubles the smaller tail."""
    defined = np.isfinite(draws).sum(axis=0)
    upper, lower = ((1 + side.sum(axis=0)) / (1 + defined) for side in (draws >= observed, draws <= observed))
    found = np.where(two_sided, np.minimum(2 * np.minimum(upper, lower), 1.0), upper)
    return np.where(np.isfinite(observed) & (defined > 0), found, np.nan)


@in_float64
def goodness_of_fit(solved: SolvedModel, count: int, seed: int | None, run: Resumable) -> GoodnessOfFit:
    tests, seed = fit_tests(solved.prepared), checked_seed(run.seed(seed))
    plan = random_plan(solved, tests.kind, require_integer("replicates", count, 2), seed)
    options = run.opened(task="goodness_of_fit", seed=seed)
    results = refit(plan, tests.statistic.for_replicates(solved.evaluate), options)
    usable = results["status"] <= Status.BOUNDARY
    draws, observed = np.where(usable[:, None], results["values"], np.nan), plan.observed(tests.statistic)
    names = pd.Index(tests.names, name="test")
    table = pd.DataFrame(
        {"statistic": observed, "p_value": p_values(observed, draws, names.isin(tests.two_sided))}, names
    )
    shown, omitted = ~names.isin(list(tests.powerless)), dict(tests.powerless)
    table, degrees = table[shown], dict(tests.chi_square)
    if tests.overidentification:
        gaps, covariance = solved.identification.contrasts[SURPLUS], solved.identification.covariances[SURPLUS]
        if test := wald_test(np.asarray(gaps), np.asarray(covariance), solved.degrees_of_freedom):
            first = pd.DataFrame([[test.statistic, test.p_value]], pd.Index([SURPLUS], name="test"), table.columns)
            table, degrees[SURPLUS] = pd.concat([first, table]), test.df
        else:
            omitted[SURPLUS] = "The gaps' covariance is singular under this design. Use fewer auxiliaries."
    if degrees:
        table["chi_square_p_value"] = chdtrc([degrees.get(name, np.nan) for name in table.index], table["statistic"])
    by_replicate = pd.DataFrame(draws[:, shown], pd.RangeIndex(count, name="replicate"), names[shown])
    return GoodnessOfFit(table, by_replicate, int(np.sum(~usable)), seed, omitted)
