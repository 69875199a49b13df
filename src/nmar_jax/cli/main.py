"""`nmar-jax`. Heavy imports wait inside the commands, so that --help answers at once."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

import nmar_jax
from nmar_jax.cli.options import METHODS, build_model, known_values, matching_columns, number_or_column
from nmar_jax.cli.runtime import messages, plain_messages, use_compilation_cache
from nmar_jax.errors import NmarError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


def _option(text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, show_default=False)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"nmar-jax {nmar_jax.__version__}")
        raise typer.Exit


@app.callback()
def main(
    version: Annotated[bool, typer.Option("--version", help="Show the version.", callback=_show_version)] = False,
) -> None:
    """Survey estimation when the chance of responding depends on the missing answer."""


@app.command()
def fit(
    file: Annotated[Path, typer.Argument(help="A CSV file with one line per sampled unit, or per respondent.")],
    method: Annotated[str, _option(f"One of {', '.join(METHODS)}.")],
    outcome: Annotated[str, _option("The column that is missing for nonrespondents.", metavar="COLUMN")],
    response: Annotated[str | None, _option("The response model, as in 'log(income) + age'.", metavar="TERMS")] = None,
    auxiliary: Annotated[str | None, _option("Terms whose totals the weights reproduce.", metavar="TERMS")] = None,
    link: Annotated[str | None, _option("logit (the default), probit or cloglog.")] = None,
    weighting: Annotated[str | None, _option("For calibration: optimal (the default) or identity.")] = None,
    weights: Annotated[str | None, _option("Design weights.", metavar="COLUMN")] = None,
    strata: Annotated[list[str] | None, _option("Sampling strata.", metavar="COLUMN")] = None,
    clusters: Annotated[list[str] | None, _option("First-stage clusters.", metavar="COLUMN")] = None,
    fpc: Annotated[str | None, _option("Sampling fraction or stratum size: a column or a number.")] = None,
    counts: Annotated[str | None, _option("How many identical units a line stands for.", metavar="COLUMN")] = None,
    replicate_weights: Annotated[list[str] | None, _option("As in 'rw1,rw2' or 'rw*'.", metavar="COLUMNS")] = None,
    replicate_scale: Annotated[list[float] | None, _option("Once, or once per replicate weight.")] = None,
    single_cluster: Annotated[str, _option("For a one-cluster stratum: error, certainty, adjust or merge.")] = "error",
    sample_size: Annotated[int | None, _option("Units sampled, for a respondents-only file.")] = None,
    population_size: Annotated[float | None, _option("Units in the population.")] = None,
    totals: Annotated[list[str] | None, _option("A known total: age=3.1e6 or 'region[north]=41000'. Repeat.")] = None,
    means: Annotated[list[str] | None, _option("A known mean or share, in the form of --totals.")] = None,
    solver: Annotated[str, _option("newton (the default) or lbfgs.")] = "newton",
    trim: Annotated[float | None, _option("Cap the weights at this multiple of their mean.")] = None,
    bootstrap: Annotated[int | None, _option("Refit on this many bootstrap replicates.", metavar="N")] = None,
    kind: Annotated[str | None, _option("The bootstrap: units, rao_wu or replicate_weights.")] = None,
    seed: Annotated[int | None, _option("The bootstrap's seed.")] = None,
    jackknife: Annotated[bool, _option("Refit without each first-stage unit.", "--jackknife")] = False,
    encoding: Annotated[str | None, _option("The file's encoding, if not UTF-8 or marked UTF-16.")] = None,
    separator: Annotated[str | None, _option("The character between values, if the guess is wrong.")] = None,
    decimal: Annotated[str, _option("The decimal mark: '.' (the default) or ','.")] = ".",
    missing: Annotated[list[str] | None, _option("A further code for a missing value, such as -9. Repeat.")] = None,
    as_json: Annotated[bool, _option("Print JSON instead of tables.", "--json")] = False,
) -> None:
    """Estimate a population mean from a survey file."""
    with plain_messages() as caught:
        if bootstrap is None and (kind is not None or seed is not None):
            raise NmarError("--kind and --seed belong to the bootstrap. Add --bootstrap N.")
        if bootstrap is not None and jackknife:
            raise NmarError("Choose one of --bootstrap and --jackknife.")
        known = {"totals": known_values("--totals", totals), "means": known_values("--means", means)}
        model = build_model(method, response=response, auxiliary=auxiliary, link=link, weighting=weighting)

        from nmar_jax.data.read_csv import read_csv
        from nmar_jax.report.record import record

        use_compilation_cache()
        table = read_csv(file, encoding=encoding, separator=separator, decimal=decimal, missing=missing or ())
        survey = nmar_jax.Survey(
            table,
            outcome,
            weights=weights,
            strata=strata or None,
            clusters=clusters or None,
            fpc=number_or_column(fpc, table.names),
            counts=counts,
            replicate_weights=matching_columns(replicate_weights, table.names),
            replicate_scale=replicate_scale or None,
            single_cluster=single_cluster,
            sample_size=sample_size,
            population_size=population_size,
            **known,
        )
        result = nmar_jax.fit(model, survey, solver=solver, trim=trim)
        replicates = result.jackknife() if jackknife else None
        if bootstrap is not None:
            replicates = result.bootstrap(bootstrap, seed=seed, kind=kind)

        if as_json:
            print(json.dumps(record(result, replicates) | {"warnings": messages(caught)}, indent=2, allow_nan=False))
        else:
            print("\n\n".join(part.summary() for part in (result, replicates) if part is not None))
