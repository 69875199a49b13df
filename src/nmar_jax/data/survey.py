"""`Survey`: a frame, with how it was sampled and what is known about the population."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Literal, get_args

# joblib cannot be imported once the main thread has ended, which may be before another thread fits the survey.
import joblib  # noqa: F401
import numpy as np
import pandas as pd

from nmar_jax.data.arguments import as_given, read_counts, read_freedom, read_table
from nmar_jax.data.design import base_weights
from nmar_jax.data.design import columns as design_columns
from nmar_jax.data.design.eligible import read_eligibility
from nmar_jax.data.design.panel import with_refreshment
from nmar_jax.data.design.replicate_weights import ReplicateWeights, Scales, read_replicate_weights
from nmar_jax.data.design.sampling import Sampling, SamplingMethod, SingleCluster
from nmar_jax.data.design.volunteers import require_volunteers_arguments, with_reference
from nmar_jax.data.formulas.expressions import column_expression
from nmar_jax.data.frames import ForeignFrame
from nmar_jax.data.inapplicable import domain_weights
from nmar_jax.data.known_values import read_known, read_values, sizes_from_levels
from nmar_jax.data.reference import Reference, checked_reference
from nmar_jax.data.sample import Sample
from nmar_jax.data.table import Table, nonnegative
from nmar_jax.errors import DataError, require_choice

Known = Mapping[str, float | Mapping[Any, float]]
MissingCovariates = Literal["error", "drop", "indicator"]


@dataclass(frozen=True, eq=False)
class CheckedSurvey:
    """What a `Survey` has read and checked. The rest of the package gets it from `checked`."""

    sample: Sample
    sampling: Sampling
    replicate_weights: ReplicateWeights | None
    degrees_of_freedom: float | None
    """The number that the user gave to replace the design's."""
    counts_column: str | None
    weight_columns: list[str]
    """The names of the design weights and of any replicate weights."""
    without_fpc: tuple[np.ndarray, float | None] | None
    """If `fpc` gives the weights: the weights and the population size that the other arguments would give."""
    arguments: Mapping[str, object]
    """The constructor's arguments without the frame, so that `Survey(survey.data, **arguments)` rebuilds it."""
    untreated: "CheckedSurvey | None" = None
    """If gaps in one model's covariates have been treated, the survey before that."""
    gaps: Mapping[str, str] = field(default_factory=dict)
    """Lines for a summary, which say which rows were treated for gaps, and how."""
    is_restored: bool = False
    """Whether it belongs to a saved result, which must open even if a new fit would be refused."""
    shares_totals: bool = False
    """Whether the known totals are on offer to several models, so that each may use those that it can."""

    @property
    def added_columns(self) -> list[str]:
        """The filled copies and indicators that only a model reads."""
        return self.sample.table.names[len((self.untreated or self).sample.table.names) :]


class Survey:
    """Survey data with its design. A row whose outcome is missing is a nonrespondent.

    Args:
        data: A pandas or Polars frame or an Arrow table, with one row per sampled unit, or per respondent.
        outcome: The column that some units did not answer.
        weights: The column of design weights, before any adjustment for nonresponse. Without it, `fpc` implies them.
        strata: The column or columns that define the sampling strata.
        clusters: The column of first-stage clusters. Labels are nested in strata.
        stages: In place of `clusters`, the column of each stage's units, the first stage first. An entry may list
            several columns that make one label.
        fpc: A column or a number: each stratum's sampling fraction, or its number of first-stage units. With `stages`,
            a list of one per stage, with None for a stage that was sampled with replacement.
        sampling: The first stage draws a "fixed" number of units, or each one independently, which is "poisson". The
            chances are then `fpc`, or else one over the weights.
        counts: The column that says how many identical units a row stands for.
        replicate_weights: Columns of replicate design weights. They replace strata and clusters for variances.
        replicate_scale: What multiplies each replicate's squared deviation: one number, or one per column, in order
            or by name. The default, one over the number of columns, suits the bootstrap and balanced half-samples.
        sample_size: For a respondents-only file, how many units were sampled.
        population_size: How many units the population has.
        totals: Known population totals by term, as in `{"age": 3.1e6, "region": {"north": 41000, ...}}`. A
            crossed table is `{"sex:region": {("f", "north"): 20500, ...}}`.
        means: Known population means or shares, in the same form.
        sample_means: For a respondents-only file, unweighted means over the whole sample, in the same form.
        single_cluster: What to do about a stratum with one first-stage unit: "error", "certainty" (it adds no
            sampling variance), "adjust" (measure it from the overall mean) or "merge" (pool such strata).
        degrees_of_freedom: For all intervals and tests, in place of the design's and the domains' own.
        reference: If the rows are volunteers, the probability survey that estimates every total which is not known.
            Of the design's arguments, volunteers take `weights`, `clusters` and `counts`.
        refreshment: If the rows are a panel that has lost some units, a fresh sample that was asked the outcome at the
            same wave. Its means are the targets of the auxiliaries that use the outcome.
        missing_covariates: What a fit does about gaps in a variable that its model uses: "error", "drop" (leave those
            rows out, as a domain) or "indicator" (make them a group of their own).
        eligible: A column or a condition: true for a unit of the population, false for one outside it, and missing if
            that is unknown. An unknown unit's weight is shared among the known ones, in proportion to theirs.
        eligibility_classes: The column or columns within which it is shared. By default it is the whole sample.

    Examples:
        >>> import nmar_jax as nj
        >>> import pandas as pd
        >>> frame = pd.DataFrame({
        ...     "income": [31.0, None, 45.0, 52.0, None, 28.0],
        ...     "region": ["north", "north", "north", "south", "south", "south"],
        ...     "weight": [100, 100, 100, 150, 150, 150],
        ... })
        >>> nj.Survey(frame, "income", weights="weight", strata="region")
        Survey('income': 4 respondents of 6 sampled, 2 strata)

        A file without its nonrespondents needs the sizes, and known totals or means:

        >>> nj.Survey(frame.dropna(), "income", sample_size=6, totals={"region": {"north": 300, "south": 450}})
        Survey('income': 4 respondents of 6 sampled, respondents-only file)
    """

    def __init__(
        self,
        data: pd.DataFrame | Table | ForeignFrame,
        outcome: str,
        *,
        weights: str | None = None,
        strata: str | Sequence[str] | None = None,
        clusters: str | Sequence[str] | None = None,
        stages: Sequence[str | Sequence[str]] | None = None,
        fpc: str | float | Sequence[str | float | None] | None = None,
        sampling: SamplingMethod = "fixed",
        counts: str | None = None,
        replicate_weights: Sequence[str] | None = None,
        replicate_scale: Scales | None = None,
        sample_size: int | None = None,
        population_size: float | None = None,
        totals: Known | None = None,
        means: Known | None = None,
        sample_means: Known | None = None,
        single_cluster: SingleCluster = "error",
        degrees_of_freedom: float | None = None,
        reference: Reference | None = None,
        refreshment: Reference | None = None,
        missing_covariates: MissingCovariates = "error",
        eligible: str | None = None,
        eligibility_classes: str | Sequence[str] | None = None,
    ) -> None:
        arguments = as_given(locals())
        require_choice("single_cluster", single_cluster, get_args(SingleCluster))
        require_choice("sampling", sampling, get_args(SamplingMethod))
        require_choice("missing_covariates", missing_covariates, get_args(MissingCovariates))
        freedom = read_freedom(degrees_of_freedom)
        table = read_table(data)
        answered = _answered(table, outcome)
        frequency = read_counts(table, counts)
        known_totals, known_means = read_known(totals, means, table.names)
        design_weights = None if weights is None else nonnegative(table, weights, "weights")
        has_scale = bool(known_totals) or any(value is not None for value in (fpc, sample_size, population_size))
        if eligible is None:
            if eligibility_classes is not None:
                raise DataError("eligibility_classes has no meaning without eligible. Give that too.")
            design_weights = domain_weights(table, outcome, design_weights, has_scale)
        weights_or_ones = np.ones(len(table)) if design_weights is None else design_weights
        if not np.any(answered & (frequency > 0) & (weights_or_ones > 0)):
            raise DataError(
                f"There are no respondents: none of the {len(table):,} rows has both a value of {outcome!r} and a "
                "positive weight. Check the outcome column, and how missing values were read."
            )

        listed = float(frequency.sum())
        n = _checked_sample_size(sample_size, listed, float(frequency[answered].sum()))
        # Of the tables of counts, take the largest, so that one which lacks a level is the one that gets blamed.
        counted = max(sizes_from_levels(known_totals, table.names), default=None)
        size = _size("population_size", population_size) or counted
        if reference is not None:
            require_volunteers_arguments(arguments)
            volunteers = Sample(
                table, outcome, answered, weights_or_ones, frequency, False, None, size, known_totals, known_means
            )
            both = with_reference(volunteers, clusters, checked_reference(reference))
            self._checked = CheckedSurvey(both.sample, both, None, freedom, counts, [], None, arguments)
            return
        lists_every_unit = n == listed if n is not None else size is None or not answered.all()
        if lists_every_unit:
            n = listed
        if eligible is None:
            _require_room(size, n or listed, "units sampled")

        is_poisson = sampling == "poisson"
        arguments = design_columns.with_clusters_read(table, arguments)
        by_stage = design_columns.by_stage(arguments["clusters"], arguments["stages"], fpc)
        labels = design_columns.read_labels(table, strata, by_stage, is_poisson)
        design_columns.require_possible_fpc(table, labels, frequency, lists_every_unit)
        sizes = base_weights.Sizes(size, n, lists_every_unit)
        if design_weights is not None and not is_poisson and replicate_weights is None:
            labels = design_columns.with_subsampling(labels, design_weights, frequency)
        design_weights, are_equal, without_fpc = base_weights.deduced(
            table, design_weights, labels, frequency, sizes, is_poisson=is_poisson, has_totals=bool(known_totals)
        )
        fractions = None
        if fpc is not None and lists_every_unit and not is_poisson and replicate_weights is None:
            fractions = labels.sampling_fractions(frequency)
        eligibility = None
        if eligible is not None:
            if not lists_every_unit:
                raise DataError(
                    "eligible needs a row for every sampled unit. For a file of respondents, leave it out, and let the "
                    "sizes and totals describe the eligible units alone."
                )
            eligibility = read_eligibility(table, outcome, eligible, eligibility_classes, design_weights, frequency)
            # The other units may be no part of the population, so the whole sample may be the larger.
            _require_room(size, frequency @ (eligibility.status == 1), "eligible units sampled")
            if are_equal and size is not None:
                eligibility = eligibility.scaled_to(size)
            design_weights, without_fpc = eligibility.final_weights, None
            fractions = None if fractions is None else fractions * eligibility.known_rate
        size = base_weights.reconciled_size(sizes, design_weights, frequency)

        is_clustered = labels.levels[0].unit is not None
        sample = Sample(
            table=table,
            outcome=outcome,
            answered=answered,
            weights=design_weights,
            counts=frequency,
            lists_every_unit=lists_every_unit,
            sample_size=n,
            population_size=size,
            totals=known_totals,
            means=known_means,
            sample_means=read_values("sample_means", sample_means, table.names),
            strata=strata,
            is_clustered=is_clustered,
            has_random_size=is_poisson and not is_clustered,
            fractions=fractions,
            eligibility=eligibility,
        )
        design = Sampling(sample, labels.take(sample.order), single_cluster, is_poisson)
        if refreshment is not None:
            design = with_refreshment(design, checked_reference(refreshment, "refreshment"))
            sample = design.sample
        replicated = read_replicate_weights(sample, replicate_weights, replicate_scale)
        weight_columns = [weights] if weights else []
        if replicate_weights is not None:
            weight_columns.extend(replicate_weights)
        self._checked = CheckedSurvey(
            sample, design, replicated, freedom, counts, weight_columns, without_fpc, arguments
        )

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the frame."""
        return (self._checked.untreated or self._checked).sample.own_table.frame.copy()

    @property
    def outcome(self) -> str:
        """The name of the column that some units did not answer."""
        return self._checked.sample.outcome

    def __repr__(self) -> str:
        sample = self._checked.sample
        counted = sample.answered if sample.eligibility is None else sample.responding
        answered = sample.counts[counted].sum()
        if sample.in_reference is not None:
            unused = sample.counts[~sample.answered & ~sample.in_reference].sum()
            parts = [f"{answered:,.0f} volunteers"]
            if unused:
                parts.append(f"{unused:,.0f} more unused")
        else:
            of_sampled = "" if sample.sample_size is None else f" of {sample.sample_size:,.0f} sampled"
            parts = [f"{answered:,.0f} respondents{of_sampled}"]
            if not sample.lists_every_unit:
                parts.append("respondents-only file")
        if sample.eligibility is not None:
            parts += sample.eligibility.description()
        parts += self._checked.sampling.description()
        if self._checked.replicate_weights is not None:
            parts.append(f"{len(self._checked.replicate_weights.scale)} replicate weights")
        return f"Survey({self.outcome!r}: {', '.join(parts)})"


def checked(survey: Survey) -> CheckedSurvey:
    return survey._checked  # noqa: SLF001


def with_checked(survey: Survey, contents: CheckedSurvey) -> Survey:
    """Return a copy of a survey with other contents."""
    changed = copy.copy(survey)
    changed._checked = contents  # noqa: SLF001
    return changed


def sharing_totals(survey: Survey) -> Survey:
    """Return a survey whose known totals a model is free to leave unused."""
    return with_checked(survey, replace(checked(survey).untreated or checked(survey), shares_totals=True))


def _answered(table: Table, outcome: str) -> np.ndarray:
    """Mark the rows that have an outcome, and check that it is finite there."""
    if isinstance(outcome, list | tuple | set | pd.Index):
        raise DataError(
            f"A survey has one outcome, whose gaps mark the nonrespondents, but got {list(outcome)!r}. Name the "
            "one that response depends on, and ask for the others as in fit.mean(['income', 'rent'])."
        )
    answered = ~pd.isna(table.column(outcome))
    column_expression(outcome).on(table, answered, "the outcome")
    return answered


def _size(argument: str, value: object) -> float | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise DataError(f"{argument} must be a positive number, not {value!r}.")
    return float(value)


def _require_room(size: float | None, sampled: float, units: str) -> None:
    if size is not None and size < sampled:
        raise DataError(
            f"The population size, {size:,.10g}, is below the {sampled:,.10g} {units}. Correct population_size or the "
            "totals; shares belong in means=."
        )


def _checked_sample_size(value: object, listed: float, respondents: float) -> float | None:
    n = _size("sample_size", value)
    if n is not None and n != round(n):
        raise DataError(f"sample_size must be a whole number, not {value!r}.")
    if n is not None and n < listed:
        held = f"{respondents:,.0f} respondents" if n < respondents else f"{listed:,.0f} units in the data"
        raise DataError(f"sample_size={n:,.0f} is below the {held}. It counts respondents and nonrespondents together.")
    return n
