"""A Modbus device's map: which registers are read together, and what numbers they hold. No I/O."""

import struct
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from agewatch_drivers.arrays import shortest_decimal
from agewatch_drivers.mapping.arrival import Arrival
from agewatch_drivers.mapping.points import Mapped, Point, mark
from agewatch_drivers.modbus.floats import why_garbled
from agewatch_drivers.readings import Reason
from agewatch_drivers.settings import SettingError, any_case
from agewatch_drivers.times import SECOND_US

MAX_REGISTERS = 125
"""The most that one request can read."""
MAX_BITS = 16
"""The most coils in one request. An RTU reply with 17 to 24 can look like an adapter's echo of its request."""
BIT_TABLES = ("coil", "discrete")

_FORMATS = {"int16": "h", "uint16": "H", "int32": "i", "uint32": "I", "float32": "f", "float64": "d"}
# SunSpec's scale factors: a power of ten within this range, or 0x8000 for none.
_LARGEST_POWER = 10
_NO_POWER = -0x8000
# What SunSpec sends for a value that a device does not implement.
_UNIMPLEMENTED = {"int16": 0x8000, "uint16": 0xFFFF, "int32": 0x8000_0000, "uint32": 0xFFFF_FFFF}

Address = Annotated[int, Field(ge=0, le=65535)]
Table = Annotated[Literal["holding", "input", "coil", "discrete"], any_case()]
WordOrder = Annotated[Literal["high-first", "low-first"], any_case()]


class Block(NamedTuple):
    """One request."""

    unit_id: int
    table: str
    address: int
    length: int

    def __str__(self) -> str:
        kind = {"coil": "coils", "discrete": "discrete inputs"}.get(self.table, f"{self.table} registers")
        return f"unit {self.unit_id}, {kind} {self.address} to {self.address + self.length - 1}"

    def covers(self, other: "Block") -> bool:
        return self.table == other.table and 0 <= other.address - self.address <= self.length - other.length


class RegisterPoint(Point):
    address: Address
    type: Annotated[Literal["int16", "uint16", "int32", "uint32", "float32", "float64"], any_case()] = "uint16"
    """It must be given, unless the value is a coil or some bits."""
    table: Table | None = None
    word_order: WordOrder | None = None
    bit: int | None = Field(None, ge=0, le=31)
    bit_count: int = Field(1, ge=1, le=32)
    scale_address: Address | None = None

    @model_validator(mode="after")
    def _check_bits(self) -> Self:
        if self.bit is None and self.bit_count > 1:
            raise SettingError("bit", "is missing; bit_count needs it.")
        if self.bit is not None and self.type.startswith("float"):
            raise SettingError("bit", 'is for whole numbers. Set type = "uint16" or "uint32".')
        if self.bit is not None and self.bit + self.bit_count > 16 * self.length:
            raise SettingError("bit", f"goes beyond the {self.type}, whose bits are 0 to {16 * self.length - 1}.")
        return self

    @property
    def length(self) -> int:
        return struct.calcsize(">" + _FORMATS[self.type]) // 2


class Device(Mapped):
    unit_id: int = Field(1, ge=0, le=255)
    map: list[RegisterPoint] = []
    table: Table = "holding"
    word_order: WordOrder = "high-first"
    swap_bytes: bool = False
    time_address: Address | None = None
    max_skip: int = Field(0, ge=0, le=MAX_REGISTERS)
    max_registers: int = Field(MAX_REGISTERS, ge=1, le=MAX_REGISTERS)

    @model_validator(mode="after")
    def _check_device(self) -> Self:
        self.check_map()
        for index, point in enumerate(self.map):
            self._check_point(point, f"map[{index}].")
        if self.time_address is not None and self.table in BIT_TABLES:
            raise SettingError("time_address", f"needs registers, and the table is {self.table}.")
        spans = sorted(self._spans())
        for (table, start, stop, key), before in zip(spans, [None, *spans], strict=False):
            if stop > 65536:
                raise SettingError(key, "is too high: the value would end beyond register 65535.")
            if stop - start > self.max_registers:
                raise SettingError("max_registers", f"is too few for the value at {key}.")
            if before and before[0] == table and start < before[2] and before[1:3] != (start, stop):
                raise SettingError(key, f"overlaps the value at {before[3]}. A 32-bit value takes two registers.")
        if self.time_address is not None and len(self.blocks) > 1:
            raise SettingError(
                "time_address", "needs all of the device's values in one request. Use one table, and raise max_skip."
            )
        return self

    def _check_point(self, point: RegisterPoint, key: str) -> None:
        if (point.table or self.table) in BIT_TABLES:
            if point.length > 1 or point.bit or point.bit_count > 1 or point.scale_address is not None:
                raise SettingError(f"{key}table", "holds single bits. Remove type, bit and scale_address.")
        elif "type" not in point.model_fields_set and point.bit is None:
            raise SettingError(f"{key}type", "is missing. Add it.")
        if point.scale_address is not None:
            if 0 <= point.scale_address - point.address < point.length:
                raise SettingError(f"{key}scale_address", "is the value's own register. Name the one with its scale.")
            if self._needs(point).length > self.max_registers:
                raise SettingError(f"{key}scale_address", "is too far from the value to be read in one request.")

    def _spans(self) -> list[tuple[str, int, int, str]]:
        spans: list[tuple[str, int, int, str]] = [
            (point.table or self.table, point.address, point.address + point.length, f"map[{index}].address")
            for index, point in enumerate(self.map)
        ]
        spans += [
            (point.table or self.table, point.scale_address, point.scale_address + 1, f"map[{index}].scale_address")
            for index, point in enumerate(self.map)
            if point.scale_address is not None
        ]
        if self.time_address is not None:
            spans.append((self.table, self.time_address, self.time_address + 2, "time_address"))
        return spans

    def _needs(self, point: RegisterPoint) -> Block:
        """Return the least that must be read in one request for a value. Its scale may change between two."""
        start, stop = point.address, point.address + point.length
        if point.scale_address is not None:
            start, stop = min(start, point.scale_address), max(stop, point.scale_address + 1)
        return Block(self.unit_id, point.table or self.table, start, stop - start)

    def _joined(self, parts: Iterable[Block]) -> list[Block]:
        blocks: list[Block] = []
        for part in sorted(parts):
            last = blocks[-1] if blocks and blocks[-1].table == part.table else None
            most = min(self.max_registers, MAX_BITS if part.table in BIT_TABLES else MAX_REGISTERS)
            near = last and part.address - last.address - last.length <= self.max_skip
            if last and near and (length := part.address + part.length - last.address) <= most:
                blocks[-1] = last._replace(length=max(length, last.length))
            else:
                blocks.append(part)
        return blocks

    @cached_property
    def blocks(self) -> list[Block]:
        """The fewest requests that read every value, each value within one of them."""
        time = [] if self.time_address is None else [Block(self.unit_id, self.table, self.time_address, 2)]
        return self._joined([*map(self._needs, self.map), *time])

    def halves(self, block: Block) -> list[Block]:
        """Return shorter requests for a block's values, and the block itself if one of them needs all of it."""
        parts = sorted({part for part in map(self._needs, self.map) if block.covers(part)})
        if self.time_address is not None:
            return [block]
        halves = self._joined(parts[: len(parts) // 2]) + self._joined(parts[len(parts) // 2 :])
        # Values that share a scale factor overlap, so a half may be as long as the whole.
        return parts if block in halves else halves

    def decode(self, block: Block, registers: Sequence[int], arrival: Arrival) -> None:
        def raw(address: int, length: int, order: str | None = None) -> bytes:
            words = registers[address - block.address :][:length]
            if (order or self.word_order) == "low-first":
                words = words[::-1]
            return struct.pack(f"{'<' if self.swap_bytes and block.table not in BIT_TABLES else '>'}{length}H", *words)

        time_us = arrival.arrival_us
        if self.time_address is not None:
            time_us = int.from_bytes(raw(self.time_address, 2)) * SECOND_US
        for point in self.map:
            if block.covers(self._needs(point)):
                power = 0 if point.scale_address is None else int.from_bytes(raw(point.scale_address, 1), signed=True)
                self._add(point, raw(point.address, point.length, point.word_order), power, time_us, arrival)

    def _add(self, point: RegisterPoint, data: bytes, power: int, time_us: int, arrival: Arrival) -> None:
        asset, pattern, problem = self.asset_of(point), int.from_bytes(data), None
        [sent] = struct.unpack(">" + _FORMATS[point.type], data)
        if point.type == "float32":
            sent = shortest_decimal(sent)
        unimplemented = point.scale_address is not None and pattern == _UNIMPLEMENTED.get(point.type)
        # Manuals give "no reading" as a bit pattern, such as 0x8000, whatever the type.
        if mark(pattern) in point.missing:
            sent, power = pattern, 0
        elif unimplemented or power == _NO_POWER or mark(sent) in point.missing:
            sent, power = None, 0
        elif abs(power) > _LARGEST_POWER:
            problem = f"the scale factor is {power}, which is no likely power of ten. Check scale_address"
        elif point.bit is not None:
            sent = (pattern >> point.bit) % 2**point.bit_count
        elif isinstance(sent, float):
            problem = why_garbled(data, point.word_order or self.word_order, swap_bytes=self.swap_bytes)
        if problem:
            arrival.reject(Reason.NOT_A_NUMBER, problem, asset, point.channel, time_us)
        else:
            point.add(sent, asset, time_us, arrival, 10.0**power)
