"""The command `nmar-jax compare`."""

from pathlib import Path
from typing import Annotated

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
    given,
    option,
    require_distinct,
    with_groups,
)
from nmar_jax.cli.methods import class_name, column_texts, model_arguments, models_from_toml, required_outcome, respelt
from nmar_jax.cli.options import split_names
from nmar_jax.cli.questions import BoundFlags
from nmar_jax.cli.runtime import messages, plain_messages, print_json
from nmar_jax.errors import NmarError

USUAL = ["respondent-mean", "mar-weighting", "calibration", "empirical-likelihood"]


@with_groups
def compare(
    file: File,
    model: ModelFlags,
    design: DesignFlags,
    reading: FileFlags,
    limit: BoundFlags,
    method: Annotated[Texts, option("As for fit. Repeat. By default the four that need no outcome model.")] = None,
    models: Annotated[Path | None, option("A TOML file with a table for each model.", metavar="FILE")] = None,
    of: Annotated[Text, option("An expression whose mean is compared, if not the outcome.")] = None,
    report: Report = None,
    sensitivity: Annotated[bool, option("Add each NMAR method's curve, and bounds.", "--sensitivity")] = False,
    output: TableFile = None,
    as_json: Json = False,
) -> None:
    """Estimate by several methods, side by side."""
    with plain_messages() as caught:
        outcome = required_outcome(model)
        arguments = model_arguments(model)
        if models is not None and (method or arguments):
            raise NmarError("--models describes the models in full. Leave out --method and the models' flags.")
        if sensitivity and report is None:
            raise NmarError("--sensitivity draws curves in the report. Add --report FILE, or use nmar-jax sensitivity.")
        if given(limit) and report is None:
            raise NmarError("A comparison's bounds are shown in its report. Add --report FILE, or use nmar-jax bounds.")
        if (limit.bootstrap, limit.seed) != (None, None) and not (sensitivity or limit.ratios):
            raise NmarError("--bootstrap and --seed belong to the bounds. Add --sensitivity or --odds-ratios.")
        require_distinct(report, output)
        methods = split_names(method or USUAL)
        for name in methods:
            class_name(name)

        from nmar_jax.cli.comparing import shared_models
        from nmar_jax.cli.curves import compared_bounds, compared_curves
        from nmar_jax.cli.settings import read_settings
        from nmar_jax.cli.surveys import input_files, load_survey
        from nmar_jax.data.files.names import spelt
        from nmar_jax.data.files.output import check_output, write_text
        from nmar_jax.data.survey import checked, sharing_totals
        from nmar_jax.plot.canvas import pyplot
        from nmar_jax.report.page import comparison_page
        from nmar_jax.report.record import table_record
        from nmar_jax.report.tables import check_table_output, write_table

        inputs = [models, *input_files(file, design)]
        if report is not None:
            check_output(report, inputs)
            pyplot().switch_backend("agg")
        check_table_output(output, inputs)
        survey = sharing_totals(load_survey(file, outcome, column_texts(arguments), design, reading))
        names = checked(survey).sample.table.names
        if models is None:
            chosen = shared_models(methods, arguments, checked(survey).sample)
        else:
            chosen = models_from_toml(read_settings(models, ("models",)).get("models"), models)
        chosen = {name: respelt(one, names) for name, one in chosen.items()}
        if of:
            of = spelt(of, names)
        result = nmar_jax.compare(chosen, survey, of=of)
        if report is not None:
            findings = compared_curves(result, chosen, survey, of, every=sensitivity)
            findings += compared_bounds(result, survey, of, limit, usual=sensitivity)
            write_text(report, comparison_page(result, survey, findings, messages(caught)), inputs=inputs)
        write_table(result.table, output, inputs)
        if as_json:
            print_json(table_record(table=result.table) | {"warnings": messages(caught)})
        else:
            print(result.summary())
        if not result.fits:
            raise NmarError("Every method failed. The table gives the reasons.")
