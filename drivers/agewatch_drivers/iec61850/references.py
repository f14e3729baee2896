"""Object references, as engineering tools spell them. No I/O."""

import re
from typing import NamedTuple

# In the order in which they are tried for a reference that names none.
DATA_CONSTRAINTS = "MX", "ST", "SP", "SG", "CF", "SV", "DC", "EX", "BL", "OR", "SR"
BLOCK_CONSTRAINTS = "BR", "RP"

_SPELLING = re.compile(r"([\w-]+/\w+)((?:[.$]\w+(?:\[\d+\])?)+) ?(?:\[([A-Z]{2})\])?", re.ASCII)


class Reference(NamedTuple):
    node: str
    """The logical device and node, as in TR1MON/STMP1."""
    constraint: str | None
    """The functional constraint."""
    path: tuple[str, ...]

    def __str__(self) -> str:
        return ".".join([self.node, *filter(None, [self.constraint]), *self.path])


def _parse(text: object, constraints: tuple[str, ...]) -> Reference | None:
    if not isinstance(text, str) or not (match := _SPELLING.fullmatch(re.sub(r"\((\d+)\)", r"[\1]", text.strip()))):
        return None
    node, rest, constraint = match.groups()
    path = re.split(r"[.$]", rest[1:])
    if not constraint and len(path) > 1 and path[0] in constraints:
        constraint = path.pop(0)
    return Reference(node, constraint, tuple(path)) if constraint in (None, *constraints) else None


def point_reference(text: object) -> Reference:
    if reference := _parse(text, DATA_CONSTRAINTS):
        return reference
    raise ValueError("must look like TR1MON/STMP1.Tmp.mag.f. List the device's points with: agewatch probe")


def block_reference(text: object) -> Reference:
    if (reference := _parse(text, BLOCK_CONSTRAINTS)) and len(reference.path) == 1:
        return reference._replace(constraint=reference.constraint or "BR")
    raise ValueError("must look like TR1MON/LLN0.BR.brcb01. List the device's blocks with: agewatch probe")
