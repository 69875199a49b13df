"""The command `nmar-jax delta`."""

from typing import Annotated

from nmar_jax.cli.flags import DesignFlags, File, FileFlags, ModelFlags, OutputFlags, Text, Texts, option, with_groups
from nmar_jax.cli.options import grid, shift
from nmar_jax.cli.questions import SubjectFlags, Threshold
from nmar_jax.cli.runtime import plain_messages
from nmar_jax.cli.source import Source, fitted


@with_groups
def delta(
    file: File,
    subject: SubjectFlags,
    model: ModelFlags,
    design: DesignFlags,
    reading: FileFlags,
    outputs: OutputFlags,
    method: Annotated[str, option("As for fit. By default regression-imputation.")] = "regression-imputation",
    values: Annotated[Text, option("The shifts: -1,0,1 or first:last:count.", metavar="GRID")] = None,
    pattern: Annotated[Texts, option("Multiplies each shift: an expression, or 'arm[a]=1' repeated.")] = None,
    threshold: Threshold = None,
) -> None:
    """Follow a mean as the imputed values are shifted."""
    with plain_messages() as caught:
        source = Source(file, method, model, design, reading)
        multiplier = shift("--pattern", pattern)
        shifts = None if values is None else grid("--values", values)

        from nmar_jax.cli import asking
        from nmar_jax.cli.showing import check_outputs, show
        from nmar_jax.data.survey import checked
        from nmar_jax.report.findings import delta_finding

        check_outputs(outputs, source.inputs)
        chosen, survey = source.read(subject.texts)
        sample = checked(survey).sample
        of = asking.variable(subject, sample)
        curve = fitted(chosen, survey).delta_adjustment(
            shifts,
            pattern=1 if multiplier is None else asking.spelt_shift(multiplier, sample.table.names),
            of=of,
            by=asking.domains(subject, sample) or None,
            threshold=threshold,
            level=subject.level,
        )
        show(delta_finding(curve), chosen, survey, outputs, source.inputs, caught)
