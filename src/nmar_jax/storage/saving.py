"""`save` and `load`."""

import os
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, cast

import numpy as np

from nmar_jax import __version__
from nmar_jax.core.compile.precision import in_float64
from nmar_jax.data.files.missing import several
from nmar_jax.data.files.output import Location, check_output
from nmar_jax.data.survey import checked
from nmar_jax.errors import DataError, NmarError, ReplicateWarning, warn
from nmar_jax.inference.diagnosis.diagnostics import raise_warnings
from nmar_jax.inference.estimands.base import solved_model
from nmar_jax.inference.fit import Fit
from nmar_jax.inference.posterior.imputed_fit import ImputedFit
from nmar_jax.inference.replicates.result import Replicates, failure_account
from nmar_jax.inference.restoring.fits import fit_state, restored_fit
from nmar_jax.inference.restoring.replicates import replicates_state, restored_replicates
from nmar_jax.models.base import Model
from nmar_jax.storage.archive import Archive, read_archive, write_archive
from nmar_jax.storage.inputs import built_data_set, built_model, data_set_parts, is_public_class, model_parts
from nmar_jax.storage.studies import restored_study, study_state
from nmar_jax.storage.values import Unknown, read_value, write_value
from nmar_jax.studies.study import Study

Result = Fit | ImputedFit | Replicates | Study


def _require_path(path: object) -> None:
    if not isinstance(path, str | os.PathLike):
        raise NmarError(f"path must be a file's name, not a {type(path).__name__}.")


def _fit_content(fit: Fit | ImputedFit, keep: str | Iterable[str] | bool) -> dict[str, object]:
    """Return a fit's state, with its model and its survey taken apart."""
    sample = checked(fit.survey).sample
    columns = [] if isinstance(keep, bool) else list(map(str, several(keep)))
    for name in set(columns).difference(sample.own_table.frame.index.names):
        # This raises if there is no such column.
        sample.own_table.series(name)
    if not is_public_class(type(fit.model)):
        # Its code may read columns that its arguments do not name.
        columns += sample.table.used
    state = fit_state(fit)
    for step in state.get("steps", ()):
        columns += [step.get("terms", ""), *step.get("equal_within", ())]
    survey = data_set_parts(fit.survey, fit.model, None if keep is True else columns)
    return {**state, "model": model_parts(fit.model), "survey": survey}


def save(result: Result, path: Location, *, keep: str | Iterable[str] | bool = False) -> None:
    """Write a fit, its replicates or a study to one file, which appears whole or not at all.

    The file of a fit or of replicates holds every row of the columns that the survey and the model name. Guard it as
    you do the data.

    Args:
        keep: Further columns to hold, such as domains, or the index's name. True holds the whole frame.

    Examples:
        >>> import nmar_jax as nj
        >>> from tempfile import TemporaryDirectory
        >>> study = nj.simulate(nj.scenarios.HouseholdIncome(n=700), nj.RespondentMean(), replicates=50, seed=1)
        >>> with TemporaryDirectory() as folder:
        ...     nj.save(study, f"{folder}/study.nmar")
        ...     nj.load(f"{folder}/study.nmar").table.equals(study.table)
        True
    """
    if not isinstance(result, Result):
        raise NmarError(f"save takes a fit, replicates or a study, and then a path, but got a {type(result).__name__}.")
    _require_path(path)
    check_output(path, ())
    content: dict[str, object]
    if isinstance(result, Study):
        content = {"study": study_state(result)}
    elif isinstance(result, Replicates):
        content = {"fit": _fit_content(result.fit, keep), "replicates": replicates_state(result)}
    else:
        content = {"fit": _fit_content(result, keep)}
    arrays: list[np.ndarray] = []
    written = write_value(content, arrays)
    write_archive(path, Archive(written, arrays))


@in_float64
def load(path: Location, *, functions: Mapping[str, object] | None = None, model: Model | None = None) -> Result:
    """Read what `save` wrote. It runs no code from the file, and repeats the fit's warnings.

    Args:
        functions: Your own functions, if the model had any, by the names of its arguments, as in `{"link": my_link}`.
        model: In their place, the whole model. One of your own class needs this.

    Examples:
        >>> import nmar_jax as nj
        >>> import tempfile
        >>> survey = nj.scenarios.HouseholdIncome(n=700).sample(seed=1)  # simulated
        >>> model = nj.EmpiricalLikelihood(response="log(income) + members", auxiliary="age + earners + members")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     nj.save(nj.fit(model, survey), f"{folder}/income.nmar")
        ...     fit = nj.load(f"{folder}/income.nmar")
        >>> round(fit.mean().estimate)  # without solving the model again
        4874
    """
    _require_path(path)
    if not isinstance(functions, Mapping | None) or not isinstance(model, Model | None) or (functions and model):
        raise NmarError("Give either functions=, a dict such as {'link': my_link}, or model=, the model itself.")
    archive = read_archive(path)
    builders: dict[str, Callable[..., object]]
    builders = {"data_set": built_data_set, "model": partial(built_model, model, functions or {})}
    try:
        content = cast(dict[str, Any], read_value(archive.content, archive.arrays, builders))
    except Unknown as error:
        raise DataError(
            f"{path} uses {error}, from nmar-jax {archive.release}. This is {__version__}, which lacks it. Upgrade."
        ) from None
    if "study" in content:
        return restored_study(content["study"])
    fit, was_refitted, has_changed = restored_fit(content["fit"])
    if isinstance(fit, ImputedFit):
        return fit
    if not was_refitted:
        raise_warnings(solved_model(fit), fit.diagnostics)
    if "replicates" not in content:
        return fit
    account = failure_account(content["replicates"]["results"]["status"])
    if account:
        warn(f"{account} Results come from the others, and may be too hopeful.", ReplicateWarning)
    return restored_replicates(fit, content["replicates"], has_changed)
