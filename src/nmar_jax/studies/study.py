"""`Study`: every replicate of a simulation, and their summaries."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import chdtrc, stdtrit

from nmar_jax.core.solvers.solution import Status
from nmar_jax.errors import NmarError, listing
from nmar_jax.inference.results import wald_p_value
from nmar_jax.inference.sections import Displayed, Section
from nmar_jax.models.abilities import FitTests
from nmar_jax.replicate.running.job import Results
from nmar_jax.studies.measures import Draws, share, summarised
from nmar_jax.studies.paired import differences, efficiencies

_BOOTSTRAP = ("bootstrap_se", "bootstrap_low", "bootstrap_high")

_UNSHOWN = {"relative_bias", "variance_bias", "bootstrap_variance_bias"}
_UNSHOWN |= {"median_bias", "median_absolute_error", "iqr_se", "median_se"}
"""A summary has no room for these columns of the table."""


@dataclass(frozen=True)
class Run:
    """One model at one point of the grid."""

    key: tuple[object, ...]
    quantities: list[str]
    parameters: int
    """How many of the last quantities are the model's parameters."""
    tests: FitTests | None
    results: Results
    totals: str = ""
    """Which of the scenario's known totals the model used."""

    @property
    def estimands(self) -> list[str]:
        """The quantities that are not parameters."""
        return self.quantities[: len(self.quantities) - self.parameters]

    def with_truths(self, truths: Mapping[str, float]) -> "Run":
        """Return the run with these quantities' true values in place of any that its replicates hold."""
        given = np.array([truths.get(name, np.nan) for name in self.quantities])
        return replace(self, results=self.results | {"truth": np.where(np.isnan(given), self.results["truth"], given)})

    def columns(self, column: int, level: float) -> dict[str, np.ndarray]:
        """Return one quantity's draws, NaN where they failed. Parameters fail on the boundary, as some are infinite."""
        results = self.results
        worst = Status.CONVERGED if column >= len(self.estimands) else Status.BOUNDARY
        names = ["estimate", "se", *(name for name in _BOOTSTRAP if name in results)]
        usable = np.isfinite(results["estimate"][:, column]) & np.isfinite(results["se"][:, column])
        usable &= results["status"] <= worst
        estimate, se, *more = (np.where(usable, results[name][:, column], np.nan) for name in names)
        df = results.get("df", np.full(len(se), np.nan))
        degrees, position = np.unique(df[:, column] if df.ndim > 1 else df, return_inverse=True)
        margin = stdtrit(degrees, (1 + level) / 2)[position] * se
        found = {"estimate": estimate, "se": se, "ci_low": estimate - margin, "ci_high": estimate + margin}
        found |= dict(zip(names[2:], more, strict=True))
        found |= {"truth": results["truth"][:, column], "status": results["status"], "weak": results["weak"]}
        if "inner_failed" in results:
            found["inner_failed"] = results["inner_failed"][:, column]
        if "robust_ends" in results and results["robust_columns"][:, column].any():
            found["robust_low"], found["robust_high"] = results["robust_ends"][:, column].T
            found["robust_open"] = results["robust_open"]
        return found

    def quantity(self, column: int, level: float) -> pd.DataFrame:
        status = pd.Categorical.from_codes(self.results["status"], [status.label for status in Status])
        return pd.DataFrame(self.columns(column, level) | {"status": status}).rename_axis("replicate")

    def test_draws(self) -> dict[str, pd.DataFrame]:
        """Return each test's statistic and p-value in every replicate."""
        results, tests = self.results, self.tests
        found = {}
        for name in ("mar", "overidentification"):
            if f"wald_{name}" in results:
                statistic, df = results[f"wald_{name}"].T
                found[name] = statistic, wald_p_value(statistic, df, results.get("test_df", results["df"]))
        if tests is not None:
            for column, name in enumerate(tests.names):
                if name in tests.powerless:
                    continue
                statistic = results["statistic"][:, column]
                found[name] = statistic, results["p_value"][:, column]
                if name in tests.chi_square:
                    found[f"{name}, chi-square"] = statistic, chdtrc(tests.chi_square[name], statistic)
        usable = pd.Series(results["status"] <= Status.BOUNDARY)
        return {
            name: pd.DataFrame({"statistic": statistic, "p_value": p}).where(usable, axis=0).rename_axis("replicate")
            for name, (statistic, p) in found.items()
        }


class Study(Displayed):
    """The result of `simulate`. Its frames are indexed by any grid's parameters, and then by the model's name.

    Attributes:
        seed: With a replicate's number, it gives that replicate's data through `Scenario.sample`.
    """

    def __init__(self, runs: list[Run], names: list[str], level: float, seed: int) -> None:
        self._runs, self._names, self.level, self.seed = runs, names, level, seed

    def _quantities(self) -> dict[tuple[object, ...], tuple[Run, int]]:
        return {(*run.key, name): (run, column) for run in self._runs for column, name in enumerate(run.quantities)}

    @property
    def _models(self) -> list[object]:
        return list(dict.fromkeys(run.key[-1] for run in self._runs))

    def _beside(self, reference: str) -> dict[tuple[object, ...], tuple[Draws, Draws]]:
        """Return the draws of each of the table's rows, with a model's of the same quantity if it has that."""
        draws = {key: run.columns(column, self.level) for key, (run, column) in self._quantities().items()}
        theirs = {key: (*key[:-2], reference, key[-1]) for key in draws}
        return {key: (draws[key], draws[other]) for key, other in theirs.items() if other in draws}

    def _frame(self, rows: dict[tuple[object, ...], dict[str, float]], last: str) -> pd.DataFrame:
        return pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(list(rows), names=[*self._names, last]))

    @cached_property
    def table(self) -> pd.DataFrame:
        """One row per model and quantity. Replicates that failed are counted, and left out of the other columns."""
        rows = {key: summarised(run.columns(column, self.level)) for key, (run, column) in self._quantities().items()}
        return self._frame(rows, "quantity")

    @cached_property
    def draws(self) -> pd.DataFrame:
        """One row per model, quantity and replicate."""
        parts = {key: run.quantity(column, self.level) for key, (run, column) in self._quantities().items()}
        return pd.concat(parts, names=[*self._names, "quantity"]).sort_index()

    def paired(self, first: str, second: str) -> pd.DataFrame:
        """Return the first model's measures less the second's, with Monte Carlo errors that allow for shared data.

        There is a row for each point of the grid and each quantity that both have. The measures are over the `pairs`,
        the replicates that both solved, so they can differ from the table's. Only `failure_rate` is over all.
        """
        models = self._models
        if first == second or first not in models or second not in models:
            raise NmarError(f"paired takes two different models of {listing(models)}, not {first!r} and {second!r}.")
        pairs = self._beside(second).items()
        rows = {(*point, name): differences(*draws) for (*point, model, name), draws in pairs if model == first}
        if not rows:
            raise NmarError(f"{first!r} and {second!r} have no quantity in common. Give simulate some estimands.")
        return pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(rows, names=[*self._names[:-1], "quantity"]))

    def efficiency(self, against: str) -> pd.DataFrame:
        """Return each model's efficiency against the named one, with Monte Carlo errors that allow for shared data.

        `efficiency` is that model's mean squared error over this one's, so above one is better. `variance_efficiency`
        compares variances, and `median_efficiency` median squared errors. All are over the `pairs`, as in `paired`.
        """
        if against not in self._models:
            raise NmarError(f"The study has no model {against!r} to compare with. Choose from {listing(self._models)}.")
        return self._frame({key: efficiencies(*draws) for key, draws in self._beside(against).items()}, "quantity")

    def _test_parts(self) -> dict[tuple[object, ...], pd.DataFrame]:
        return {(*run.key, name): part for run in self._runs for name, part in run.test_draws().items()}

    @cached_property
    def test_draws(self) -> pd.DataFrame:
        """One row per model, test and replicate, with its statistic and p-value."""
        parts = self._test_parts()
        if not parts:
            return pd.DataFrame(columns=["statistic", "p_value"])
        return pd.concat(parts, names=[*self._names, "test"]).sort_index()

    @cached_property
    def tests(self) -> pd.DataFrame:
        """One row per model and test: how often it rejected."""
        rows = {}
        for key, part in self._test_parts().items():
            p_values = part["p_value"].dropna()
            rejected, error = share(p_values.to_numpy() <= 1 - self.level + 1e-12)
            rows[key] = {"rejected": rejected, "rejected_mcse": error, "failed": len(part) - len(p_values)}
        return self._frame(rows, "test").reindex(columns=["rejected", "rejected_mcse", "failed"])

    def _sections(self) -> list[Section]:
        shown = self.table[[name for name in self.table if not name.endswith("_mcse") and name not in _UNSHOWN]]
        fewest, most = shown["replicates"].agg(["min", "max"])
        counts = f"{fewest:,} to {most:,}"
        if fewest == most:
            counts = f"{most:,}"
            shown = shown.drop(columns="replicates")
        sections = [Section(f"Study of {counts} replicates, seed {self.seed}", shown, 4)]
        if len(self.tests):
            sections.append(Section("Tests", self.tests, 4))
        notes = {str(run.key[-1]): run.totals for run in self._runs if run.totals}
        if notes:
            sections.append(Section("Notes", notes))
        return sections


def runs_and_names(study: Study) -> tuple[list[Run], list[str]]:
    return study._runs, study._names  # noqa: SLF001
