"""A folder of finished replicates, from which an interrupted run resumes. docs/scale.md describes its format."""

import json
import os
import secrets
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from nmar_jax.core.compile.frozen import digest_of_functions
from nmar_jax.core.compile.identity import digest, software
from nmar_jax.data.files.output import replacing
from nmar_jax.errors import DataError, NmarError, warn
from nmar_jax.replicate.checkpoints.manifest import FORMAT_VERSION, MANIFEST, Manifest, read_manifest
from nmar_jax.replicate.checkpoints.sealed import sealed, unsealed
from nmar_jax.replicate.checkpoints.stream import VERSION_1_STREAM, changed_since, current_stream, distributions_of
from nmar_jax.replicate.running.job import Collector

PATIENCE = 1.0, 20.0
"""Seconds between saves: the first at the start of a run, rising to the second in a long one."""

_CODE = "the code of a scenario, a link or an estimator"

Folder = str | os.PathLike[str]


def _as_folder(folder: Folder) -> Path:
    if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
        raise NmarError(f"checkpoint must be the path of a folder, not {folder!r}.")
    path = Path(folder).expanduser()
    if path.exists() and not path.is_dir():
        raise DataError(f"The checkpoint {path} is a file. Give a folder; it is created if need be.")
    return path


def another_run(path: Path, differing: list[str]) -> DataError:
    return DataError(
        f"The checkpoint {path} belongs to a run that differs in: {', '.join(differing)}. It is left as it was. "
        "Repeat that run, or give a new folder."
    )


def saved_seed(folder: Folder | None) -> int | None:
    manifest = None if folder is None else read_manifest(_as_folder(folder))
    return None if manifest is None else manifest.run.get("seed")


@dataclass(frozen=True)
class Checkpoint:
    folder: Path
    manifest: Manifest
    part: int = 0
    """Which of a run's jobs this is: a study has one per model and grid point."""
    doubted: tuple[str, ...] = ()
    """The parts of an older run's description that differ, perhaps only because its file is now read otherwise."""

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
        if not (functions := digest_of_functions(job)):
            return
        note = self.folder / f"functions{self.part}-{digest(software())[:16]}.txt"
        if not note.exists() and not any(self.folder.glob(f"part{self.part}-*-*.npz")):
            self.write_unless_there(note.name, functions.encode())
        if note.exists() and note.read_bytes() != functions.encode():
            raise another_run(self.folder, [_CODE])

    def load(self, collect: Collector) -> None:
        damaged = []
        for path in sorted(self.folder.glob(f"part{self.part}-*-*.npz")):
            try:
                arrays = unsealed(path.read_bytes(), needs_seal=self.manifest.format_version > 1)
            except FileNotFoundError:
                # Another run has found it damaged.
                continue
            except OSError as error:
                raise DataError(f"Cannot read {path}: {error.strerror or error}. Check its permissions.") from None
            if arrays is None or not arrays.keys() >= {"digest", "replicates"}:
                damaged.append(path)
                continue
            owner, replicates = str(arrays.pop("digest")), arrays.pop("replicates")
            if owner != self.manifest.digest:
                raise DataError(f"{path} comes from another run. Move it out of the checkpoint.")
            wanted = replicates < len(collect.done)
            collect(replicates[wanted], {name: values[wanted] for name, values in arrays.items()})
        for path in damaged:
            warn(f"{path} is damaged, so its replicates are computed again.")
            path.unlink(missing_ok=True)

    @contextmanager
    def keeping(self, collect: Collector) -> Iterator[Callable[[], None]]:
        """Load what is saved, and give a function to call often. What is left is saved however the block ends."""
        self.load(collect)
        saved, began = collect.done.copy(), time.monotonic()
        due = began

        def save() -> None:
            if len(new := np.flatnonzero(collect.done & ~saved)):
                arrays = {name: values[new] for name, values in collect.results.items()}
                with self.writing(f"part{self.part}-{new[0]:09}-{new[-1]:09}.npz") as draft:
                    draft.write_bytes(sealed({"digest": self.manifest.digest, "replicates": new, **arrays}))
                saved[new] = True

        def save_if_due() -> None:
            nonlocal due
            if (now := time.monotonic()) >= due:
                save()
                due = now + float(np.clip((now - began) / 50, *PATIENCE))

        try:
            yield save_if_due
        finally:
            save()


def open_checkpoint(folder: Folder, run: Mapping[str, object], probe: np.ndarray) -> Checkpoint:
    """Create a checkpoint, or open one of the same run. Another run's is refused and left untouched.

    `run` must match exactly. `probe` holds results of functions, which have no lasting name, and must match closely.
    An infinite one matches anything, since earlier releases stored the arbitrary value at which a solver had stopped.
    """
    is_infinite = np.isinf(probe)
    path, run, probe = _as_folder(folder), json.loads(json.dumps(run)), np.nan_to_num(probe)
    drawn = distributions_of(run)
    if (found := read_manifest(path)) is None:
        stream = current_stream(drawn) if drawn else {}
        checkpoint = Checkpoint(path, Manifest(FORMAT_VERSION, dict(run), probe.tolist(), stream))
        try:
            path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise DataError(f"Cannot create the checkpoint {path}: {error.strerror}. Choose another place.") from None
        checkpoint.write_unless_there(MANIFEST, checkpoint.manifest.encoded())
        found = read_manifest(path) or checkpoint.manifest
    differing = [name for name in {**run, **found.run} if run.get(name) != found.run.get(name)]
    if not differing and drawn:
        _require_same_stream(path, found)
    is_alike = len(found.probe) == len(probe) and np.all(np.isclose(found.probe, probe, 1e-6, 1e-9) | is_infinite)
    if not differing and not is_alike:
        differing = [_CODE]
    may_be_reread = found.format_version < FORMAT_VERSION and is_alike and set(differing) <= {"data", "design"}
    if differing and not may_be_reread:
        raise another_run(path, differing)
    return Checkpoint(path, found, doubted=tuple(differing))


def _require_same_stream(path: Path, found: Manifest) -> None:
    """Saved replicates are drawn again whenever a new question is asked of them, so the draws must be the same."""
    recorded = found.stream
    if recorded is None:
        names = ["bits", "poisson"] if "poisson" in str(found.run.get("model")) else ["bits"]
        recorded = {name: VERSION_1_STREAM[name] for name in names}
    changed = changed_since(recorded)
    if found.stream is None and changed == ["poisson"]:
        warn(
            f"The checkpoint {path} does not record its random stream, and JAX's Poisson draws have changed since "
            "jax 0.10. Unless this version of JAX made it, the results are wrong: give a new folder."
        )
    elif changed:
        raise DataError(
            f"The checkpoint {path} was made with another random stream: JAX now gives other draws from the same seed "
            f"({', '.join(changed)}). It is left as it was. Go back to the JAX version and settings that made it, or "
            "give a new folder."
        )
