"""This module detects a file's encoding, and decodes its bytes."""

import codecs
import re
from pathlib import Path

from nmar_jax.errors import DataError, warn

# UTF-32's little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_REMEDY = "Save it as CSV in UTF-8, or name its encoding, as in --encoding cp1252 or --encoding utf-16-le."


def read_bytes(path: Path, most: int = -1) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(most)
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {path}: {getattr(error, 'strerror', error)}. Check the path.") from None


def read_text(path: Path, encoding: str | None) -> str:
    raw = read_bytes(path)
    encoding = encoding or _evident_encoding(raw) or _unmarked_encoding(raw, path)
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


def _evident_encoding(raw: bytes) -> str | None:
    """By the byte-order mark, or by the zero bytes that UTF-16 puts beside every digit and separator."""
    if marked := next((name for mark, name in _MARKS if raw.startswith(mark)), None):
        return marked
    even, odd = raw[:4000:2], raw[1:4000:2]
    if max(even.count(0), odd.count(0)) > max(len(even) / 5, 10 * min(even.count(0), odd.count(0))):
        return "utf-16-le" if odd.count(0) > even.count(0) else "utf-16-be"
    return None


def _unmarked_encoding(raw: bytes, path: Path) -> str:
    """UTF-8, unless nothing but the ASCII reads as UTF-8. Numbers read alike in every code page; labels may not."""
    if raw.isascii() or b"\0" in raw or not raw.decode(errors="ignore").isascii():
        return "utf-8"
    word = re.search(r"\w{0,20}[^\0-\x7f]\w{0,20}", raw.decode("cp1252", errors="replace"))
    if word and not re.search(rb"[\x81\x8d\x8f\x90\x9d]", raw):
        warn(f"{path} is not UTF-8 and was read as cp1252. If {word[0]!r} is misspelt, set --encoding.")
        return "cp1252"
    return "utf-8"
