"""The command `nmar-jax simulate`."""

from pathlib import Path
from typing import Annotated

import typer

import nmar_jax
from nmar_jax.cli.flags import Json, RunFlags, Save, Seed, TableFile, option, require_distinct, with_groups
from nmar_jax.cli.runtime import messages, plain_messages, print_json, running
from nmar_jax.errors import NmarError

_PAPER_FORMATS = {".tex": "latex", ".md": "markdown", ".csv": "csv"}


@with_groups
def simulate(
    file: Annotated[Path, typer.Argument(help="A TOML file with the scenario and the models.")],
    run: RunFlags,
    replicates: Annotated[int | None, option("How many, in place of the file's.", metavar="N")] = None,
    seed: Seed = None,
    output: TableFile = None,
    draws: Annotated[Path | None, option("Also write every replicate's results.", metavar="FILE")] = None,
    paper: Annotated[Path | None, option("Also write a paper's table: .tex, .md or .csv.", metavar="FILE")] = None,
    save: Save = None,
    as_json: Json = False,
) -> None:
    """Run a Monte Carlo study."""
    with plain_messages() as caught:
        require_distinct(output, draws, paper, save)
        if paper is not None and paper.suffix.lower() not in _PAPER_FORMATS:
            raise NmarError(f"Cannot tell the format of {paper}. End its name in one of {', '.join(_PAPER_FORMATS)}.")
        from nmar_jax.cli.methods import construct
        from nmar_jax.cli.settings import read_study
        from nmar_jax.data.files.output import check_output, write_text
        from nmar_jax.report.record import table_record
        from nmar_jax.report.tables import check_table_output, write_table

        settings, inputs, layout = read_study(file)
        settings |= {name: value for name, value in (("replicates", replicates), ("seed", seed)) if value is not None}
        for path in (output, draws):
            check_table_output(path, inputs)
        for path in filter(None, (paper, save)):
            check_output(path, inputs)
        with running(**vars(run)) as options:
            study = nmar_jax.simulate(**settings, **options)
        write_table(study.table, output, inputs)
        if draws is not None:
            write_table(study.draws, draws, inputs)
        if save is not None:
            nmar_jax.save(study, save)
        if as_json:
            tables = table_record(table=study.table, tests=study.tests)
            print_json(tables | {"seed": study.seed, "warnings": messages(caught)})
        else:
            print(study.summary())
        # This comes last, so that a mistake in [paper] loses none of a long study's results.
        if paper is not None:
            layout |= {"study": study, "format": _PAPER_FORMATS[paper.suffix.lower()]}
            write_text(
                paper, construct(nmar_jax.paper_table, layout, f"In {file}, [paper]", repr) + "\n", inputs=inputs
            )
