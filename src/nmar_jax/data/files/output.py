"""Writing a file so that it appears whole or not at all, and never in place of an input."""

import os
import secrets
import shutil
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from nmar_jax.errors import DataError

Location = str | os.PathLike[str]

_DRAFT = ".nmar-jax-{}.part"
_ABANDONED = 3600
"""After so many seconds without a change, a draft's writer is taken to have been killed."""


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
    named = target.with_name(_DRAFT.format(secrets.token_hex(8)))
    for old in target.parent.glob(_DRAFT.format("*")):
        with suppress(OSError):
            if time.time() - old.stat().st_mtime > _ABANDONED:
                old.unlink()
    try:
        handle, draft = _open_draft(named, 0o600 if target.exists() else 0o666)
        try:
            with open(handle, "wb"):
                yield draft
                if target.exists():
                    _copy_access(target, draft)
                os.fsync(handle)
                if draft != named:
                    # Python follows the link in /proc only if it is given a descriptor.
                    os.link(draft, named, src_dir_fd=handle)
            named.replace(target)
        finally:
            named.unlink(missing_ok=True)
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror or error}. Choose another place.") from None


def _open_draft(named: Path, mode: int) -> tuple[int, Path]:
    """Open a file that has no name where the system can, so that a killed process leaves nothing."""
    if hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd"):
        with suppress(OSError):
            handle = os.open(named.parent, os.O_TMPFILE | os.O_WRONLY, mode)
            return handle, Path(f"/proc/self/fd/{handle}")
    return os.open(named, os.O_CREAT | os.O_EXCL | os.O_WRONLY, mode), named


def _copy_access(old: Path, new: Path) -> None:
    """Copy the old file's group, owner, mode and access list to the new one, as far as this user may."""
    status = old.stat()
    with suppress(OSError, AttributeError):
        os.chown(new, -1, status.st_gid)
        os.chown(new, status.st_uid, -1)
    shutil.copystat(old, new)
    os.utime(new)
    if new.stat().st_gid != status.st_gid:
        # The old group's rights must not pass to another.
        new.chmod(status.st_mode & 0o707)


def write_text(path: Location, text: str, *, inputs: Iterable[Location | None]) -> None:
    with replacing(path, inputs) as draft:
        draft.write_text(text, encoding="utf-8", errors="backslashreplace")
