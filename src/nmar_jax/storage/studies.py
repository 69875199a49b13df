"""A study is saved as its replicates' results. It needs neither its scenario nor its models again."""

from typing import Any, cast

from nmar_jax.core.statistics import Statistic
from nmar_jax.models.abilities import FitTests
from nmar_jax.studies.study import Run, Study, runs_and_names

# These names of fields are part of the saved format.
_OF_RUN = ("key", "quantities", "parameters", "results")
_OF_TESTS = ("names", "kind", "chi_square", "powerless")


def _run_state(run: Run) -> dict[str, Any]:
    tests = None if run.tests is None else {name: getattr(run.tests, name) for name in _OF_TESTS}
    return {name: getattr(run, name) for name in _OF_RUN} | {"tests": tests}


def _restored_run(state: dict[str, Any]) -> Run:
    # A finished study never computes the tests' statistic again.
    tests = None if state["tests"] is None else FitTests(cast(Statistic, None), **state["tests"])
    return Run(tests=tests, **{name: state[name] for name in _OF_RUN})


def study_state(study: Study) -> dict[str, Any]:
    runs, names = runs_and_names(study)
    return {"runs": list(map(_run_state, runs)), "names": names, "level": study.level, "seed": study.seed}


def restored_study(state: dict[str, Any]) -> Study:
    return Study(list(map(_restored_run, state["runs"])), state["names"], state["level"], state["seed"])
