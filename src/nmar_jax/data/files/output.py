"""Output files are written here, so that they appear whole or not at all, and never in place of an input."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from nmar_jax.errors import DataError

Location = str | os.PathLike[str]


def check_output(path: Location, inputs: Iterable[Location | None]) -> Path:
    """Return the file that would be written, past any symbolic links, or refuse if it cannot or must not be."""
    given = os.path.expanduser(path)
    if "\0" in given:
        raise DataError(f"Cannot write {given!r}: it is not a file's name. Choose another.")
    target = Path(os.path.realpath(given))
    exists = os.path.lexists(target)
    for source in map(os.path.expanduser, filter(None, inputs)):
        if exists and os.path.exists(target) and os.path.exists(source) and os.path.samefile(source, target):
            raise DataError(f"Writing {path} would overwrite the input {source}. Choose another name.")
    if given.endswith(os.sep) or (os.path.exists(given) and not os.path.isfile(target)):
        raise DataError(f"Cannot write {path}: it is a folder or a device. Give the name of a file.")
    if not os.path.isdir(target.parent):
        raise DataError(f"Cannot write {path}: there is no folder {target.parent}. Create it, or choose another.")
    if not os.access(target.parent, os.W_OK | os.X_OK) or (exists and not os.access(target, os.W_OK)):
        raise DataError(f"Cannot write {path}: it or its folder is read-only. Choose another place.")
    return target


@contextmanager
def replacing(path: Location, inputs: Iterable[Location | None]) -> Iterator[Path]:
    """Yield a file to write to, which takes the place of `path` if the block ends without an error."""
    target = check_output(path, inputs)
    draft = target.with_name(f".nmar-jax-{secrets.token_hex(8)}.part")
    try:
        draft.touch(exist_ok=False)
        try:
            if target.exists():
                shutil.copymode(target, draft)
            yield draft
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror or error}. Choose another place.") from None


def write_text(path: Location, text: str, *, inputs: Iterable[Location | None]) -> None:
    with replacing(path, inputs) as draft:
        draft.write_text(text, encoding="utf-8", errors="backslashreplace")
