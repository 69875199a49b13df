"""Which sampled units belong to the population, and the design weights that follow."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nmar_jax.core.variance.sharing import Sharing


@dataclass(frozen=True, eq=False)
class Eligibility:
    """Each row's standing. Its arrays follow the table's rows."""

    status: np.ndarray
    """One if eligible, zero if not, and NaN if that is unknown."""
    classes: np.ndarray
    weights: np.ndarray
    """The design weights before this step."""
    counts: np.ndarray

    def take(self, rows: np.ndarray, counts: np.ndarray) -> "Eligibility":
        return Eligibility(self.status[rows], self.classes[rows], self.weights[rows], counts)

    @cached_property
    def _known_weights(self) -> np.ndarray:
        return self.weights * ~np.isnan(self.status)

    def _over_class(self, weights: np.ndarray) -> np.ndarray:
        totals = np.bincount(self.classes, weights * self.counts)
        return weights / np.where(totals > 0, totals, 1.0)[self.classes]

    @property
    def has_unknown(self) -> bool:
        return bool(np.any(np.isnan(self.status) & (self.weights * self.counts > 0)))

    @cached_property
    def known_rate(self) -> np.ndarray:
        """Per row: the share of its class's weight whose eligibility is known."""
        whole, known = (np.bincount(self.classes, part * self.counts) for part in (self.weights, self._known_weights))
        return np.divide(known, whole, out=np.ones(len(whole)), where=whole > 0)[self.classes]

    @property
    def final_weights(self) -> np.ndarray:
        """The eligible units' weights, with their share of the unknown ones'. The others' are zero."""
        return self.weights * (self.status == 1) / self.known_rate

    def scaled_to(self, size: float) -> "Eligibility":
        """Return it with weights under which the eligible units stand for a population of this size."""
        return replace(self, weights=self.weights * size / (self.final_weights @ self.counts))

    def sharing(self, order: np.ndarray) -> Sharing | None:
        """Return the step for the rows in this order, or None if there is nothing to share."""
        if not self.has_unknown:
            return None
        of_all, of_known = (self._over_class(weights)[order] for weights in (self.weights, self._known_weights))
        return Sharing(self.classes[order], self.counts[order], of_all, of_known, int(self.classes.max()) + 1)

    def description(self) -> list[str]:
        units = {"ineligible": self.status == 0, "of unknown eligibility": np.isnan(self.status)}
        return [f"{self.counts @ rows:,.0f} {name}" for name, rows in units.items() if self.counts @ rows]
