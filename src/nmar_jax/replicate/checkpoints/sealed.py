"""NumPy archives that end in the SHA-256 digest of all their other bytes, as the ZIP format's comment."""

import hashlib
import io
import struct
import zipfile
from typing import Any

import numpy as np

_SEAL = 64
_END = struct.Struct("<4s6xH8xH")
"""A ZIP file's last record, of which this reads the signature, the number of members and the comment's length."""


def _seal(body: bytes) -> bytes:
    return hashlib.sha256(body).hexdigest().encode()


def sealed(arrays: dict[str, Any]) -> bytes:
    """Return the bytes of a sealed archive of these arrays."""
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    # A ZIP file's last two bytes are the length of the comment that follows them.
    body = buffer.getvalue()[:-2] + _SEAL.to_bytes(2, "little")
    return body + _seal(body)


def unsealed(raw: bytes, *, needs_seal: bool) -> dict[str, np.ndarray] | None:
    """Return the arrays, or None if they are damaged. An archive without a seal has only ZIP's own checks."""
    has_seal = raw[-_SEAL:] == _seal(raw[:-_SEAL])
    if needs_seal and not has_seal:
        return None
    # Damage to a header can raise almost any type of exception.
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            # Only a member that is read to its end has its CRC checked, and `np.load` may stop short of that.
            members = {name.removesuffix(".npy"): archive.read(name) for name in archive.namelist()}
        if not has_seal and _END.unpack(raw[-_END.size :]) != (b"PK\5\6", len(members), 0):
            return None
        return {name: np.load(io.BytesIO(member), allow_pickle=False) for name, member in members.items()}
    except MemoryError:
        raise
    except Exception:
        return None
