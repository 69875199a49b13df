"""The command `nmar-jax bounds`."""

from typing import Annotated

from nmar_jax.cli.flags import DesignFlags, File, FileFlags, ModelFlags, OutputFlags, Text, option, with_groups
from nmar_jax.cli.questions import BoundFlags, SubjectFlags, Threshold
from nmar_jax.cli.runtime import plain_messages
from nmar_jax.cli.source import Source, fitted
from nmar_jax.errors import NmarError


@with_groups
def bounds(
    file: File,
    limit: BoundFlags,
    subject: SubjectFlags,
    model: ModelFlags,
    design: DesignFlags,
    reading: FileFlags,
    outputs: OutputFlags,
    method: Annotated[Text, option("As for fit. By default mar-weighting, or for a range respondent-mean.")] = None,
    threshold: Threshold = None,
) -> None:
    """Bound a mean, by an odds ratio or in the worst case."""
    with plain_messages() as caught:
        if (limit.ratios is None) == (limit.ends is None):
            raise NmarError("Give either --odds-ratios, such as 1,2,3, or --outcome-range, such as 0,1.")
        if limit.ratios is None and (limit.bootstrap, limit.seed, threshold) != (None, None, None):
            raise NmarError("--bootstrap, --seed and --threshold belong to --odds-ratios. Leave them out.")
        usual = "respondent-mean" if limit.ratios is None else "mar-weighting"
        source = Source(file, method or usual, model, design, reading)

        from nmar_jax.cli import asking
        from nmar_jax.cli.showing import check_outputs, show
        from nmar_jax.data.survey import checked
        from nmar_jax.report.findings import bounds_finding

        check_outputs(outputs, source.inputs)
        chosen, survey = source.read(subject.texts)
        sample = checked(survey).sample
        of = asking.variable(subject, sample)
        found = fitted(chosen, survey).bounds(
            limit.ratios,
            outcome_range=limit.ends,
            of=of,
            by=asking.domains(subject, sample) or None,
            threshold=threshold,
            level=subject.level,
            replicates=limit.bootstrap,
            seed=limit.seed,
        )
        show(bounds_finding("Bounds", found), chosen, survey, outputs, source.inputs, caught)
