"""Why the respondents cannot be weighted up to the auxiliaries' totals, and which total is at fault."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nmar_jax.core.distributions.links import Link
from nmar_jax.core.variance.identification import WEAK_F
from nmar_jax.data.sample import Sample
from nmar_jax.data.targets import Auxiliaries
from nmar_jax.errors import DataError, listing
from nmar_jax.models.parts.hull import columns_at_fault
from nmar_jax.models.parts.levels import named, spanned_cells, without_repeats
from nmar_jax.models.parts.response import ResponseTerms

MET = 1e-4
"""A gap in a mean that is below this many standard deviations counts as closed."""

CHANCE = 3.0
"""Among surplus totals, a gap below this many standard errors may be due to chance."""


def _is_spanned(columns: np.ndarray, by: np.ndarray) -> np.ndarray:
    basis = np.linalg.qr(by)[0]
    residuals = np.linalg.norm(columns - basis @ (basis.T @ columns), axis=0)
    return residuals <= 1e-8 * np.linalg.norm(columns, axis=0)


@dataclass(frozen=True)
class Totals:
    """A response model and the totals that its weights should meet. The first auxiliary is the constant."""

    sample: Sample
    response: ResponseTerms
    auxiliaries: Auxiliaries

    @cached_property
    def values(self) -> np.ndarray:
        return self.auxiliaries.matrix.values[self.sample.respondents]

    @cached_property
    def terms(self) -> np.ndarray:
        """The respondents' standardised response terms."""
        return self.response.scaling.apply(self.response.matrix.values[self.sample.respondents])

    @cached_property
    def share(self) -> np.ndarray:
        return self.sample.mass[self.sample.respondents] / self.sample.size

    @cached_property
    def is_instrument(self) -> np.ndarray:
        """Whether the response model leaves out each auxiliary."""
        return ~_is_spanned(self.values, self.terms) & (np.arange(self.values.shape[1]) > 0)

    def _names(self, chosen: np.ndarray) -> str:
        return listing(np.array(self.auxiliaries.matrix.names)[chosen].tolist())

    def _outside_hull(self, means: np.ndarray, rows: np.ndarray | slice = slice(None)) -> str:
        """Return the auxiliaries whose means no positive weights on these respondents give together, if any."""
        deviations = (self.values[rows, 1:] - means[1:]) / self.values[:, 1:].std(axis=0)
        return self._names(np.array(columns_at_fault(deviations), int) + 1)

    def require_reachable(self) -> None:
        """Raise an error if no positive weights meet the totals."""
        at_fault = self._outside_hull(self.auxiliaries.means)
        if at_fault:
            raise DataError(
                f"The respondents cannot reach the totals of {at_fault} together: no positive weights give "
                "those means. Check the totals, or drop one of these auxiliaries."
            )

    def require_attainable(self) -> None:
        """Raise an error if no response probabilities below one meet the totals.

        What the nonrespondents must add to the totals has to lie within the convex hull of the respondents' values.
        """
        sample = self.sample
        remainder = self.auxiliaries.means - self.share @ self.values
        open_rows = ~self._complete_levels(remainder)
        self.require_reachable()
        at_fault = self._outside_hull(remainder / remainder[0], open_rows) if open_rows.any() else ""
        if at_fault:
            suspects = "those totals and the weights" if sample.totals or sample.means else "the weights"
            raise DataError(
                f"The respondents cannot reach the totals of {at_fault} with response probabilities below "
                f"one: the nonrespondents would need values unlike any respondent's. Check {suspects}, merge small "
                "categories, or drop those auxiliaries."
            )

    def _complete_levels(self, remainder: np.ndarray) -> np.ndarray:
        """Mark the respondents in levels without nonrespondents. Raise an error if the model cannot allow for one."""
        sample = self.sample
        complete = np.zeros(len(self.share), bool)
        cells = list(spanned_cells(self.auxiliaries.matrix, sample.responding))
        if not cells:
            return complete
        members = np.column_stack([cell.rows[sample.respondents] for cell in cells]).astype(float)
        own = self.share @ members
        lacking = remainder @ np.linalg.lstsq(self.values, members)[0]
        if (lacking < -1e-9).any():
            at = int(np.argmin(lacking / own))
            raise DataError(
                f"The respondents cannot reach the totals of {listing(cells[at].factors)} with response probabilities "
                f"below one: the weights of those with {cells[at].name} add up to {own[at] * sample.size:,.8g} "
                f"already, and that level's total is {(own + lacking)[at] * sample.size:,.8g}. Check that total and "
                "the weights, or merge the level with another."
            )
        is_complete = lacking < 1e-9
        # Surplus totals need not be met, and a level with a coefficient of its own can respond for certain.
        is_exact = self.values.shape[1] == self.terms.shape[1]
        stuck = [cells[at] for at in np.flatnonzero(is_complete & ~_is_spanned(members, self.terms))]
        if stuck and is_exact:
            raise DataError(
                f"The respondents cannot reach the totals of {listing(stuck[0].factors)} with response probabilities "
                f"below one: every unit with {named(without_repeats(stuck))} responded, which the response model "
                "cannot express. Merge that level with another, or drop that auxiliary."
            )
        return members @ is_complete > 0

    def _weakest(self, weights: np.ndarray) -> tuple[float, str]:
        """Return the least canonical correlation of response terms with auxiliaries, and a clause naming both."""
        root = np.sqrt(weights)[:, None]
        (terms, triangle), (values, _) = np.linalg.qr(root * self.terms), np.linalg.qr(root * self.values)
        _, correlations, axes = np.linalg.svd(values.T @ terms)
        coefficients = self.response.scaling.matrix @ np.linalg.lstsq(triangle, axes[-1])[0]
        columns = self.response.matrix.values[self.sample.respondents]
        parts = np.abs(coefficients) * columns.std(axis=0) * ~_is_spanned(columns, self.values)
        names = [name for name, part in zip(self.response.matrix.names, parts, strict=True) if part > parts.max() / 3]
        given = self._names(self.is_instrument) or "the auxiliaries"
        weak = listing(names) if len(names) == 1 else f"a combination of {listing(names)}"
        return correlations[-1], f"given the other response terms, {weak} is hardly predicted by {given}"

    def weakest(self, odds: np.ndarray) -> str:
        """Return a clause on the response terms that the auxiliaries say least about among the nonrespondents."""
        return self._weakest(self.share * np.maximum(odds, 1e-9))[1]

    def shortfall(self, link: Link) -> str | None:
        """Describe the total that no coefficients meet, and the cause. Return None if neither can be told."""
        width = self.values.shape[1]
        surplus = width - self.terms.shape[1]
        if surplus < 0 or not self.is_instrument.any():
            return None
        correlation, clause = self._weakest(self.share)
        units = max(self.sample.multiplicity.responded.sum() - width, 1)
        is_weak = units * correlation**2 < WEAK_F * (surplus + 1) * (1 - correlation**2)
        weak = (
            f"The model is barely identified: {clause}. Add an auxiliary that predicts it and is not in the response "
            "model, or drop a response term."
        )

        odds = self._nearest_odds(link)
        reached = (self.share * (1 + odds)) @ self.values
        spread = np.append(1.0, self.values[:, 1:].std(axis=0))
        gaps = np.abs(reached - self.auxiliaries.means) / spread * self.is_instrument
        # Roughly the standard error of a standardised mean, from nonresponse at a constant rate.
        error = np.sqrt(self.share @ self.share / self.share.sum() ** 2 * (1 - self.share.sum()))
        unmet = (gaps > (CHANCE * error if surplus else MET)) & (gaps > gaps.max() / 3)
        if not unmet.any():
            return weak if is_weak else None
        worst = int(gaps.argmax())
        fact = (
            f"No response coefficients were found that meet the total of {self._names(unmet)} along with the others: "
            f"at best {self._names(np.array([worst]))} has a weighted mean of {reached[worst]:.6g}, and should have "
            f"{self.auxiliaries.means[worst]:.6g}."
        )
        if is_weak:
            return f"{fact} {weak}"
        check = "Check that total. If it is right, the" if self.auxiliaries.known[unmet].any() else "The"
        return (
            f"{fact} {check} data contradict the model, in which that auxiliary has no effect of its own on response. "
            "Add it to response= and find another instrument, or give the outcome another form there."
        )

    def _nearest_odds(self, link: Link) -> np.ndarray:
        """Return the odds that come nearest to the instruments' totals while meeting the response terms' own."""
        basis = self.response.basis
        level = float(link.index_at(self.share.sum())) * basis.constant
        ends = [self._descend(link, np.asarray(level + sign * basis.tilt)) for sign in (0, -1, 1)]
        return min(ends, key=lambda end: end[0])[1]

    def _descend(self, link: Link, gamma: np.ndarray) -> tuple[float, np.ndarray]:
        """Run Levenberg and Marquardt's method, with a rising penalty on the gaps that must close."""
        centre = np.append(0.0, self.auxiliaries.means[1:])
        columns = (self.values - centre) / np.append(1.0, self.values[:, 1:].std(axis=0))

        offset = self.response.offset(self.sample.respondents)

        def odds_at(index: np.ndarray) -> np.ndarray:
            return np.minimum(np.asarray(link.odds(offset + index)), 1e12)

        def gaps_at(at: np.ndarray) -> np.ndarray:
            return (self.share * (1 + odds_at(self.terms @ at))) @ columns - np.eye(len(centre))[0]

        for penalty in (1.0, 10.0, 100.0):
            scale = np.where(self.is_instrument, 1.0, penalty)
            damping = 1e-2
            gaps = scale * gaps_at(gamma)
            for _ in range(60):
                index = self.terms @ gamma
                slope = (odds_at(index + 1e-5) - odds_at(index - 1e-5)) / 2e-5
                jacobian = scale[:, None] * ((self.share * slope * columns.T) @ self.terms)
                damped = np.vstack([jacobian, np.sqrt(damping) * np.eye(len(gamma))])
                step = np.linalg.lstsq(damped, np.append(-gaps, np.zeros(len(gamma))))[0]
                if np.abs(step).max() < 1e-7:
                    break
                tried = scale * gaps_at(gamma + step)
                if tried @ tried < gaps @ gaps:
                    gamma = gamma + step
                    gaps = tried
                    damping = damping / 4
                else:
                    damping *= 8
        return float(gaps @ gaps), odds_at(self.terms @ gamma)
