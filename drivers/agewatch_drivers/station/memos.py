"""Reading back the state that a source saves with its readings."""

from typing import TypeVar

import msgspec

_State = TypeVar("_State", bound=msgspec.Struct)


def decode_memo(saved: bytes | None, kind: type[_State]) -> _State:
    """Return the saved state, or a fresh one if none was saved or it cannot be read."""
    try:
        return msgspec.msgpack.decode(saved or b"", type=kind)
    except msgspec.DecodeError:
        return kind()
