"""A study is saved as its replicates' results. It needs neither its scenario nor its models again."""

from typing import TypedDict, cast

from nmar_jax.core.statistics import Statistic
from nmar_jax.models.abilities import FitTests
from nmar_jax.replicate.running.job import Results
from nmar_jax.studies.study import Run, Study, runs_and_names


class _Tests(TypedDict):
    names: tuple[str, ...]
    kind: str
    chi_square: dict[str, int]
    powerless: dict[str, str]


class _Run(TypedDict):
    key: tuple[object, ...]
    quantities: list[str]
    parameters: int
    tests: _Tests | None
    results: Results


class StudyState(TypedDict):
    """This is all that a study reports from. Its names are part of the saved format."""

    runs: list[_Run]
    names: list[str]
    level: float
    seed: int


def study_state(study: Study) -> StudyState:
    def kept(run: Run) -> _Run:
        tests = None
        if (given := run.tests) is not None:
            tests = _Tests(names=given.names, kind=given.kind, chi_square=given.chi_square, powerless=given.powerless)
        return _Run(key=run.key, quantities=run.quantities, parameters=run.parameters, tests=tests, results=run.results)

    runs, names = runs_and_names(study)
    return StudyState(runs=list(map(kept, runs)), names=names, level=study.level, seed=study.seed)


def restored_study(state: StudyState) -> Study:
    def run(kept: _Run) -> Run:
        # A finished study never computes the tests' statistic again.
        tests = None if kept["tests"] is None else FitTests(cast(Statistic, None), **kept["tests"])
        return Run(kept["key"], kept["quantities"], kept["parameters"], tests, kept["results"])

    return Study(list(map(run, state["runs"])), state["names"], state["level"], state["seed"])
