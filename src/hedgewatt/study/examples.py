"""Copying a bundled study out for the user to edit."""

from pathlib import Path

from hedgewatt.errors import InputError, listing, suggestion

EXAMPLES = {
    study.parent.name: study.parent for study in sorted(Path(__file__).parents[1].glob("energy/examples/*/study.toml"))
}


def copy_example(model: str, folder: Path) -> Path:
    """Copy a bundled example into `folder`, and return the new study file. No file is ever overwritten."""
    if model not in EXAMPLES:
        raise InputError(f'There is no example "{model}". {suggestion(model, EXAMPLES)}')
    sources = sorted(file for file in EXAMPLES[model].iterdir() if file.is_file())
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder.")
    if taken := [source.name for source in sources if (folder / source.name).exists()]:
        raise InputError(f"{folder} already has {listing(taken)}. Name another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for source in sources:
        with (folder / source.name).open("xb") as file:
            file.write(source.read_bytes())
    return folder / "study.toml"
