"""The entry point, which gathers the commands of `nmar-jax`."""

import io
import sys
from typing import Annotated

import typer

import nmar_jax
from nmar_jax.cli.commands.bounds import bounds
from nmar_jax.cli.commands.compare import compare
from nmar_jax.cli.commands.delta import delta
from nmar_jax.cli.commands.fit import fit
from nmar_jax.cli.commands.impute import impute
from nmar_jax.cli.commands.sensitivity import sensitivity
from nmar_jax.cli.commands.simulate import simulate
from nmar_jax.cli.commands.weights import weights

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for _command in (fit, weights, impute, compare, sensitivity, bounds, delta, simulate):
    app.command()(_command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"nmar-jax {nmar_jax.__version__}")
        raise typer.Exit


@app.callback()
def main(
    version: Annotated[bool, typer.Option("--version", help="Show the version.", callback=_show_version)] = False,
) -> None:
    """Survey estimation when the chance of responding depends on the missing answer."""


def command() -> None:
    """Run the console script."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Windows redirects output in a legacy code page, which lacks most characters.
        sys.stdout.reconfigure(errors="backslashreplace")
    # Otherwise, on Windows, a pattern of columns such as rw* would be replaced by the files that match it.
    app(windows_expand_args=False)
