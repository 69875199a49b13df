"""Estimators of one's own, written as a JAX function of the parameters and one unit."""

import keyword
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from typing import ClassVar

import jax
import numpy as np
from jax import Array
from scipy.linalg import block_diag

from nmar_jax.core.compile.frozen import Frozen
from nmar_jax.core.compile.padding import GENEROUS, padded_sizes, signature
from nmar_jax.core.compile.precision import in_float64
from nmar_jax.core.system import Problem
from nmar_jax.data import templates
from nmar_jax.data.formulas.expressions import column_expression, parse_expression
from nmar_jax.data.formulas.matrices import Matrix
from nmar_jax.data.formulas.parsing import parse_terms
from nmar_jax.data.sample import Sample
from nmar_jax.data.targets import read_auxiliaries, with_constant
from nmar_jax.data.units import Sizes, arrange_sample, exact_sizes
from nmar_jax.errors import DataError, NmarError, listing
from nmar_jax.models.abilities import Advice, Held, LawRecipe, Scale
from nmar_jax.models.base import Model, Prepared, pose
from nmar_jax.models.custom import equations
from nmar_jax.models.custom.equations import CustomArrays, Functions, PerUnit, Shapes
from nmar_jax.models.parts.holding import coefficient_scale
from nmar_jax.models.parts.outcome import unscaled
from nmar_jax.models.parts.response import covariates

RESERVED = ("responded", "weight", "response_rate", "auxiliary", "targets")


def _scale(sample: Sample, matrix: Matrix, column: int) -> Scale:
    """Return a coefficient's scale. The user's link is unknown, so is taken to be about as steep as the logit."""
    rows = sample.respondents
    return coefficient_scale(matrix.names[column], matrix.columns([column], rows)[:, 0], sample.mass[rows], None)


def _rows_of(matrix: Matrix) -> Array:
    return templates.by_level(templates.terms(matrix.coding, unscaled(len(matrix.names))))


@dataclass(frozen=True, kw_only=True)
class _Custom(Model):
    """The options and the preparation that `EstimatingEquations` and `LogLikelihood` share."""

    function: PerUnit
    parameters: Mapping[str, str | float]
    values: Mapping[str, str] = field(default_factory=dict)
    terms: Mapping[str, str] = field(default_factory=dict)
    auxiliary: str | None = None
    probability: PerUnit | None = None
    expectation: PerUnit | None = None
    start: Mapping[str, Sequence[float]] = field(default_factory=dict)
    nonignorable: Sequence[str] = ()
    respondents_only: bool = False

    _is_likelihood: ClassVar[bool]

    def __post_init__(self) -> None:
        if not all(map(callable, [self.function, *filter(None, (self.probability, self.expectation))])):
            raise NmarError("function, probability and expectation must be functions of (params, unit).")
        given = self.parameters
        if not isinstance(given, Mapping) or not given or not all(isinstance(v, str | Real) for v in given.values()):
            raise NmarError("parameters must map names to terms or to a start, as in {'beta': 'x + z', 'slope': 0.0}.")
        names = [*given, *self.values, *self.terms]
        for name in names:
            usable = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
            if not usable or name.startswith("_") or name in RESERVED or names.count(name) > 1:
                raise NmarError(f"The name {name!r} is taken, or cannot follow a dot in Python. Choose another.")
        for argument, kind, what in (("start", str, "given by terms"), ("nonignorable", Real, "a single number")):
            stray = [name for name in getattr(self, argument) if not isinstance(given.get(name), kind)]
            if stray:
                raise NmarError(f"{argument} names {listing(stray)}, which is no parameter that is {what}. Remove it.")
        if self.respondents_only and self.expectation is not None:
            raise NmarError("expectation= needs the nonrespondents' covariates. Leave respondents_only out.")

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", "function")
        return f"{type(self).__name__}(function={name}, parameters={dict(self.parameters)!r})"

    def _rows(self, sample: Sample) -> tuple[dict[str, Matrix], dict[str, Array], dict[str, Array]]:
        """Return the matrices, and the templates of what every unit has and of what only respondents have."""
        read = sample.respondents_matrix if self.respondents_only else sample.full_matrix
        formulas = {name: text for name, text in {**self.parameters, **self.terms}.items() if isinstance(text, str)}
        matrices = {name: read(parse_terms(text, sample.table, name), repr(name)) for name, text in formulas.items()}
        everyone = {"weight": templates.WEIGHT}
        private: dict[str, Array] = {}
        for name, matrix in matrices.items():
            matrix.require_few_columns()
            template = _rows_of(matrix)
            (private if matrix.using(sample.outcome) else everyone)[name] = template
        for name, text in self.values.items():
            expression = parse_expression(text, sample.table)
            is_private = self.respondents_only or sample.outcome in expression.variables
            expression.on(sample.table, sample.responding if is_private else sample.active, repr(name))
            (private if is_private else everyone)[name] = templates.numbers(expression)
        return matrices, everyone, private

    @in_float64
    def _prepare(self, sample: Sample) -> Prepared:
        if not self.respondents_only:
            sample.require_every_unit(type(self).__name__, "respondents_only=True")
        matrices, everyone, private = self._rows(sample)
        targets = None
        widths = {name: len(matrix.names) for name, matrix in matrices.items()}
        if self.auxiliary is not None:
            wanted = with_constant(parse_terms(self.auxiliary, sample.table, "auxiliary"))
            # The user's function finds each column by its position.
            known = read_auxiliaries(sample, wanted, keep_repeats=True)
            known.matrix.require_few_columns()
            private["auxiliary"] = _rows_of(known.matrix)
            targets = known.targets(unscaled(len(known.matrix.names)))
            widths |= dict.fromkeys(("auxiliary", "targets"), len(known.means))

        labels: list[tuple[str, str]] = []
        nonignorable, scales, start, bases, shapes = [], [], [], [], []
        for name, given in self.parameters.items():
            matrix = matrices.get(name)
            terms = [name] if matrix is None else matrix.names
            tested = [] if matrix is None else matrix.using(sample.outcome)
            if name in self.nonignorable:
                tested = [0]
            nonignorable += [len(labels) + position for position in tested]
            scales += [Scale() if matrix is None else _scale(sample, matrix, position) for position in tested]
            labels += [("ancillary" if matrix is None else name, term) for term in terms]
            start.append(np.ravel(given if matrix is None else self.start.get(name, np.zeros(len(terms)))))
            if len(start[-1]) != len(terms):
                raise DataError(f"start[{name!r}] needs a number for each of {listing(terms)}.")
            bases.append(np.eye(1) if matrix is None else sample.scaling(matrix, sample.respondents, repr(name)).matrix)
            shapes.append((name, None if matrix is None else len(terms)))

        arrays = CustomArrays(
            self._traced(tuple(shapes), widths, everyone, private),
            respondents=templates.on("respondents", everyone | private),
            nonrespondents=None if self.respondents_only else templates.on("nonrespondents", everyone),
            absent=templates.ABSENT,
            targets=targets,
            start=templates.given(np.concatenate(start).astype(float)),
            basis=block_diag(*bases),
            whitener=templates.given(np.eye(len(labels))),
        )
        known_to_all = tuple(matrix for name, matrix in matrices.items() if name in everyone)
        law = LawRecipe(everyone, sample.outcome, column_expression(sample.outcome), known_to_all)
        functions = {"weighting": self.probability, "imputation": self.expectation}
        return Prepared(
            self._conditioned(pose(equations.CustomSystem, arrays), sample),
            labels,
            nonignorable,
            covariates=covariates(sample, *matrices.values()),
            estimators=tuple(name for name, function in functions.items() if function),
            law=law if self.expectation else None,
            advice=Advice("Check that the function determines every parameter, and give a start nearer the solution."),
            held=Held(nonignorable, scales=scales) if nonignorable else None,
        )

    def _traced(
        self, shapes: Shapes, widths: dict[str, int], everyone: Iterable[str], private: Iterable[str]
    ) -> Functions:
        """Return the functions as they compute now. `widths` has the lengths of a unit's vectors."""
        params = np.zeros(sum(length or 1 for _, length in shapes))
        hidden = (*everyone, *private)

        def frozen(function: PerUnit, responded: bool) -> Frozen:
            names = [*(hidden if responded else everyone), "response_rate"]
            if "targets" in widths:
                names.append("targets")
            unit = {name: np.zeros(widths.get(name, ())) for name in names}
            return Frozen(partial(equations.of_one_unit, function, shapes, responded, hidden), params, unit)

        try:
            return Functions(
                tuple(frozen(self.function, side) for side in ((True,) if self.respondents_only else (True, False))),
                None if self.probability is None else frozen(self.probability, True),
                None if self.expectation is None else frozen(self.expectation, False),
                self._is_likelihood,
            )
        except jax.errors.JAXTypeError as error:
            raise NmarError(
                "The function cannot run inside jax.jit. Write it with jax.numpy, and use `if` on unit.responded "
                "alone; for any other choice use jax.numpy.where."
            ) from error

    def _conditioned(self, problem: Problem, sample: Sample) -> Problem:
        """Rescale the equations and parameters, so that the solver's tolerances mean the same in any units."""
        arrangement = arrange_sample(sample, Sizes(*padded_sizes(signature(problem), exact_sizes(sample), GENEROUS)))
        square, jacobian = jax.device_get(
            equations.at_start(templates.realise(problem, arrangement), arrangement.multiplicity)
        )
        if not (np.isfinite(square).all() and np.isfinite(jacobian).all()):
            raise DataError("The function or its derivative is not finite at the start. Give other starting values.")
        spread = np.where(np.diag(square) > 0, np.sqrt(np.diag(square)), 1.0)
        sizes, axes = np.linalg.eigh(square / np.outer(spread, spread))
        whitener = (axes / np.sqrt(np.where(sizes > 1e-13, sizes, 1.0))).T / spread
        effects = np.linalg.norm(whitener @ jacobian, axis=0)
        # A parameter that does nothing at the start says nothing of its scale there.
        basis = problem.arrays.basis / np.where(effects > 1e-12, effects, 1.0)
        return replace(problem, arrays=replace(problem.arrays, basis=basis, whitener=whitener))


@dataclass(frozen=True, kw_only=True, repr=False)
class EstimatingEquations(_Custom):
    """Solve for the parameters at which a function's design-weighted sum over the sample is zero.

    Args:
        function: From `(params, unit)` to one value per parameter: an array, or a tuple of arrays and numbers.
            `unit.responded` is a Python bool, and a nonrespondent lacks whatever uses the outcome.
        parameters: By name: terms, for a vector of coefficients whose row of terms is `unit.<name>`; or the start of
            a single number.
        values, terms: What else a unit has, by name: an expression's value, or a row of terms.
        auxiliary: Terms that a respondent has as `unit.auxiliary`, with their population means as `unit.targets`.
        probability: From `(params, unit)` to a respondent's chance of responding. It gives every estimand.
        expectation: From `(params, unit)` to a nonrespondent's expected outcome. It gives the mean and the total.
        start: For coefficients, which are otherwise zero.
        nonignorable: The single numbers that are zero under MAR. Coefficients of the outcome count without it.
        respondents_only: Sum over the respondents alone, so that nonrespondents need no covariates or rows.

    Examples:
        >>> import nmar_jax as nj
        >>> import jax.numpy as jnp
        >>> def chance(params, unit):
        ...     return 1 / (1 + jnp.exp(-unit.gamma @ params.gamma))
        >>> def gaps(params, unit):
        ...     weight = 1 / chance(params, unit) if unit.responded else 0.0
        ...     return (weight - 1) * unit.z
        >>> model = nj.EstimatingEquations(
        ...     function=gaps, parameters={"gamma": "log(income)"}, terms={"z": "earners"}, probability=chance
        ... )
    """

    _is_likelihood = False


@dataclass(frozen=True, kw_only=True, repr=False)
class LogLikelihood(_Custom):
    """Maximise a function's design-weighted sum over the sample.

    The arguments are those of `EstimatingEquations`, but `function` returns a unit's log-likelihood.

    Examples:
        >>> import nmar_jax as nj
        >>> import jax
        >>> def logistic(params, unit):
        ...     index = unit.gamma @ params.gamma
        ...     return jax.nn.log_sigmoid(index if unit.responded else -index)
        >>> model = nj.LogLikelihood(function=logistic, parameters={"gamma": "age + members"})
    """

    _is_likelihood = True
