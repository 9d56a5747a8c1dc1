"""From a file's bytes to its text: the size limit, and the encoding."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

from pyomo_stochplan._checks import number
from pyomo_stochplan.errors import InputError, TooLargeError
from pyomo_stochplan.files.wording import warn

MAX_MEGABYTES = 50.0
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1250", "cp1251", "cp1252", "cp1253", "cp1254", "cp932", "cp949", "gb18030", "big5"]
_ALIKE = ("gb18030", "big5", "cp949")
"""Chinese and Korean use the same pairs of bytes."""
_FOREIGN = re.compile(rb"[^\r\n,;\t\"]{0,40}[\x80-\xff][^\r\n,;\t\"]{0,40}")
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]")


def check_size(size: float, max_megabytes: float, what: str) -> None:
    """Refuse more bytes than the limit."""
    if size > number(max_megabytes, "max_megabytes", positive=True) * 1e6:
        raise TooLargeError(
            f"{what} is {size / 1e6:,.1f} MB, and the limit is {max_megabytes:g} MB; max_megabytes raises it"
        )


def read_bytes(path: Path, max_megabytes: float) -> bytes:
    """A file's content. Its size is checked before reading, and a pipe is read no further than the limit."""
    check_size(path.stat().st_size, max_megabytes, path.name)
    parts, size = [], 0
    with path.open("rb") as file:
        while part := file.read(2**22):
            parts.append(part)
            check_size(size := size + len(part), max_megabytes, f"what has been read of {path.name}")
    return b"".join(parts)


def _marked(data: bytes) -> str | None:
    """The encoding that a byte-order mark gives, or else UTF-16 if every other byte is zero."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > len(data[:400]) / 4 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _code_page(data: bytes, name: str) -> str:
    """The likeliest legacy encoding, with a warning: no file says which one it is in."""
    start = re.search(rb"[\x80-\xff]", data)
    assert start is not None
    samples = _FOREIGN.findall(data, max(start.start() - 40, 0), start.start() + 200_000)
    encoding = "cp1252"
    if _NOT_WESTERN.search(foreign := b" ".join(samples)):
        from charset_normalizer import from_bytes

        best = from_bytes(foreign, cp_isolation=_CODE_PAGES).best()
        if best is None:
            raise InputError(f"{name} is not UTF-8, and its encoding is unclear: give it, as in encoding='cp1251'")
        encoding = best.encoding
    example = samples[0].decode(encoding, "replace").strip()
    if encoding in _ALIKE and len(b"".join(set(samples))) < 200:
        readings = {page: samples[0].decode(page, "replace").strip() for page in _ALIKE}
        readings = {page: reading for page, reading in readings.items() if "\ufffd" not in reading}
        if len(readings) > 1:
            choices = " or ".join(f"encoding={page!r} for {reading!r}" for page, reading in readings.items())
            raise InputError(f"{name} is not UTF-8, and has too little text to tell its encoding: pass {choices}")
    warn(f"{name} was read as {encoding}; if {example!r} is misspelt, save the file as UTF-8 or pass its `encoding`")
    return encoding


def decode(data: bytes, name: str, encoding: str | None = None, *, unicode_only: bool = False) -> str:
    """The text, without a byte-order mark. With `unicode_only`, no legacy code page is tried or offered."""
    chosen = encoding or _marked(data) or "utf-8"
    try:
        return data.decode(chosen).lstrip("\ufeff")
    except (LookupError, TypeError):
        raise InputError(f"encoding must name a text encoding, such as 'cp1252', not {encoding!r:.60}") from None
    except UnicodeDecodeError as error:
        line, byte = data.count(b"\n", 0, error.start) + 1, error.object[error.start]
    if encoding is None and chosen == "utf-8" and not unicode_only:
        valid = data.decode("utf-8", "ignore")
        if len(valid) - len(valid.encode("ascii", "ignore")) < len(data) - len(valid.encode()):
            return decode(data, name, _code_page(data, name))
    advice = "save the file as UTF-8" if unicode_only else "pass the file's `encoding`"
    raise InputError(f"{name}, line {line}: byte {byte:#04x} is not valid {chosen}. Retype it, or {advice}")
