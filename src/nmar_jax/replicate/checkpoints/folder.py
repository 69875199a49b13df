"""A folder of finished replicates, from which an interrupted run resumes. docs/scale.md describes its format."""

import hashlib
import json
import os
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from nmar_jax.core.compile.frozen import digest_of_functions
from nmar_jax.core.compile.identity import digest, software
from nmar_jax.data.files.output import replacing
from nmar_jax.errors import DataError, warn
from nmar_jax.replicate.checkpoints.sealed import sealed, unsealed
from nmar_jax.replicate.checkpoints.stream import Stream, changed_since
from nmar_jax.replicate.running.job import Collector

FORMAT_VERSION = 3
"""Raise it when a release changes any estimator, since older folders' replicates are checked before they are used."""

MANIFEST = "nmar-jax-checkpoint.json"

SAVE_INTERVAL = 1.0, 20.0
"""Seconds between saves: the first at the start of a run, rising to the second in a long one."""

USER_CODE = "the code of a scenario, a link or an estimator"

Folder = str | os.PathLike[str]


def json_digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def another_run(path: Path, differing: list[str]) -> DataError:
    return DataError(
        f"The checkpoint {path} belongs to a run that differs in: {', '.join(differing)}. It is left as it was. "
        "Repeat that run, or give a new folder."
    )


@dataclass(frozen=True)
class Manifest:
    """The file that says which run a checkpoint belongs to."""

    format_version: int
    run: dict[str, Any]
    probe: list[float]
    stream: Stream
    """Empty if the run draws nothing."""

    has_sealed_parts: ClassVar[bool] = True

    @property
    def digest(self) -> str:
        """The digest that every file of replicates holds, so that one from another folder is noticed."""
        return json_digest([self.run, self.stream])

    def encoded(self) -> bytes:
        return json.dumps(asdict(self) | {"checksum": json_digest(asdict(self))}, indent=1).encode()

    def matches_file(self, raw: bytes, entries: dict[str, Any]) -> bool:
        """Whether the file that this was read from is intact: written anew, it has the same bytes and checksum."""
        return self.encoded() == raw

    def changed_draws(self, folder: Path) -> list[str]:
        """Return the distributions from which the same seed now gives other draws."""
        return changed_since(self.stream)


@dataclass(frozen=True)
class Checkpoint:
    """The files of one job in a checkpoint's folder."""

    folder: Path
    manifest: Manifest
    part: int = 0
    """Which of a run's jobs this is: a study has one per model and grid point."""
    doubted: tuple[str, ...] = ()
    """The parts of the run's description that differ, and that `migration.verified` has yet to judge."""

    def files(self) -> list[Path]:
        return sorted(self.folder.glob(f"part{self.part}-*-*.npz"))

    def for_part(self, part: int) -> "Checkpoint":
        return replace(self, part=part)

    @contextmanager
    def writing(self, name: str) -> Iterator[Path]:
        try:
            with replacing(self.folder / name, ()) as draft:
                yield draft
        except DataError as error:
            cause = str(error).rpartition(". ")[0]
            raise DataError(f"{cause}. Make room there and run again: what the checkpoint holds is kept.") from None

    def write_unless_there(self, name: str, content: bytes) -> None:
        """Write a file, unless another run has just written its own."""
        own = self.folder / f".{secrets.token_hex(8)}"
        with self.writing(own.name) as draft:
            draft.write_bytes(content)
        try:
            os.link(own, self.folder / name)
        except OSError:
            # Some file systems have no links. There a reader may meet a file that is not yet whole, and is refused.
            with suppress(FileExistsError), (self.folder / name).open("xb") as file:
                file.write(content)
        finally:
            own.unlink()

    def require_same_functions(self, job: object) -> None:
        """Refuse an edit that the manifest's probe misses, as one to a rare event does.

        Traces can be compared only under the same software, so each set of versions has a note of its own.
        """
        functions = digest_of_functions(job)
        if not functions:
            return
        note = self.folder / f"functions{self.part}-{digest(software())[:16]}.txt"
        if not note.exists() and not self.files():
            self.write_unless_there(note.name, functions.encode())
        if note.exists() and note.read_bytes() != functions.encode():
            raise another_run(self.folder, [USER_CODE])

    def load(self, collect: Collector) -> None:
        """Pass the stored replicates to a collector. A damaged file is deleted, with a warning."""
        damaged = []
        for path in self.files():
            try:
                arrays = unsealed(path.read_bytes(), needs_seal=self.manifest.has_sealed_parts)
            except FileNotFoundError:
                # Another run has found it damaged.
                continue
            except OSError as error:
                raise DataError(f"Cannot read {path}: {error.strerror or error}. Check its permissions.") from None
            if arrays is None or not arrays.keys() >= {"digest", "replicates"}:
                damaged.append(path)
                continue
            if str(arrays.pop("digest")) != self.manifest.digest:
                raise DataError(f"{path} comes from another run. Move it out of the checkpoint.")
            replicates = arrays.pop("replicates")
            wanted = replicates < len(collect.done)
            collect(replicates[wanted], {name: values[wanted] for name, values in arrays.items()})
        for path in damaged:
            warn(f"{path} is damaged, so its replicates are computed again.")
            path.unlink(missing_ok=True)

    @contextmanager
    def keeping(self, collect: Collector) -> Iterator[Callable[[], None]]:
        """Load what is saved, and yield a function to call often. What is left is saved however the block ends."""
        self.load(collect)
        saved = collect.done.copy()
        began = due = time.monotonic()

        def save() -> None:
            new = np.flatnonzero(collect.done & ~saved)
            if len(new):
                arrays = {name: values[new] for name, values in collect.results.items()}
                with self.writing(f"part{self.part}-{new[0]:09}-{new[-1]:09}.npz") as draft:
                    draft.write_bytes(sealed({"digest": self.manifest.digest, "replicates": new, **arrays}))
                saved[new] = True

        def save_if_due() -> None:
            nonlocal due
            now = time.monotonic()
            if now >= due:
                save()
                due = now + float(np.clip((now - began) / 50, *SAVE_INTERVAL))

        try:
            yield save_if_due
        finally:
            save()
