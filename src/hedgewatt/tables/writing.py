"""Writing files into the user's folders: atomically, never over a file of theirs, and with labels kept as text."""

import hashlib
import json
import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pandas as pd

from hedgewatt.errors import InputError, listing

FORMULA_SIGNS = ("=", "+", "-", "@", "\t", "\r")

_RECORD = ".hedgewatt-added"
"""The SHA-256 of each file that was added to its folder."""


def escape_formulas(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with an apostrophe before any text that a spreadsheet would run as a formula."""

    def escaped(label: object) -> object:
        return f"'{label}" if isinstance(label, str) and label.startswith(FORMULA_SIGNS) else label

    frame = frame.rename(columns=escaped)
    for at, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "fiubMm":
            frame.isetitem(at, frame.iloc[:, at].astype("category").map(escaped).array)
    return frame


def csv_text(frame: pd.DataFrame) -> str:
    """A frame as CSV, with its index as the first columns and with formulas escaped."""
    return escape_formulas(frame.reset_index(allow_duplicates=True)).to_csv(index=False, lineterminator="\n")


@contextmanager
def atomic_write(file: Path) -> Iterator[Path]:
    """Yield a path to write, which takes the place of `file` once the block ends without an error."""
    if not file.parent.is_dir():
        raise InputError(f"{file}: the folder {file.parent} does not exist. Create it.")
    with tempfile.TemporaryDirectory(prefix=".", suffix=".partial", dir=file.parent) as scratch:
        yield (draft := Path(scratch, file.name))
        with draft.open("r+b") as written:
            os.fsync(written.fileno())
        draft.replace(file)


def add_files(folder: Path, texts: Mapping[str, str]) -> None:
    """Write texts to a folder under these names, and refuse to overwrite the user's own files.

    A file is replaced only if it was added in this way and not edited since, and only once all are written.
    """
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder.")
    contents = {name: text.encode() for name, text in texts.items()}
    try:
        record = dict(json.loads((folder / _RECORD).read_bytes()))
    except (OSError, ValueError, TypeError):
        record = {}
    digests = {name: hashlib.sha256(content).hexdigest() for name, content in contents.items()}
    existing = {name: _digest(folder / name) for name in contents if os.path.lexists(folder / name)}
    if taken := [name for name, digest in existing.items() if digest not in (record.get(name), digests[name])]:
        raise InputError(
            f"{folder} already has {listing(taken)}, not as hedgewatt wrote it. Move that away, or name another folder."
        )
    contents[_RECORD] = json.dumps(record | digests, indent=0).encode()
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as drafts:
        for name, content in contents.items():
            drafts.enter_context(atomic_write(folder / name)).write_bytes(content)


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else ""
