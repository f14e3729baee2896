"""The contents of IEC 104's messages (ASDUs): a header, and items that each have an address. No I/O."""

import struct
from collections.abc import Iterable, Iterator
from datetime import datetime
from enum import IntEnum, IntFlag
from itertools import groupby, islice
from typing import NamedTuple

from agewatch_drivers.iec104.link import LONGEST_ASDU

END_OF_INITIALISATION, INTERROGATION, COUNTER_INTERROGATION, READ = 70, 100, 101, 102
"""Type numbers."""
WHOLE_STATION, ALL_COUNTERS = 20, 5
"""The qualifiers of the two interrogations. The second reads the counters, and neither freezes nor resets them."""
EVERY_STATION = 0xFFFF
FULL_SCALE = 32768
"""What a normalised value of 1 would be sent as."""

_HEADER = struct.Struct("<BBBBH")
_TIME = struct.Struct("<HBBBBB")
_ADDRESS_BYTES = 3
_IN_SEQUENCE = _TEST = _TIME_INVALID = _SUMMER = 0x80
_NEGATIVE = 0x40


class Cause(IntEnum):
    CYCLIC = 1
    BACKGROUND = 2
    SPONTANEOUS = 3
    INITIALISED = 4
    REQUESTED = 5
    ACTIVATION = 6
    CONFIRMATION = 7
    TERMINATION = 10
    INTERROGATED = 20
    """The causes from here up to `UNKNOWN_TYPE` are for groups and for counters."""
    UNKNOWN_TYPE = 44
    UNKNOWN_CAUSE = 45
    UNKNOWN_COMMON_ADDRESS = 46
    UNKNOWN_ADDRESS = 47


class Flags(IntFlag):
    """An item's quality. It is good if none is set."""

    OVERFLOW = 0x01
    INDETERMINATE = 0x02
    """Not a bit of the protocol: a double point that is neither on nor off."""
    BLOCKED = 0x10
    SUBSTITUTED = 0x20
    NOT_TOPICAL = 0x40
    INVALID = 0x80


GOOD = Flags(0)


class Kind(NamedTuple):
    plain: int
    timed: int
    """The type numbers without and with a time."""
    layout: struct.Struct


KINDS = {
    "single": Kind(1, 30, struct.Struct("<B")),
    "double": Kind(3, 31, struct.Struct("<B")),
    "step": Kind(5, 32, struct.Struct("<BB")),
    "normalised": Kind(9, 34, struct.Struct("<hB")),
    "scaled": Kind(11, 35, struct.Struct("<hB")),
    "float": Kind(13, 36, struct.Struct("<fB")),
    "counter": Kind(15, 37, struct.Struct("<iB")),
}
_TYPES = {number: (name, kind.layout, number == kind.timed) for name, kind in KINDS.items() for number in kind[:2]}
# A normalised value without a quality.
_TYPES[21] = "normalised", struct.Struct("<h"), False


class Stamp(NamedTuple):
    """A CP56Time2a. It names no zone."""

    local: datetime
    summer: bool = False


class Item(NamedTuple):
    address: int
    kind: str
    value: float
    flags: Flags = GOOD
    stamp: Stamp | None = None
    """None also where the sender marks its time as invalid, or gives an impossible one."""


class Asdu(NamedTuple):
    type: int
    cause: int
    common_address: int
    body: bytes
    structure: int = 1
    """The number of items, and in the top bit whether only the first has its address."""
    negative: bool = False
    test: bool = False
    originator: int = 0

    @classmethod
    def decode(cls, message: bytes) -> "Asdu":
        """Raise ValueError if it is cut short."""
        if len(message) < _HEADER.size:
            raise ValueError("a message is shorter than its header")
        number, structure, cause, originator, common_address = _HEADER.unpack_from(message)
        negative, test, body = bool(cause & _NEGATIVE), bool(cause & _TEST), message[_HEADER.size :]
        return cls(number, cause & 0x3F, common_address, body, structure, negative, test, originator)

    def encode(self) -> bytes:
        cause = self.cause | _NEGATIVE * self.negative | _TEST * self.test
        return _HEADER.pack(self.type, self.structure, cause, self.originator, self.common_address) + self.body

    @property
    def has_values(self) -> bool:
        return self.type in _TYPES

    @property
    def has_times(self) -> bool:
        return self.has_values and _TYPES[self.type][2]

    def items(self) -> list[Item]:
        """Return the values, or none if the type is not known. Raise ValueError if the length does not fit the type."""
        if not self.has_values:
            return []
        kind, layout, timed = _TYPES[self.type]
        count, in_sequence = self.structure & 0x7F, self.structure & _IN_SEQUENCE
        size = layout.size + _TIME.size * timed
        if len(self.body) != count * size + _ADDRESS_BYTES * (1 if in_sequence else count):
            raise ValueError(f"{len(self.body)} bytes are not {count} items of type {self.type}")
        found, at, address = [], 0, 0
        for index in range(count):
            if in_sequence and index:
                address += 1
            else:
                address, at = int.from_bytes(self.body[at : at + _ADDRESS_BYTES], "little"), at + _ADDRESS_BYTES
            stamp = _decode_time(*_TIME.unpack_from(self.body, at + layout.size)) if timed else None
            found.append(Item(address, kind, *_decode_value(kind, *layout.unpack_from(self.body, at)), stamp))
            at += size
        return found


def station_message(number: int, cause: Cause, common_address: int, qualifier: int) -> bytes:
    """Return a message about a whole station, such as an interrogation."""
    return Asdu(number, cause, common_address, bytes([0, 0, 0, qualifier])).encode()


def pack(items: Iterable[Item], cause: Cause, common_address: int, originator: int = 0) -> Iterator[bytes]:
    """Yield the messages that carry these items, in their order. Each item is taken only when its message is due."""
    for number, alike in groupby(items, lambda item: KINDS[item.kind].timed if item.stamp else KINDS[item.kind].plain):
        _, layout, timed = _TYPES[number]
        most = (LONGEST_ASDU - _HEADER.size) // (_ADDRESS_BYTES + layout.size + _TIME.size * timed)
        while parts := [_encode_item(item) for item in islice(alike, most)]:
            yield Asdu(number, cause, common_address, b"".join(parts), len(parts), originator=originator).encode()


def _decode_value(kind: str, raw: float, quality: int = 0) -> tuple[float, Flags]:
    match kind:
        case "single":
            return int(raw) & 1, Flags(int(raw) & 0xF0)
        case "double":
            state = int(raw) & 3
            return int(state == 2), Flags(int(raw) & 0xF0) | (GOOD if state in (1, 2) else Flags.INDETERMINATE)
        case "counter":
            # The other bits number the reading, and say that the counter has wrapped or been set.
            return raw, Flags(quality & Flags.INVALID)
        case "step":
            # Seven bits with a sign. The eighth says that the tap is moving.
            raw = (int(raw) & 0x3F) - (int(raw) & 0x40)
        case "normalised":
            raw /= FULL_SCALE
    return raw, Flags(quality & 0xF1)


def _encode_item(item: Item) -> bytes:
    fields: tuple[float, ...]
    match item.kind:
        case "single":
            fields = (bool(item.value) | item.flags & 0xF0,)
        case "double":
            fields = ((2 if item.value else 1) | item.flags & 0xF0,)
        case "step":
            fields = round(item.value) & 0x7F, item.flags
        case "normalised":
            fields = round(item.value * FULL_SCALE), item.flags
        case "float":
            fields = item.value, item.flags
        case _:
            fields = round(item.value), item.flags
    address = item.address.to_bytes(_ADDRESS_BYTES, "little")
    return address + KINDS[item.kind].layout.pack(*fields) + (_encode_time(item.stamp) if item.stamp else b"")


def _decode_time(milliseconds: int, minute: int, hour: int, day: int, month: int, year: int) -> Stamp | None:
    if minute & _TIME_INVALID:
        return None
    second, millisecond = divmod(milliseconds, 1000)
    try:
        date = 2000 + (year & 0x7F) % 100, month & 0x0F, day & 0x1F
        local = datetime(*date, hour & 0x1F, minute & 0x3F, second, millisecond * 1000)  # noqa: DTZ001 (it has no zone)
    except ValueError:
        return None
    return Stamp(local, bool(hour & _SUMMER))


def _encode_time(stamp: Stamp) -> bytes:
    at = stamp.local
    milliseconds = at.second * 1000 + at.microsecond // 1000
    return _TIME.pack(milliseconds, at.minute, at.hour | _SUMMER * stamp.summer, at.day, at.month, at.year % 100)
