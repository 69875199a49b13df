"""These are the commands of `nmar-jax`. Heavy imports wait inside them, so that --help answers at once."""

import gc
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import nmar_jax
from nmar_jax.cli.flags import DesignFlags, FileFlags, ModelFlags, RunFlags, Text, Texts, given, option, with_groups
from nmar_jax.cli.methods import METHODS, build_model, column_texts, model_arguments, models_from_toml, respelt
from nmar_jax.cli.runtime import escape_unprintable_output, messages, plain_messages, print_json, running
from nmar_jax.data.files.printable import printable
from nmar_jax.errors import NmarError, warn

if TYPE_CHECKING:
    from nmar_jax.inference.comparison import Comparison
    from nmar_jax.inference.sensitivity.curve import Sensitivity

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

File = Annotated[Path, typer.Argument(help="A CSV, Excel, Stata, SPSS, SAS or Parquet file, with a row per unit.")]
Method = Annotated[str, option(f"One of {', '.join(METHODS)}.")]
Seed = Annotated[int | None, option("Fixes the random draws.")]
Json = Annotated[bool, option("Print JSON instead of tables.", "--json")]
TableFile = Annotated[Path | None, option("Also write the table: .csv, .xlsx, .md, .tex and so on.", metavar="FILE")]


def _show_version(asked: bool) -> None:
    if asked:
        print(f"nmar-jax {nmar_jax.__version__}")
        raise typer.Exit


@app.callback()
def main(
    version: Annotated[bool, typer.Option("--version", help="Show the version.", callback=_show_version)] = False,
) -> None:
    """Survey estimation when the chance of responding depends on the missing answer."""


def _outcome(model: ModelFlags) -> str:
    if model.outcome is None:
        raise NmarError("Name the column that nonrespondents lack in --outcome.")
    return model.outcome


@app.command()
@with_groups
def fit(
    file: File,
    method: Method,
    model: ModelFlags,
    design: DesignFlags,
    reading: FileFlags,
    run: RunFlags,
    solver: Annotated[str, option("newton (the default) or lbfgs.")] = "newton",
    trim: Annotated[float | None, option("Cap the weights at this multiple of their mean.")] = None,
    bootstrap: Annotated[int | None, option("Refit on this many bootstrap replicates.", metavar="N")] = None,
    kind: Annotated[Text, option("The bootstrap: units, rao_wu, replicate_weights, or one of the model's.")] = None,
    jackknife: Annotated[bool, option("Refit without each first-stage unit.", "--jackknife")] = False,
    goodness_of_fit: Annotated[int | None, option("Test the model on this many replicates.", metavar="N")] = None,
    sensitivity: Annotated[bool, option("Vary how response depends on the outcome.", "--sensitivity")] = False,
    threshold: Annotated[float | None, option("With --sensitivity: find where the mean reaches this.")] = None,
    seed: Seed = None,
    as_json: Json = False,
) -> None:
    """Estimate a population mean from a survey file."""
    with plain_messages() as caught:
        outcome, arguments = _outcome(model), model_arguments(model)
        is_batched = bootstrap is not None or jackknife or goodness_of_fit is not None
        uses_seed = is_batched or method == "cluster-model"
        if (kind is not None and bootstrap is None) or (seed is not None and not uses_seed):
            raise NmarError("--kind and --seed belong to the bootstrap. Add --bootstrap N.")
        if given(run) and not is_batched:
            raise NmarError("--checkpoint, --scheduler and --chunk-size belong to replicates. Add --bootstrap N.")
        if bootstrap is not None and jackknife:
            raise NmarError("Choose one of --bootstrap and --jackknife.")
        if threshold is not None and not sensitivity:
            raise NmarError("--threshold belongs to the sensitivity analysis. Add --sensitivity.")

        from nmar_jax.cli.surveys import load_survey
        from nmar_jax.data.survey import checked
        from nmar_jax.report.record import record

        chosen = build_model(method, arguments, seed)
        survey = load_survey(file, outcome, column_texts(arguments), design, reading)
        result = nmar_jax.fit(respelt(chosen, checked(survey).sample.table.names), survey, solver=solver, trim=trim)
        tests = None
        with running(run) as options:
            replicates = result.jackknife(**options) if jackknife else None
            if bootstrap is not None:
                replicates = result.bootstrap(bootstrap, seed=seed, kind=kind, **options)
            if goodness_of_fit is not None:
                options["checkpoint"] = run.checkpoint and run.checkpoint / "goodness-of-fit"
                tests = result.goodness_of_fit(goodness_of_fit, seed=seed, **options)
        curve = result.sensitivity(threshold=threshold) if sensitivity else None
        if as_json:
            print_json(record(result, replicates, tests, curve) | {"warnings": messages(caught)})
        else:
            print("\n\n".join(part.summary() for part in (result, replicates, tests, curve) if part is not None))


@app.command()
@with_groups
def impute(
    file: File,
    method: Method,
    output: Annotated[Path, option("A .csv, .tsv, .xlsx, .parquet or .dta file.", "--output", "-o", metavar="FILE")],
    model: ModelFlags,
    design: DesignFlags,
    reading: FileFlags,
    imputations: Annotated[int, option("How many copies; 1 by default.", "--imputations", "-m", metavar="M")] = 1,
    expectation: Annotated[bool, option("Impute expected values, not draws.", "--expectation")] = False,
    proper: Annotated[bool, option("Refit for each copy, as Rubin's rules require.", "--proper")] = False,
    seed: Seed = None,
) -> None:
    """Write completed copies of a survey file, one beneath another."""
    with plain_messages():
        outcome, arguments = _outcome(model), model_arguments(model)
        import pandas as pd

        from nmar_jax.cli.surveys import known_files, load_survey
        from nmar_jax.data.files.write_frame import check_frame_output, write_frame
        from nmar_jax.data.survey import checked
        from nmar_jax.inference.replicates.bootstrap import checked_seed

        inputs, seed = [file, *known_files(design)], checked_seed(seed)
        check_frame_output(output, inputs)
        chosen = build_model(method, arguments, seed)
        survey = load_survey(file, outcome, [], design, reading, rename=False)
        if "imputation" in (names := checked(survey).sample.table.names):
            raise NmarError("The output numbers its copies in a column 'imputation'. Rename that column in the file.")
        result = nmar_jax.fit(respelt(chosen, names), survey)
        frames = result.impute(imputations, seed=seed, method="expectation" if expectation else "draws", proper=proper)
        stacked = pd.concat([frame.assign(imputation=number) for number, frame in enumerate(frames, 1)])
        write_frame(stacked, output, inputs=inputs)
        copies, imputed = f"{len(frames):,} cop{'y' if len(frames) == 1 else 'ies'}", frames[0]["imputed"].sum()
        print(printable(f"Wrote {copies} of {len(frames[0]):,} rows, {imputed:,} imputed, to {output} (seed {seed})."))


@app.command()
@with_groups
def compare(
    file: File,
    model: ModelFlags,
    design: DesignFlags,
    reading: FileFlags,
    method: Annotated[Texts, option("As for fit. Repeat. By default the four that need no outcome model.")] = None,
    models: Annotated[Path | None, option("A TOML file with a table for each model.", metavar="FILE")] = None,
    of: Annotated[Text, option("An expression whose mean is compared, if not the outcome.")] = None,
    report: Annotated[Path | None, option("Also write one self-contained HTML page.", metavar="FILE")] = None,
    sensitivity: Annotated[bool, option("Add each NMAR method's curve to the report.", "--sensitivity")] = False,
    output: TableFile = None,
    as_json: Json = False,
) -> None:
    """Estimate by several methods, side by side."""
    with plain_messages() as caught:
        outcome, arguments = _outcome(model), model_arguments(model)
        if models is not None and (method or arguments):
            raise NmarError("--models describes the models in full. Leave out --method and the models' flags.")
        if sensitivity and report is None:
            raise NmarError("--sensitivity draws curves in the report. Add --report FILE, or use fit --sensitivity.")
        from nmar_jax.cli.comparing import USUAL, shared_models
        from nmar_jax.cli.settings import read_toml
        from nmar_jax.cli.surveys import known_files, load_survey
        from nmar_jax.data.files.names import spelt
        from nmar_jax.data.files.output import check_output, write_text
        from nmar_jax.data.survey import checked
        from nmar_jax.plot.canvas import pyplot
        from nmar_jax.report.page import comparison_page
        from nmar_jax.report.record import table_record
        from nmar_jax.report.tables import check_table_output, write_table

        inputs = [file, models, *known_files(design)]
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
            write_text(report, comparison_page(result, survey, curves, messages(caught)), inputs=inputs)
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


@app.command()
@with_groups
def simulate(
    file: Annotated[Path, typer.Argument(help="A TOML file with the scenario and the models.")],
    run: RunFlags,
    replicates: Annotated[int | None, option("How many, in place of the file's.", metavar="N")] = None,
    seed: Seed = None,
    output: TableFile = None,
    draws: Annotated[Path | None, option("Also write every replicate's results.", metavar="FILE")] = None,
    as_json: Json = False,
) -> None:
    """Run a Monte Carlo study."""
    with plain_messages() as caught:
        from nmar_jax.cli.settings import read_study
        from nmar_jax.report.record import table_record
        from nmar_jax.report.tables import check_table_output, write_table

        settings, inputs = read_study(file)
        settings |= {name: value for name, value in (("replicates", replicates), ("seed", seed)) if value is not None}
        for path in (output, draws):
            check_table_output(path, inputs)
        with running(run) as options:
            study = nmar_jax.simulate(**settings, **options)
        write_table(study.table, output, inputs)
        if draws is not None:
            write_table(study.draws, draws, inputs)
        if as_json:
            tables = table_record(table=study.table, tests=study.tests)
            print_json(tables | {"seed": study.seed, "warnings": messages(caught)})
        else:
            print(study.summary())


def command() -> None:
    """Run the console script. Loading and tracing make many objects and little garbage, so it is collected seldom."""
    gc.set_threshold(300_000, 20, 100)
    escape_unprintable_output()
    try:
        # Otherwise, on Windows, a pattern of columns such as rw* would be replaced by the files that match it.
        app(windows_expand_args=False)
    finally:
        gc.freeze()
