"""Decodes users' text files, whatever editor saved them."""

from __future__ import annotations

import codecs
import re
import warnings
from pathlib import Path

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class NotText(ValueError):
    """The file holds something other than text."""


def read_text(path: Path, limit: int | None = None) -> str:
    """Return the text with plain newlines: UTF-8, unless a byte-order mark or zero bytes say otherwise."""
    data = _read_bytes(path, limit)
    return _decode(path, data, _marked_encoding(data) or "utf-8-sig", "save it as UTF-8")


def read_prose(
    path: Path, code_page: str | None = None, limit: int | None = None, advice: str = "save it as UTF-8"
) -> str:
    """Like `read_text`, but what is not Unicode is read in `code_page`, or with a warning as Windows-1252."""
    data = _read_bytes(path, limit)
    encoding = _marked_encoding(data)
    start = data[:8192].decode(encoding or code_page or "latin-1", "replace")
    if 100 * len(re.findall(r"[\0-\x08\x0e-\x19]", start)) > len(start) or start.startswith("%PDF-"):
        raise NotText(f"{path} is not a text file")
    if encoding is None:
        good = data.decode("utf-8", "ignore")
        bad = len(data) - len(good.encode())
        # A code page hardly ever forms valid UTF-8, so mostly valid accents mean damaged UTF-8.
        if not bad or data.startswith(codecs.BOM_UTF8):
            encoding = code_page if code_page and data.isascii() else "utf-8-sig"
        elif code_page is None and len(re.findall(r"[^\0-\x7f]", good)) >= bad:
            encoding = "utf-8"
        elif code_page is None:
            text = _decode(path, data, "cp1252", advice)
            warnings.warn(
                f"{path} is not UTF-8, and is read as Windows-1252; if it is not, {advice}", stacklevel=2
            )
            return text
    return _decode(path, data, encoding or str(code_page), advice)


def _read_bytes(path: Path, limit: int | None) -> bytes:
    with open(path, "rb") as file:
        data = file.read(-1 if limit is None else limit + 1)
    if limit is not None and len(data) > limit:
        raise ValueError(f"{path} is too large: over {limit:,} bytes")
    return data


def _marked_encoding(data: bytes) -> str | None:
    for mark, name in _MARKS.items():
        if data.startswith(mark):
            return name
    # Without a mark, the zero halves of spaces and line ends give UTF-16 and UTF-32 away.
    head = data[:4096]
    if len(head) >= 4 and not any(head[3::4]) and max(head[2::4]) <= 2:
        return "utf-32-le"
    if len(head) >= 4 and not any(head[::4]) and max(head[1::4]) <= 2:
        return "utf-32-be"
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > 4 * min(even, odd) and max(even, odd) > len(head) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode(path: Path, data: bytes, encoding: str, advice: str) -> str:
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise ValueError(
            f"{path}, line {line}: byte {error.object[error.start]:#x} is not valid; {advice}"
        ) from None
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")
