"""Node ids as users write them. No I/O."""

import base64
import re
import uuid
from collections.abc import Sequence
from typing import NamedTuple

_SPELLING = re.compile(r"(?:ns=([0-9]{1,5});|nsu=([^;]+);)?(?:i=([0-9]{1,10})|s=(.+)|g=(.+)|b=(.+))", re.DOTALL)


class Node(NamedTuple):
    namespace: int | str
    """An index, or a URI as `escaped` gives it."""
    identifier: int | str | uuid.UUID | bytes

    def __str__(self) -> str:
        match self.identifier:
            case int():
                name = f"i={self.identifier}"
            case str():
                name = f"s={self.identifier}"
            case bytes():
                name = f"b={base64.b64encode(self.identifier).decode()}"
            case _:
                name = f"g={self.identifier}"
        return f"{'ns' if isinstance(self.namespace, int) else 'nsu'}={self.namespace};{name}"

    def index_in(self, uris: Sequence[str]) -> int | None:
        """Return the namespace's index on a server with these URIs, or None if it has no such namespace."""
        if isinstance(self.namespace, int):
            return self.namespace
        return next((index for index, uri in enumerate(uris) if self.namespace in (uri, escaped(uri))), None)


def escaped(uri: str) -> str:
    return uri.replace("%", "%25").replace(";", "%3B")


def parse_node(spelled: object) -> Node:
    if found := _SPELLING.fullmatch(str(spelled)):
        index, uri, number, text, guid, opaque = found.groups()
        namespace = uri or int(index or 0)
        try:
            if int(index or 0) < 2**16 and int(number or 0) < 2**32:
                if opaque:
                    return Node(namespace, base64.b64decode(opaque, validate=True))
                return Node(namespace, text or (uuid.UUID(guid) if guid else int(number)))
        except ValueError:
            pass
    raise ValueError('must look like "nsu=urn:maker:rtu;s=TopOil" or "ns=2;i=1001". List them with: agewatch probe')
