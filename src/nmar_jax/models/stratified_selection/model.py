"""Selection-model imputation within strata, with several causes of nonresponse (Hinde and Chambers)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Literal

import numpy as np

from nmar_jax.core.solvers.continuation import Assumed
from nmar_jax.core.solvers.solution import Solution, Status
from nmar_jax.data import templates
from nmar_jax.data.sample import Sample
from nmar_jax.errors import BoundaryWarning, DataError, NmarError, listing, warn
from nmar_jax.models.abilities import CORRELATION, Advice, Held, LawRecipe, Scale
from nmar_jax.models.base import Model, Prepared, pose
from nmar_jax.models.parts.grouping import Grouping, in_model, modelled_respondents, read_grouping
from nmar_jax.models.parts.holding import held_among
from nmar_jax.models.parts.outcome import outcome_terms
from nmar_jax.models.parts.response import require_full_sample
from nmar_jax.models.parts.thresholds import EXCLUSION, read_thresholds, threshold_arrays
from nmar_jax.models.stratified_selection.causes import Causes, read_causes
from nmar_jax.models.stratified_selection.equations import (
    LARGEST_CORRELATION,
    HindeChambers,
    ImputedRows,
    Pooling,
    StratifiedArrays,
)

MOST_EXACT_CAUSES = 5
LADDER = (8, 16, 48)


@dataclass(frozen=True, kw_only=True)
class StratifiedSelection(Model):
    """Fit probits for response, then a selection regression in each stratum, and impute from them.

    This is the method of Hinde and Chambers.

    Args:
        outcome: The model under full response, as in "log(debt) ~ costs".
        response: The probits' terms, without the outcome. At least one should be absent from the outcome model.
        pooling: The regression line that imputes: one "across" all strata, one "within" each, or "common_slopes".
        cause: The column that gives each nonrespondent's cause.
        cause_order: The causes, in the order in which they can stop a unit from responding.
        integration: For several causes: "exact" conditional moments, or the paper's "first_order" ones.
        by: The column or columns of post-strata; by default the survey's strata.
        structural_zeros: Leave respondents whose outcome is zero out of both stages, but not out of estimates.
        df_correction: Divide each residual sum of squares by its degrees of freedom.
        weighted_probit: Use the design weights in the probits. The paper does not.
        weighted_em: Use the design weights in the regressions. False gives the paper's EM, in which a stratum's units
            count alike, and a pooled line weighs each by its stratum's mean weight.

    Examples:
        >>> import nmar_jax as nj
        >>> model = nj.StratifiedSelection(outcome="log(income) ~ earners", response="age + members", pooling="within")
    """

    outcome: str
    response: str
    pooling: Pooling = "across"
    cause: str | None = None
    cause_order: Sequence[object] | None = None
    integration: Literal["exact", "first_order"] = "exact"
    by: str | Sequence[str] | None = None
    structural_zeros: bool = False
    df_correction: bool = False
    weighted_probit: bool = False
    weighted_em: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.cause is None) != (self.cause_order is None) or isinstance(self.cause_order, str):
            raise NmarError("cause names a column and cause_order lists its values in order. Give both or neither.")
        if self.cause_order is not None:
            object.__setattr__(self, "cause_order", tuple(self.cause_order))

    def _prepare(self, sample: Sample) -> Prepared:
        require_full_sample(sample, "StratifiedSelection")
        modelled = modelled_respondents(sample, self.structural_zeros)
        rows = modelled | (sample.active & ~sample.answered)
        # A pooled line is fitted to the completed data. The strata's own lines need the respondents' covariates alone.
        needed = modelled if self.pooling == "within" else rows
        outcome = outcome_terms(sample, self.outcome, "normal", needed, modelled)
        causes = read_causes(sample, self.cause, self.cause_order)
        count = len(causes.labels)
        names = outcome.matrix.names
        exact = self.integration == "exact" and count > 1
        if exact and count > MOST_EXACT_CAUSES:
            raise NmarError(f"Exact moments take up to {MOST_EXACT_CAUSES} causes. Merge some, or use 'first_order'.")
        if self.pooling == "common_slopes" and names[0] != "Intercept":
            raise DataError("pooling='common_slopes' gives each stratum an intercept, so outcome= needs one.")
        passed = np.where(modelled, count, causes.codes)
        thresholds = read_thresholds(sample, "StratifiedSelection", self.response, passed, causes.labels)
        strata = read_grouping(sample, sample.strata if self.by is None else self.by, rows, "the strata")
        remedy = "Merge strata into a post-stratum column and name it in by=, or use fewer terms."
        strata.require_regressions(sample, outcome, modelled, count + 2, "stratum", remedy)

        response = thresholds.response
        held, to_causes = _correlations(sample, causes)
        terms = templates.by_level(outcome.terms)
        arrays = StratifiedArrays(
            **vars(threshold_arrays(thresholds, outcome, causes.template)),
            respondents=in_model(sample, self.structural_zeros, outcome, strata.template, response.terms),
            missing_terms=templates.on("nonrespondents", terms),
            missing_stratum=templates.on("nonrespondents", strata.template),
            strata=len(strata.labels),
            causes=count,
            pooling=self.pooling,
            exact=exact,
            df_correction=self.df_correction,
            weighted_probit=self.weighted_probit,
            weighted_em=self.weighted_em,
            rho=Assumed(np.zeros(len(held.assumed))) if held.assumed else None,
            to_causes=templates.given(to_causes) if held.assumed else None,
        )
        labels = [("response", name + causes.suffix(k)) for k in range(count) for name in response.matrix.names]
        varying = {"within": len(names), "common_slopes": 1, "across": 0}[self.pooling]
        labels += strata.each("outcome", names[:varying]) + [("outcome", name) for name in names[varying:]]
        labels += strata.each("ancillary", ["sigma"])
        suffixes = [[str(cause)] for cause in causes.labels] if count > 1 else [[]]
        pairs = product(range(arrays.strata), suffixes)
        omegas = [("ancillary", strata.named("omega", stratum, *suffix)) for stratum, suffix in pairs]
        imputed = ImputedRows(templates.by_level(response.terms), terms, strata.template, causes.template, outcome.back)
        domains = {} if self.cause is None else {self.cause: causes.domains(sample)}
        by = (sample.strata if self.by is None else self.by) if varying else None
        predictors = outcome.matrix.within(by, keeps_zeros=self.structural_zeros)
        problem = pose(HindeChambers, arrays, nodes=LADDER[1], ladder=LADDER) if exact else pose(HindeChambers, arrays)
        return Prepared(
            problem,
            labels + omegas,
            list(range(len(labels), len(labels) + len(omegas))),
            estimators=("imputation",),
            advice=Advice(
                f"{EXCLUSION} Or merge small strata.",
                explain_failure=thresholds.require_overlap,
                cause=partial(_strata_without_limit, strata, count * len(response.matrix.names)),
                review=partial(_check_correlations, strata, count),
            ),
            law=LawRecipe(imputed, sample.outcome, outcome.left, (response.whole, predictors), domains),
            held=held._replace(surplus=lambda: problem),
        )


def _correlations(sample: Sample, causes: Causes) -> tuple[Held, np.ndarray]:
    """Return what a curve may fix, and the matrix that takes the fixed values to each cause's rho.

    That is one rho for every stratum and cause, or each cause's own. The causes' squares add up to less than one.
    """
    count = len(causes.labels)
    own = [("ancillary", f"rho{causes.suffix(cause)}") for cause in range(count) if count > 1]
    labels = [("ancillary", "rho"), *own]
    limit = count**-0.5
    assumed = held_among(sample, labels, most=1)
    scales = [Scale((-0.9 * limit, 0.9 * limit), (-limit, limit)), *[CORRELATION] * len(own)]
    held = Held([], scales=scales, labels=labels, assumed=assumed, estimates_others=False)
    return held, np.column_stack([np.ones(count), np.eye(count)])[:, assumed]


def _strata_without_limit(strata: Grouping, early: int, dead_end: Solution) -> str | None:
    """Name the strata in which EM did not converge. Their parameters follow the probits' `early` coefficients."""
    params = np.asarray(dead_end.params)
    unsolved = np.isnan(params[early:]).reshape(len(strata.labels), -1).any(axis=1)
    if dead_end.status != Status.INFEASIBLE or not unsolved.any():
        return None
    return (
        f"The EM iteration reaches no limit in the stratum {listing(strata.labels[unsolved])}. Merge it with another "
        "in a post-stratum column for by=, or use fewer terms or causes."
    )


def _check_correlations(strata: Grouping, causes: int, reported: np.ndarray, _: list[Solution]) -> None:
    count = len(strata.labels)
    sigma, omega = np.split(reported[-count * (causes + 1) :], [count])
    held = np.linalg.norm(omega.reshape(count, causes), axis=1) / sigma > LARGEST_CORRELATION - 1e-7
    if held.any():
        warn(
            f"In the stratum {listing(strata.labels[held])}, the outcome's correlation with nonresponse runs toward "
            f"one and is held at {LARGEST_CORRELATION}. Imputations there are unstable, and the standard errors too "
            "small. Merge small strata, or use the bootstrap.",
            BoundaryWarning,
        )
