"""The command `nmar-jax fit`."""

from typing import Annotated, Any, cast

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
    test_term: Annotated[Texts, option("With --regress: test that a term is zero. Repeat.", metavar="TERM")] = None,
    design_effects: Annotated[bool, option("Add each estimate's design effect.", "--design-effects")] = False,
    goodness_of_fit: Annotated[int | None, option("Test the model on this many replicates.", metavar="N")] = None,
    sensitivity: Annotated[bool, option("Vary how response depends on the outcome.", "--sensitivity")] = False,
    threshold: Annotated[float | None, option("With --sensitivity: find where the mean reaches this.")] = None,
    cluster_means: Annotated[bool, option("For cluster-model: add each cluster's mean.", "--cluster-means")] = False,
    cluster_sizes: Annotated[Text, option("For those: each cluster's population size.", metavar="COLUMN")] = None,
    interval: Annotated[Text, option("normal, robust, percentile, studentised, bca or likelihood_ratio.")] = None,
    solver: Solver = "newton",
    trim: Trim = None,
    seed: Seed = None,
    output: TableFile = None,
    save: Save = None,
    keep: Annotated[Texts, option("With --save: a further column, or '*' for all.", metavar="COLUMN")] = None,
    as_json: Json = False,
) -> None:
    """Estimate means, totals, quantiles, ratios, regressions, inequality and poverty."""
    with plain_messages() as caught:
        if threshold is not None and not sensitivity:
            raise NmarError("--threshold belongs to the sensitivity analysis. Add --sensitivity.")
        if cluster_sizes is not None and not cluster_means:
            raise NmarError("--cluster-sizes belongs to the clusters' means. Add --cluster-means.")
        source = Source(file, method, model, design, reading)
        level = subject.level
        is_batched = replicating.bootstrap is not None or replicating.jackknife or goodness_of_fit is not None
        uses_seed = is_batched or method == "cluster-model"
        if (replicating.kind is not None and replicating.bootstrap is None) or (seed is not None and not uses_seed):
            raise NmarError("--kind and --seed belong to the bootstrap. Add --bootstrap N.")
        if given(run) and not is_batched:
            raise NmarError("--checkpoint, --scheduler and --chunk-size belong to replicates. Add --bootstrap N.")
        if sensitivity and subject.texts:
            raise NmarError("--sensitivity follows the outcome's mean. For --of or --domain, use nmar-jax sensitivity.")
        if cluster_means and method != "cluster-model":
            raise NmarError("--cluster-means needs --method cluster-model. For other methods, use --domain.")
        if keep and save is None:
            raise NmarError("--keep names columns for a saved fit. Add --save FILE.")
        if test_term and len(estimands.regress or ()) != 1:
            raise NmarError("--test-term belongs to one regression. Give --regress FORMULA once.")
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
        sample = checked(survey).sample
        is_usual = (level, interval) == (0.95, None)
        names = sample.table.names
        kept = [required_name("--keep", name, names) for name in keep or () if name != "*"]
        kept += [word for text in (*subject.texts, *estimands.texts) for word in words_in(text, names) if word in names]
        is_asked = subject.texts or given(estimands) or design_effects or output is not None or not is_usual
        asked = asking.requests(subject, estimands, sample) if is_asked else []
        by = asking.domains(subject, sample)
        result = nmar_jax.fit(chosen, survey, solver=solver, trim=trim)
        # A question that cannot be answered is refused before any replicate is solved.
        answers = linearised = asking.answers(result, asked, by, estimands, level, None, design_effects)
        terms = [spelt(term, names) for term in test_term or ()]
        of_terms = asking.term_tests(result, asked, terms, estimands)
        tests = None
        with running(**vars(run)) as options:
            replicates = result.jackknife(**options) if replicating.jackknife else None
            if replicating.bootstrap is not None:
                replicates = result.bootstrap(
                    replicating.bootstrap, seed=seed, kind=cast(Any, replicating.kind), **options
                )
            if goodness_of_fit is not None:
                options["checkpoint"] = run.checkpoint / "goodness-of-fit" if run.checkpoint else None
                tests = result.goodness_of_fit(goodness_of_fit, seed=seed, **options)
        if save is not None:
            nmar_jax.save(
                result if replicates is None else replicates, save, keep=True if keep and "*" in keep else kept
            )
        if replicates is not None:
            answers = asking.answers(replicates, asked, by, estimands, level, interval, design_effects)
            of_terms = asking.term_tests(replicates, asked, terms, estimands)
        clusters = None
        if cluster_means and isinstance(result, nmar_jax.ImputedFit):
            sizes = None if cluster_sizes is None else spelt(cluster_sizes, names)
            clusters = result.cluster_means(sizes=sizes, level=level)
        curve = None
        if sensitivity:
            curve = result.sensitivity(threshold=threshold, level=level, estimator=cast(Any, estimands.estimator))
        if output is not None:
            write_table(long_table(answers), output, source.inputs)
        if as_json:
            content = record(
                result, replicates, tests, curve, level=level, interval=interval, answers=(linearised, answers)
            )
            if clusters is not None:
                content |= json_ready({"cluster_means": rows(clusters)})
            if of_terms:
                content |= json_ready({"term_tests": {term: vars(test) for term, test in of_terms.items()}})
            print_json(content | {"warnings": messages(caught)})
            return
        own = "linearised" if isinstance(result, nmar_jax.Fit) else "from imputations"
        origin = f"{own if replicates is None else 'from replicates'}, {100 * level:g}%"
        note = f"{origin} {interval} interval" if interval else f"{origin} interval"
        # Only the parameters have likelihood-ratio intervals.
        answers_note = f"{origin} interval" if interval == "likelihood_ratio" else note
        sections = [answer.section(answers_note) for answer in answers]
        if of_terms:
            sections.append(Section("Tests of the regression's terms", dict[str, object](of_terms)))
        if not is_usual and len(result.params):
            parameters = (result if replicates is None else replicates).tidy(level=level, interval=cast(Any, interval))
            sections.append(Section(f"Parameters ({note})", parameters))
        if clusters is not None:
            sections.append(Section(f"Each cluster's mean ({100 * level:g}% posterior interval)", clusters))
        parts = [part.summary() for part in (result, replicates, tests, curve) if part is not None]
        print("\n\n".join([*parts, *(section.text() for section in sections)]))
