"""Descriptions of data and models that stay the same across processes, machines and releases."""

import dataclasses
import hashlib
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nmar_jax.core.distributions.links import Link
from nmar_jax.data.design.replicate_weights import ReplicateWeights
from nmar_jax.data.design.sampling import Sampling
from nmar_jax.data.design.two_samples import TwoSamples
from nmar_jax.data.formulas.expressions import Expression
from nmar_jax.data.survey import CheckedSurvey
from nmar_jax.replicate.checkpoints.migration import is_earlier_default

CODE = "<function>"
"""What stands for a function in a description."""


def _digest(*arrays: ArrayLike | None) -> str:
    found = hashlib.sha256()
    for array in arrays:
        # Adding zero makes the two zeros one, and NaN has many bit patterns.
        values = np.asarray([] if array is None else array, float) + 0.0
        found.update(f"{values.shape}".encode())
        found.update(np.where(np.isnan(values), np.nan, values).astype("<f8").tobytes())
    return found.hexdigest()


def describe(value: object) -> Any:
    """Describe a value as JSON. Arguments at their defaults are left out, so that a release can add one."""
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, Real):
        return repr(float(value))
    if isinstance(value, Expression):
        return value.text
    if isinstance(value, Link) or callable(value):
        return CODE
    if dataclasses.is_dataclass(value):
        given = {}
        for field in dataclasses.fields(value):
            described = describe(getattr(value, field.name))
            if described != _default(field) and not is_earlier_default(type(value), field.name, described):
                given[field.name] = described
        return [type(value).__name__, given]
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(describe, value))
    if hasattr(value, "__array__") and np.asarray(value).dtype.kind in "biuf":
        # Single precision, since arrays among a scenario's parameters may be computed, with a machine's rounding.
        return _digest(np.asarray(value, np.float32))
    return str(value)


def _default(field: dataclasses.Field[object]) -> object:
    if field.default_factory is not dataclasses.MISSING:
        return describe(field.default_factory())
    return dataclasses.MISSING if field.default is dataclasses.MISSING else describe(field.default)


def _column(values: pd.Series) -> object:
    if pd.api.types.is_numeric_dtype(values.dtype) and not pd.api.types.is_complex_dtype(values.dtype):
        return _digest(values.to_numpy(dtype=float, na_value=np.nan))
    labels = pd.Categorical(values if isinstance(values.dtype, pd.CategoricalDtype) else values.map(str, "ignore"))
    return [list(map(str, labels.categories)), _digest(labels.codes)]


def _design(sampling: Sampling, given: ReplicateWeights | None, weights: np.ndarray) -> str:
    labels, fpc = sampling.labels, sampling.fpc
    if fpc is not None:
        by_stratum = fpc[np.unique(labels.stratum, return_index=True)[1]]
        if np.array_equal(fpc, by_stratum[labels.stratum]):
            fpc = by_stratum
    named = labels.levels[1:-1] if labels.is_last_implied else labels.levels[1:]
    later = [part for level in named for part in (level.unit, level.fpc)]
    return _digest(weights, sampling.sample.counts, labels.stratum, sampling.cluster, fpc, *(given or ()), *later)


def describe_survey(survey: CheckedSurvey) -> dict[str, str]:
    """Return digests of what the user gave, without the weights that an fpc implies or a stage that weights imply."""
    sample, sampling = survey.sample, survey.sampling
    frames = [sample.table.frame, *([] if sample.refreshment is None else [sample.refreshment.table.frame])]
    columns = sorted(str([str(name), _column(values)]) for frame in frames for name, values in frame.items())
    weights, size = survey.without_fpc or (sample.weights, sample.population_size)
    known = [sorted(describe(values).items()) for values in (sample.totals, sample.means, sample.sample_means)]
    arrays = _design(sampling, survey.replicate_weights, weights)
    design: list[object] = [sample.outcome, arrays, sample.sample_size, size, sampling.single_cluster]
    # The reference's columns are among the data. Nothing is added for a survey that has no reference and no gaps.
    if isinstance(sampling, TwoSamples):
        own = sampling.reference.sampling
        design += [
            _design(own, sampling.reference.replicate_weights, own.sample.weights),
            own.single_cluster,
            own.is_poisson,
        ]
    if sample.eligibility is not None:
        design.append(_digest(sample.eligibility.status, sample.eligibility.classes))
    if survey.untreated is not None:
        design.append(_digest(sample.answered, sample.weights))
    return {
        name: hashlib.sha256(str(parts).encode(errors="backslashreplace")).hexdigest()
        for name, parts in (("data", columns), ("design", design), ("totals", known))
    }
