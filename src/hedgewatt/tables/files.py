"""A file's bytes and its text: limits on size, compression, and encodings."""

import codecs
import gzip
import io
import re
import unicodedata
import zipfile
import zlib
from pathlib import Path

from hedgewatt.errors import InputError, nearest, warn
from hedgewatt.tables.digests import note_file

MOST_BYTES = 1_000_000_000
MOST_UNPACKED = 2_000_000_000
MOST_CELLS = 50_000_000

CORRUPTION_ERRORS = zipfile.BadZipFile, zlib.error, OSError, EOFError, ValueError, RuntimeError, SyntaxError
"""What unpacking and parsing raise for a damaged file."""

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMMON_CHARACTERS = {
    "cp932": rb"[\x81-\x83\x88-\x98][\x40-\xfc]",
    "cp949": rb"[\xa1-\xa3\xb0-\xc8][\xa1-\xfe]",
    "gb18030": rb"[\xa1-\xa3\xb0-\xd7][\xa1-\xfe]",
    "cp950": rb"[\xa1-\xc6][\x40-\x7e\xa1-\xfe]",
}
"""Where each East Asian code page keeps its common characters, the narrowest first."""
_COMMON_LETTERS = {
    "cp1251": "оеаинтсрвлкм",
    "cp1253": "αοιετσνηυρκάίέή",
    "cp1255": "יוהלארתבמש",
    "cp1256": "اليمونرتبة",
}
"""The letters that make up two thirds of a Russian, Greek, Hebrew or Arabic text."""
_CHUNK = 1 << 24


def _too_large(path: Path, what: str, most: int) -> InputError:
    limit = f"{most / 1e6:,.0f} MB"
    return InputError(f"{path}: {what} more than {limit}, which is the limit. Split it, or cut it to that size.")


def _read_at_most(stream: io.BufferedIOBase, most: int) -> bytes | None:
    """Read a stream to its end, or return None if it has more than `most` bytes.

    It reads in chunks, since one read of `most` bytes would allocate that much memory.
    """
    pieces = []
    size = 0
    while size <= most and (piece := stream.read(_CHUNK)):
        pieces.append(piece)
        size += len(piece)
    return b"".join(pieces) if size <= most else None


def read_bytes(path: Path) -> bytes:
    """Read a file within the limit on size, and record its digest."""
    if "\\" in str(path) and not path.exists():  # a study that was written on Windows
        path = Path(str(path).replace("\\", "/"))
    try:
        with path.open("rb") as file:
            content = _read_at_most(file, MOST_BYTES) if path.stat().st_size <= MOST_BYTES else None
    except FileNotFoundError:
        siblings = [file.name for file in path.parent.iterdir()] if path.parent.is_dir() else []
        similar = nearest(path.name, siblings)
        advice = f'Did you mean "{similar}"?' if similar else "Check the path."
        if re.search(r"[\0-\x1f]", str(path)):
            advice = "A backslash in double quotes is an escape: write the path with /."
        raise InputError(f"{path}: there is no such file. {advice}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: the file cannot be read ({getattr(error, 'strerror', error)}).") from None
    if content is None:
        raise _too_large(path, "the file has", MOST_BYTES)
    note_file(path, content)
    return content


def read_decompressed(path: Path) -> bytes:
    """The file's bytes, decompressed if they are gzip."""
    if not (raw := read_bytes(path)).startswith(b"\x1f\x8b"):
        return raw
    try:
        content = _read_at_most(gzip.GzipFile(fileobj=io.BytesIO(raw)), MOST_UNPACKED)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: the compressed file is damaged ({error}).") from None
    if content is None:
        raise _too_large(path, "it unpacks to", MOST_UNPACKED)
    return content


def check_archive(archive: zipfile.ZipFile, path: Path, most: int) -> None:
    """Refuse a zip archive that unpacks to more than `most` bytes."""
    if sum(member.file_size for member in archive.infolist()) > most:
        raise _too_large(path, "it unpacks to", most)


def check_cells(path: Path, count: int) -> None:
    """Refuse a table that spans more than MOST_CELLS cells."""
    if count > MOST_CELLS:
        raise InputError(f"{path} spans {count:,} cells, and the limit is {MOST_CELLS:,}. Remove what is not needed.")


def read_text(path: Path) -> str:
    return decode(read_bytes(path), path)


def decode(raw: bytes, path: Path, encoding: str | None = None) -> str:
    """Decode a file by its byte-order mark, by `encoding`, or as UTF-8. Failing that, guess a code page and warn."""
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    if marked is None and encoding is None and b"\0" in raw[:2]:
        marked = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(marked or encoding or "utf-8")
    except LookupError:
        raise InputError(f'{path}: there is no encoding "{encoding}". Name one such as "cp1250".') from None
    except UnicodeError as error:
        if encoding is not None:
            raise InputError(f"{path} is not in {marked or encoding} ({error}). Save it as UTF-8.") from None
        if marked == "utf-8-sig" or _mostly_utf_8(raw):
            line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
            warn(f"{path}, line {line}: a byte is not UTF-8, as the rest of the file is. It was read as \ufffd.")
            return decode(raw.decode(errors="replace").encode(), path)
        text = raw.decode(page := _code_page(raw), errors="replace")
        if "\0" not in text:
            name = page.replace("cp", "Windows-")
            word = next(iter(re.findall(r"\w{0,15}[^\0-\x7f]\w{0,15}", text[:65536])), None)
            example = f', which gives "{word}"' if word else ""
            warn(f"{path} is not UTF-8, so it was read as {name}{example}. If names look wrong, save it as UTF-8.")
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file. Save it as CSV, as a workbook or as Parquet.")
    return unicodedata.normalize("NFC", text).lstrip("\ufeff").removesuffix("\x1a")


def _mostly_utf_8(raw: bytes) -> bool:
    """Whether valid accented letters of UTF-8 well outnumber the invalid bytes."""
    return len(re.findall(rb"\xc3[\x80-\xbf]", raw)) > 2 * raw.decode(errors="replace").count("\ufffd")


def _code_page(raw: bytes) -> str:
    """Guess the code page of a text that is not UTF-8: the one that explains most of its bytes.

    Accents stand alone, and say too little to tell the Latin pages apart. Other scripts come in runs. A table has
    too few words for charset-normalizer to work on.
    """
    sample = raw[:65536]
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", sample)]
    explained = {"cp1252": 0.7 * sum(runs)}
    for page, character in _COMMON_CHARACTERS.items():
        words = b"".join(re.findall(rb"(?:%b){2,}" % character, sample))
        explained[page] = sum(byte > 127 for byte in words)
    for page, letters in _COMMON_LETTERS.items() if sum(runs) >= 2.5 * len(runs) else ():
        text = sample.decode(page, errors="replace")
        explained[page] = sum(text.count(letter) + text.lower().count(letter) / 2 for letter in letters)
    return max(explained, key=explained.__getitem__)
