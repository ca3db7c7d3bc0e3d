"""Copying a bundled study out for the user to edit."""

from importlib.resources import files
from pathlib import Path

from hedgewatt.errors import InputError, listing, suggestion


def copy_example(model: str, folder: Path) -> Path:
    """Returns the new study file. No file is ever overwritten."""
    examples = {entry.name: entry for entry in (files("hedgewatt") / "energy" / "examples").iterdir() if entry.is_dir()}
    if model not in examples:
        raise InputError(f'There is no example "{model}". {suggestion(model, sorted(examples))}')
    sources = sorted((entry for entry in examples[model].iterdir() if entry.is_file()), key=lambda entry: entry.name)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder.")
    if taken := [source.name for source in sources if (folder / source.name).exists()]:
        raise InputError(f"{folder} already has {listing(taken)}. Name another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for source in sources:
        with (folder / source.name).open("xb") as file:
            file.write(source.read_bytes())
    return folder / "study.toml"
