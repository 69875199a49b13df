"""The command `nmar-jax delta`."""

from dataclasses import dataclass
from typing import Annotated, Any, cast

from nmar_jax.cli.flags import DesignFlags, File, FileFlags, ModelFlags, OutputFlags, Text, Texts, option, with_groups
from nmar_jax.cli.options import grid, shift
from nmar_jax.cli.questions import SubjectFlags, Threshold
from nmar_jax.cli.runtime import plain_messages
from nmar_jax.cli.source import Source, fitted
from nmar_jax.errors import NmarError


@dataclass(frozen=True)
class TrialFlags:
    arm: Annotated[Text, option("A trial's arms, to follow the treatment effect.", metavar="COLUMN")] = None
    control: Annotated[Text, option("The control arm.", metavar="LEVEL")] = None
    treated: Annotated[Text, option("The treated arm, if there are more than two.", metavar="LEVEL")] = None
    control_values: Annotated[Text, option("The control arm's shifts, if not --values.", metavar="GRID")] = None
    adjust_for: Annotated[Text, option("Covariates, as in 'baseline + centre'.", metavar="TERMS")] = None
    effect: Annotated[Text, option("difference (the default), log_odds_ratio or log_ratio.")] = None

    def __post_init__(self) -> None:
        if any(vars(self).values()) and None in (self.arm, self.control):
            raise NmarError("A treatment effect needs both --arm and --control, as in --arm group --control placebo.")


@with_groups
def delta(
    file: File,
    subject: SubjectFlags,
    trial: TrialFlags,
    model: ModelFlags,
    design: DesignFlags,
    reading: FileFlags,
    outputs: OutputFlags,
    method: Annotated[str, option("As for fit. By default regression-imputation.")] = "regression-imputation",
    values: Annotated[Text, option("The shifts: -1,0,1 or first:last:count.", metavar="GRID")] = None,
    pattern: Annotated[Texts, option("Multiplies each shift: an expression, or 'arm[a]=1' repeated.")] = None,
    threshold: Threshold = None,
) -> None:
    """Follow a mean, or a treatment effect, as the imputed values are shifted."""
    with plain_messages() as caught:
        source = Source(file, method, model, design, reading)
        multiplier = shift("--pattern", pattern)
        shifts = None if values is None else grid("--values", values)
        of_control = None if trial.control_values is None else grid("--control-values", trial.control_values)
        if trial.arm is not None and (pattern or subject.domain):
            raise NmarError(
                "With --arm, each arm has its own shift and there is one effect. Leave out --pattern and --domain."
            )

        from nmar_jax.cli import asking
        from nmar_jax.cli.showing import check_outputs, show
        from nmar_jax.data.files.names import spelt
        from nmar_jax.data.survey import checked
        from nmar_jax.report.findings import delta_finding

        check_outputs(outputs, source.inputs)
        chosen, survey = source.read([*subject.texts, *filter(None, (trial.arm, trial.adjust_for))])
        sample = checked(survey).sample
        of = asking.variable(subject, sample)
        fit, names = fitted(chosen, survey), sample.table.names
        if trial.arm is None:
            curve = fit.delta_adjustment(
                shifts,
                pattern=1 if multiplier is None else asking.spelt_shift(multiplier, names),
                of=of,
                by=asking.domains(subject, sample) or None,
                threshold=threshold,
                level=subject.level,
            )
        else:
            curve = fit.delta_by_arm(
                spelt(trial.arm, names),
                trial.control,
                treated=trial.treated,
                values=shifts,
                control_values=of_control,
                of=of,
                adjust_for=None if trial.adjust_for is None else spelt(trial.adjust_for, names),
                effect=cast(Any, trial.effect or "difference"),
                threshold=threshold or 0.0,
                level=subject.level,
            )
        show(delta_finding(curve), chosen, survey, outputs, source.inputs, caught)
