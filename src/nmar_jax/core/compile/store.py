"""The folder in which compiled programs outlast a process. docs/cache.md describes it for users.

An entry holds machine code and a pickle, so it is read only if nobody else could have written it, and only if its
checksum holds. A folder or an entry that cannot be used costs time and nothing else.
"""

import hashlib
import os
import stat
import tempfile
import time
import zlib
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import jax
import numpy as np
import platformdirs

from nmar_jax.errors import NmarError

DEFAULT_MEGABYTES = 500
OFF, ON = ("off", "0", "false", "no"), ("on", "1", "true", "yes", "")

_SUFFIXES = (".program", ".draft")
"""Of entries, and of those left unfinished."""

_SALT_BYTES = 16
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def _cache_folder() -> Path:
    """Return the platform's folder for caches. XDG_CACHE_HOME moves it on every platform, Windows included."""
    given = Path(os.environ.get("XDG_CACHE_HOME", ""))
    if given.is_absolute():
        return given / "nmar-jax"
    return platformdirs.user_cache_path("nmar-jax", appauthor=False, opinion=False)


def _is_private(status: os.stat_result) -> bool:
    """Whether only this user can write to a file or a folder. Windows leaves that to the profile's access lists."""
    return not hasattr(os, "geteuid") or (status.st_uid == os.geteuid() and not status.st_mode & 0o022)


def _is_open_to_all(status: os.stat_result) -> bool:
    """Whether anyone can replace what a folder holds, which the sticky bit of a temporary folder prevents."""
    return hasattr(os, "geteuid") and status.st_mode & (stat.S_IWOTH | stat.S_ISVTX) == stat.S_IWOTH


@dataclass(frozen=True)
class Store:
    folder: Path
    most_bytes: int

    def read(self, name: str) -> bytes | None:
        path = self.folder / f"{name}.program"
        with suppress(OSError):
            with path.open("rb") as file:
                status, checksum, content = os.fstat(file.fileno()), file.read(_CHECKSUM_BYTES), file.read()
            if _is_private(status) and checksum == _checksum(name, content):
                # Many file systems do not record a read, and the entries that were read last are the ones to keep.
                with suppress(OSError):
                    os.utime(path, ns=(time.time_ns(), status.st_mtime_ns))
                return content
        return None

    def write(self, name: str, content: bytes) -> None:
        """Write an entry under another name and rename it, so that other processes see all of it or none."""
        with suppress(OSError):
            handle, draft = tempfile.mkstemp(".draft", "entry", dir=self.folder)
            try:
                with os.fdopen(handle, "wb") as file:
                    file.write(_checksum(name, content) + content)
                os.replace(draft, self.folder / f"{name}.program")
            finally:
                Path(draft).unlink(missing_ok=True)
            self._trim()

    def _trim(self) -> None:
        """Delete the entries that have gone unused for longest, until the rest fit."""
        entries = []
        for path in self.folder.iterdir():
            with suppress(OSError):
                if path.name.endswith(_SUFFIXES):
                    status = path.stat()
                    entries.append((status.st_atime_ns, status.st_size, path))
        excess = sum(size for _, size, _ in entries) - self.most_bytes
        for _, size, path in sorted(entries):
            if excess <= 0:
                break
            excess -= size
            with suppress(OSError):
                path.unlink()


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


@dataclass(frozen=True)
class Entry:
    """One program's place in a store, which only someone who could build that program can read.

    A program has its static arguments compiled in: labels, knots, and whatever a user's function closes over. So it is
    enciphered under their digest, which is kept nowhere, and tells no more about them than a digest would.
    """

    store: Store
    label: str
    secret: str = field(repr=False)
    """The digest of all that the program depends on."""

    @property
    def name(self) -> str:
        return f"{self.label}.{hashlib.sha256(self.secret.encode()).hexdigest()}"

    def _ciphered(self, salt: bytes, content: bytes) -> bytes:
        """Encipher or decipher, with SHAKE256 of the secret and a salt as the key stream."""
        stream = hashlib.shake_256(self.secret.encode() + salt).digest(len(content))
        return (np.frombuffer(content, np.uint8) ^ np.frombuffer(stream, np.uint8)).tobytes()

    def read(self) -> bytes | None:
        stored = self.store.read(self.name)
        if stored is not None:
            with suppress(zlib.error):
                return zlib.decompress(self._ciphered(stored[:_SALT_BYTES], stored[_SALT_BYTES:]))
        return None

    def write(self, content: bytes) -> None:
        salt = os.urandom(_SALT_BYTES)
        self.store.write(self.name, salt + self._ciphered(salt, zlib.compress(content, 1)))


def open_store() -> Store | None:
    """The cache as the environment has it now; None if it is switched off, or its folder is unsafe or out of reach."""
    switch = os.environ.get("NMAR_JAX_CACHE", "").strip().lower()
    if switch not in (*OFF, *ON):
        raise NmarError(f"NMAR_JAX_CACHE must be 'on' or 'off', not {switch!r}. To move the cache, set XDG_CACHE_HOME.")
    if switch in OFF or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    size = os.environ.get("NMAR_JAX_CACHE_MB", "").strip() or str(DEFAULT_MEGABYTES)
    if not size.isdecimal():
        raise NmarError(f"NMAR_JAX_CACHE_MB must be a whole number of megabytes, not {size!r}. Correct it or unset it.")
    with suppress(OSError, RuntimeError):
        folder = _cache_folder()
        if folder.is_absolute():
            folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not _is_open_to_all(folder.parent.stat()):
                folder.mkdir(mode=0o700, exist_ok=True)
                return Store(folder, int(size) * 10**6) if _is_private(folder.stat()) else None
    return None
