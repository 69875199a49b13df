"""From the models that are an estimator's stages to its problem, one stage after another."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NoReturn

import numpy as np
from scipy.linalg import block_diag

from nmar_jax.core.compile.frozen import Frozen
from nmar_jax.core.solvers.search import EVERY_START, Enough, count_rivals
from nmar_jax.core.solvers.solution import Status
from nmar_jax.core.system import Problem
from nmar_jax.data import templates
from nmar_jax.data.formulas.expressions import column_expression
from nmar_jax.data.sample import Sample
from nmar_jax.errors import ConvergenceError, DataError, NmarError, WeakIdentificationWarning, listing, warn
from nmar_jax.models.abilities import Advice, Held, LawRecipe, Scale
from nmar_jax.models.base import Prepared, pose
from nmar_jax.models.custom import conditioning
from nmar_jax.models.custom.arrays import CustomArrays, Stage
from nmar_jax.models.custom.functions import PerUnit, Shapes, frozen, name_of, reads_weight
from nmar_jax.models.custom.options import OwnModel
from nmar_jax.models.custom.reading import Reading, start_vector
from nmar_jax.models.custom.system import CustomSystem, Iterated, Likelihood, Modes, Roots
from nmar_jax.models.custom.trials import try_functions
from nmar_jax.models.parts.holding import REACH, coefficient_scale, held_among
from nmar_jax.models.parts.response import covariates

REMEDY = "Check that the function determines every parameter, and give a start nearer the solution."


@dataclass
class _Parameters:
    """The parameters of the stages that have been read so far."""

    shapes: Shapes = ()
    labels: list[tuple[str, str]] = field(default_factory=list)
    scales: dict[int, Scale] = field(default_factory=dict)
    """By position, for those that are zero under MAR."""


def _system(stages: tuple[Stage, ...]) -> type[CustomSystem]:
    last = stages[-1]
    if last.kind == "iterated":
        return Iterated
    # An earlier likelihood without a nonignorable parameter is typically a regression, with one mode.
    doubtful = [stage for stage in stages if stage.kind == "likelihood" and (stage.tested or stage is last)]
    if any(len(stage.starts) > 1 for stage in doubtful):
        return Modes
    if doubtful:
        return Likelihood
    return Roots if last.kind == "exact" else CustomSystem


def _weight_matrix(weighting: object, count: int) -> np.ndarray:
    weight = np.eye(count) if isinstance(weighting, str) else np.asarray(weighting, float)
    is_symmetric = weight.shape == (count, count) and np.isfinite(weight).all() and np.allclose(weight, weight.T)
    if is_symmetric and np.all(np.diag(weight) > 0):
        spread = np.sqrt(np.diag(weight))
        if np.linalg.eigvalsh(weight / np.outer(spread, spread)).min() > 1e-14:
            return weight
    raise DataError(f"weighting must be a symmetric, positive definite matrix of {count} rows, one for each equation.")


def _scale_of_number(unit: float) -> Scale:
    end = REACH * unit / 2.5
    return Scale((-end, end), unit=unit, reach=REACH * unit)


class _Builder:
    """An estimator's problem, to which each stage is added once the earlier ones have been solved."""

    problem: Problem

    def __init__(self, models: list[OwnModel], sample: Sample) -> None:
        self.sample = sample
        self.reading = reading = Reading(sample, not all(model.respondents_only for model in models))
        if reading.has_nonrespondents:
            sample.require_every_unit(type(models[-1]).__name__, "respondents_only=True")
        for model in models:
            formulas = {
                name: text for name, text in {**model.parameters, **model.terms}.items() if isinstance(text, str)
            }
            reading.add(formulas, model.values, respondents_only=model.respondents_only)
        auxiliary = next((model.auxiliary for model in models if model.auxiliary is not None), None)
        if auxiliary is not None:
            reading.add_auxiliaries(auxiliary)
        self.parameters = _Parameters()
        self.stages: tuple[Stage, ...] = ()
        self.start, self.basis, self.watched = np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0))
        self.layout = reading.layout(sum(reading.widths.get(name, 1) for model in models for name in model.parameters))
        self.outputs: dict[str, tuple[PerUnit, Frozen]] = {}
        """The latest `probability` and `expectation`."""
        self.unsolved: list[str] = []
        self.ambiguous: list[str] = []

    def _frozen(self, model: OwnModel, function: PerUnit, side: int, size: int = 1) -> tuple[Frozen, int]:
        shapes, layout = self.parameters.shapes, self.layout
        found, size = frozen(function, shapes, side, layout, size, whole_sample=model.whole_sample)
        if reads_weight(found, side, layout):
            self.reading.add_weights()
        return found, size

    def _on_both_sides(self, model: OwnModel, function: PerUnit) -> tuple[tuple[Frozen, ...], int]:
        """Freeze a function for a respondent and for any nonrespondent, and return how many values it gives."""
        first, size = self._frozen(model, function, 0)
        if model.respondents_only:
            return (first,), size
        second, other = self._frozen(model, function, 1, size)
        if other != size:
            raise DataError(
                f"{name_of(function)} returns {other} values for a nonrespondent. It must return a plain 0, or as "
                f"many as for a respondent, which is {size}."
            )
        return (first, second), size

    def _functions(self, model: OwnModel, count: int) -> tuple[tuple[Frozen, ...], tuple[Frozen, ...] | None, int]:
        """Freeze a stage's functions, check their sizes, and return them with the number of equations."""
        functions, size = self._on_both_sides(model, model.function)
        opening = f"{name_of(model.function)} returns {size} values for a respondent. It must return"
        if model.is_likelihood and size != 1:
            raise DataError(f"{opening} one number.")
        if not model.is_likelihood and size < count:
            raise DataError(f"{opening} at least one equation for each of the {count} parameters.")
        for argument, side in (("probability", 0), ("expectation", 1)):
            function = getattr(model, argument)
            if function is not None:
                found, length = self._frozen(model, function, side)
                if length != 1:
                    raise DataError(f"{name_of(function)} returns {length} values. As {argument}= it must return one.")
                self.outputs[argument] = function, found
        given = getattr(model, "deviations", None)
        if given is None or size == count:
            return functions, None, max(size, count)
        deviations, length = self._on_both_sides(model, given)
        if length != size:
            raise DataError(f"{name_of(given)} must return a deviation for each of the {size} equations.")
        return functions, deviations, size

    def _read(self, model: OwnModel) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Add a stage's parameters. Return their stated start, the one for these data, and their standard basis."""
        sample, found = self.sample, self.parameters
        stated = {} if callable(model.start) else model.start
        from_data = self.reading.start_from(model.start, self.layout.wide) if callable(model.start) else {}
        stray = [name for name in from_data if name not in model.parameters]
        if stray:
            raise NmarError(f"{name_of(model.start)} returns a start for {listing(stray)}, which is no parameter.")
        origins, starts, bases = [], [], []
        for name, given in model.parameters.items():
            matrix = self.reading.matrices.get(name)
            terms = [name] if matrix is None else matrix.names
            if matrix is not None:
                for column in matrix.using(sample.outcome):
                    values = matrix.columns([column], sample.respondents)[:, 0]
                    # The user's link is unknown, so is taken to be about as steep as the logit.
                    scale = coefficient_scale(terms[column], values, sample.mass[sample.respondents], None)
                    found.scales[len(found.labels) + column] = scale
            elif name in model.nonignorable:
                reach = model.nonignorable[name] if isinstance(model.nonignorable, Mapping) else None
                found.scales[len(found.labels)] = Scale() if reach is None else _scale_of_number(reach / REACH)
            found.labels += [("ancillary" if matrix is None else name, term) for term in terms]
            found.shapes += ((name, None if matrix is None else len(terms)),)
            default = np.array([given], float) if matrix is None else np.zeros(len(terms))
            origins.append(start_vector(name, stated.get(name, default), terms, default))
            starts.append(start_vector(name, from_data.get(name, origins[-1]), terms, origins[-1]))
            bases.append(np.eye(1) if matrix is None else sample.scaling(matrix, sample.respondents, repr(name)).matrix)
        return np.concatenate(origins), np.concatenate(starts), block_diag(*bases)

    def _posed(self, stages: tuple[Stage, ...]) -> Problem:
        outputs = {name: self.outputs.get(name, (None, None))[1] for name in ("probability", "expectation")}
        arrays = CustomArrays(
            stages=stages,
            **outputs,
            size=self.layout.size,
            respondents=self.reading.respondents,
            nonrespondents=self.reading.nonrespondents,
            absent=templates.ABSENT,
            absent_weight=templates.on("nonrespondents", self.reading.everyone["weight"]),
            targets=self.reading.targets,
            start=templates.given(self.start),
            basis=templates.given(self.basis),
            watched=templates.given(self.watched),
            is_smooth=templates.given(np.ones(())),
        )
        return pose(_system(stages), arrays)

    def add(self, model: OwnModel) -> None:
        first, scales = len(self.start), self.parameters.scales
        origin, start, standard = self._read(model)
        count = len(start)
        functions, deviations, equations = self._functions(model, count)
        tested = [position - first for position in scales if position >= first]
        numbers = [at for at in tested if self.parameters.labels[first + at][0] == "ancillary"]
        weighting = getattr(model, "weighting", None)
        kind = weighting if isinstance(weighting, str) and weighting != "identity" else "fixed"
        if equations == count:
            kind = "likelihood" if model.is_likelihood else "exact"
        starts = model.starts or conditioning.start_count(len(tested), is_likelihood=model.is_likelihood)
        stage = Stage(
            function=functions,
            deviations=deviations,
            kind=kind,  # type: ignore[arg-type]
            first=first,
            tested=len(tested),
            profiles=0 < len(tested) < count and bool(model.is_likelihood or numbers),
            ridge=templates.given(np.array(conditioning.RIDGE)),
            axes=templates.given(np.eye(count)),
            whitener=templates.given(np.eye(equations)),
            starts=templates.given(np.zeros((starts, count))),
            origin=templates.given(np.zeros(count)),
            variances=templates.given(np.ones(equations)),
        )
        if stage.estimates_weights:
            self.reading.add_weights()
        self.start, self.basis = np.append(self.start, start), block_diag(self.basis, standard)
        self.watched = np.pad(self.watched, (0, count))
        weight = _weight_matrix(weighting, equations) if kind == "fixed" else None
        problem = self._posed((*self.stages, stage))
        problem = conditioning.conditioned(problem, self.sample, name_of(model.function), weight, origin)
        self.basis = problem.arrays.basis
        basis = self.basis[stage.own, stage.own]
        if tested:
            problem = conditioning.with_last_stage(problem, axes=np.linalg.qr(basis[tested].T, "complete")[0][:, ::-1])
        unscaled = [at for at in numbers if scales[first + at].grid is None]
        if unscaled:
            units = conditioning.moderate_changes(problem, self.sample)
            scales |= {first + at: _scale_of_number(float(units[at])) for at in unscaled}

        tilts = []
        for at in tested:
            scale, length = scales[first + at], np.linalg.norm(standard[at])
            assert scale.grid is not None
            # Of all ways to change the coefficient, this one moves the linear index least.
            change = min(scale.unit, scale.grid[1]) * standard @ standard[at] / length**2
            tilts.append(np.linalg.solve(basis, change))
            self.watched[first + at] = self.basis[first + at] / (scale.unit if at in numbers else length)
        # A number that starts away from zero keeps its sign, since a scale's negative is no other solution.
        is_signed = np.array([block == "ancillary" for block, _ in self.parameters.labels[first:]]) & (start != 0)
        limits = np.where(is_signed, np.abs(start) / 2 / np.linalg.norm(basis, axis=1), np.inf)
        problem = conditioning.with_last_stage(problem, starts=conditioning.spread_starts(stage, tilts, limits))
        self.stages = problem.arrays.stages
        self.problem = self._posed(self.stages)

    def solve(self, name: str) -> None:
        """Move the start of the stages so far to their solution, at which the next one is scaled."""
        found = conditioning.solutions(self.problem, self.sample, EVERY_START)
        if not found:
            self.unsolved.append(name)
            return
        if count_rivals(found, self.sample.multiplicity.responded.sum()):
            self.ambiguous.append(name)
        params = np.asarray(found[0].params)[: len(self.start)]
        self.start = self.start + self.basis @ params
        self.stages = tuple(replace(stage, origin=stage.origin - params[stage.own]) for stage in self.stages)


def _advice(built: _Builder, jump: str | None) -> Advice:
    def refuse() -> NoReturn:
        raise ConvergenceError(
            f"{built.unsolved[0]} has no solution, so the stages after it cannot start. Fit its model alone to see why."
        )

    def review(*_: object) -> None:
        if jump:
            warn(
                f"{jump}. So there are no linearised errors, and they are NaN. Use fit.bootstrap(), or write a "
                "smooth function in its place."
            )
        for name in built.ambiguous:
            warn(
                f"{name} has another solution that fits about as well, and the later stages and their intervals take "
                "no account of it. Fit its model alone to see it.",
                WeakIdentificationWarning,
            )

    tested = listing([built.parameters.labels[at][1] for at in built.parameters.scales])
    advice = Advice(REMEDY, review=review, weakest=lambda _: f"the equations hardly determine {tested}")
    if jump:
        cause = f"{jump}, and the search needs derivatives. Write a smooth function in its place."
        refusal = f"{jump}. So it has no jackknife. Use fit.bootstrap()."
        advice = replace(advice, cause=lambda _: cause, no_jackknife=refusal)
    return replace(advice, explain_failure=refuse) if built.unsolved else advice


def _held(built: _Builder, problem: Problem) -> Held | None:
    scales, sample = built.parameters.scales, built.sample
    positions = list(scales)
    if not positions:
        return None
    held = Held(positions, scales=list(scales.values()))

    def surplus() -> Problem:
        (place,) = held_among(sample, held.named(built.parameters.labels))
        return conditioning.projected(problem, sample, positions[place], held.scale(place).unit)

    return held._replace(surplus=surplus)


def prepare_stages(models: list[OwnModel], sample: Sample) -> Prepared:
    built = _Builder(models, sample)
    for model in models[:-1]:
        built.add(model)
        built.solve(name_of(model.function))
    built.add(models[-1])

    problem, reading = built.problem, built.reading
    found = conditioning.solutions(problem, sample, Enough(int(Status.BOUNDARY)))
    params = np.asarray(found[0].params)[: len(built.start)] if found else np.zeros(len(built.start))
    problem = conditioning.with_ridges(problem, sample, params) if found else problem
    estimators = {"weighting": "probability", "imputation": "expectation"}
    estimators = {name: argument for name, argument in estimators.items() if argument in built.outputs}
    functions = [model.function for model in models] + [built.outputs[name][0] for name in estimators.values()]
    jump = try_functions(problem, sample, params, list(map(name_of, functions)))
    problem = replace(problem, arrays=replace(problem.arrays, is_smooth=np.array(float(jump is None))))

    known_to_all = tuple(matrix for name, matrix in reading.matrices.items() if name in reading.everyone)
    law = LawRecipe(reading.everyone, sample.outcome, column_expression(sample.outcome), known_to_all)
    return Prepared(
        problem,
        built.parameters.labels,
        list(built.parameters.scales),
        covariates=covariates(sample, *reading.matrices.values()),
        estimators=tuple(estimators),
        law=law if "imputation" in estimators else None,
        advice=_advice(built, jump),
        held=_held(built, problem),
    )
