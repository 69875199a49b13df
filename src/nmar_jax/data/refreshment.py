"""A panel's refreshment sample, whose means are the targets of terms in the outcome (Hirano et al. 2001).

Its rows are no part of the panel's table, so only the targets and the design know of them. In a multiplicity they
follow the panel's rows.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from nmar_jax.data.formulas.matrices import Matrix, Term, build_matrix
from nmar_jax.data.stacking import Roles, StackedTable, require_shared_levels
from nmar_jax.data.table import Column, MissingValuesError
from nmar_jax.errors import DataError

PANEL = Roles("panel's units", "refreshment sample")


@dataclass(frozen=True, eq=False)
class Refreshment:
    """A refreshment sample, with its columns coded as the panel's are."""

    table: StackedTable
    """The panel's rows, followed by its own. The other arrays follow this table, and are zero on the panel's rows."""
    weights: np.ndarray
    counts: np.ndarray
    order: np.ndarray
    """Its rows, in the order of its design."""

    @cached_property
    def active(self) -> np.ndarray:
        return self.weights * self.counts > 0

    def means(self, columns: Matrix, respondents: np.ndarray) -> np.ndarray:
        """Return its means of some columns, which were coded on the panel's `respondents`, a mask."""
        factors = self._factors(list(dict.fromkeys(columns.terms)), respondents)
        for text, values in factors.items():
            if isinstance(values, pd.Categorical):
                factors[text] = values.set_categories(pd.Categorical(columns.factors[text]).categories)
        # The coding finds a factor by its position, and reads only those of these columns.
        own = replace(columns, factors=columns.factors | factors, length=len(self.table))
        rows = np.flatnonzero(self.active)
        mass = (self.weights * self.counts)[rows]
        return own.totals(rows)(mass / mass.sum())

    def _factors(self, terms: list[Term], respondents: np.ndarray) -> dict[str, Column]:
        """Return the terms' factors on both samples' rows, or refuse a term whose mean it cannot estimate."""
        table = self.table
        for term in terms:
            for name in term.variables:
                if name not in table.names:
                    raise DataError(
                        f"A covariate in {term.name!r} has gaps in the panel, and the refreshment sample has no group "
                        "that matches those units. Leave that term out of the auxiliaries."
                    )
                if name not in table.reference.names:
                    raise DataError(
                        f"The refreshment sample has no column {name!r}, so cannot estimate the total of "
                        f"{term.name!r}, and nor can the panel. Leave that term out of the auxiliaries. A response "
                        "term that joins both waves' answers needs an instrument, or an assumed value in offset()."
                    )
            table.require_shared(term.variables)
        own = np.pad(respondents, (0, len(table.reference)))
        try:
            matrix = build_matrix(terms, table, lambda _: own | self.active, "the auxiliaries")
        except MissingValuesError as gap:
            # No treatment of the panel's gaps can mend this.
            raise DataError(str(gap)) from None
        require_shared_levels(matrix, matrix.factors, own, self.active, PANEL._replace(own="panel's respondents"))
        return matrix.factors
