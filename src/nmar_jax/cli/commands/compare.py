"""This is `nmar-jax compare`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import nmar_jax
from nmar_jax.cli.flags import (
    DesignFlags,
    File,
    FileFlags,
    Json,
    ModelFlags,
    Report,
    TableFile,
    Text,
    Texts,
    option,
    with_groups,
)
from nmar_jax.cli.methods import column_texts, model_arguments, models_from_toml, required_outcome, respelt
from nmar_jax.cli.runtime import messages, plain_messages, print_json
from nmar_jax.errors import NmarError, warn

if TYPE_CHECKING:
    from nmar_jax.inference.comparison import Comparison
    from nmar_jax.inference.sensitivity.curve import Sensitivity


@with_groups
def compare(
    file: File,
    model: ModelFlags,
    design: DesignFlags,
    reading: FileFlags,
    method: Annotated[Texts, option("As for fit. Repeat. By default the four that need no outcome model.")] = None,
    models: Annotated[Path | None, option("A TOML file with a table for each model.", metavar="FILE")] = None,
    of: Annotated[Text, option("An expression whose mean is compared, if not the outcome.")] = None,
    report: Report = None,
    sensitivity: Annotated[bool, option("Add each NMAR method's curve to the report.", "--sensitivity")] = False,
    output: TableFile = None,
    as_json: Json = False,
) -> None:
    """Estimate by several methods, side by side."""
    with plain_messages() as caught:
        outcome, arguments = required_outcome(model), model_arguments(model)
        if models is not None and (method or arguments):
            raise NmarError("--models describes the models in full. Leave out --method and the models' flags.")
        if sensitivity and report is None:
            raise NmarError("--sensitivity draws curves in the report. Add --report FILE, or use fit --sensitivity.")
        from functools import partial

        from nmar_jax import plot
        from nmar_jax.cli.comparing import USUAL, shared_models
        from nmar_jax.cli.settings import read_toml
        from nmar_jax.cli.surveys import input_files, load_survey
        from nmar_jax.data.files.names import spelt
        from nmar_jax.data.files.output import check_output, write_text
        from nmar_jax.data.survey import checked
        from nmar_jax.plot.canvas import pyplot
        from nmar_jax.report.findings import Finding
        from nmar_jax.report.page import comparison_page
        from nmar_jax.report.record import table_record
        from nmar_jax.report.tables import check_table_output, write_table

        inputs = [models, *input_files(file, design)]
        if report is not None:
            check_output(report, inputs)
            pyplot().switch_backend("agg")
        check_table_output(output, inputs)
        survey = load_survey(file, outcome, column_texts(arguments), design, reading)
        names = checked(survey).sample.table.names
        if models is None:
            methods = [part.strip() for entry in method or USUAL for part in entry.split(",")]
            chosen = shared_models(methods, arguments, checked(survey).sample)
        else:
            chosen = models_from_toml(read_toml(models, ("models",)).get("models"), models)
        of = of and spelt(of, names)
        result = nmar_jax.compare({name: respelt(one, names) for name, one in chosen.items()}, survey, of=of)
        if report is not None:
            curves = _curves(result, of) if sensitivity else {}
            found = [
                Finding(f"Sensitivity of {n}", c, c.table, partial(plot.sensitivity, c), {}) for n, c in curves.items()
            ]
            write_text(report, comparison_page(result, survey, found, messages(caught)), inputs=inputs)
        write_table(result.table, output, inputs)
        if as_json:
            print_json(table_record(table=result.table) | {"warnings": messages(caught)})
        else:
            print(result.summary())
        if not result.fits:
            raise NmarError("Every method failed. The table gives the reasons.")


def _curves(comparison: "Comparison", of: str | None) -> dict[str, "Sensitivity"]:
    from nmar_jax.inference.estimands.base import solved_model

    curves = {}
    for name, result in comparison.fits.items():
        if solved_model(result).prepared.nonignorable:
            try:
                curves[name] = result.sensitivity(of=of)
            except NmarError as error:
                warn(f"{name} has no sensitivity curve. {error}")
    return curves
