"""The file that says which run a checkpoint belongs to."""

import hashlib
import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from nmar_jax.errors import DataError

FORMAT_VERSION = 3
"""Raise it when a release changes any estimator, since older folders' replicates are checked before they are used."""

MANIFEST = "nmar-jax-checkpoint.json"


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


@dataclass(frozen=True)
class Manifest:
    format_version: int
    run: dict[str, Any]
    probe: list[float]
    stream: dict[str, float] | None = None
    """Empty if the run draws nothing, and None in version 1."""

    @property
    def digest(self) -> str:
        """What every part file holds, so that one from another folder is noticed."""
        return _digest(self.run if self.format_version == 1 else [self.run, self.stream])

    def encoded(self) -> bytes:
        return json.dumps(asdict(self) | {"checksum": _digest(asdict(self))}, indent=1).encode()


def read_manifest(folder: Path) -> Manifest | None:
    """Read and check a folder's manifest, or give None if the folder holds no checkpoint yet."""
    # Looked for first, since another run may write its manifest and then replicates at any moment.
    has_replicates = any(folder.glob("part*-*-*.npz"))
    try:
        raw = (folder / MANIFEST).read_bytes()
        found = json.loads(raw)
        version = found["format_version"]
        if version > FORMAT_VERSION:
            raise DataError(
                f"The checkpoint {folder} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
                f"Upgrade nmar-jax. If no later release wrote it, {MANIFEST} is damaged."
            )
        manifest = Manifest(version, dict(found["run"]), list(map(float, found["probe"])), found.get("stream"))
        # Written anew, an intact manifest has the same bytes, its checksum among them.
        if found.keys() == {"format_version", "run", "probe"} if version == 1 else manifest.encoded() == raw:
            return manifest
    except FileNotFoundError:
        if not has_replicates:
            return None
    except (OSError, ValueError, TypeError, KeyError):
        pass
    raise DataError(f"In the checkpoint {folder}, {MANIFEST} is missing or damaged. Restore it, or use a new folder.")
