"""This module imports the optional libraries behind the binary formats, and reports their failures."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from types import ModuleType

from nmar_jax.errors import DataError, NmarError


def library(module: str, kind: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0].replace("_", "-")
        raise DataError(f"{kind} files need {package}. Install it with pip install 'nmar-jax[files]'.") from None


@contextmanager
def reading(path: Path, kind: str, remedy: str = "Save it again without a password, or as CSV.") -> Iterator[None]:
    """Report a library's failure as a `DataError`. A damaged file can raise almost any type of exception."""
    try:
        yield
    except (NmarError, Warning):
        raise
    except Exception as error:
        raise DataError(f"Cannot read {path} as {kind} data: {str(error).rstrip('.')}. {remedy}") from None
