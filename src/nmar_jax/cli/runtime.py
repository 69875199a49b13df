"""What every command runs inside: errors and warnings without tracebacks, and the connection to Dask."""

import json
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import typer

from nmar_jax.data.files.printable import printable
from nmar_jax.errors import NmarError, NmarWarning

_IN_THE_COMMAND = {
    "dropna=True": "--dropna",
    "missing_covariates=": "--missing-covariates",
    "sensitivity(": "nmar-jax sensitivity",
    "robust_interval()": "nmar-jax sensitivity --robust",
    "values=": "nmar-jax sensitivity --values",
    "fit.bounds": "nmar-jax bounds",
    "odds_ratio=": "--odds-ratios",
    "fit Calibration and": "--method calibration --auxiliary",
    "ProxyPatternMixture.": "--method proxy-pattern-mixture",
}
"""What the library's messages advise, and how the command does that."""


@contextmanager
def plain_messages() -> Iterator[list[warnings.WarningMessage]]:
    """Print warnings as sentences, and turn an `NmarError` into its message and exit status 2."""
    failure = None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", NmarWarning)
        try:
            yield caught
        except NmarError as error:
            failure = error
    for message in messages(caught):
        print(printable(f"Warning: {_with_flags(message)}"), file=sys.stderr)
    if failure is not None:
        print(printable(f"Error: {_with_flags(str(failure))}"), file=sys.stderr)
        raise typer.Exit(2)


def _with_flags(message: str) -> str:
    """Where a message advises a call of the library, add the flags that do the same."""
    ways = dict.fromkeys(way for advice, way in _IN_THE_COMMAND.items() if advice in message)
    return f"{message} (In the command: {'; '.join(ways)}.)" if ways else message


def messages(caught: list[warnings.WarningMessage]) -> list[str]:
    return list(dict.fromkeys(str(warning.message) for warning in caught))


def print_json(content: dict[str, object]) -> None:
    print(json.dumps(content, indent=2, allow_nan=False))


@contextmanager
def running(checkpoint: Path | None, scheduler: str | None, chunk_size: int | None) -> Iterator[dict[str, Any]]:
    """Yield the arguments for running replicates, with any Dask client connected for as long as the block lasts."""
    options: dict[str, object] = {"checkpoint": checkpoint, "chunk_size": chunk_size}
    if scheduler is None:
        yield options
        return
    try:
        from distributed import Client
    except ImportError:
        raise NmarError("--scheduler needs Dask. Install it with pip install 'nmar-jax[dask]'.") from None
    try:
        file = os.path.expanduser(scheduler)
        client = Client(scheduler_file=file) if os.path.isfile(file) else Client(scheduler)
    except (OSError, ValueError) as error:
        raise NmarError(f"Cannot reach a Dask scheduler at {scheduler}: {error}. Check the address.") from None
    with client:
        yield options | {"executor": client}
