"""Opening a file as bytes, text or TOML, or through an optional library, with errors that say what to do."""

import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from nmar_jax.errors import DataError, NmarError

_REMEDY = (
    "Save it in UTF-8, or name its encoding: --encoding cp1252 suits Windows in western Europe and the Americas, and "
    "--encoding utf-16 what Windows calls Unicode text."
)


def read_bytes(path: Path, most: int = -1) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(most)
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {path}: {getattr(error, 'strerror', error)}. Check the path.") from None


def read_text(path: Path, encoding: str | None) -> str:
    """Return a file's text, without a byte-order mark or DOS's end-of-file mark. The default encoding is UTF-8."""
    raw = read_bytes(path)
    encoding = encoding or "utf-8"
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise DataError(f"The encoding {encoding!r} is not known. {_REMEDY}") from None
    except UnicodeError as error:
        line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise DataError(f"{path} is not {encoding} text, from line {line} on. {_REMEDY}") from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(f"{path} is not {encoding} text: line {line} has a NUL character. {_REMEDY}")
    return text.removeprefix("\ufeff").rstrip("\x1a")


def read_toml(path: Path, encoding: str | None, remedy: str) -> dict[str, Any]:
    try:
        return tomllib.loads(re.sub(r"\r\n?", "\n", read_text(path, encoding)))
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is not valid TOML: {error}. {remedy}") from None


def library(module: str, kind: str) -> ModuleType:
    """Import a module, or say how to install it. `kind` is the format that needs it."""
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
