"""Creating a checkpoint, or opening one after checking that it belongs to the same run."""

import json
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from nmar_jax.errors import DataError, NmarError
from nmar_jax.replicate.checkpoints import migration
from nmar_jax.replicate.checkpoints.folder import (
    FORMAT_VERSION,
    MANIFEST,
    USER_CODE,
    Checkpoint,
    Folder,
    Manifest,
    another_run,
)
from nmar_jax.replicate.checkpoints.stream import current_stream, distributions_of


def _as_path(folder: Folder) -> Path:
    if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
        raise NmarError(f"checkpoint must be the path of a folder, not {folder!r}.")
    path = Path(folder).expanduser()
    if path.exists() and not path.is_dir():
        raise DataError(f"The checkpoint {path} is a file. Give a folder; it is created if need be.")
    return path


def read_manifest(folder: Path) -> Manifest | None:
    """Read and check a folder's manifest, or return None if the folder holds no checkpoint yet."""
    # Look for replicates first, since another run may write its manifest and then replicates at any moment.
    has_replicates = any(folder.glob("part*-*-*.npz"))
    try:
        raw = (folder / MANIFEST).read_bytes()
        entries = json.loads(raw)
        version = entries["format_version"]
        if version > FORMAT_VERSION:
            raise DataError(
                f"The checkpoint {folder} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
                f"Upgrade nmar-jax. If no later release wrote it, {MANIFEST} is damaged."
            )
        probe = list(map(float, entries["probe"]))
        manifest = migration.manifest_class(version)(version, dict(entries["run"]), probe, entries.get("stream", {}))
        if manifest.matches_file(raw, entries):
            return manifest
    except FileNotFoundError:
        if not has_replicates:
            return None
    except (OSError, ValueError, TypeError, KeyError):
        pass
    raise DataError(f"In the checkpoint {folder}, {MANIFEST} is missing or damaged. Restore it, or use a new folder.")


def saved_seed(folder: Folder | None) -> int | None:
    manifest = None if folder is None else read_manifest(_as_path(folder))
    return None if manifest is None else manifest.run.get("seed")


def _create(path: Path, manifest: Manifest) -> Manifest:
    """Write a new checkpoint's manifest. Return the one that is then there, which another run may have written."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DataError(f"Cannot create the checkpoint {path}: {error.strerror}. Choose another place.") from None
    Checkpoint(path, manifest).write_unless_there(MANIFEST, manifest.encoded())
    return read_manifest(path) or manifest


def _require_same_stream(path: Path, manifest: Manifest) -> None:
    """Saved replicates are drawn again whenever a new question is asked of them, so the draws must be the same."""
    changed = manifest.changed_draws(path)
    if changed:
        raise DataError(
            f"The checkpoint {path} was made with another random stream: JAX now gives other draws from the same seed "
            f"({', '.join(changed)}). It is left as it was. Go back to the JAX version and settings that made it, or "
            "give a new folder."
        )


def open_checkpoint(folder: Folder, run: Mapping[str, object], probe: np.ndarray) -> Checkpoint:
    """Create a checkpoint, or open one of the same run. Another run's is refused and left untouched.

    Args:
        run: The description of the run, which must match exactly.
        probe: Results of the user's functions, which have no lasting name. They must match closely. An infinite one
            matches anything, since the value at which a solver stops on its way there is arbitrary.
    """
    path = _as_path(folder)
    run = json.loads(json.dumps(run))
    is_infinite = np.isinf(probe)
    probe = np.nan_to_num(probe)
    distributions = distributions_of(run)
    stored = read_manifest(path)
    if stored is None:
        stored = _create(path, Manifest(FORMAT_VERSION, dict(run), probe.tolist(), current_stream(distributions)))

    differing = [name for name in {**run, **stored.run} if run.get(name) != stored.run.get(name)]
    if distributions and not differing:
        _require_same_stream(path, stored)
    if len(stored.probe) != len(probe) or not np.all(np.isclose(stored.probe, probe, 1e-6, 1e-9) | is_infinite):
        raise another_run(path, differing or [USER_CODE])
    if differing and not migration.may_be_read_differently(stored, differing):
        raise another_run(path, differing)
    return Checkpoint(path, stored, doubted=tuple(differing))
