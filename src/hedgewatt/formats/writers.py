"""The text of an LP or MPS file, and the program that wrote it.

The formats have no standard, and the same line can mean different things to two solvers. Most sign their files in the
opening comments, so a file can be read as its writer meant it.
"""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeAlias

from hedgewatt.errors import InputError
from hedgewatt.tables.files import decode, read_decompressed

Writer: TypeAlias = Literal["CPLEX", "GLPK", "Gurobi", "HiGHS", "PuLP", "Pyomo", "SCIP"]

_SIGNATURES: dict[Writer, bytes] = {
    "CPLEX": rb"^[\\*] ?ENCODING=",
    "GLPK": rb"^\\\* Problem: |^\* Non-zeros: .*\s+\* Format: +(?:Free|Fixed) MPS",
    "Gurobi": rb"^\\ LP format - for model browsing",
    "HiGHS": rb"^\\ File written by HiGHS",
    "Pyomo": rb"^\\\* Source Pyomo",
    "PuLP": rb"^\*SENSE:M|\A\\\* .* \*\\\s+M..imize\s+^(?:OBJ: |(?s:.*)^_C\d+: )",
    "SCIP": rb"^[\\*] SCIP STATISTICS",
}
_OPENING = 10_000
"""How many characters at the start of a file are searched for a signature."""

_COMMENTS = {b"*": re.compile(rb"(?<![^\r\n])\*[^\r\n]*"), b"\\": re.compile(rb"(?<!\S)\\[^\r\n]*")}
_NOT_ASCII = re.compile(rb"[\x80-\xff]")
_ARCHIVES = {
    "bzip2": rb"BZh\d1AY",
    "xz": rb"\xfd7zXZ",
    "zip": rb"PK\x03\x04",
    "7-Zip": rb"7z\xbc\xaf",
    "Zstandard": rb"\x28\xb5\x2f\xfd",
    "compress": rb"\x1f\x9d",
}


@dataclass(frozen=True)
class Text:
    """The lines of a file, and the program that wrote it, if its opening comments tell."""

    path: Path
    lines: list[str]
    writer: Writer | None

    def first_match(self, pattern: str) -> re.Match[str] | None:
        """The match of `pattern` at the start of the first line that has one."""
        return next(filter(None, map(re.compile(pattern).match, self.lines)), None)


def read_text(path: Path, comment: bytes = b"*") -> Text:
    """Read and decode a file, which may be gzipped, and recognise its writer.

    `comment` is the character that begins a comment. Only ASCII is kept of the comments, so that their encoding does
    not matter.
    """
    raw = read_decompressed(path)
    for name, mark in _ARCHIVES.items():
        if re.match(mark, raw):
            raise InputError(f"{path} is compressed with {name}. Unpack it, or compress it with gzip.")
    if b"\0" not in raw and not raw.isascii():
        raw = _COMMENTS[comment].sub(lambda found: _NOT_ASCII.sub(b"?", found.group()), raw)
    text = decode(raw, path, _declared_encoding(raw))
    opening = text[:_OPENING].encode()
    writer = next((name for name, mark in _SIGNATURES.items() if re.search(mark, opening, re.MULTILINE)), None)
    return Text(path, re.split(r"\r\n|\r|\n", text), writer)


def _declared_encoding(raw: bytes) -> str | None:
    """The encoding that CPLEX names in its first line, unless the file is valid UTF-8.

    An editor that saves the file again as UTF-8 leaves that line as it is.
    """
    if not (declared := re.match(rb"[\\*] ?ENCODING=([\w-]+)", raw)):
        return None
    try:
        raw.decode()
    except UnicodeError:
        return declared[1].decode()
    return None
