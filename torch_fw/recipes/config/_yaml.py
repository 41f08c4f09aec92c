"""Reads users' YAML as plain text values, with limits. The schema decides what is a number."""

import re
from typing import Any

import yaml

_MOST_VALUES = 10_000
_DEEPEST = 16


class _Loader(yaml.SafeLoader):
    # YAML 1.1 would read 1e-3 as text, 010 as eight and a folder named "no" as false.
    yaml_implicit_resolvers = {  # noqa: RUF012
        first: [(tag, pattern) for tag, pattern in resolvers if tag.endswith((":null", ":merge"))]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"{key.value!r} is given twice", problem_mark=key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def _check_size(text: str) -> None:
    """Count the values that aliases would expand to, without expanding them."""
    sizes: dict[str | None, int] = {}
    opened: list[tuple[str | None, int]] = []
    count = 0
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in opened):
                raise yaml.YAMLError(f"the alias *{event.anchor} contains itself")
            count += sizes.get(event.anchor, 1)
        elif isinstance(event, yaml.ScalarEvent):
            sizes[event.anchor] = 1 + len(event.value) // 100
            count += sizes[event.anchor]
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, count))
            count += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, start = opened.pop()
            sizes[anchor] = count - start
        if count > _MOST_VALUES or len(opened) > _DEEPEST:
            raise yaml.YAMLError(
                f"with its aliases expanded it is over {_MOST_VALUES:,} values or {_DEEPEST} levels"
            )


def _as_meant(text: str) -> str:
    """Mend what PyYAML would refuse or misread although only one thing can be meant."""
    # Tabs and no-break spaces after a key, and before a comment or the end of a line.
    text = re.sub(r"(?m)^([ -]*\w+:)[ \t\xa0]+", r"\1 ", text)
    text = re.sub(r"(?m)(?<![ \t])[ \t]+(?=#|$)", lambda found: found[0].replace("\t", " "), text)
    # Explorer's "Copy as path" gives double quotes, in which a backslash would start an escape.
    return re.sub(r"""(?m)^( *\w+: )"((?:[A-Za-z]:|\.\.?)\\(?!\\)[^"\n]*)\"""", _single_quoted, text)


def _single_quoted(found: re.Match[str]) -> str:
    return "{}'{}'".format(found[1], found[2].replace("'", "''"))


def parse(text: str, source: object) -> Any:
    text = _as_meant(text)
    try:
        _check_size(text)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        advice = "; indent with spaces" if r"'\t'" in str(error.problem) else ""
        raise ValueError(f"{source}{line}: {error.problem}{advice}") from None
    except yaml.YAMLError as error:
        raise ValueError(f"{source}: {error}") from None
