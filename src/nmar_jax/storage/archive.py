"""A saved file is a sealed NumPy archive, with one JSON record that refers to its arrays by number.

The seal and the record's first three entries must never change, since they tell a newer file from a damaged one.
"""

import json
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nmar_jax import __version__
from nmar_jax.data.files.output import Location, replacing
from nmar_jax.errors import DataError
from nmar_jax.replicate.checkpoints.sealed import sealed, unsealed

FORMAT, FORMAT_VERSION = "nmar-jax result", 1


class Archive(NamedTuple):
    """What a file holds, and the release that wrote it."""

    content: object
    arrays: list[np.ndarray]
    release: str = __version__


def write_archive(path: Location, archive: Archive) -> None:
    record = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "release": archive.release,
        "content": archive.content,
    }
    members = {f"array{number}": array for number, array in enumerate(archive.arrays)}
    with replacing(path, ()) as draft:
        draft.write_bytes(sealed({"record": np.frombuffer(json.dumps(record).encode(), np.uint8), **members}))


def read_archive(path: Location) -> Archive:
    file = Path(os.path.expanduser(path))
    if not os.path.isfile(file):
        raise DataError(f"There is no file {path}. Give the path that save was given.")
    try:
        raw = file.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror or error}.") from None
    foreign = DataError(f"{path} was not written by nmar_jax.save. For a data file use nmar_jax.read.")
    members = unsealed(raw, needs_seal=True)
    if members is None:
        # The record is the first member, so its name is in the first header.
        if len(raw) < 64 or b"record.npy" in raw[:64] + raw[-1024:]:
            raise DataError(f"{path} is damaged or cut short: its checksum is wrong. Copy it again, or save it anew.")
        raise foreign
    try:
        record = json.loads(members["record"].tobytes())
        if record["format"] != FORMAT:
            raise foreign
        if record["format_version"] > FORMAT_VERSION:
            raise DataError(
                f"{path} has the newer format {record['format_version']}, from nmar-jax {record['release']}. This is "
                f"{__version__}, which reads formats up to {FORMAT_VERSION}. Upgrade nmar-jax."
            )
        return Archive(record["content"], [members[f"array{k}"] for k in range(len(members) - 1)], record["release"])
    except (KeyError, TypeError, ValueError):
        raise foreign from None
