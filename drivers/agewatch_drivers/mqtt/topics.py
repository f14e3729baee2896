"""Topic filters and patterns."""

import re
from collections.abc import Iterable

_NAMED = ("{asset}", "{channel}")


def check_pattern(pattern: str) -> str:
    """Return a topic filter whose levels may also be {asset} or {channel}, or raise ValueError."""
    levels = pattern.split("/")
    if not pattern or not pattern.isprintable() or len(pattern) > 1000 or levels[0] == "$share":
        raise ValueError('must be a topic such as "plant/{asset}/data", and not a shared subscription.')
    for index, level in enumerate(levels, 1):
        special = level == "+" or (level == "#" and index == len(levels)) or level in _NAMED
        if (not special and set(level) & set("+#{}")) or (level in _NAMED and levels.count(level) > 1):
            raise ValueError(
                f"cannot have the level {level!r}. A level is plain text, +, {{asset}} (once), {{channel}} (once), "
                "or # at the end."
            )
    return pattern


def as_filter(pattern: str) -> str:
    return "/".join("+" if level in _NAMED else level for level in pattern.split("/"))


def matcher(pattern: str) -> re.Pattern[str]:
    """Return an expression that matches the pattern's topics whole, with the groups `asset` and `channel`."""
    special = {"+": "[^/]*", "#": ".*"} | {name: f"(?P<{name[1:-1]}>[^/]*)" for name in _NAMED}
    expression = "/".join(special.get(level) or re.escape(level) for level in pattern.split("/"))
    if pattern.endswith("/#"):
        expression = expression.removesuffix("/.*") + "(?:/.*)?"
    return re.compile(expression if pattern.startswith("$") else r"(?!\$)" + expression, re.DOTALL)


def covering(one: str, other: str) -> str | None:
    """Return a filter that covers two that share a topic, or None if they share none."""
    if one.startswith("$") != other.startswith("$"):
        return None
    first, second = one.split("/"), other.split("/")
    levels: list[str] = []
    for index in range(max(len(first), len(second))):
        pair = {*first[index : index + 1], *second[index : index + 1]}
        if "#" in pair:
            return "/".join([*levels, "#"])
        if index in (len(first), len(second)) or len(pair - {"+"}) > 1:
            return None
        levels.append("+" if "+" in pair else pair.pop())
    return "/".join(levels)


def disjoint(filters: Iterable[str]) -> list[str]:
    """Widen filters until no two share a topic, since a broker may send a message once for each that it matches."""
    done: list[str] = []
    waiting = list(filters)
    while waiting:
        new = waiting.pop()
        for old in done:
            if both := covering(old, new):
                done.remove(old)
                waiting.append(both)
                break
        else:
            done.append(new)
    return sorted(done)
