"""This is `nmar-jax fit`."""

from dataclasses import dataclass
from typing import Annotated

import nmar_jax
from nmar_jax.cli.flags import (
    DesignFlags,
    File,
    FileFlags,
    Json,
    ModelFlags,
    ReplicateFlags,
    RunFlags,
    Save,
    Seed,
    Solver,
    TableFile,
    Text,
    Texts,
    Trim,
    given,
    option,
    require_distinct,
    with_groups,
)
from nmar_jax.cli.methods import Method
from nmar_jax.cli.questions import INTERVALS, EstimandFlags, SubjectFlags
from nmar_jax.cli.runtime import messages, plain_messages, print_json, running
from nmar_jax.cli.source import Source
from nmar_jax.errors import NmarError, require_choice


@dataclass(frozen=True)
class CheckFlags:
    goodness_of_fit: Annotated[int | None, option("Test the model on this many replicates.", metavar="N")] = None
    sensitivity: Annotated[bool, option("Vary how response depends on the outcome.", "--sensitivity")] = False
    threshold: Annotated[float | None, option("With --sensitivity: find where the mean reaches this.")] = None

    def __post_init__(self) -> None:
        if self.threshold is not None and not self.sensitivity:
            raise NmarError("--threshold belongs to the sensitivity analysis. Add --sensitivity.")


@dataclass(frozen=True)
class ClusterFlags:
    cluster_means: Annotated[bool, option("For cluster-model: add each cluster's mean.", "--cluster-means")] = False
    cluster_sizes: Annotated[Text, option("For those: each cluster's population size.", metavar="COLUMN")] = None

    def __post_init__(self) -> None:
        if self.cluster_sizes is not None and not self.cluster_means:
            raise NmarError("--cluster-sizes belongs to the clusters' means. Add --cluster-means.")


def _check_interval(interval: str | None, replicating: ReplicateFlags) -> None:
    require_choice("--interval", interval or "normal", INTERVALS)
    if interval == "likelihood_ratio":
        if replicating.bootstrap is not None or replicating.jackknife:
            raise NmarError("--interval likelihood_ratio uses no replicates. Leave out --bootstrap and --jackknife.")
    elif interval not in (None, "normal", "robust") and replicating.bootstrap is None:
        raise NmarError(f"--interval {interval} needs random replicates. Add --bootstrap 2000.")


@with_groups
def fit(
    file: File,
    method: Method,
    model: ModelFlags,
    subject: SubjectFlags,
    estimands: EstimandFlags,
    design: DesignFlags,
    reading: FileFlags,
    replicating: ReplicateFlags,
    run: RunFlags,
    checks: CheckFlags,
    small_areas: ClusterFlags,
    interval: Annotated[Text, option("normal, robust, percentile, studentised, bca or likelihood_ratio.")] = None,
    solver: Solver = "newton",
    trim: Trim = None,
    seed: Seed = None,
    output: TableFile = None,
    save: Save = None,
    keep: Annotated[Texts, option("With --save: a further column, or '*' for all.", metavar="COLUMN")] = None,
    as_json: Json = False,
) -> None:
    """Estimate means, totals, quantiles, ratios and regressions."""
    with plain_messages() as caught:
        source, level = Source(file, method, model, design, reading), subject.level
        is_batched = replicating.bootstrap is not None or replicating.jackknife or checks.goodness_of_fit is not None
        uses_seed = is_batched or method == "cluster-model"
        if (replicating.kind is not None and replicating.bootstrap is None) or (seed is not None and not uses_seed):
            raise NmarError("--kind and --seed belong to the bootstrap. Add --bootstrap N.")
        if given(run) and not is_batched:
            raise NmarError("--checkpoint, --scheduler and --chunk-size belong to replicates. Add --bootstrap N.")
        if checks.sensitivity and subject.texts:
            raise NmarError("--sensitivity follows the outcome's mean. For --of or --domain, use nmar-jax sensitivity.")
        if small_areas.cluster_means and method != "cluster-model":
            raise NmarError("--cluster-means needs --method cluster-model. For other methods, use --domain.")
        if keep and save is None:
            raise NmarError("--keep names columns for a saved fit. Add --save FILE.")
        _check_interval(interval, replicating)
        require_distinct(output, save)

        from nmar_jax.cli import asking
        from nmar_jax.data.files.names import required_name, spelt, words_in
        from nmar_jax.data.files.output import check_output
        from nmar_jax.data.survey import checked
        from nmar_jax.inference.sections import Section
        from nmar_jax.report.answers import long_table
        from nmar_jax.report.record import json_ready, record, rows
        from nmar_jax.report.tables import check_table_output, write_table

        check_table_output(output, source.inputs)
        if save is not None:
            check_output(save, source.inputs)
        chosen, survey = source.read([*subject.texts, *estimands.texts], seed=seed)
        sample, is_usual = checked(survey).sample, (level, interval) == (0.95, None)
        names = sample.table.names
        kept = [required_name("--keep", name, names) for name in keep or () if name != "*"]
        kept += [word for text in (*subject.texts, *estimands.texts) for word in words_in(text, names) if word in names]
        is_asked = subject.texts or given(estimands) or output is not None or not is_usual
        asked, by = asking.requests(subject, estimands, sample) if is_asked else [], asking.domains(subject, sample)
        result = nmar_jax.fit(chosen, survey, solver=solver, trim=trim)
        # A question that cannot be answered is refused before any replicate is solved.
        answers = linearised = asking.answers(result, asked, by, estimands, level, None)
        tests = None
        with running(run) as options:
            replicates = result.jackknife(**options) if replicating.jackknife else None
            if replicating.bootstrap is not None:
                replicates = result.bootstrap(replicating.bootstrap, seed=seed, kind=replicating.kind, **options)
            if checks.goodness_of_fit is not None:
                options["checkpoint"] = run.checkpoint and run.checkpoint / "goodness-of-fit"
                tests = result.goodness_of_fit(checks.goodness_of_fit, seed=seed, **options)
        if save is not None:
            nmar_jax.save(result if replicates is None else replicates, save, keep="*" in (keep or ()) or kept)
        if replicates is not None:
            answers = asking.answers(replicates, asked, by, estimands, level, interval)
        clusters = None
        if small_areas.cluster_means and isinstance(result, nmar_jax.ImputedFit):
            sizes = small_areas.cluster_sizes and spelt(small_areas.cluster_sizes, sample.table.names)
            clusters = result.cluster_means(sizes=sizes, level=level)
        curve = None
        if checks.sensitivity:
            curve = result.sensitivity(threshold=checks.threshold, level=level, estimator=estimands.estimator)
        if output is not None:
            write_table(long_table(answers), output, source.inputs)
        if as_json:
            content = record(
                result, replicates, tests, curve, level=level, interval=interval, answers=(linearised, answers)
            )
            content |= {} if clusters is None else json_ready({"cluster_means": rows(clusters)})
            print_json(content | {"warnings": messages(caught)})
            return
        own = "linearised" if isinstance(result, nmar_jax.Fit) else "from imputations"
        note = f"{own if replicates is None else 'from replicates'}, {100 * level:g}% {{}}interval"
        kind = f"{interval} " * bool(interval)
        sections = [answer.section(note.format(kind * (interval != "likelihood_ratio"))) for answer in answers]
        if not is_usual and len(result.params):
            parameters = (result if replicates is None else replicates).tidy(level=level, interval=interval)
            sections.append(Section(f"Parameters ({note.format(kind)})", parameters))
        if clusters is not None:
            sections.append(Section(f"Each cluster's mean ({100 * level:g}% posterior interval)", clusters))
        parts = [part.summary() for part in (result, replicates, tests, curve) if part is not None]
        print("\n\n".join([*parts, *(section.text() for section in sections)]))
