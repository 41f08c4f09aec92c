"""Decodes users' text files, whatever editor saved them."""

from __future__ import annotations

import math
import re
import warnings
from pathlib import Path

_UNICODE = ["utf_8", "utf_16", "utf_32"]
#: Nearly any bytes are valid UTF-16, so with no byte-order mark it takes the zeros of spaces and line ends.
_UNMARKED = ["utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be"]


class NotText(ValueError):
    """The file holds something other than text."""


def read_text(path: Path, code_page: str | None = None, advice: str = "save it as UTF-8") -> str:
    """Return the text with plain newlines. What is not Unicode is in `code_page`, or else Windows-1252."""
    from charset_normalizer import from_bytes

    data = path.read_bytes()
    allowed = [*_UNICODE, *(_UNMARKED if b"\0" in data else ()), code_page or "cp1252"]
    found = from_bytes(data, cp_isolation=allowed, threshold=math.inf, preemptive_behaviour=False).best()
    start = str(found)[:8192]
    if 100 * len(re.findall(r"[\0-\x08\x0e-\x19]", start)) > len(start) or start.startswith("%PDF-"):
        raise NotText(f"{path} is not a text file")
    if not code_page and (found is None or found.encoding == "cp1252"):
        marked = re.findall(r"[^\0-\x7f]", as_utf8 := data.decode("utf-8", "replace"))
        if 2 * marked.count("\ufffd") <= len(marked):  # a code page hardly ever forms valid UTF-8
            line = as_utf8.partition("\ufffd")[0].count("\n") + 1
            raise ValueError(f"{path} is UTF-8 with invalid bytes in line {line}; remove those, or {advice}")
    if found is None:
        raise ValueError(f"{path} is neither Unicode nor {allowed[-1]}; {advice}")
    if found.encoding == "cp1252" and not code_page:
        warnings.warn(
            f"{path} is not UTF-8, and is read as Windows-1252; if it is not, {advice}", stacklevel=2
        )
    return str(found).replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")
