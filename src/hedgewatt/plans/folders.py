"""Replacing a folder of results in one step, without touching any file that is not ours."""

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
"""Marks a folder as ours, and lists the files in it that we wrote."""

_DEVICES = re.compile(r"(?i)con|prn|aux|nul|com\d|lpt\d")


def file_names(names: Iterable[str]) -> dict[str, str]:
    """A safe name on any file system for each name; no two differ by case alone."""
    chosen: dict[str, str] = {}
    for name in names:
        stem = re.sub(r"[^\w-]", "_", name)[:60] or "_"
        stem = safe = f"{stem}_" if _DEVICES.fullmatch(stem) else stem
        taken, count = {other.casefold() for other in chosen.values()}, 1
        while safe.casefold() in taken:
            count += 1
            safe = f"{stem}-{count}"
        chosen[name] = safe
    return chosen


def _set_aside(folder: Path) -> Path:
    return folder.with_name(f".{folder.name}.previous")


def recover(folder: Path) -> None:
    """Put back the earlier results, if a crash came between the two renames of `replacing`."""
    aside = _set_aside(folder.resolve())
    if not folder.exists() and (aside / MANIFEST).is_file():
        aside.rename(folder.resolve())


def check_replaceable(folder: Path) -> None:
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
        fresh = Path(scratch, "new")
        fresh.mkdir()
        yield fresh
        written = _files(fresh)
        for name in written:
            with (fresh / name).open("r+b") as file:
                os.fsync(file.fileno())
        if folder.exists():
            written |= _carry_over(folder, fresh, keep)
        (fresh / MANIFEST).write_text(json.dumps(sorted(written), indent=0), encoding="utf-8")
        _swap(fresh, folder)


def _files(folder: Path) -> set[str]:
    paths = (path for path in folder.rglob("*") if path.is_symlink() or not path.is_dir())
    return {path.relative_to(folder).as_posix() for path in paths}


def _carry_over(old: Path, fresh: Path, keep: Collection[str]) -> set[str]:
    """Copy what must outlive the old folder, and return those of the copies that are ours."""
    try:
        ours = set(json.loads((old / MANIFEST).read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        ours = set()
    kept = {name for name in ours if name.partition("/")[0] in keep}
    for name in _files(old) - (ours - kept) - {MANIFEST}:
        target = fresh / name
        while target.exists():  # a file of the user's has a name that we now need
            target = target.with_stem(f"{target.stem}-kept")
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(old / name, target, follow_symlinks=False)
    return kept


def _swap(fresh: Path, folder: Path) -> None:
    aside = _set_aside(folder)
    if (aside / MANIFEST).is_file():
        shutil.rmtree(aside)
    if folder.exists():
        folder.rename(aside)
    try:
        fresh.rename(folder)
    except BaseException:
        recover(folder)
        raise
    shutil.rmtree(aside, ignore_errors=True)
