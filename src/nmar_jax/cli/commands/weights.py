"""The command `nmar-jax weights`."""

import json
import re
from pathlib import Path
from typing import Annotated, Any, cast

from nmar_jax.cli.flags import (
    DataFile,
    DesignFlags,
    File,
    FileFlags,
    Json,
    ModelFlags,
    ReplicateFlags,
    RunFlags,
    Seed,
    Solver,
    Trim,
    option,
    with_groups,
)
from nmar_jax.cli.methods import Method, followed_by
from nmar_jax.cli.runtime import messages, plain_messages, print_json, running
from nmar_jax.cli.source import Source, fitted, solved
from nmar_jax.cli.specification import Specification, files_of, read_steps
from nmar_jax.errors import NmarError, listing, warn

_CENTRES = {"mean": "the mean of the replicates' estimates", "estimate": "the full sample's estimate"}


def _require_free(names: list[str], prefix: str) -> None:
    """Refuse a file with any column like the new ones, since a pattern for the replicates would match it too."""
    pattern = re.compile(rf"{re.escape(prefix)}(weight|replicate_\d+)", re.IGNORECASE)
    taken = [name for name in names if pattern.fullmatch(name.strip())]
    if taken:
        raise NmarError(
            f"The file already has the column {listing(taken, 3)}. Rename the new ones, as by --prefix final_."
        )


@with_groups
def weights(
    file: File,
    method: Method,
    output: DataFile,
    model: ModelFlags,
    design: DesignFlags,
    reading: FileFlags,
    replicating: ReplicateFlags,
    run: RunFlags,
    spec: Specification = None,
    prefix: Annotated[str, option("Put before the new names: weight, replicate_1 and so on.")] = "",
    solver: Solver = "newton",
    trim: Trim = None,
    seed: Seed = None,
    as_json: Json = False,
) -> None:
    """Write final and replicate weights beside a file's rows."""
    with plain_messages() as caught:
        source = Source(file, method, model, design, reading)
        steps = read_steps(spec)
        if steps and trim is not None:
            raise NmarError(f'The order of the steps matters. Give trim in {spec} as one, with step = "trim".')
        notes = Path(f"{output}.json")
        if replicating.jackknife and (seed is not None or replicating.kind is not None):
            raise NmarError("The design fixes the jackknife's replicates. Leave out --seed and --kind.")

        import numpy as np

        from nmar_jax.data.files.hand_back import hand_back
        from nmar_jax.data.files.output import check_output, replacing
        from nmar_jax.data.files.write_frame import check_frame_output
        from nmar_jax.data.survey import checked
        from nmar_jax.inference.estimands.base import solved_model
        from nmar_jax.inference.known_totals import totals_sections
        from nmar_jax.inference.sections import Section
        from nmar_jax.models.chain.stored import plain_step
        from nmar_jax.report.record import json_ready, rows, weights_record

        inputs = [*source.inputs, *(files_of(steps, spec) if spec else ())]
        check_frame_output(output, inputs)
        check_output(notes, inputs)
        chosen, survey = source.read(hands_back=True)
        table = checked(survey).sample.own_table
        _require_free(table.names, prefix)
        check_frame_output(output, inputs, [*table.names, f"{prefix}weight"])
        if spec is not None:
            chosen = followed_by(chosen, steps, spec, table.names, reading.decimal)
        result = solved(fitted(chosen, survey, solver=solver, trim=trim), "weights")
        final = result.weights
        kind = "jackknife" if replicating.jackknife else replicating.kind
        usual = solved_model(result).prepared.estimators[0]
        if usual != "weighting":
            warn(f"The weights give the answers of --estimator weighting, and not of this method's usual {usual}.")
        if design.counts is not None:
            warn(f"A weight is that of one unit. For software without counts, multiply it by {design.counts!r}.")
        effects = result.steps() if steps else None
        with running(**vars(run)) as options:
            replicates = result.replicate_weights(replicating.bootstrap, seed=seed, kind=cast(Any, kind), **options)
        added = replicates.reset_index(drop=True)
        added.insert(0, "weight", final.to_numpy())
        added = added.add_prefix(prefix)
        # If the weights cannot be written, an older file keeps its own description.
        with replacing(notes, inputs) as draft:
            hand_back(table, added, np.arange(len(table)), np.zeros(len(table), bool), output, inputs)
            content = weights_record(result, replicates, prefix)
            if effects is not None:
                content |= json_ready({"steps": list(map(plain_step, result.chain.steps)), "effects": rows(effects)})
            content |= {"warnings": messages(caught)}
            draft.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")
        if as_json:
            print_json(content)
            return
        told = replicates.attrs
        facts = {
            "Final weight": f"{prefix}weight",
            "Replicate weights": f"{len(replicates.columns):,}, from {added.columns[1]} to {added.columns[-1]}",
            "Kind": told["kind"] if told["seed"] is None else f"{told['kind']}, seed {told['seed']}",
            "Failed, and left out": len(told["failed"]),
            "Scale": f"one per replicate, listed in {notes}" if isinstance(told["scale"], list) else told["scale"],
            "Centre": _CENTRES[told["centre"]],
            "Degrees of freedom": told["degrees_of_freedom"],
            "Variance": "the sum over the replicates of scale * (estimate - centre)^2",
        }
        written = Section(f"Wrote {len(final):,} rows to {output}, and what follows to {notes}.", facts)
        sections = [] if effects is None else [Section("Weights, step by step", effects)]
        print("\n\n".join(section.text() for section in (*sections, *totals_sections(solved_model(result)), written)))
