"""The part of Protocol Buffers' encoding that Sparkplug B uses: numbered fields of four wire types."""

import struct
from collections.abc import Iterator

Value = int | float | bytes

_FLOATS = {1: struct.Struct("<d"), 5: struct.Struct("<f")}


class Single(float):
    """A number that travels in 32 bits."""


def fields(data: bytes) -> Iterator[tuple[int, Value]]:
    """Yield each field's number and value, or raise ValueError. Sparkplug's fixed-width fields are all floats."""
    at = 0
    while at < len(data):
        tag, at = _varint(data, at)
        kind = tag & 7
        value: Value
        if kind == 0:
            value, at = _varint(data, at)
        elif kind == 2:
            length, at = _varint(data, at)
            value, at = data[at : at + length], at + length
        elif kind in _FLOATS and at + _FLOATS[kind].size <= len(data):
            [value], at = _FLOATS[kind].unpack_from(data, at), at + _FLOATS[kind].size
            value = Single(value) if kind == 5 else value
        else:
            raise ValueError("it is not Protocol Buffers")
        if at > len(data) or tag < 8:
            raise ValueError("it is cut short, or not Protocol Buffers")
        yield tag >> 3, value


def _varint(data: bytes, at: int) -> tuple[int, int]:
    number = 0
    for index, byte in enumerate(data[at : at + 10]):
        number |= (byte & 0x7F) << 7 * index
        if byte < 0x80:
            return number % 2**64, at + index + 1
    raise ValueError("it is cut short, or not Protocol Buffers")


def field(number: int, value: Value) -> bytes:
    """Encode one field. An integer must not be negative."""
    if isinstance(value, bytes):
        return _encoded(number << 3 | 2) + _encoded(len(value)) + value
    if isinstance(value, int):
        return _encoded(number << 3) + _encoded(value)
    kind = 5 if isinstance(value, Single) else 1
    return _encoded(number << 3 | kind) + _FLOATS[kind].pack(value)


def _encoded(number: int) -> bytes:
    return bytes([number]) if number < 0x80 else bytes([number & 0x7F | 0x80]) + _encoded(number >> 7)
