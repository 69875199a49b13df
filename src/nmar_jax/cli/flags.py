"""The groups of flags that several commands share. Nothing here imports jax or pandas."""

import inspect
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from nmar_jax.cli.options import named_values
from nmar_jax.cli.runtime import plain_messages
from nmar_jax.errors import NmarError, require_choice, suggestion

Text = str | None
Texts = list[str] | None

_FAMILIES = (
    "normal (the default), bernoulli, poisson, gamma or exponential. heckman takes the first two and student_t; "
    "cluster-model and proxy-pattern-mixture the first two. heckman and cluster-model take two values as bernoulli."
)


def option(text: str, *names: str, metavar: str | None = None) -> typer.models.OptionInfo:
    return typer.Option(*names, help=text, metavar=metavar, show_default=False)


File = Annotated[Path, typer.Argument(help="A CSV, Excel, Stata, SPSS, SAS or Parquet file, with a row per unit.")]
Seed = Annotated[int | None, option("Fixes the random draws.")]
Json = Annotated[bool, option("Print JSON instead of tables.", "--json")]
TableFile = Annotated[Path | None, option("Also write the table: .csv, .xlsx, .md, .tex and so on.", metavar="FILE")]
DataFile = Annotated[
    Path, option("A .csv, .tsv, .xlsx, .parquet, .dta or .sav file.", "--output", "-o", metavar="FILE")
]
Report = Annotated[Path | None, option("Also write one self-contained HTML page.", metavar="FILE")]
Save = Annotated[
    Path | None, option("Also keep the result, with the columns it uses, for nmar_jax.load.", metavar="FILE")
]
Trim = Annotated[float | None, option("Cap the weights at this multiple of their mean.")]
Solver = Annotated[str, option("newton (the default) or lbfgs.")]


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take groups of flags, such as `ModelFlags`, as parameters.

    typer sees each field of a group as a flag of its own. A group checks its flags when it is built.
    """
    own = inspect.signature(command).parameters
    groups = {name: p.annotation for name, p in own.items() if isinstance(p.annotation, type)}
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}
    flat = [
        parameter.replace(kind=parameter.KEYWORD_ONLY)
        for name in own
        for parameter in (members[name].values() if name in members else [own[name]])
    ]

    @wraps(command)
    def run(**flags: object) -> None:
        with plain_messages():
            filled = {
                name: group(**{field: flags.pop(field) for field in members[name]}) for name, group in groups.items()
            }
        command(**flags, **filled)

    run.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return run


def given(group: object) -> dict[str, Any]:
    """Return those flags of a group that the user gave."""
    return {name: value for name, value in vars(group).items() if value is not None and value != []}


def require_distinct(*outputs: Path | None) -> None:
    paths = [os.path.normcase(os.path.realpath(os.path.expanduser(path))) for path in outputs if path is not None]
    repeated = [path for path in paths if paths.count(path) > 1]
    if repeated:
        raise NmarError(f"Two outputs would both be written to {repeated[0]}. Give each a name of its own.")


@dataclass(frozen=True)
class ModelFlags:
    outcome: Annotated[Text, option("The column that nonrespondents lack, or a model such as 'log(y) ~ age'.")] = None
    response: Annotated[Text, option("The response model, as in 'log(income) + age'.", metavar="TERMS")] = None
    auxiliary: Annotated[Text, option("Terms whose totals the weights reproduce.", metavar="TERMS")] = None
    shadow: Annotated[Text, option("For doubly-robust: the shadow variable.", metavar="TERMS")] = None
    link: Annotated[
        Text, option("logit (the default), probit, cloglog, or limits on the adjustments: bounded:1.2,4.")
    ] = None
    attempt: Annotated[Text, option("For callbacks: the attempt that got each answer.", metavar="COLUMN")] = None
    phases: Annotated[Text, option("For callbacks: where later phases begin, as in '2,4', or 'each'.")] = None
    shared: Annotated[Text, option("For callbacks: response terms with one coefficient for all phases.")] = None
    family: Annotated[Text, option(_FAMILIES)] = None
    phi: Annotated[float | None, option("For proxy-pattern-mixture: from 0, missing at random, to 1.")] = None
    weighting: Annotated[Text, option("For calibration: optimal (the default), identity or group_sizes.")] = None
    gamma: Annotated[Text, option("For respondents-likelihood and -el: what determines the response model.")] = None
    sampling: Annotated[Text, option("For respondents-el: kernel (the default) or weights.")] = None
    respondents: Annotated[Text, option("For missing-information: parametric, kernel, cells or tilting.")] = None
    two_step: Annotated[bool | None, option("For heckman: two steps, not maximum likelihood.", "--two-step")] = None
    pooling: Annotated[Text, option("For stratified-selection: across, within or common_slopes.")] = None
    cause: Annotated[Text, option("Each nonrespondent's cause of nonresponse.", metavar="COLUMN")] = None
    cause_order: Annotated[Texts, option("The causes in order, as in 'away,refused'.")] = None
    integration: Annotated[Text, option("For several causes: exact (the default) or first_order.")] = None
    by: Annotated[Texts, option("Post-strata, imputation groups or weighting classes.", metavar="COLUMN")] = None
    mechanism: Annotated[Text, option("For cluster-model: outcome, cluster, response_rate or ignorable.")] = None
    random_slopes: Annotated[bool | None, option("For cluster-model: let slopes vary.", "--random-slopes")] = None
    sampler: Annotated[Text, option("For cluster-model: gibbs (the default) or nuts.")] = None
    model_option: Annotated[Texts, option("Any other argument, as in df_correction=true.", metavar="NAME=VALUE")] = None


@dataclass(frozen=True)
class DesignFlags:
    weights: Annotated[Text, option("Design weights.", metavar="COLUMN")] = None
    strata: Annotated[Texts, option("Sampling strata.", metavar="COLUMN")] = None
    clusters: Annotated[Texts, option("First-stage clusters.", metavar="COLUMN")] = None
    stages: Annotated[Texts, option("Each stage's units, as in 'school,pupil'.", metavar="COLUMNS")] = None
    fpc: Annotated[Texts, option("Sampling fraction or stratum size: a column or a number. One per stage.")] = None
    poisson: Annotated[bool | None, option("First-stage units were sampled independently.", "--poisson")] = None
    degrees_of_freedom: Annotated[float | None, option("In place of the design's own.", metavar="N")] = None
    counts: Annotated[Text, option("How many identical units a line stands for.", metavar="COLUMN")] = None
    eligible: Annotated[Text, option("A column or condition: in the population, or not. Blank if unknown.")] = None
    eligibility_classes: Annotated[Texts, option("Where unknown units' weight is shared.", metavar="COLUMN")] = None
    replicate_weights: Annotated[Texts, option("As in 'rw1,rw2' or 'rw*'.", metavar="COLUMNS")] = None
    replicate_scale: Annotated[list[float] | None, option("Once, or once per replicate weight.")] = None
    single_cluster: Annotated[Text, option("For a one-cluster stratum: error, certainty, adjust or merge.")] = None
    sample_size: Annotated[int | None, option("Units sampled, for a respondents-only file.")] = None
    population_size: Annotated[float | None, option("Units in the population.")] = None
    totals: Annotated[Texts, option("A known total: age=3.1e6 or 'region[north]=41000'. Repeat. Or a file.")] = None
    means: Annotated[Texts, option("A known mean or share, in the form of --totals.")] = None
    sample_means: Annotated[Texts, option("An unweighted mean over the whole sample, in the same form.")] = None
    known: Annotated[Path | None, option("A CSV or TOML file of totals, means and sizes.", metavar="FILE")] = None
    missing_covariates: Annotated[Text, option("For gaps in them: error (the default), drop or indicator.")] = None
    reference: Annotated[Path | None, option("For volunteers: a probability survey's file.", metavar="FILE")] = None
    refreshment: Annotated[Path | None, option("For a panel: a fresh sample's file.", metavar="FILE")] = None
    reference_weights: Annotated[Text, option("The final weights in either of those files.", metavar="COLUMN")] = None
    reference_strata: Annotated[Texts, option("Its strata.", metavar="COLUMN")] = None
    reference_clusters: Annotated[Texts, option("Its first-stage clusters.", metavar="COLUMN")] = None
    reference_stages: Annotated[Texts, option("Its stages.", metavar="COLUMNS")] = None
    reference_fpc: Annotated[Texts, option("Its sampling fractions or sizes.")] = None
    reference_poisson: Annotated[bool | None, option("It is a Poisson sample.", "--reference-poisson")] = None
    reference_degrees_of_freedom: Annotated[float | None, option("In place of its own.", metavar="N")] = None
    reference_counts: Annotated[Text, option("Its counts of identical units.", metavar="COLUMN")] = None
    reference_replicate_weights: Annotated[Texts, option("Its replicate weights.", metavar="COLUMNS")] = None
    reference_replicate_scale: Annotated[list[float] | None, option("Their scale.")] = None
    reference_single_cluster: Annotated[Text, option("For its one-cluster strata.")] = None
    reference_read: Annotated[Texts, option("A reading flag for its file, as in sheet=2.", metavar="NAME=VALUE")] = None

    def __post_init__(self) -> None:
        if self.missing_covariates is not None:
            require_choice("--missing-covariates", self.missing_covariates, ("error", "drop", "indicator"))
        stray = [name for name in given(self) if name.startswith("reference_")]
        if stray and self.reference is None and self.refreshment is None:
            flag = stray[0].replace("_", "-")
            raise NmarError(f"--{flag} describes a reference survey. Add --reference FILE, or --refreshment FILE.")
        if self.reference is not None and self.refreshment is not None:
            raise NmarError("--reference is for volunteers, and --refreshment for a panel. Give one of them.")
        known = inspect.signature(FileFlags).parameters
        for name, value in named_values("--reference-read", self.reference_read or ()).items():
            if name not in known:
                raise NmarError(f"--reference-read has no option {name!r}. {suggestion(name, known)}")
            if name == "labels" and not isinstance(value, bool):
                raise NmarError(f"--reference-read needs true or false for labels, not {value!r}.")


@dataclass(frozen=True)
class FileFlags:
    missing: Annotated[Texts, option("A further code for a missing value: -9, or income=-9. Repeat.")] = None
    inapplicable: Annotated[Texts, option("A code by which the outcome says that a unit is out of scope.")] = None
    valid: Annotated[Texts, option("A code that is an answer, though its label says otherwise.")] = None
    encoding: Annotated[Text, option("The file's encoding, such as cp1250.")] = None
    separator: Annotated[Text, option("The character between values, if the guess is wrong.")] = None
    decimal: Annotated[Text, option("The decimal mark: '.' or ','.")] = None
    thousands: Annotated[Text, option("The mark that groups digits.")] = None
    sheet: Annotated[Text, option("A workbook's sheet, by name or by number from 1.")] = None
    header: Annotated[int | None, option("The line of the column names.", metavar="LINE")] = None
    footer: Annotated[int | None, option("How many rows at the end are not units.", metavar="N")] = None
    skip: Annotated[list[int] | None, option("A line to leave out. Repeat.", metavar="LINE")] = None
    categorical: Annotated[Texts, option("Labels that look like numbers. Repeat.", metavar="COLUMN")] = None
    labels: Annotated[bool | None, option("Use Stata's and SPSS's value labels.", "--labels")] = None


@dataclass(frozen=True)
class ReplicateFlags:
    bootstrap: Annotated[int | None, option("Refit on this many bootstrap replicates.", metavar="N")] = None
    kind: Annotated[Text, option("The bootstrap: units, rao_wu, replicate_weights, or one of the model's.")] = None
    jackknife: Annotated[bool, option("Refit without each first-stage unit.", "--jackknife")] = False

    def __post_init__(self) -> None:
        if self.bootstrap is not None and self.jackknife:
            raise NmarError("Choose one of --bootstrap and --jackknife.")


@dataclass(frozen=True)
class OutputFlags:
    output: TableFile = None
    plot: Annotated[Path | None, option("Also draw the result: .png, .svg or .pdf.", metavar="FILE")] = None
    report: Report = None
    as_json: Json = False

    def __post_init__(self) -> None:
        require_distinct(self.output, self.plot, self.report)
        if self.plot is not None and self.plot.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise NmarError(f"Cannot tell the format of {self.plot}. End its name in .png, .svg or .pdf.")


@dataclass(frozen=True)
class RunFlags:
    checkpoint: Annotated[Path | None, option("Keep finished replicates here, to resume.", metavar="FOLDER")] = None
    scheduler: Annotated[Text, option("A Dask scheduler's address, or its scheduler file.", metavar="ADDRESS")] = None
    chunk_size: Annotated[int | None, option("How many replicates to solve at once.", metavar="N")] = None
