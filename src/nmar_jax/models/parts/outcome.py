"""The outcome model `transform(y) ~ terms`, which the likelihood and imputation methods share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from nmar_jax.core.compile.pytrees import pytree, static
from nmar_jax.core.distributions.families import BERNOULLI, FAMILIES, NORMAL, Continuous, Family
from nmar_jax.core.sums.cross_products import gram
from nmar_jax.core.sums.terms import Block, Terms, joined
from nmar_jax.data import templates
from nmar_jax.data.formulas.expressions import Expression
from nmar_jax.data.formulas.inversion import inverse, power_of, to_labels
from nmar_jax.data.formulas.matrices import Matrix, Term, build_matrix
from nmar_jax.data.formulas.parsing import parse_equation
from nmar_jax.data.formulas.scaling import Scaling
from nmar_jax.data.formulas.span import SINGULAR
from nmar_jax.data.sample import Sample
from nmar_jax.data.table import Coded, as_numbers, combinations
from nmar_jax.data.targets import level_text
from nmar_jax.data.templates import AtOutcome, given
from nmar_jax.data.units import Rows
from nmar_jax.errors import DataError, listing, warn
from nmar_jax.models.parts.levels import named
from nmar_jax.models.parts.separation import cells_without, separating_terms


class OutcomeBasis(NamedTuple):
    """How the standardised outcome model relates to the user's."""

    to_user_scale: Array
    shift: Array
    unit: float
    start: Array
    """The starting coefficients, then the log of any ancillary parameter."""

    def coefficients(self, standardised: Float[Array, "*s p"]) -> Float[Array, "*s p"]:
        return self.unit * standardised @ self.to_user_scale.T + self.shift

    def reported(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        width = len(self.shift)
        return jnp.concatenate([self.coefficients(params[:width]), self.unit * jnp.exp(params[width:])])


@pytree
class BackTransform:
    """A function that takes values on the model's standardised scale back to the outcome."""

    inverse: AtOutcome
    centre: float
    unit: float
    power: int | None = static(default=None)
    """If the outcome is a power of the model's left side, that power; zero if it is the exponential."""
    family: Family = static(default=NORMAL)

    @property
    def has_mean(self) -> bool:
        """Whether the outcome's mean is sure to exist, if its law has the family's own tails."""
        return self.power is not None and (self.power > 0 or self.family == NORMAL)

    def __call__(self, values: Array) -> Array | Coded:
        return self.inverse(self.centre + self.unit * values)


@dataclass(frozen=True)
class Predictors(Matrix):
    """The matrix of an outcome model. An imputation from that model reflects no variable that it omits."""

    groups: tuple[str, ...] = ()
    """The columns whose groups each have their own regression."""
    keeps_zeros: bool = False
    """Whether an outcome of zero is outside the model, so that no nonrespondent has it."""
    is_ignorable: bool = False
    """Whether the model takes response to depend on these terms and groups alone."""

    def within(self, by: str | Sequence[str] | None, *, keeps_zeros: bool, is_ignorable: bool = False) -> "Predictors":
        groups = (by,) if isinstance(by, str) else tuple(by or ())
        return replace(self, groups=groups, keeps_zeros=keeps_zeros, is_ignorable=is_ignorable and not keeps_zeros)


@dataclass(frozen=True)
class OutcomeTerms:
    """An outcome model, read from a sample and checked. Its `values` are the standardised left side."""

    family: Family
    left: Expression
    matrix: Predictors
    scaling: Scaling
    basis: OutcomeBasis
    values: Array
    back: BackTransform

    @property
    def terms(self) -> Array:
        return templates.terms(self.matrix.coding, self.scaling)

    @property
    def labels(self) -> list[tuple[str, str]]:
        ancillary = [] if self.family.ancillary is None else [("ancillary", self.family.ancillary)]
        return [*(("outcome", name) for name in self.matrix.names), *ancillary]

    def standardised(self, rows: np.ndarray) -> Block:
        return self.matrix.standardised(self.scaling, rows)

    def separation(self, sample: Sample) -> str | None:
        """Describe the level or term that makes a coefficient of a discrete outcome's model infinite, if any."""
        if isinstance(self.family, Continuous):
            return None
        rows = sample.responding
        values = self.left.on(sample.table, sample.responding, "the outcome model")
        codes, levels = pd.factorize(values[rows], sort=True)
        above = np.zeros(len(rows), bool)
        above[rows] = codes > 0
        remedy = "so a coefficient of the outcome model is infinite. Merge levels, or remove that term from outcome=."
        sides = []
        if self.family == BERNOULLI:
            sides = [(above, levels[0]), (~above, levels[-1])]
        elif 0 in levels:
            sides = [(above, 0)]
        for event, level in sides:
            cells = cells_without(self.matrix, rows, event)
            if cells:
                return f"Every respondent with {named(cells)} has {self.left.text} = {level_text(level)}, {remedy}"
        names = separating_terms(self.matrix, rows, above[rows]) if self.family == BERNOULLI else []
        if names:
            return f"{listing(names)} predicts {self.left.text!r} perfectly for some respondents, {remedy}"
        return None


def names_in_outcome(sample: Sample, terms: Sequence[Term]) -> list[str]:
    """Return the names of the terms that use the outcome."""
    return [term.name for term in terms if term.uses(sample.outcome)]


def unscaled(width: int) -> Scaling:
    return Scaling(np.zeros(width), np.eye(width))


def read_equation(sample: Sample, formula: str, rows: np.ndarray) -> tuple[Expression, Predictors]:
    """Return the left side, and the right side's matrix on the rows in a mask."""
    left, terms = parse_equation(formula, sample.table, "outcome")
    if sample.outcome not in left.variables:
        raise DataError(f"The left side of outcome={formula!r} must use the survey's outcome, {sample.outcome!r}.")
    in_outcome = names_in_outcome(sample, terms)
    if in_outcome:
        raise DataError(
            f"The outcome cannot predict itself. Remove {listing(in_outcome)} from the right of {formula!r}."
        )
    sample.require_columns(left.variables, rows, "the outcome model")
    matrix = build_matrix(sample.table.model_terms(terms), sample.table, lambda term: rows, "the outcome model")
    return left, Predictors(**vars(matrix))


def outcome_levels(sample: Sample) -> pd.Index:
    return combinations([sample.table.categories(sample.outcome)[sample.respondents]])[1]


def formula_and_family(sample: Sample, formula: str, family: str | None) -> tuple[str, str]:
    """Return an outcome model's formula, with binary codes such as 1 and 2 taken to 0 and 1, and its family.

    Unless the user names a family, an outcome with two values is "bernoulli", and any other "normal".
    """
    family = family or ("bernoulli" if len(outcome_levels(sample)) == 2 else "normal")
    if family != "bernoulli" or not sample.outcome_is_numeric:
        return formula, family
    left = parse_equation(formula, sample.table, "outcome")[0]
    values = np.unique(sample.table.numbers(sample.outcome)[sample.respondents]).tolist()
    if left.text != sample.outcome or len(values) != 2 or values == [0, 1]:
        return formula, family
    written, terms = formula.split("~", 1)
    return f"I(({written.strip()} - {values[0]!r}) / {values[1] - values[0]!r}) ~{terms}", family


def _as_float(_: Rows, codes: Array) -> Array:
    return codes * 1.0


_FOR_TWO_VALUES = (
    "Use family='bernoulli' in Heckman, ClusterModel, SelectionModel or RespondentsLikelihood, with the outcome as 0 "
    "and 1 or as two labels; or Calibration, which needs no law for the outcome."
)


def _require_numbers(sample: Sample, left: Expression, family: str) -> None:
    if left.text != sample.outcome or sample.outcome_is_numeric:
        return
    levels = outcome_levels(sample)
    if not pd.api.types.is_numeric_dtype(levels.infer_objects()):
        remedy = "If they stand for numbers, convert them. Otherwise use Calibration, which takes categories."
        raise DataError(
            f"A {family} outcome model needs numbers, but {left.text!r} has the categories {listing(levels, 4)}. "
            f"{_FOR_TWO_VALUES if len(levels) == 2 else remedy}"
        )


def _warn_if_unsuited(name: str, family: str, values: np.ndarray, counts: np.ndarray) -> None:
    """Warn about values that the law allows one by one, but could hardly have given together."""
    distinct, position = np.unique(values + 0.0, return_inverse=True)
    sizes = np.bincount(position, counts)
    harm = "The model imputes values that cannot occur, and any correction for nonresponse rests on a wrong law."
    if len(distinct) == 2 and FAMILIES[family] != BERNOULLI:
        warn(
            f"{name!r} is binary, with only the values {distinct[0]:g} and {distinct[1]:g}, but this model takes it to "
            f"be {family}. {harm} {_FOR_TWO_VALUES}"
        )
    elif isinstance(FAMILIES[family], Continuous) and sizes.max() > sizes.sum() / 2:
        warn(
            f"{name!r} is {distinct[sizes.argmax()]:g} for most respondents, but this model takes it to be {family}, "
            f"and so continuous. {harm} Use Calibration, which needs no law for the outcome; for counts, "
            "family='poisson'; or structural_zeros=True, where the model has it."
        )


def outcome_terms(
    sample: Sample, formula: str, family: str, rows: np.ndarray, modelled: np.ndarray | None = None
) -> OutcomeTerms:
    """Read an outcome model. The mask `rows` has the units that need its terms, and `modelled` those it is about."""
    law = FAMILIES[family]
    modelled = sample.responding if modelled is None else modelled
    left, matrix = read_equation(sample, formula, rows)
    scaling = sample.scaling(matrix, np.flatnonzero(modelled), "the outcome model")
    columns = matrix.standardised(scaling, np.flatnonzero(modelled))
    mass = sample.mass[modelled]
    constant = mass @ columns / mass.sum()

    as_labels = law == BERNOULLI and left.text == sample.outcome and not sample.outcome_is_numeric
    if as_labels:
        levels = outcome_levels(sample)
        if len(levels) != 2:
            raise DataError(f"The bernoulli family needs two values of {left.text!r}, not {listing(levels)}.")
        values = np.asarray(sample.table.categories(sample.outcome)[modelled] == levels[1], float)
    else:
        _require_numbers(sample, left, family)
        values = as_numbers(left.on(sample.table, modelled, "the outcome model"), left.text)[modelled]
        sample.require_support(left.text, family, law.support, law.admits(values), modelled)
    if np.ptp(values) == 0:
        raise DataError(f"{left.text!r} is the same for every respondent, so there is nothing to model.")
    _warn_if_unsuited(left.text, family, values, sample.counts[modelled])

    mean = np.average(values, weights=mass)
    centre = 0.0
    unit = 1.0
    if law == NORMAL:
        centre = float(mean) if matrix.names[0] == "Intercept" else 0.0
        slopes = (mass * (values - centre)) @ columns / mass.sum()
        unit = float(np.sqrt(np.average((values - centre - columns @ slopes) ** 2, weights=mass)))
        if unit <= 1e-9 * values.std():
            raise DataError(f"The terms of {formula!r} predict it exactly, so it has no residual law. Remove some.")
        start = np.append(slopes / unit, 0.0)
    else:
        start = law.link(mean) * constant
        if law.ancillary is not None:
            start = np.append(start, 0.0)
    basis = OutcomeBasis(given(scaling.matrix), given(centre * np.eye(len(constant))[0]), unit, given(start))

    if as_labels:
        template = templates.derive(_as_float, templates.groups([left], levels))
        undo = to_labels(sample, list(levels))
    else:
        template = templates.numbers(left, centre, unit)
        undo = inverse(sample, left, values, modelled)
    return OutcomeTerms(
        law, left, matrix, scaling, basis, template, BackTransform(undo, centre, unit, power_of(left), law)
    )


def back_in(template: object) -> BackTransform | None:
    """Return the back-transformation among a law's arrays. A user's own model has none."""
    parts = jax.tree.leaves(template, is_leaf=lambda part: isinstance(part, BackTransform))
    return next((part for part in parts if isinstance(part, BackTransform)), None)


def instruments(controls: Block, candidates: Block) -> np.ndarray:
    """Return the combinations of standardised candidate columns that the controls do not span."""
    both, rows = joined(controls, candidates), len(controls)
    if isinstance(both, Terms):
        # A few rows with the same cross products stand in for all.
        squares, axes = np.linalg.eigh(gram(np.ones(rows), both))
        both = (axes * np.sqrt(np.where(squares > SINGULAR * rows, squares, 0.0))).T
    first, last = np.hsplit(both, [controls.shape[1]])
    residuals = last - first @ np.linalg.lstsq(first, last)[0]
    _, sizes, axes = np.linalg.svd(residuals / np.sqrt(rows), full_matrices=False)
    return axes[sizes > 1e-6].T
