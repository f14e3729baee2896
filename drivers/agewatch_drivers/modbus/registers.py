"""A Modbus device's map: which registers are read together, and what numbers they hold. No I/O."""

import struct
from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from agewatch_drivers.mapping.arrival import Arrival
from agewatch_drivers.mapping.points import Mapped, Point, mark
from agewatch_drivers.settings import SettingError, any_case
from agewatch_drivers.times import SECOND_US

MAX_REGISTERS = 125
"""The most that one request can read."""

_FORMATS = {"int16": "h", "uint16": "H", "int32": "i", "uint32": "I", "float32": "f", "float64": "d"}

Address = Annotated[int, Field(ge=0, le=65535)]
Table = Annotated[Literal["holding", "input"], any_case()]
WordOrder = Annotated[Literal["high-first", "low-first"], any_case()]


class Block(NamedTuple):
    """One request."""

    unit_id: int
    table: str
    address: int
    length: int

    def __str__(self) -> str:
        return f"unit {self.unit_id}, {self.table} registers {self.address} to {self.address + self.length - 1}"


class RegisterPoint(Point):
    address: Address
    type: Annotated[Literal["int16", "uint16", "int32", "uint32", "float32", "float64"], any_case()]
    table: Table | None = None
    word_order: WordOrder | None = None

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

    def _spans(self) -> list[tuple[str, int, int, str]]:
        spans: list[tuple[str, int, int, str]] = [
            (point.table or self.table, point.address, point.address + point.length, f"map[{index}].address")
            for index, point in enumerate(self.map)
        ]
        if self.time_address is not None:
            spans.append((self.table, self.time_address, self.time_address + 2, "time_address"))
        return spans

    @cached_property
    def blocks(self) -> list[Block]:
        """The fewest requests that read every value, each value within one of them."""
        blocks: list[Block] = []
        for table, start, stop, _ in sorted(self._spans()):
            last = blocks[-1] if blocks and blocks[-1].table == table else None
            near = last and start - last.address - last.length <= self.max_skip
            if last and near and stop - last.address <= self.max_registers:
                blocks[-1] = last._replace(length=stop - last.address)
            else:
                blocks.append(Block(self.unit_id, table, start, stop - start))
        return blocks

    def decode(self, block: Block, registers: Sequence[int], arrival: Arrival) -> None:
        def raw(address: int, length: int, order: str | None = None) -> bytes:
            words = registers[address - block.address :][:length]
            if (order or self.word_order) == "low-first":
                words = words[::-1]
            return struct.pack(f"{'<' if self.swap_bytes else '>'}{length}H", *words)

        time_us = arrival.arrival_us
        if self.time_address is not None:
            time_us = int.from_bytes(raw(self.time_address, 2)) * SECOND_US
        for point in self.map:
            if (point.table or self.table) == block.table and 0 <= point.address - block.address < block.length:
                data = raw(point.address, point.length, point.word_order)
                [sent] = struct.unpack(">" + _FORMATS[point.type], data)
                if point.type == "float32":
                    sent = float(str(np.float32(sent)))  # 61.3, and not 61.29999923706055
                # Manuals give "no reading" as a bit pattern, such as 0x8000, whatever the type.
                if mark(pattern := int.from_bytes(data)) in point.missing:
                    sent = pattern
                point.add(sent, self.asset_of(point), time_us, arrival)
