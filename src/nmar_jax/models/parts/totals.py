"""Why the respondents cannot be weighted up to the auxiliaries' totals, and which total is at fault."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nmar_jax.core.compile.pytrees import AnyArray
from nmar_jax.core.distributions.links import Link
from nmar_jax.core.sums.cross_products import crossed
from nmar_jax.core.sums.terms import Block
from nmar_jax.core.variance.identification import WEAK_F
from nmar_jax.data.formulas.matrices import Summary
from nmar_jax.data.formulas.span import (
    columns_outside,
    least_weights,
    orthonormal,
    residual_on,
    unweighted_basis,
    weighted_triangle,
)
from nmar_jax.data.sample import Sample
from nmar_jax.data.targets import Auxiliaries
from nmar_jax.errors import DataError, listing
from nmar_jax.models.parts.hull import columns_at_fault
from nmar_jax.models.parts.levels import named, spanned_partitions, without_repeats
from nmar_jax.models.parts.response import ResponseTerms

MET = 1e-4
"""A gap in a mean that is below this many standard deviations counts as closed."""

CHANCE = 3.0
"""Among surplus totals, a gap below this many standard errors may be due to chance."""


@dataclass(frozen=True)
class Totals:
    """A response model and the totals that its weights should meet. The first auxiliary is the constant."""

    sample: Sample
    response: ResponseTerms
    auxiliaries: Auxiliaries

    @cached_property
    def weighted_totals(self) -> Callable[[np.ndarray], np.ndarray]:
        """The function from the respondents' weights to their totals of the auxiliaries."""
        return self.auxiliaries.matrix.totals(self.sample.respondents)

    @property
    def _summary(self) -> Summary:
        return self.auxiliaries.matrix.summary(self.sample.respondents)

    @cached_property
    def spread(self) -> np.ndarray:
        """The auxiliaries' standard deviations among the respondents, with one for any that is constant."""
        return np.where(self._summary.spread > 0, self._summary.spread, 1.0)

    def weights_giving(self, totals: np.ndarray) -> np.ndarray:
        """Return the least weights, of either sign, that give the auxiliaries these totals."""
        return least_weights(self.auxiliaries.matrix, self.sample.respondents, totals)

    @cached_property
    def terms(self) -> Block:
        """The respondents' standardised response terms."""
        return self.response.matrix.standardised(self.response.scaling, self.sample.respondents)

    @cached_property
    def _response_basis(self) -> Block:
        return unweighted_basis(self.response.matrix, self.sample.respondents)

    def _is_spanned(self, values: np.ndarray) -> bool:
        return bool(np.linalg.norm(residual_on(self._response_basis, values)) <= 1e-8 * np.linalg.norm(values))

    @cached_property
    def share(self) -> np.ndarray:
        return self.sample.mass[self.sample.respondents] / self.sample.size

    @cached_property
    def is_instrument(self) -> np.ndarray:
        """Whether the response model leaves out each auxiliary."""
        outside = columns_outside(self._response_basis, self.auxiliaries.matrix, self.sample.respondents)
        return outside & (np.arange(len(outside)) > 0)

    def _names(self, chosen: np.ndarray) -> str:
        return listing(np.array(self.auxiliaries.matrix.names)[chosen].tolist())

    def _outside_hull(self, means: np.ndarray, rows: np.ndarray | slice = slice(None)) -> str:
        """Return the auxiliaries whose means no positive weights on these respondents give together, if any."""
        at_fault = columns_at_fault(self.auxiliaries.matrix, self.sample.respondents[rows], means, self.spread)
        return self._names(np.array(at_fault, int))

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
        remainder = self.auxiliaries.means - self.weighted_totals(self.share)
        open_rows = ~self._complete_levels(remainder)
        self.require_reachable()
        at_fault = self._outside_hull(remainder / remainder[0], open_rows) if open_rows.any() else ""
        if at_fault:
            suspects = "those totals and the weights" if sample.totals or sample.means else "the weights"
            if self.auxiliaries.refreshed:
                suspects += ", and that the refreshment sample is of the same population and not too small"
            raise DataError(
                f"The respondents cannot reach the totals of {at_fault} with response probabilities below "
                f"one: the nonrespondents would need values unlike any respondent's. Check {suspects}, merge small "
                "categories, or leave those auxiliaries to fit.calibrate(), which lets weights fall."
            )

    def _complete_levels(self, remainder: np.ndarray) -> np.ndarray:
        """Mark the respondents in levels without nonrespondents. Raise an error if the model cannot allow for one."""
        sample = self.sample
        rows = sample.respondents
        complete = np.zeros(len(rows), bool)
        stuck = []
        added = self.weights_giving(remainder)
        for cells in spanned_partitions(self.auxiliaries.matrix, sample.responding):
            own, lacking = cells.sums(rows, self.share), cells.sums(rows, added)
            if (lacking < -1e-9).any():
                at = int(np.argmin(lacking / own))
                raise DataError(
                    f"The respondents cannot reach the totals of {listing(cells.factors)} with response probabilities "
                    f"below one: the weights of those with {cells.cell(at).name} add up to "
                    f"{own[at] * sample.size:,.8g} already, and that level's total is "
                    f"{(own + lacking)[at] * sample.size:,.8g}. Check that total and the weights, or merge the "
                    "level with another. To let weights fall, leave that term to fit.calibrate()."
                )
            complete |= (lacking < 1e-9)[cells.codes[rows]]
            # Surplus totals need not be met, and a level with a coefficient of its own can respond for certain.
            if len(remainder) == len(self.response.labels):
                whole = map(cells.cell, np.flatnonzero(lacking < 1e-9))
                stuck += [cell for cell in whole if not self._is_spanned(1.0 * cell.rows[rows])]
        if stuck:
            raise DataError(
                f"The respondents cannot reach the totals of {listing(stuck[0].factors)} with response probabilities "
                f"below one: every unit with {named(without_repeats(stuck))} responded, which the response model "
                "cannot express. Merge that level with another, or leave that term to fit.calibrate()."
            )
        return complete

    def _weakest(self, weights: np.ndarray) -> tuple[float, str]:
        """Return the least canonical correlation of response terms with auxiliaries, and a clause naming both."""
        matrix, rows, share = self.auxiliaries.matrix, self.sample.respondents, weights / weights.sum()
        auxiliaries = matrix.standardised(orthonormal(matrix, rows, share), rows)
        triangle = weighted_triangle(self.terms, share)
        products = crossed(share, auxiliaries, self.terms) @ np.linalg.pinv(triangle)
        _, correlations, axes = np.linalg.svd(products, full_matrices=False)
        coefficients = self.response.scaling.matrix @ np.linalg.lstsq(triangle, axes[-1])[0]
        is_unexplained = columns_outside(unweighted_basis(matrix, rows), self.response.matrix, rows)
        parts = np.abs(coefficients) * self.response.matrix.summary(rows).spread * is_unexplained
        names = [name for name, part in zip(self.response.matrix.names, parts, strict=True) if part > parts.max() / 3]
        given = self._names(self.is_instrument) or "the auxiliaries"
        weak = listing(names) if len(names) == 1 else f"a combination of {listing(names)}"
        return correlations[-1], f"given the other response terms, {weak} is hardly predicted by {given}"

    def weakest(self, odds: np.ndarray) -> str:
        """Return a clause on the response terms that the auxiliaries say least about among the nonrespondents."""
        return self._weakest(self.share * np.maximum(odds, 1e-9))[1]

    def shortfall(self, link: Link) -> str | None:
        """Describe the total that no coefficients meet, and the cause. Return None if neither can be told."""
        width = len(self.auxiliaries.means)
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
        reached = self.weighted_totals(self.share * (1 + odds))
        gaps = np.abs(reached - self.auxiliaries.means) / self.spread * self.is_instrument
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
        offset = self.response.offset(self.sample.respondents)

        products = self.auxiliaries.matrix.products(self.sample.respondents)

        def standardised(weights: np.ndarray) -> np.ndarray:
            return (self.weighted_totals(weights) - weights.sum() * centre) / self.spread

        def odds_at(index: AnyArray) -> np.ndarray:
            return np.minimum(np.asarray(link.odds(offset + index)), 1e12)

        def gaps_at(at: np.ndarray) -> np.ndarray:
            return standardised(self.share * (1 + odds_at(self.terms @ at))) - np.eye(1, len(centre))[0]

        for penalty in (1.0, 10.0, 100.0):
            scale = np.where(self.is_instrument, 1.0, penalty)
            damping = 1e-2
            gaps = scale * gaps_at(gamma)
            for _ in range(60):
                index = self.terms @ gamma
                slope = (odds_at(index + 1e-5) - odds_at(index - 1e-5)) / 2e-5
                moved = self.share * slope
                changes = products(moved, self.terms) - np.outer(centre, moved @ self.terms)
                jacobian = (scale / self.spread)[:, None] * changes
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
