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

    def quantity(self, column: int, level: float) -> pd.DataFrame:
        """NaN in the replicates that failed. On the boundary some parameters are infinite, so all count as failed."""
        results = self.results
        worst = Status.CONVERGED if column >= len(self.quantities) - self.parameters else Status.BOUNDARY
        names = ["estimate", "se", *(name for name in _BOOTSTRAP if name in results)]
        table = pd.DataFrame({name: results[name][:, column] for name in names})
        table[(results["status"] > worst) | ~np.isfinite(table["estimate"] + table["se"])] = np.nan
        degrees, position = np.unique(
            results["df"][:, column] if results["df"].ndim > 1 else results["df"], return_inverse=True
        )
        margin = stdtrit(degrees, (1 + level) / 2)[position] * table["se"]
        table.insert(2, "ci_low", table["estimate"] - margin)
        table.insert(3, "ci_high", table["estimate"] + margin)
        status = pd.Categorical.from_codes(results["status"], [status.label for status in Status])
        table = table.assign(truth=results["truth"][:, column], status=status, weak=results["weak"])
        if "inner_failed" in results:
            table["inner_failed"] = results["inner_failed"][:, column]
        if "robust_ends" in results and results["robust_columns"][0, column]:
            table[["robust_low", "robust_high"]] = results["robust_ends"][:, column]
            table["robust_open"] = results["robust_open"]
        return table.rename_axis("replicate")

    def test_draws(self) -> dict[str, pd.DataFrame]:
        results, found = self.results, {}
        for name in ("mar", "overidentification"):
            if f"wald_{name}" in results:
                statistic, df = results[f"wald_{name}"].T
                found[name] = statistic, wald_p_value(statistic, df, results.get("test_df", results["df"]))
        for column, name in enumerate(() if self.tests is None else self.tests.names):
            if self.tests is not None and name in self.tests.powerless:
                continue
            statistic = results["statistic"][:, column]
            found[name] = statistic, results["p_value"][:, column]
            if self.tests is not None and name in self.tests.chi_square:
                found[f"{name}, chi-square"] = statistic, chdtrc(self.tests.chi_square[name], statistic)
        usable = pd.Series(results["status"] <= Status.BOUNDARY)
        return {
            name: pd.DataFrame({"statistic": statistic, "p_value": p}).where(usable, axis=0).rename_axis("replicate")
            for name, (statistic, p) in found.items()
        }


def _share(hits: pd.Series, known: bool = True) -> tuple[float, float]:
    """A share and its Monte Carlo error."""
    share = hits.mean() if known else np.nan
    return share, np.sqrt(share * (1 - share) / max(len(hits), 1))


def summarised(draws: pd.DataFrame) -> dict[str, float]:
    """Give a row of a study's table, with Monte Carlo errors by the delta method."""
    kept = draws[draws["estimate"].notna()]
    count, known = max(len(kept), 1), bool(draws["truth"].notna().any())
    error = kept["estimate"] - kept["truth"]
    # Where the truth changes from one replicate to the next, the spread that matters is that of the error.
    centred = error - error.mean() if known else kept["estimate"] - kept["estimate"].mean()
    spread, rmse = centred.std(), np.sqrt((error**2).mean())
    coverage = _share((kept["ci_low"] <= kept["truth"]) & (kept["truth"] <= kept["ci_high"]), known)
    summary = {
        "truth": draws["truth"].mean(),
        "mean": kept["estimate"].mean(),
        "bias": error.mean(),
        "empirical_se": spread,
        "mean_se": kept["se"].mean(),
        "rmse": rmse,
        "coverage": coverage[0],
        "failed": len(draws) - len(kept),
        "weak": int(kept["weak"].sum()),
    }
    if "bootstrap_se" in kept:
        covered = (kept["bootstrap_low"] <= kept["truth"]) & (kept["truth"] <= kept["bootstrap_high"])
        summary |= {
            "bootstrap_se": np.sqrt((kept["bootstrap_se"] ** 2).mean()),
            "bootstrap_coverage": _share(covered, known)[0],
        }
    if "robust_low" in draws:
        # These need no fit, so every replicate counts, and an empty set is a miss.
        covered = (draws["robust_low"] <= draws["truth"]) & (draws["truth"] <= draws["robust_high"])
        summary |= {
            "robust_coverage": _share(covered, known)[0],
            "robust_length": (draws["robust_high"] - draws["robust_low"]).mean(),
            "robust_open": int(draws["robust_open"].sum()),
        }
    if "inner_failed" in kept:
        summary["inner_failed"] = int(kept["inner_failed"].sum())
    with np.errstate(invalid="ignore", divide="ignore"):
        summary |= {
            "bias_mcse": spread / np.sqrt(count),
            "empirical_se_mcse": np.float64((centred**2).std()) / (2 * spread * np.sqrt(count)),
            "rmse_mcse": np.float64((error**2).std()) / (2 * rmse * np.sqrt(count)),
            "coverage_mcse": coverage[1],
        }
    return summary | _interval_measures(kept, centred) | {"replicates": len(draws)}


def _interval_measures(kept: pd.DataFrame, centred: pd.Series) -> dict[str, float]:
    """Bias-eliminated coverage is that of the truth plus the bias (Morris, White and Crowther 2019)."""
    length = kept["ci_high"] - kept["ci_low"]
    measures = {
        "length": (length.mean(), length.sem()),
        "bias_eliminated_coverage": _share((kept["estimate"] - centred).between(kept["ci_low"], kept["ci_high"])),
    }
    if "bootstrap_low" in kept:
        length = kept["bootstrap_high"] - kept["bootstrap_low"]
        measures["bootstrap_length"] = length.mean(), length.sem()
    return {
        name + end: value for name, pair in measures.items() for end, value in zip(("", "_mcse"), pair, strict=True)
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
        rows = {key: summarised(run.quantity(column, self.level)) for key, (run, column) in self._quantities().items()}
        return self._frame(rows, "quantity")

    @cached_property
    def draws(self) -> pd.DataFrame:
        """One row per model, quantity and replicate."""
        parts = {key: run.quantity(column, self.level) for key, (run, column) in self._quantities().items()}
        return pd.concat(parts, names=[*self._names, "quantity"]).sort_index()

    def paired(self, first: str, second: str) -> pd.DataFrame:
        """Give the first model's measures less the second's, with Monte Carlo errors that allow for their shared data.

        There is a row for each point of the grid and each quantity that both have. The measures are over the `pairs`,
        the replicates that both solved, so they can differ from the table's. Only `failure_rate` is over all.
        """
        models = list(dict.fromkeys(run.key[-1] for run in self._runs))
        if first == second or first not in models or second not in models:
            raise NmarError(f"paired takes two different models of {listing(models)}, not {first!r} and {second!r}.")
        quantities, rows = self._quantities(), {}
        for (*point, model, name), ours in quantities.items():
            if model == first and (theirs := quantities.get((*point, second, name))):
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
        return (
            pd.concat(parts, names=[*self._names, "test"]).sort_index()
            if parts
            else pd.DataFrame(columns=["statistic", "p_value"])
        )

    @cached_property
    def tests(self) -> pd.DataFrame:
        """One row per model and test: how often it rejected."""
        rows = {}
        for key, part in self._test_parts().items():
            p_values = part["p_value"].dropna()
            share, error = _share(p_values <= 1 - self.level + 1e-12)
            rows[key] = {"rejected": share, "rejected_mcse": error, "failed": len(part) - len(p_values)}
        return self._frame(rows, "test").reindex(columns=["rejected", "rejected_mcse", "failed"])

    def _sections(self) -> list[Section]:
        shown = self.table[[name for name in self.table if not name.endswith("_mcse")]]
        fewest, most = shown["replicates"].agg(["min", "max"])
        title = f"Study of {f'{fewest:,} to ' * bool(fewest < most)}{most:,} replicates, seed {self.seed}"
        shown = shown if fewest < most else shown.drop(columns="replicates")
        return [Section(title, shown, 4), *[Section("Tests", self.tests, 4)] * bool(len(self.tests))]


def runs_and_names(study: Study) -> tuple[list[Run], list[str]]:
    return study._runs, study._names  # noqa: SLF001
