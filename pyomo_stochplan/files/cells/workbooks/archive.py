"""The zip archive in which a workbook keeps its parts."""

from __future__ import annotations

import io
import posixpath
import zipfile
from xml.etree import ElementTree

from pyomo_stochplan._memory import require_memory
from pyomo_stochplan.errors import TooLargeError

_UNPACKED = 5
"""A workbook may unpack to so many times the size limit."""
_PACKING = 200
"""Real sheets pack to between a fifth and a fiftieth. Only one thing said over and over packs so many times."""
_ALWAYS_UNPACKED = 5e6


class Archive:
    """A workbook's parts by name, once their size is known to be within the limits."""

    def __init__(self, data: bytes, name: str, max_megabytes: float) -> None:
        self.name, self._zip = name, zipfile.ZipFile(io.BytesIO(data))
        self._parts = {entry.filename.replace("\\", "/").casefold(): entry for entry in self._zip.infolist()}
        size = sum(entry.file_size for entry in self._zip.infolist())
        if size > _UNPACKED * max_megabytes * 1e6:
            raise TooLargeError(
                f"{name} unpacks to {size / 1e6:,.1f} MB, and the limit is {_UNPACKED * max_megabytes:g} MB, which is "
                f"{_UNPACKED} times max_megabytes"
            )
        if size > max(_ALWAYS_UNPACKED, _PACKING * len(data)):
            raise TooLargeError(
                f"{name} unpacks to {size / 1e6:,.1f} MB, which is {size // len(data):,} times its size and more than "
                "any table does: copy the values into a new workbook, or save them as CSV"
            )
        require_memory(4.0 * size, f"unpacking {name}")

    def __contains__(self, part: str) -> bool:
        return part.casefold() in self._parts

    def read(self, part: str) -> bytes:
        """A part, no longer than the archive says that it is."""
        entry = self._parts[part.casefold()]
        with self._zip.open(entry) as file:
            return file.read(entry.file_size)

    def tree(self, part: str) -> ElementTree.Element:
        """A part that is XML."""
        xml = self.read(part)
        require_memory(150.0 * xml.count(b"<"), f"{self.name}, part {part},")
        return ElementTree.fromstring(without_entities(xml))

    def links(self, part: str) -> dict[str, tuple[str, str]]:
        """The kind and the name of each part that a part refers to, by its id. The archive itself is the part ""."""
        folder, file = posixpath.split(part)
        return {
            link.attrib["Id"]: (
                link.attrib["Type"].rpartition("/")[2],
                posixpath.normpath(posixpath.join("/", folder, link.attrib["Target"])).lstrip("/"),
            )
            for link in self.tree(posixpath.join(folder, "_rels", f"{file}.rels"))
        }


def without_entities(xml: bytes) -> bytes:
    """The XML in UTF-8. No workbook declares entities, with which a few bytes can stand for any number."""
    if xml.startswith((b"\xff\xfe", b"\xfe\xff")):
        text = xml.decode("utf-16")
        xml = (text.partition("?>")[2] if text.startswith("<?") else text).encode()
    if b"<!ENTITY" in xml:
        raise ValueError("it declares XML entities")
    return xml
