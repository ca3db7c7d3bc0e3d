"""Noting which files were read, so that a report can say exactly what it was made from."""

import hashlib
from contextlib import AbstractContextManager
from contextvars import ContextVar
from pathlib import Path

from hedgewatt.progress import set_within

_digests: ContextVar[dict[str, str] | None] = ContextVar("read", default=None)


def recording_digests() -> AbstractContextManager[None]:
    """Record the digest of every file that is read inside the block."""
    return set_within(_digests, {})


def note_file(path: Path, content: bytes) -> None:
    """Record a file's digest. A report is passed on to others, so the name keeps no folder of this machine."""
    if (digests := _digests.get()) is not None:
        name = path.name if path.is_absolute() or path.suffix == ".toml" else path.as_posix()
        digests[name] = hashlib.sha256(content).hexdigest()


def files_read() -> dict[str, str]:
    """The SHA-256 of each file read so far inside `recording_digests`."""
    return dict(_digests.get() or {})
