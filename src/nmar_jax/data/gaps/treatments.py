"""Applying the treatments of gaps to a survey, and describing them for its summary."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property

import numpy as np

from nmar_jax.data.design.freedom import Freedom
from nmar_jax.data.gaps import indicators
from nmar_jax.data.gaps.indicators import Substitution, lacking
from nmar_jax.data.sample import KnownValues, Sample
from nmar_jax.data.survey import CheckedSurvey
from nmar_jax.data.table import Column, row_count
from nmar_jax.errors import DataError, listing, warn

MUCH_LEFT_OUT = 0.25
"""Leaving out more than this share of the weight brings a warning."""

LOWEST_RATE = 0.5
"""A group that responds at less than this share of the others' rate lacks its covariate as part of not responding."""


class Action(Enum):
    """What is done with the rows that lack a column."""

    LEAVE_OUT = auto()
    """They get no weight, but keep their place in the design."""
    AS_NONRESPONDENTS = auto()
    """The respondents among them count as nonrespondents, so that the population stays whole."""
    FILL_RESPONDENTS = auto()
    """As `FILL`, but for the respondents alone, since the column is an item that nonrespondents do not have."""
    FILL = auto()
    """A copy of the column is filled, and the model gets that copy and an indicator."""
    AS_LEVEL = auto()
    """The column itself is filled, for a model that reads a factor outside any formula."""


FILLING = (Action.FILL_RESPONDENTS, Action.FILL, Action.AS_LEVEL)


def keys_using(sample: Sample, name: str) -> list[str]:
    """Return the keys of the known totals and means that involve a column."""
    word = re.compile(rf"(?<![\w.]){re.escape(name)}(?![\w.])")
    # Another column's name may contain this one's, as "age group" contains "age".
    longer_names = [other for other in sample.table.names if other != name and word.search(other)]
    keys = []
    for key in (*sample.totals, *sample.means, *sample.sample_means):
        rest = key
        for other in sorted(longer_names, key=len, reverse=True):
            rest = rest.replace(other, "")
        if word.search(rest):
            keys.append(key)
    return keys


@dataclass(frozen=True, eq=False)
class Treatments:
    """The treatments of one model's covariates on one survey. `actions` has one for each column with gaps."""

    untreated: CheckedSurvey
    actions: Mapping[str, Action]
    unindicated: frozenset[str] = frozenset()
    """The columns whose indicators the model could not be fitted with."""

    def _rows(self, *actions: Action) -> np.ndarray:
        """Mark the active rows that lack a column which is treated by one of these actions."""
        sample = self.untreated.sample
        gaps = [lacking(sample.table, name) for name, action in self.actions.items() if action in actions]
        return np.any([np.zeros(len(sample.table), bool), *gaps], axis=0) & sample.active

    @cached_property
    def left_out(self) -> np.ndarray:
        """A mask of the rows that leave the population."""
        # A reference still stands for the volunteers who are left out, so the population loses only its own rows.
        sample = self.untreated.sample
        return self._rows(Action.LEAVE_OUT) & (True if sample.in_reference is None else sample.in_reference)

    @cached_property
    def set_aside(self) -> np.ndarray:
        """A mask of the respondents who are counted as not having responded."""
        return self._rows(Action.AS_NONRESPONDENTS, Action.LEAVE_OUT) & self.untreated.sample.answered & ~self.left_out

    @cached_property
    def kept(self) -> Sample:
        """The sample without the rows that are left out, before anything is filled."""
        survey, sample = self.untreated, self.untreated.sample
        if not np.any(sample.responding & ~self.left_out & ~self.set_aside):
            raise DataError(f"No respondent has all of {listing(self.actions)}. Leave the emptiest out of the model.")
        weights = sample.weights * ~(self.left_out | (self.set_aside & (sample.in_reference is not None)))
        kept = replace(sample, answered=sample.answered & ~self.set_aside, weights=weights)
        if not self.left_out.any():
            return kept
        if sample.population_size is None and sample.totals:
            raise DataError(
                "The known totals are the whole population's, and the rows that remain no longer estimate its size. "
                "Give population_size too, or give means."
            )
        if sample.population_size is not None and sample.in_reference is None:
            weights = weights * sample.mass.sum() / kept.mass.sum()
        source = survey.replicate_weights or survey.sampling.without_nonresponse().first
        return replace(kept, weights=weights, whole_freedom=Freedom(sample, source, None).overall)

    @cached_property
    def groups(self) -> dict[str, np.ndarray]:
        """By column that is filled: the rows on which it is."""
        sample, only = self.kept, Action.FILL_RESPONDENTS
        return {
            name: lacking(sample.table, name) & (sample.answered if action is only else True)
            for name, action in self.actions.items()
            if action in FILLING
        }

    def sides(self, name: str) -> list[np.ndarray]:
        """Return the sets of rows that inform a group's coefficients."""
        sample = self.kept
        if self.actions[name] is Action.FILL_RESPONDENTS or not len(sample.nonrespondents):
            return [sample.responding]
        return [sample.responding, sample.active & ~sample.answered]

    @cached_property
    def indicators(self) -> dict[str, tuple[str, ...]]:
        """By column that is filled: the columns whose indicators serve it."""
        wanted = {name: rows for name, rows in self.groups.items() if name not in self.unindicated}
        found = indicators.shared_indicators(self.kept, wanted, {name: self.sides(name) for name in wanted})
        return {name: found.get(name, ()) for name in self.groups}

    def share(self, name: str) -> float:
        """Return a group's share of the weight."""
        return float(self.kept.mass @ self.groups[name] / self.kept.mass.sum())

    def is_negligible(self, name: str) -> bool:
        """Return whether a group is too small to matter to a mean.

        It is if an error of one standard deviation in all its nonrespondents would move the mean by less than its
        standard error. Their number is taken as the larger of the actual one and the one that the overall rate implies.
        """
        sample = self.kept
        own = sample.mass @ (self.groups[name] & ~sample.answered) / sample.mass.sum()
        expected = self.share(name) * (1 - sample.mass @ sample.answered / sample.size)
        return bool(max(own, expected) ** 2 * (sample.counts @ sample.active) <= 1)

    def require_sound_groups(self) -> None:
        """Refuse a group that matters, if the estimate for it would rest on filled values or on a few who returned."""
        sample = self.kept
        for name, rows in self.groups.items():
            if self.is_negligible(name):
                continue
            own, others = (np.average(sample.answered, weights=sample.mass * part) for part in (rows, ~rows))
            if sample.in_reference is None and own < LOWEST_RATE * others:
                cause = (
                    f"only {own:.0%} of them responded, against {others:.0%} of the others. As when patients drop out, "
                    "the gap is part of the nonresponse, and an indicator cannot say what these units are like"
                )
            elif not self.indicators[name]:
                cause = "nearly all of them responded, or nearly none, so an indicator would have no coefficient"
            else:
                continue
            message = (
                f"{name!r} is missing for {self.share(name):.0%} of the units, by weight, and {cause}. Use "
                f"missing_covariates='drop' to estimate for the units that have {name!r}, or leave it out of the model."
            )
            if not self.untreated.is_restored:
                raise DataError(message)
            warn(f"This saved fit would now be refused. {message}")

    def _filled(self) -> Sample:
        """Return the kept sample with its filled copies and indicators."""
        sample = self.kept
        columns: dict[str, Column] = {}
        if not self.groups:
            return sample
        for name, rows in self.groups.items():
            columns |= indicators.filled_copies(sample, name, rows)
            if self.actions[name] is Action.AS_LEVEL:
                columns[name] = indicators.with_level(sample, name, rows, is_own=bool(self.indicators[name]))

        # A known total is that of the true values, which a filled column does not add up to.
        unusable = {key for name in self.groups for key in keys_using(sample, name)}

        def usable(known: KnownValues) -> KnownValues:
            return {key: value for key, value in known.items() if key not in unusable}

        # Only an indicator that nonrespondents have can stand in any formula.
        has_nonrespondents = sample.lists_every_unit or sample.in_reference is not None
        common = [name for name, action in self.actions.items() if action is Action.FILL and has_nonrespondents]
        table = sample.table.with_columns(columns, Substitution(self.indicators, tuple(common)))
        totals, means, sample_means = map(usable, (sample.totals, sample.means, sample.sample_means))
        return replace(sample, table=table, totals=totals, means=means, sample_means=sample_means)

    @cached_property
    def survey(self) -> CheckedSurvey:
        """The treated survey, whose design is the untreated one's in the new order of the rows."""
        survey = self.untreated
        sample = self._filled()
        if not self.actions:
            return survey
        place = np.argsort(survey.sample.order)[sample.order]
        given = survey.replicate_weights
        if given is not None:
            given = given._replace(multiplicities=given.multiplicities[:, place])
        sampling = replace(survey.sampling, sample=sample, labels=survey.sampling.labels.take(place))
        return replace(
            survey,
            sample=sample,
            sampling=sampling,
            replicate_weights=given,
            untreated=survey,
            gaps=self._summary_lines(),
        )

    def _summary_lines(self) -> dict[str, str]:
        sample = self.untreated.sample
        facts = {}
        affected = self.left_out | self.set_aside
        for name, action in self.actions.items():
            rows = lacking(sample.table, name) & sample.active
            if action in FILLING:
                rows = self.groups[name] & self.kept.active
                affected = affected | rows
                fate = self._filling_description(name)
            elif action is Action.AS_NONRESPONDENTS:
                rows = rows & sample.answered
                fate = "counted as not having responded"
            else:
                fate = "left out"
            facts[name] = f"missing in {row_count(rows)}, {fate}"
        whole = f"{affected.sum():,} of {sample.active.sum():,}"
        if self.left_out.any():
            is_whole = sample.population_size is not None
            whole += "; the others stand for them" if is_whole else "; estimates are for units like the others"
        return {"Rows affected": whole, **facts}

    def _filling_description(self, name: str) -> str:
        sample = self.kept
        shared = self.indicators[name]
        is_number = isinstance(sample.table.column(name), np.ndarray)
        if not shared:
            fate = f"given the {'mean' if is_number else 'commonest level'}, since the group could have no coefficient"
        elif shared != (name,):
            fate = f"sharing the indicator of {listing(shared)}"
        else:
            fate = "given the mean and an indicator" if is_number else "given a level of their own"
        return f"{fate}; its known total is not used" if keys_using(sample, name) else fate

    def warn_if_much_left_out(self) -> None:
        """Warn if so many rows were affected that the treatment's assumption carries the estimate."""
        sample = self.untreated.sample
        shares = (
            sample.target_mass @ self.left_out / sample.target_mass.sum(),
            sample.mass @ (self.set_aside | (self.left_out & sample.answered)) / (sample.mass @ sample.answered),
        )
        if max(shares) > MUCH_LEFT_OUT:
            names = [name for name, action in self.actions.items() if action not in FILLING]
            whole = "sample" if shares[0] >= shares[1] else "respondents"
            warn(
                f"Gaps in {listing(names)} leave out {max(shares):.0%} of the {whole}, by weight. "
                "The rest may not be like them. See what changes without the emptiest covariate."
            )
