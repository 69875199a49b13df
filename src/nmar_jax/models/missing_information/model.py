"""Sverchkov's (2008) estimating equations: the response model's score, with nonrespondents' outcomes averaged out."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd
from jax import Array

from nmar_jax.core.distributions.families import FAMILIES, FamilyName
from nmar_jax.core.distributions.links import Link, LinkName
from nmar_jax.data import templates
from nmar_jax.data.formulas.expressions import Expression, column_expression
from nmar_jax.data.formulas.matrices import Matrix
from nmar_jax.data.formulas.scaling import Scaling
from nmar_jax.data.formulas.span import orthonormal
from nmar_jax.data.sample import Sample
from nmar_jax.data.table import Coded, combinations
from nmar_jax.data.templates import derive, given, on
from nmar_jax.data.units import Rows
from nmar_jax.errors import DataError, NmarError, listing
from nmar_jax.models.abilities import Advice
from nmar_jax.models.base import Model, Prepared, pose
from nmar_jax.models.missing_information import equations
from nmar_jax.models.missing_information.equations import EVERY_PAIR, Cells, RespondentsModel, ScoreArrays
from nmar_jax.models.parts.kernels import read_kernel, read_variable
from nmar_jax.models.parts.outcome import formula_and_family, instruments, outcome_levels, outcome_terms, read_equation
from nmar_jax.models.parts.response import as_link, covariates, full_response_terms
from nmar_jax.models.parts.separation import explain_separation
from nmar_jax.models.parts.split_response import require_defined_at_nodes, split_response

SYSTEMS: dict[str, type[equations.ExpectedScore]] = {
    "parametric": equations.Parametric,
    "kernel": equations.KernelMeans,
    "cells": equations.CellMeans,
    "tilting": equations.Tilting,
}


def _column(rows: Rows, name: str) -> Array | Coded:
    return rows(name)


@dataclass(frozen=True, kw_only=True)
class MissingInformation(Model):
    """Fit the response model by its expected score (3.2a), and weight the respondents by it.

    This is the method of Sverchkov (2008), whose equation numbers are used here.

    Args:
        outcome: The model for the respondents, as in "log(income) ~ age + members". It should have a term that the
            response model lacks.
        response: The terms of the response model, which may use the outcome.
        link: "logit", "probit" or "cloglog".
        family: For "parametric" and "tilting": "normal", "bernoulli", "poisson", "gamma" or "exponential".
            By default an outcome with two values is "bernoulli", and any other "normal".
        respondents: Their law given the covariates: the "parametric" family's, "kernel" smoothing (3.3), that within
            "cells" of equal covariates, or Riddles, Kim and Im's "tilting" of their own values.
        bandwidths: For "kernel", by variable, in place of cross-validated ones.

    Examples:
        >>> import nmar_jax as nj
        >>> model = nj.MissingInformation(
        ...     outcome="log(income) ~ earners + members", response="log(income) + members", respondents="tilting"
        ... )
    """

    outcome: str
    response: str
    link: LinkName | Link = "logit"
    family: FamilyName | None = None
    respondents: Literal["parametric", "kernel", "cells", "tilting"] = "parametric"
    bandwidths: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.bandwidths is not None and self.respondents != "kernel":
            raise NmarError("bandwidths belong to respondents='kernel'. Leave them out.")

    def _prepare(self, sample: Sample) -> Prepared:
        response = full_response_terms(sample, "MissingInformation", self.response)
        matrix = response.matrix
        split = split_response(sample, response)
        left, predictors = read_equation(sample, self.outcome, sample.active)
        factors = [factor for factor, _ in predictors.coding.factors]
        known = (*predictors.variables, sample.outcome)
        factors += [column_expression(name) for name in matrix.variables if name not in known]
        rows = sample.respondents
        scaling = _full_rank(sample, predictors)
        candidates = instruments(split.free_values(rows), predictors.standardised(scaling, rows))
        excluded = templates.by_level(templates.terms(predictors.coding, scaling.turned(candidates)))

        formula = self.outcome
        law: str = self.family or "normal"
        if self.respondents in ("parametric", "tilting"):
            formula, law = formula_and_family(sample, self.outcome, self.family)
        family = FAMILIES[law]
        bandwidths = None
        outcome = None
        only_outcome = matrix.names[0] == "Intercept" and matrix.variables == [sample.outcome] and len(split.free) <= 1
        arrays = ScoreArrays(
            as_link(self.link),
            response.basis,
            given(split.from_params),
            None if split.from_fixed is None else given(split.from_fixed),
            split.estimated,
            family,
            has_covariates=not only_outcome,
            columns=on("respondents", templates.blocks(response.terms)),
            free=on("respondents", templates.by_level(split.free_terms)),
            outcome_terms=on("respondents", split.outcome_terms),
            instruments=on("respondents", excluded),
            missing_free=on("nonrespondents", templates.blocks(split.free_terms)),
            at_outcome=on("nonrespondents", split.at_outcome(sample.outcome)),
            absent=templates.ABSENT,
            donors=on("respondents", derive(_column, templates.Fixed(sample.outcome))),
        )
        if self.respondents == "cells":
            cells, count = _cells(sample, factors)
            grouped = Cells(on("respondents", cells), on("nonrespondents", cells), given(np.zeros(count + 1)))
            arrays = replace(arrays, donors=None, cells=grouped)
        elif self.respondents == "kernel":
            if not factors:
                raise DataError("A kernel needs a covariate to smooth over. Add one to outcome=.")
            kernel = read_kernel(sample, factors, sample.active)
            values = read_variable(sample, left, sample.responding).template
            smoother, points = kernel.smoother(values, self.bandwidths), on("nonrespondents", kernel.points)
            arrays = replace(arrays, smoother=smoother, missing_points=points)
            bandwidths = kernel.bandwidths
        else:
            if not sample.outcome_is_numeric and (law != "bernoulli" or len(outcome_levels(sample)) > 2):
                raise DataError(
                    f"{sample.outcome!r} is categorical. Use respondents='cells' or 'kernel', or for two categories "
                    "family='bernoulli'."
                )
            outcome = outcome_terms(sample, formula, law, sample.active)
            if self.respondents == "parametric":
                require_defined_at_nodes(sample, outcome, split)
            terms = on("respondents", templates.blocks(outcome.terms))
            values = on("respondents", outcome.values)
            missing = on("nonrespondents", templates.by_level(outcome.terms)), on("nonrespondents", outcome.back)
            arrays = replace(arrays, model=RespondentsModel(terms, values, outcome.basis.start, *missing))
        nodes = 0
        ladder: tuple[int, ...] = ()
        if self.respondents == "parametric":
            nodes, ladder = family.usual_nodes, family.ladder
        elif self.respondents == "tilting":
            nodes = EVERY_PAIR
            ladder = (32, 48, 96) if only_outcome else ()
        return Prepared(
            pose(SYSTEMS[self.respondents], arrays, nodes=nodes, ladder=ladder),
            response.labels,
            response.in_outcome,
            covariates=covariates(sample, matrix, predictors),
            advice=Advice(
                explain_failure=lambda: explain_separation(sample, matrix),
                cause=lambda _: None if outcome is None else outcome.separation(sample),
                bandwidths=bandwidths,
            ),
            held=response.held(arrays.link),
        )


def _cells(sample: Sample, factors: list[Expression]) -> tuple[Array, int]:
    """Return the template of each row's cell, and the number of cells."""
    if not factors:
        return templates.ZERO, 1
    columns = [pd.Categorical(factor.on(sample.table, sample.active, "the cells"))[sample.active] for factor in factors]
    codes, labels = combinations(columns)
    empty = np.bincount(codes, sample.responding[sample.active], len(labels)) == 0
    if empty.any():
        names = listing([factor.text for factor in factors])
        raise DataError(
            f"No respondent is in the cell {listing(labels[empty], 4)} of {names}, so nothing is known of its "
            "nonrespondents. Merge categories, or for continuous covariates use respondents='kernel'."
        )
    return templates.groups(factors, labels), len(labels)


def _full_rank(sample: Sample, matrix: Matrix) -> Scaling:
    """Centre the columns and make them orthonormal. Collinear ones, such as absent combinations, are left out."""
    matrix.require_few_columns()
    rows = sample.respondents
    scaling = orthonormal(matrix, rows, np.ones(len(rows))).unabsorbed()
    # Centring leaves nothing of the constant, where the columns span it.
    means = np.ones(len(rows)) @ matrix.standardised(scaling, rows) / len(rows)
    sizes, axes = np.linalg.eigh(np.diag(scaling.rotation.any(axis=0) * 1.0) - np.outer(means, means))
    varies = sizes > 1e-10
    return Scaling(matrix.summary(rows).mean, scaling.rotation @ axes[:, varies] / np.sqrt(sizes[varies]))
