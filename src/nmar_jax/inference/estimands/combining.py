"""The query for a contrast, or a smooth function, of other queries' estimates."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array

from nmar_jax.core.combined import FunctionOf, Shared
from nmar_jax.core.compile.frozen import Frozen
from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.statistics import Contrast
from nmar_jax.errors import DataError, NmarError, listing, warn
from nmar_jax.inference.estimands import domains
from nmar_jax.inference.estimands.builder import EstimandBuilder
from nmar_jax.inference.estimands.contrasts import read_contrast
from nmar_jax.inference.estimands.intervals import Spread
from nmar_jax.inference.estimands.own_functions import as_vector, entries_of, name_of, tracing
from nmar_jax.inference.estimands.queries import Query, as_frame
from nmar_jax.inference.on_survey import ModelOnSurvey


class Part(NamedTuple):
    """A query whose estimates enter a function."""

    query: Query
    is_shared: bool
    """Whether each domain's function gets all its entries, and not just that domain's."""
    used: np.ndarray
    """A mask of the entries which the function reads, among those that it gets."""

    def read(self, by_entry: float | np.ndarray) -> np.ndarray:
        """Take something that each of the query's entries has, and return a row of it for each call of the function."""
        count = len(self.used) * (1 if self.is_shared else self.query.asked.domains)
        return np.broadcast_to(by_entry, count).reshape(-1, len(self.used))[:, self.used]

    def read_by_domain(self, by_domain: np.ndarray) -> np.ndarray:
        return self.read(np.repeat(by_domain, 1 if self.query.entries is None else len(self.query.entries)))


@dataclass(frozen=True, eq=False, kw_only=True)
class CombinedQuery(Query):
    """Its entries are as unsure as the least sure of the estimates that they read."""

    parts: Sequence[Part]
    name: str

    @property
    def builders(self) -> list[EstimandBuilder]:
        return [asked for part in self.parts for asked in part.query.builders]

    def least(self, read: Sequence[np.ndarray]) -> np.ndarray:
        """Return for each entry the least of what `Part.read` gave, or NaN if any of that is."""
        least = np.full(self.asked.domains, np.inf)
        for own in read:
            least = np.minimum(least, np.min(own.astype(float), axis=1, initial=np.inf))
        return np.repeat(least, 1 if self.entries is None else len(self.entries))

    def estimate(self, solved: ModelOnSurvey) -> np.ndarray:
        for part in self.parts:
            part.query.require_usual_interval(solved)
        lacks_part = np.isnan(self.least([part.read(part.query.estimate(solved)) for part in self.parts]))
        if lacks_part.all():
            raise DataError(f"{self.name} uses an estimate that is NaN, as that of an empty domain is. Leave it out.")
        found = np.where(lacks_part, np.nan, solved.evaluate(self.statistic))
        undefined = ~np.isfinite(found) & ~lacks_part
        if not np.isfinite(found).any():
            raise DataError(f"{self.name} is not finite at the estimates. Look for a division by zero, or a log of it.")
        if self.index is not None and undefined.any():
            warn(f"{self.name} is not finite for {listing(self.index[undefined])}, so the estimate there is NaN.")
        return np.where(undefined, np.nan, found)

    def degrees_of_freedom(self, solved: ModelOnSurvey) -> np.ndarray:
        return self.least([part.read(part.query.degrees_of_freedom(solved)) for part in self.parts])

    def table(self, solved: ModelOnSurvey, estimate: np.ndarray, spread: Spread) -> pd.DataFrame:
        table = as_frame(estimate, spread, self.index)
        domains.warn_of_empty_domains(self.asked)
        has_units = []
        for part in self.parts:
            asked = part.query.asked
            involved = part.read_by_domain(np.arange(asked.domains))
            has_units.append(part.read_by_domain(~domains.warn_of_single_units(solved, asked, involved)))
        domains.remove_errors(table, self.least(has_units) == 0)
        domains.warn_of_zero_errors(table, all(part.query.may_be_known for part in self.parts), self.index is not None)
        return table


class Labelled(Mapping[Hashable, Array]):
    """Several estimates, as a function gets them. It reads one by its label, or all as `array`."""

    def __init__(self, values: Array, labels: pd.Index, used: np.ndarray) -> None:
        self._values, self._labels, self._used = values, labels, used

    def __getitem__(self, label: Hashable) -> Array:
        if label not in self._labels:
            raise DataError(f"No estimate has the label {label!r}. Choose from {listing(self._labels, 12)}.")
        positions = np.arange(len(self))[self._labels.get_loc(label)]
        self._used[positions] = True
        return self._values[positions]

    def __contains__(self, label: object) -> bool:
        return label in self._labels

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._labels)

    def __len__(self) -> int:
        return len(self._labels)

    @property
    def array(self) -> Array:
        self._used[:] = True
        return self._values


def _arguments(found: Sequence[Array], labels: Sequence[pd.Index | None], used: Sequence[np.ndarray]) -> list[object]:
    parts = zip(found, labels, used, strict=True)
    return [values[0] if own is None else Labelled(values, own, mask) for values, own, mask in parts]


def _of_vectors(function: Callable[..., Any], labels: list[pd.Index | None], found: Sequence[Array]) -> Array:
    return as_vector(function(*_arguments(found, labels, [np.zeros(len(own), bool) for own in found])))


@in_float64
def function_of(asked: EstimandBuilder, function: Callable[..., Any], given: Sequence[tuple[Query, bool]]) -> Query:
    """Return the query for a function of some queries, with whether each is shared by the domains of `asked`."""
    labels = [query.index if is_shared else query.entries for query, is_shared in given]
    used = [np.ones(1, bool) if own is None else np.zeros(len(own), bool) for own in labels]
    examples = tuple(np.zeros(len(mask)) for mask in used)
    noted = []
    usage = "It takes an argument for each quantity: a number, or several by label, as in lambda g: g['north'] / 2."
    with tracing(function, usage):
        jax.eval_shape(lambda at: noted.append(entries_of(function, function(*_arguments(at, labels, used)))), examples)
        frozen = Frozen(partial(_of_vectors, function, labels), examples)
    parts = [Part(query, is_shared, mask) for (query, is_shared), mask in zip(given, used, strict=True)]
    if not any(mask.any() for mask in used):
        raise NmarError(f"{name_of(function)} reads none of the estimates. {usage}")
    is_by_domain = asked.labels is not None
    statistics = [
        Shared(part.query.differentiable) if part.is_shared and is_by_domain else part.query.differentiable
        for part in parts
    ]
    statistic = FunctionOf(tuple(statistics), frozen, asked.domains)
    return CombinedQuery(asked, statistic, noted[0], parts=parts, name=name_of(function))


def contrast_of(whole: EstimandBuilder, query: Query, coefficients: Mapping[Hashable, float]) -> Query:
    """Return the query for a linear combination of another's entries. `whole` is a builder without domains."""
    if query.index is None:
        raise NmarError("This contrast needs by=, the column whose levels it compares, as in by='region'.")
    positions, values = read_contrast(coefficients, query.index, "")
    part = Part(query, True, np.isin(np.arange(len(query.index)), positions))
    return CombinedQuery(whole, Contrast(query.differentiable, positions, values), parts=[part], name="The contrast")
