"""Which column of a TNTP network is which, going by the line that names them."""

import re

USUAL = ("tails", "heads", "capacity", "length", "free_time", "b", "power", "speed", "toll", "type")
# A name is matched without its case, spaces, punctuation and units.
_NAMES = {
    "tails": r"(init|initial|tail|from|start|source)(node)?(id)?|anode",
    "heads": r"(term|terminal|head|to|end|target)(node)?(id)?|bnode",
    "capacity": r"(link)?cap(acity)?",
    "length": r"(link)?(len|length|dist|distance)",
    "free_time": r"(free(flow)?)?(travel)?time|fftt?|fftime|t0",
    "b": r"(bpr)?(b|alpha)",
    "power": r"(bpr)?(power|exponent)",
    "beta": r"(bpr)?beta",
    "speed": r"(free(flow)?|max)?speed(limit)?",
    "toll": r"(link)?tolls?",
    "type": r"(link|road)?(type|class)",
    "unused": r"criticalspeed|(num(berof)?)?lanes|(link|edge)?id|(link|road|street)?name",
}
_LONGEST_NAME = 4  # words


def _column(name: str) -> str | None:
    bare = re.sub(r"[\W_]", "", name.lower())
    return next((column for column, pattern in _NAMES.items() if re.fullmatch(pattern, bare)), None)


def read_header(line: str) -> list[tuple[str, str | None]] | None:
    """Return each name with its column, if that is known. Return None if the line is no header."""
    line = re.sub(r"\([^()]*\)|\[[^][]*\]", "", line[:2000]).strip("~#; \t")
    if ";" in line and (names := read_header(line.partition(";")[0])):
        return names  # a remark may follow the end of the record
    cells = [cell.strip() for cell in re.split(r"[\t,;|]", line) if cell.strip()]
    names = []
    for cell in cells:
        words = cell.split()
        if len(cells) > 4 and not all(map(_column, words)):  # each cell is one name
            names.append((cell, _column(cell)))
            continue
        while words:
            spans = range(min(len(words), _LONGEST_NAME), 0, -1)
            span = next((span for span in spans if _column(" ".join(words[:span]))), 1)
            name, words = " ".join(words[:span]), words[span:]
            names.append((name, _column(name)))
    if [name.lower() for name, _ in names[:2]] == ["a", "b"]:  # the nodes, and not the formula's b
        names[:2] = [(names[0][0], "tails"), (names[1][0], "heads")]
    found = {column for _, column in names}
    beta = (
        "b" if "power" in found else "power"
    )  # the formula is written with alpha and beta, or beta and power
    names = [(name, beta if column == "beta" else column) for name, column in names]
    return (
        names
        if len(found & {*USUAL}) >= 4 and 2 * sum(not column for _, column in names) < len(names)
        else None
    )
