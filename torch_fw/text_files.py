"""Decodes users' text files, whatever editor saved them."""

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
    page, wide = code_page or "cp1252", _UNMARKED if b"\0" in data else []
    matches = from_bytes(
        data, cp_isolation=[*_UNICODE, *wide, page], threshold=math.inf, preemptive_behaviour=False
    )
    # The library goes by how tidy a text looks, by which a code page may beat valid UTF-8.
    found = min(
        matches, key=lambda each: not (wide or "utf" in str(each.could_be_from_charset)), default=None
    )
    start = str(found)[:8192]
    if 100 * len(re.findall(r"[\0-\x08\x0e-\x19]", start)) > len(start) or start.startswith("%PDF-"):
        raise NotText(f"{path} is not a text file")
    if found is None:
        raise ValueError(f"{path} is neither Unicode nor {page}; {advice}")
    if found.could_be_from_charset == ["cp1252"] and not code_page:
        warnings.warn(
            f"{path} is not UTF-8, and is read as Windows-1252; if it is not, {advice}", stacklevel=2
        )
    return str(found).replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")
