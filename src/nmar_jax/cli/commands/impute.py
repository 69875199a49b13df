"""This is `nmar-jax impute`."""

from typing import Annotated

from nmar_jax.cli.flags import DataFile, DesignFlags, File, FileFlags, ModelFlags, Seed, Texts, option, with_groups
from nmar_jax.cli.methods import Method
from nmar_jax.cli.options import shift
from nmar_jax.cli.runtime import plain_messages
from nmar_jax.cli.source import Source, fitted, solved
from nmar_jax.data.files.printable import printable
from nmar_jax.errors import NmarError


def _require_free(names: list[str]) -> None:
    if "imputation" in names:
        raise NmarError("The output numbers its copies in a column 'imputation'. Rename that column in the file.")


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
    proper: Annotated[bool, option("Refit for each copy, as Rubin's rules require.", "--proper")] = False,
    delta: Annotated[Texts, option("Shift the nonrespondents: 0.2, an expression, or 'arm[a]=0.2' repeated.")] = None,
    seed: Seed = None,
) -> None:
    """Write completed copies of a survey file, one beneath another."""
    with plain_messages():
        source, shifted = Source(file, method, model, design, reading), shift("--delta", delta)

        import pandas as pd

        from nmar_jax.cli.asking import spelt_shift
        from nmar_jax.data.files.write_frame import check_frame_output, write_frame
        from nmar_jax.data.survey import checked
        from nmar_jax.inference.replicates.bootstrap import checked_seed

        seed = checked_seed(seed)
        check_frame_output(output, source.inputs)
        chosen, survey = source.read(seed=seed, rename=False)
        _require_free(names := checked(survey).sample.table.names)
        result, how = fitted(chosen, survey), "expectation" if expectation else "draws"
        if shifted is None:
            frames = result.impute(imputations, seed=seed, method=how, proper=proper)
        else:
            own, shiftable = spelt_shift(shifted, names), solved(result, "delta adjustment")
            frames = shiftable.impute(imputations, seed=seed, method=how, proper=proper, delta=own)
        # With a reference, the copies have its columns.
        _require_free(list(frames[0].columns))
        stacked = pd.concat([frame.assign(imputation=number) for number, frame in enumerate(frames, 1)])
        write_frame(stacked, output, inputs=source.inputs)
        copies, imputed = f"{len(frames):,} cop{'y' if len(frames) == 1 else 'ies'}", frames[0]["imputed"].sum()
        print(printable(f"Wrote {copies} of {len(frames[0]):,} rows, {imputed:,} imputed, to {output} (seed {seed})."))
