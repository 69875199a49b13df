"""Reading from a sample what the stages of one's own estimator name: rows of terms, values, and starts."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from nmar_jax.core.sums.terms import is_by_level
from nmar_jax.data import templates
from nmar_jax.data.formulas.expressions import parse_expression
from nmar_jax.data.formulas.matrices import Matrix
from nmar_jax.data.formulas.parsing import parse_terms
from nmar_jax.data.sample import Sample
from nmar_jax.data.targets import Targets, read_auxiliaries, with_constant
from nmar_jax.data.units import Rows, arrange_sample, table_rows
from nmar_jax.errors import DataError, NmarError, listing
from nmar_jax.models.custom.functions import TRIAL_ROWS, Layout, name_of, named_sample
from nmar_jax.models.parts.outcome import unscaled


def _ones(rows: Rows) -> Array:
    return rows.xp.ones(rows.shape)


def _rows_of(matrix: Matrix) -> Array:
    matrix.require_few_columns()
    return templates.by_level(templates.terms(matrix.coding, unscaled(len(matrix.names))))


@dataclass
class Reading:
    """The templates of what every unit has and of what only respondents have, as the stages are read in turn."""

    sample: Sample
    has_nonrespondents: bool
    matrices: dict[str, Matrix] = field(default_factory=dict)
    everyone: dict[str, Array] = field(default_factory=lambda: {"weight": templates.derive(_ones)})
    """The weight is one until a function needs it, so that rows which differ in nothing else can be merged."""
    private: dict[str, Array] = field(default_factory=dict)
    widths: dict[str, int] = field(default_factory=dict)
    targets: Targets | None = None

    def add(self, formulas: Mapping[str, str], values: Mapping[str, str], *, respondents_only: bool) -> None:
        sample = self.sample
        read = sample.respondents_matrix if respondents_only else sample.full_matrix
        for name, text in formulas.items():
            if name not in self.everyone:
                matrix = self.matrices[name] = read(parse_terms(text, sample.table, name), repr(name))
                self.widths[name] = len(matrix.names)
                is_private = matrix.using(sample.outcome) or (respondents_only and self.has_nonrespondents)
                (self.private if is_private else self.everyone)[name] = _rows_of(matrix)
        for name, text in values.items():
            if name not in self.everyone:
                expression = parse_expression(text, sample.table)
                is_private = respondents_only or sample.outcome in expression.variables
                expression.on(sample.table, sample.responding if is_private else sample.active, repr(name))
                (self.private if is_private else self.everyone)[name] = templates.numbers(expression)

    def add_weights(self) -> None:
        self.everyone["weight"] = templates.WEIGHT

    def add_auxiliaries(self, formula: str) -> None:
        wanted = with_constant(parse_terms(formula, self.sample.table, "auxiliary"))
        # The user's function finds each column by its position.
        known = read_auxiliaries(self.sample, wanted, keep_repeats=True)
        self.private["auxiliary"] = _rows_of(known.matrix)
        self.targets = known.targets(unscaled(len(known.matrix.names)))
        self.widths |= dict.fromkeys(("auxiliary", "targets"), len(known.means))

    @property
    def respondents(self) -> dict[str, Array]:
        return templates.on("respondents", self.everyone | self.private)

    @property
    def nonrespondents(self) -> dict[str, Array] | None:
        return templates.on("nonrespondents", self.everyone) if self.has_nonrespondents else None

    def layout(self, size: int) -> Layout:
        known = self.everyone | self.private
        one = table_rows(self.sample.table, self.sample.respondents[:1])
        wide = [name for name in self.widths if name in known and is_by_level(templates.realise(known[name], one))]
        sides = (tuple(known), tuple(self.everyone))
        return Layout(size, self.widths, sides if self.has_nonrespondents else sides[:1], tuple(wide))

    def start_from(self, function: Callable[[Any], object], wide: tuple[str, ...]) -> Mapping[str, object]:
        """Call a user's function of the whole sample, which has NumPy's arrays and no padding."""
        sample = self.sample
        self.add_weights()
        sides = templates.realise((self.respondents, self.nonrespondents), arrange_sample(sample))
        whole: dict[str, Any] = {
            "count": sample.counts[sample.respondents].sum() + sample.counts[sample.nonrespondents].sum()
        }
        for view, rows, side in zip(TRIAL_ROWS, (sample.respondents, sample.nonrespondents), sides, strict=True):
            if side is not None:
                arrays = {name: np.asarray(part, float) for name, part in side.items() if name not in wide}
                whole[view] = arrays | {"share": sample.mass[rows] / sample.size}
        found = function(named_sample(whole, wide, np))
        if not isinstance(found, Mapping):
            raise NmarError(f"{name_of(function)} must return a dict of starts by name, as in {{'slope': 0.5}}.")
        return plain_starts(found)


def plain_starts(start: Mapping[str, object]) -> dict[str, object]:
    return {name: own.to_dict() if isinstance(own, pd.Series) else own for name, own in start.items()}


def starts_of_fit(params: pd.Series, names: list[str]) -> dict[str, object]:
    """Return those of a fit's parameters that have these names: blocks by term, and single numbers."""
    found: dict[str, Any] = {}
    for (block, term), value in params.items():
        if block == "ancillary" and term in names:
            found[term] = float(value)
        elif block in names:
            found.setdefault(block, {})[term] = float(value)
    if not found:
        known = dict.fromkeys(term if block == "ancillary" else block for block, term in params.index)
        raise NmarError(
            f"The fit in start= has the parameters {listing(known)}, and this model has none of them. Use the same "
            "names, or match them yourself, as in start={'gamma': fit.params['response']}."
        )
    return found


def start_vector(name: str, given: object, terms: list[str], default: np.ndarray) -> np.ndarray:
    """Return one parameter's start, from numbers in order or by term. Terms that are not given keep the default."""
    if isinstance(given, Mapping):
        if not given.keys() & set(terms):
            raise DataError(f"start[{name!r}] names none of {listing(terms)}. Give a number for some of those.")
        given = [given.get(term, usual) for term, usual in zip(terms, default, strict=True)]
    try:
        found = np.ravel(np.asarray(given, float))
    except (TypeError, ValueError):
        found = np.zeros(0)
    if len(found) != len(terms) or not np.isfinite(found).all():
        raise DataError(f"start[{name!r}] needs a finite number for each of {listing(terms)}.")
    return found
