"""Rounds of polling, in which a dead unit costs the others little."""

import asyncio
from dataclasses import dataclass

from agewatch_drivers.mapping.arrival import Arrival
from agewatch_drivers.modbus.bus import Bus
from agewatch_drivers.modbus.registers import Block, Device
from agewatch_drivers.source import Context

LONGEST_REST_S = 30.0

_GATEWAY_FAILURES = (10, 11)
_EXCEPTIONS = {
    1: "it has no such table",
    2: "it has no such address (they count from 0, so a manual's 40001 is holding register 0)",
    3: "it does not read so many at once; lower max_registers",
    4: "it has failed",
    6: "it is busy",
    10: "the gateway has no path to it",
    11: "it does not answer the gateway",
}


@dataclass
class _Unit:
    device: Device
    blocks: list[Block]
    problem: str | None = None
    rest_s: float = 0.0
    """How long it is left alone after a round without an answer; 0 while it answers."""
    due: float = 0.0


class Poller:
    def __init__(self, devices: list[Device], timeout_s: float, pause_s: float, context: Context) -> None:
        self._units = [_Unit(device, list(device.blocks)) for device in devices]
        self._timeout_s = timeout_s
        self._pause_s = pause_s
        self._context = context
        self._clock = asyncio.get_running_loop().time

    @property
    def problem(self) -> str | None:
        return "; ".join(unit.problem for unit in self._units if unit.problem) or None

    async def round(self, bus: Bus) -> bool:
        """Poll the units that answer, and then at most one that did not. Return whether any unit answers."""
        silent = [unit for unit in self._units if unit.rest_s and unit.due <= self._clock()]
        answering = [unit for unit in self._units if not unit.rest_s]
        for unit in answering + sorted(silent, key=lambda unit: unit.due)[: 1 if answering else None]:
            await self._context.sink.room()
            answered = await self._poll(unit, bus)
            unit.rest_s = 0 if answered else min(2 * (unit.rest_s or self._timeout_s), LONGEST_REST_S)
            unit.due = self._clock() + unit.rest_s
        return any(not unit.rest_s for unit in self._units)

    async def _poll(self, unit: _Unit, bus: Bus) -> bool:
        answered, unit.problem = False, None
        for block in list(unit.blocks):
            await bus.idle(self._pause_s)
            reply = await bus.read(block)
            code = reply.exception_code if reply else None
            if reply is None or code in _GATEWAY_FAILURES:
                why = _EXCEPTIONS[code] if code else "no answer"
                unit.problem = f"{block if answered else f'unit {block.unit_id}'}: {why}"
                # Some devices ignore a request for an address that they lack. It must not hide their other values.
                unit.blocks.sort(key=block.__eq__)
                break
            answered = True
            if reply.isError():
                unit.problem = f"{block}: {_EXCEPTIONS.get(reply.exception_code, f'exception {code}')}"
            else:
                words = " ".join(f"{word:04X}" for word in reply.registers)
                arrival = Arrival(f"{block}: {words}".encode(), self._context)
                unit.device.decode(block, reply.registers, arrival)
                arrival.deliver()
        return answered
