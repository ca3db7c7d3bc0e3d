"""The parts of a zipped workbook: finding them, and putting their XML in the form that python-calamine reads."""

import io
import posixpath
import re
import zipfile
from urllib.parse import unquote
from xml.etree import ElementTree

_ODF = "urn:oasis:names:tc:opendocument:xmlns:{}:1.0"
_PREFIXES = {_ODF.format(prefix): prefix for prefix in ("office", "table", "text", "style", "manifest")}
_ODF_PREFIX = re.compile(rb"""xmlns(?::([\w.-]+))?\s*=\s*["']urn:oasis:names:tc:opendocument:xmlns:(\w+):1\.0""")
_ENCODING = re.compile(rb"""<\?xml[^>]*encoding\s*=\s*["'](?!utf-8)""", re.IGNORECASE)


def find_part(archive: zipfile.ZipFile, name: str) -> str:
    """The name of a part as the archive spells it. Case does not count in such names."""
    stored = {unquote(own).replace("\\", "/").casefold(): own for own in archive.namelist()}
    return stored[unquote(name).casefold()]


def _links(archive: zipfile.ZipFile, source: str) -> list[dict[str, str]]:
    """The relationships of a part, or of the package for "", each with the full name of its target."""
    folder, name = posixpath.split(source)
    listed = ElementTree.fromstring(archive.read(find_part(archive, posixpath.join(folder, "_rels", f"{name}.rels"))))
    for link in listed:
        link.set("Target", posixpath.normpath(posixpath.join("/", folder, link.attrib["Target"])).lstrip("/"))
    return [link.attrib for link in listed]


def main_part(archive: zipfile.ZipFile) -> str:
    """The part of an .xlsx or .xlsb file that lists its sheets."""
    try:
        name = next(link["Target"] for link in _links(archive, "") if link["Type"].endswith("/officeDocument"))
    except (KeyError, StopIteration):
        name = "xl/workbook.bin" if "xl/workbook.bin" in archive.namelist() else "xl/workbook.xml"
    return find_part(archive, name)


def linked_part(archive: zipfile.ZipFile, source: str, link_id: str) -> str:
    """The part to which the relationship `link_id` of the part `source` points."""
    return find_part(archive, next(link["Target"] for link in _links(archive, source) if link["Id"] == link_id))


def with_canonical_xml(raw: bytes) -> bytes:
    """The same workbook, with any unusual part written again as canonical XML.

    python-calamine reads only UTF-8, skips CDATA, takes attributes letter for letter, and knows the elements of .ods by
    their usual prefixes. What is written otherwise would come out as empty cells.
    """
    archive = zipfile.ZipFile(io.BytesIO(raw))
    names = [name for name in archive.namelist() if name.lower().endswith((".xml", ".rels"))]
    if not (unusual := {name for name in names if _is_unusual(archive.read(name))}):
        return raw
    with zipfile.ZipFile(saved := io.BytesIO(), "w") as rewritten:
        for name in dict.fromkeys(archive.namelist()):
            part = archive.read(name)
            rewritten.writestr(name, _canonical(part) if name in unusual else part)
    return saved.getvalue()


def _is_unusual(xml: bytes) -> bool:
    if b"\0" in xml[:4] or _ENCODING.match(xml) or b"<![CDATA[" in xml or b'="&#' in xml:
        return True
    declared = _ODF_PREFIX.findall(xml) if b"opendocument" in xml else []
    return any(prefix != usual and usual.decode() in _PREFIXES.values() for prefix, usual in declared)


class _UsualPrefixes(ElementTree.C14NWriterTarget):
    def start_ns(self, prefix: str, uri: str) -> None:
        super().start_ns(_PREFIXES.get(uri, prefix), uri)


def _canonical(xml: bytes) -> str:
    pieces: list[str] = []
    ElementTree.fromstring(xml, ElementTree.XMLParser(target=_UsualPrefixes(pieces.append)))
    return "".join(pieces)
