"""The points in a response, and how to ask for them without losing fractions or times. No I/O."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import NamedTuple

from dnp3.application.fragment import ResponseFragment
from dnp3.master.handler import AnalogValue, BinaryValue, CounterValue, DefaultSOEHandler, ResponseInfo
from dnp3.master.master import Master
from dnp3.objects.layout import ValueCodec, layout_for

from agewatch_drivers.arrays import shortest_decimal
from agewatch_drivers.dnp3.source import Key


class PointType(NamedTuple):
    static_group: int
    event_group: int
    static_variations: tuple[int, ...]
    event_variations: tuple[int, ...]
    """In both lists the best comes first. Every variation has flags, and those of events also have a time."""
    bad_flags: dict[int, str]


# A forced value was typed in by someone, and is no measurement.
_BAD = {0x02: "RESTART", 0x04: "COMM_LOST", 0x08: "REMOTE_FORCED", 0x10: "LOCAL_FORCED"}
_ONLINE = 0x01
TYPES = {
    "analog": PointType(30, 32, (5, 1), (7, 3), _BAD | {0x20: "OVER_RANGE", 0x40: "REFERENCE_ERR"}),
    "counter": PointType(20, 22, (1,), (5,), _BAD),
    "binary": PointType(1, 2, (2,), (2,), _BAD | {0x20: "CHATTER_FILTER"}),
}
_TYPE_OF_GROUP = {group: name for name, kind in TYPES.items() for group in (kind.static_group, kind.event_group)}
_COMMON_TIME_GROUP = 51


class Value(NamedTuple):
    key: Key
    value: float
    bad: str | None
    is_event: bool
    time: datetime | None
    is_rounded: bool
    """Whether it is an analog value in a variation that has only whole numbers."""


def all_of(group: int, variation: int) -> bytes:
    """Return the header that asks for all objects of a group."""
    return bytes([group, variation, 0x06])


CLASS_0 = all_of(60, 1)
EVENT_CLASSES = all_of(60, 2) + all_of(60, 3) + all_of(60, 4)


class _Collector(DefaultSOEHandler):
    def __init__(self) -> None:
        super().__init__()
        self.found: list[AnalogValue | BinaryValue | CounterValue] = []

    def on_analog_input(self, values: Sequence[AnalogValue | BinaryValue | CounterValue], info: ResponseInfo) -> None:
        self.found += values

    on_counter = on_binary_input = on_analog_input


def values_in(response: ResponseFragment) -> Iterator[Value]:
    # dnp3py does not tell its handler an event from a present value, so it is given one block at a time.
    head, common_time = response.header.to_bytes(), b""
    for block in response.objects:
        group, variation = block.header.group, block.header.variation
        if group == _COMMON_TIME_GROUP:
            # Variation 2 is from a clock that is not synchronised.
            common_time = block.to_bytes() if variation == 1 else b""
        if not (name := _TYPE_OF_GROUP.get(group)) or not (layout := layout_for(group, variation)):
            continue
        collector, kind = _Collector(), TYPES[name]
        Master(handler=collector).process_response(head + common_time + block.to_bytes())
        for point in collector.found:
            value = point.value
            if layout.codec is ValueCodec.FLOAT32:
                value = shortest_decimal(value)
            flags = [flag for bit, flag in kind.bad_flags.items() if point.quality & bit]
            bad = ", ".join(flags) or (None if point.quality & _ONLINE else "not ONLINE")
            is_rounded = layout.codec is ValueCodec.INT
            yield Value(Key(name, point.index), value, bad, group == kind.event_group, point.timestamp, is_rounded)
