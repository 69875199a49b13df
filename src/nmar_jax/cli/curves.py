"""The curves and bounds that `nmar-jax sensitivity` and a comparison's report show."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import cast

import pandas as pd

from nmar_jax.cli import asking
from nmar_jax.cli.questions import BoundFlags, EstimandFlags, SubjectFlags
from nmar_jax.cli.source import solved
from nmar_jax.data.survey import Survey, checked
from nmar_jax.errors import NmarError, NmarWarning, warn
from nmar_jax.inference.comparison import Comparison
from nmar_jax.inference.estimands.base import solved_model
from nmar_jax.inference.estimands.builder import Estimator
from nmar_jax.inference.fit import Fit, fit
from nmar_jax.inference.sections import Section
from nmar_jax.inference.sensitivity.analysis import sensitivity
from nmar_jax.inference.sensitivity.curve import Sensitivity
from nmar_jax.inference.sensitivity.grids import Values
from nmar_jax.models.base import Model
from nmar_jax.models.respondent_mean import RespondentMean
from nmar_jax.report.findings import Finding, bounds_finding, curve_finding

USUAL_RATIOS = [1.0, 1.5, 2.0, 3.0]


def asked_curve(
    model: Model,
    survey: Survey,
    values: Values,
    odds_ratios: Values,
    subject: SubjectFlags,
    flags: EstimandFlags,
    threshold: float | None,
) -> Sensitivity:
    """Follow the one quantity that the flags name."""
    sample = checked(survey).sample
    of = asking.variable(subject, sample)
    by = asking.domains(subject, sample) or None
    dropna = bool(flags.dropna)
    first, *others = asking.requests(subject, flags, sample)
    if any(other.contrast is None for other in others):
        raise NmarError("A curve follows one quantity. --ratio and --regress name their own, so take no --of.")
    is_mean = first.method == "mean"
    curve = sensitivity(
        model,
        survey,
        values,
        odds_ratios=odds_ratios,
        of=of if is_mean else None,
        by=by if is_mean else None,
        threshold=threshold,
        level=subject.level,
        estimator=cast(Estimator | None, flags.estimator),
        dropna=dropna,
    )
    if not is_mean or curve.estimand != "Mean":
        # One share is one number, which a contour plot can show.
        shares = flags.shares or flags.lowest
        arguments = first.arguments | ({"q": shares[0]} if len(shares) == 1 else {})
        curve = getattr(curve, first.method)(**arguments, by=by, dropna=dropna, threshold=threshold)
    if not flags.contrast:
        return curve
    assert isinstance(curve.mar, pd.DataFrame)
    weights = asking.coefficients(flags.contrasts[0], curve.mar.index)
    return curve.contrast(weights, **asking.contrasted(first), by=by, dropna=dropna, threshold=threshold)


@contextmanager
def _attributed(name: str, lacking: str | None) -> Iterator[None]:
    """Put `name` before each warning. An error ends the block, and is told as a warning if `lacking` is given."""
    failures = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", NmarWarning)
        try:
            yield
        except NmarError as error:
            if lacking is not None:
                failures.append(f"{name} has no {lacking}. {error}")
    for message in [*(f"{name}: {found.message}" for found in caught), *failures]:
        warn(message)


def _with_robust_interval(title: str, curve: Sensitivity) -> Finding:
    try:
        return curve_finding(title, curve, curve.robust_interval())
    except NmarError as error:
        return curve_finding(title, curve, None)._replace(sections=[Section("Robust interval", {"None": error})])


def compared_curves(
    comparison: Comparison, models: Mapping[str, Model], survey: Survey, of: str | None, every: bool
) -> list[Finding]:
    """Return a curve for each model that was refused, or for `every` one, with any robust interval that it has."""
    findings = []
    is_mean = of is not None or checked(survey).sample.outcome_is_numeric
    for name, model in models.items():
        result = comparison.fits.get(name)
        if result is not None and not (every and solved_model(result).prepared.held):
            continue
        # The table already says why a refused model fails, and it may well have nothing to vary.
        with _attributed(name, "sensitivity curve" if every else None):
            curve = result.sensitivity(of=of) if result is not None and is_mean else sensitivity(model, survey, of=of)
            title = f"Sensitivity of {name}, whose fit was refused" if result is None else f"Sensitivity of {name}"
            findings.append(_with_robust_interval(title, curve))
    return findings


def compared_bounds(
    comparison: Comparison, survey: Survey, of: str | None, flags: BoundFlags, usual: bool
) -> list[Finding]:
    """Return the bounds that the flags ask for. With `usual`, a mean gets bounds even if no odds ratios are given."""
    fits = {name: one for name, one in comparison.fits.items() if isinstance(one, Fit)}
    prepared = {name: solved_model(one).prepared for name, one in fits.items()}
    # Bounds are meant to start from MAR, given as many covariates as can be had.
    weighting = sorted(
        (name for name in fits if prepared[name].has_probabilities),
        key=lambda name: (bool(prepared[name].nonignorable), -len(prepared[name].labels)),
    )
    findings = []
    usual = usual and (of is not None or checked(survey).sample.outcome_is_numeric)
    if weighting and (flags.ratios or (usual and not prepared[weighting[0]].nonignorable)):
        with _attributed(weighting[0], "bounds"):
            found = fits[weighting[0]].bounds(
                flags.ratios or USUAL_RATIOS, of=of, replicates=flags.bootstrap, seed=flags.seed
            )
            findings.append(bounds_finding(f"Bounds around {weighting[0]}", found))
    elif flags.ratios:
        warn("No method has response probabilities, so there are no bounds for --odds-ratios. Add mar-weighting.")
    if flags.ends is not None:
        with _attributed("The survey", "worst-case bounds"):
            plain = solved(fit(RespondentMean(), survey), "bounds")
            findings.append(bounds_finding("Worst-case bounds", plain.bounds(outcome_range=flags.ends, of=of)))
    return findings
