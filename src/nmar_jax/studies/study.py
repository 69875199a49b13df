"""`Study`: every replicate of a simulation, and their summaries."""

from dataclasses import dataclass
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
from nmar_jax.studies.measures import share, summarised
from nmar_jax.studies.paired import differences

_BOOTSTRAP = ("bootstrap_se", "bootstrap_low", "bootstrap_high")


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

    def columns(self, column: int, level: float) -> dict[str, np.ndarray]:
        """Return one quantity's draws, NaN where they failed. Parameters fail on the boundary, as some are infinite."""
        results = self.results
        worst = Status.CONVERGED if column >= len(self.quantities) - self.parameters else Status.BOUNDARY
        names = ["estimate", "se", *(name for name in _BOOTSTRAP if name in results)]
        usable = np.isfinite(results["estimate"][:, column]) & np.isfinite(results["se"][:, column])
        usable &= results["status"] <= worst
        estimate, se, *more = (np.where(usable, results[name][:, column], np.nan) for name in names)
        degrees, position = np.unique(
            results["df"][:, column] if results["df"].ndim > 1 else results["df"], return_inverse=True
        )
        margin = stdtrit(degrees, (1 + level) / 2)[position] * se
        found = {"estimate": estimate, "se": se, "ci_low": estimate - margin, "ci_high": estimate + margin}
        found |= dict(zip(names[2:], more, strict=True))
        found |= {"truth": results["truth"][:, column], "status": results["status"], "weak": results["weak"]}
        if "inner_failed" in results:
            found["inner_failed"] = results["inner_failed"][:, column]
        if "robust_ends" in results and results["robust_columns"][0, column]:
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
        models = list(dict.fromkeys(run.key[-1] for run in self._runs))
        if first == second or first not in models or second not in models:
            raise NmarError(f"paired takes two different models of {listing(models)}, not {first!r} and {second!r}.")
        quantities = self._quantities()
        rows = {}
        for (*point, model, name), ours in quantities.items():
            theirs = quantities.get((*point, second, name))
            if model == first and theirs is not None:
                rows[*point, name] = differences(*(run.quantity(column, self.level) for run, column in (ours, theirs)))
        if not rows:
            raise NmarError(f"{first!r} and {second!r} have no quantity in common. Give simulate some estimands.")
        return pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(rows, names=[*self._names[:-1], "quantity"]))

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
        shown = self.table[[name for name in self.table if not name.endswith("_mcse")]]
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
