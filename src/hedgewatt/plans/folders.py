"""Atomic replacement of a folder of results, which keeps every file that hedgewatt did not write."""

import itertools
import json
import os
import re
import shutil
import tempfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from hedgewatt.errors import InputError

MANIFEST = ".hedgewatt"
"""The file that marks a folder as written by hedgewatt, and lists the files that hedgewatt wrote there."""

_WINDOWS_DEVICES = re.compile(r"(?i)con|prn|aux|nul|com\d|lpt\d")


def file_names(names: Iterable[str]) -> dict[str, str]:
    """Map each name to a file name that is safe on any file system. No two of those differ by case alone."""
    chosen: dict[str, str] = {}
    for name in names:
        stem = re.sub(r"[^\w-]", "_", name)[:60] or "_"
        if _WINDOWS_DEVICES.fullmatch(stem):
            stem += "_"
        taken = {other.casefold() for other in chosen.values()}
        candidates = (stem if number == 1 else f"{stem}-{number}" for number in itertools.count(1))
        chosen[name] = next(file for file in candidates if file.casefold() not in taken)
    return chosen


def _backup_of(folder: Path) -> Path:
    return folder.with_name(f".{folder.name}.previous")


def recover(folder: Path) -> None:
    """Restore the earlier results, if a crash came between the two renames of `replacing`."""
    backup = _backup_of(folder.resolve())
    if not folder.exists() and (backup / MANIFEST).is_file():
        backup.rename(folder.resolve())


def check_replaceable(folder: Path) -> None:
    """Raise an InputError unless the folder can be written, and is new, empty or written by hedgewatt."""
    resolved = folder.resolve()
    if Path.cwd().is_relative_to(resolved):
        raise InputError(f"{folder} holds the current folder, so results cannot replace it. Name a new folder.")
    recover(folder)
    if folder.exists() and not (folder.is_dir() and ((folder / MANIFEST).is_file() or not any(folder.iterdir()))):
        raise InputError(f"{folder} exists and was not written by hedgewatt. Name a new or an empty folder.")
    parent = next(parent for parent in resolved.parents if parent.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InputError(f"{folder} cannot be made: {parent} is not a folder that can be written to. Name another.")


@contextmanager
def replacing(folder: Path, keep: Collection[str] = ()) -> Iterator[Path]:
    """Yield an empty folder, which takes the place of `folder` once the block ends without an error.

    Files that the user added to the old folder are carried over, and so are our subfolders in `keep`.
    """
    check_replaceable(folder)
    folder = folder.resolve()
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=f".{folder.name}.", suffix=".partial", dir=folder.parent) as scratch:
        staging = Path(scratch, "new")
        staging.mkdir()
        yield staging
        written = _files(staging)
        for name in written:
            with (staging / name).open("r+b") as file:
                os.fsync(file.fileno())
        if folder.exists():
            written |= _carry_over(folder, staging, keep)
        (staging / MANIFEST).write_text(json.dumps(sorted(written), indent=0), encoding="utf-8")
        _swap(staging, folder)


def _files(folder: Path) -> set[str]:
    """Return the relative paths of all files and symbolic links under the folder."""
    paths = (path for path in folder.rglob("*") if path.is_symlink() or not path.is_dir())
    return {path.relative_to(folder).as_posix() for path in paths}


def _carry_over(old: Path, staging: Path, keep: Collection[str]) -> set[str]:
    """Copy the user's files and the subfolders in `keep`. Return those copies that belong in the manifest."""
    try:
        ours = set(json.loads((old / MANIFEST).read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        ours = set()
    kept = {name for name in ours if name.partition("/")[0] in keep}
    for name in _files(old) - (ours - kept) - {MANIFEST}:
        target = staging / name
        while target.exists():  # a file of the user's has a name that we now need
            target = target.with_stem(f"{target.stem}-kept")
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(old / name, target, follow_symlinks=False)
    return kept


def _swap(staging: Path, folder: Path) -> None:
    """Rename `staging` to `folder`. The old folder is kept as a backup until that has succeeded."""
    backup = _backup_of(folder)
    if (backup / MANIFEST).is_file():
        shutil.rmtree(backup)
    if folder.exists():
        folder.rename(backup)
    try:
        staging.rename(folder)
    except BaseException:
        recover(folder)
        raise
    shutil.rmtree(backup, ignore_errors=True)
