"""The command `nmar-jax impute`."""

from typing import TYPE_CHECKING, Annotated, Any, Literal, cast

import nmar_jax
from nmar_jax.cli.flags import DataFile, DesignFlags, File, FileFlags, ModelFlags, Seed, Texts, option, with_groups
from nmar_jax.cli.methods import Method
from nmar_jax.cli.options import shift
from nmar_jax.cli.runtime import plain_messages
from nmar_jax.cli.source import Source, fitted
from nmar_jax.data.files.printable import printable
from nmar_jax.errors import NmarError, warn

if TYPE_CHECKING:
    from nmar_jax.data.survey import Survey
    from nmar_jax.data.table import Table


def _numbered(survey: "Survey") -> tuple["Survey", "Table"]:
    """Return a survey whose rows are numbered, so that copies can be traced to them, and the table that is copied."""
    import numpy as np

    from nmar_jax.data.reference import Reference, checked_reference
    from nmar_jax.data.survey import Survey, checked

    arguments: dict[str, Any] = dict(checked(survey).arguments)
    own = checked(survey).sample.own_table
    reference = arguments["reference"]
    table = own if reference is None else checked_reference(reference).sample.table
    if "imputation" in table.names:
        raise NmarError("The output numbers its copies in a column 'imputation'. Rename that column in the file.")
    numbered = table.with_columns({"imputation": np.arange(len(table))}, None)
    if reference is None:
        return Survey(numbered, **arguments), table
    theirs: dict[str, Any] = dict(checked_reference(reference).arguments)
    arguments["reference"] = Reference(numbered, **theirs)
    return Survey(own, **arguments), table


@with_groups
def impute(
    file: File,
    method: Method,
    output: DataFile,
    model: ModelFlags,
    design: DesignFlags,
    reading: FileFlags,
    imputations: Annotated[int, option("How many copies; 1 by default.", "--imputations", "-m", metavar="M")] = 1,
    expectation: Annotated[bool, option("Impute expected values, not draws.", "--expectation")] = False,
    proper: Annotated[
        bool | None,
        option("Refit for each copy, as Rubin's rules require; draws do by default.", "--proper/--improper"),
    ] = None,
    delta: Annotated[Texts, option("Shift the nonrespondents: 0.2, an expression, or 'arm[a]=0.2' repeated.")] = None,
    seed: Seed = None,
) -> None:
    """Write completed copies of a survey file, one beneath another."""
    with plain_messages():
        source = Source(file, method, model, design, reading)
        shifted = shift("--delta", delta)

        import pandas as pd

        from nmar_jax.cli.asking import spelt_shift
        from nmar_jax.data.files.hand_back import hand_back
        from nmar_jax.data.files.write_frame import check_frame_output
        from nmar_jax.data.survey import checked
        from nmar_jax.inference.replicates.bootstrap import checked_seed

        seed = checked_seed(seed)
        check_frame_output(output, source.inputs)
        chosen, survey = source.read(seed=seed, hands_back=True)
        names = checked(survey).sample.table.names
        survey, table = _numbered(survey)
        check_frame_output(output, source.inputs, table.names)
        result = fitted(chosen, survey)
        how: Literal["expectation", "draws"] = "expectation" if expectation else "draws"
        own = None if shifted is None else spelt_shift(shifted, names)
        if isinstance(result, nmar_jax.Fit):
            frames = result.impute(imputations, seed=seed, method=how, proper=proper, delta=own)
        else:
            # Draws from a posterior are always proper. It refuses any other method.
            frames = result.impute(imputations, seed=seed, method=cast(Any, how), delta=own)
        rows = pd.concat([frame.pop("imputation") for frame in frames]).to_numpy()
        stacked = pd.concat([frame.assign(imputation=number) for number, frame in enumerate(frames, 1)])
        filled = stacked["imputed"].to_numpy()
        is_listed = ~filled | checked(survey).sample.lists_every_unit
        for name in checked(survey).weight_columns:
            given = table.series(name).to_numpy()[rows]
            if (is_listed & (stacked[name].to_numpy() != given)).any():
                if f"fit_{name}" in names:
                    raise NmarError(f"The fit's weights need the column 'fit_{name}'. Rename that column in the file.")
                stacked[f"fit_{name}"] = stacked[name].array
                stacked[name] = stacked[name].mask(is_listed, given).array
                warn("The fit left rows out. For its estimates, use the weights whose names start with 'fit_'.")
        hand_back(table, stacked, rows, filled, output, source.inputs)
        copies = "1 copy" if len(frames) == 1 else f"{len(frames):,} copies"
        imputed = frames[0]["imputed"].sum()
        print(printable(f"Wrote {copies} of {len(frames[0]):,} rows, {imputed:,} imputed, to {output} (seed {seed})."))
