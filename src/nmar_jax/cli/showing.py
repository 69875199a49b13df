"""Printing a curve or bounds, and writing the files that the flags ask for."""

from collections.abc import Sequence
from warnings import WarningMessage

from nmar_jax.cli.flags import OutputFlags
from nmar_jax.cli.runtime import messages, print_json
from nmar_jax.data.files.output import Location, check_output, replacing, write_text
from nmar_jax.data.survey import Survey
from nmar_jax.models.base import Model
from nmar_jax.plot.canvas import pyplot
from nmar_jax.report.findings import Finding, picture
from nmar_jax.report.page import finding_page
from nmar_jax.report.record import model_record
from nmar_jax.report.tables import check_table_output, write_table


def check_outputs(flags: OutputFlags, inputs: Sequence[Location | None]) -> None:
    check_table_output(flags.output, inputs)
    for path in filter(None, (flags.plot, flags.report)):
        check_output(path, inputs)
        pyplot().switch_backend("agg")


def show(
    finding: Finding,
    model: Model,
    survey: Survey,
    flags: OutputFlags,
    inputs: Sequence[Location | None],
    caught: list[WarningMessage],
) -> None:
    if flags.plot is not None:
        content = picture(finding.draw(), flags.plot.suffix.lower()[1:])
        with replacing(flags.plot, inputs) as draft:
            draft.write_bytes(content)
    write_table(finding.table, flags.output, inputs)
    if flags.report is not None:
        write_text(flags.report, finding_page(finding, model, survey, messages(caught)), inputs=inputs)
    if flags.as_json:
        print_json(model_record(model, survey.outcome) | finding.record | {"warnings": messages(caught)})
    else:
        print(finding.text())
