"""This module reads a file's bytes, or its text."""

import json
from pathlib import Path

from nmar_jax.errors import DataError

_REMEDY = "Save it in UTF-8, or name its encoding: --encoding cp1252 suits Windows in western Europe and the Americas."


def read_bytes(path: Path, most: int = -1) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(most)
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {path}: {getattr(error, 'strerror', error)}. Check the path.") from None


def read_text(path: Path, encoding: str | None) -> str:
    raw = read_bytes(path)
    # This tells UTF-8, -16 and -32 apart. A code page cannot be told from the bytes.
    encoding = encoding or json.detect_encoding(raw).removesuffix("-sig")
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise DataError(f"The encoding {encoding!r} is not known. {_REMEDY}") from None
    except UnicodeError as error:
        line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise DataError(f"{path} is not {encoding} text, from line {line} on. {_REMEDY}") from None
    if (position := text.find("\0")) >= 0:
        line = text.count("\n", 0, position) + 1
        raise DataError(f"{path} is not {encoding} text: line {line} has a NUL character. {_REMEDY}")
    return text.removeprefix("\ufeff").rstrip("\x1a")
