"""Whole lines from an open port."""

from collections.abc import Callable

from agewatch_drivers.mapping.arrival import Arrival
from agewatch_drivers.readings import Reason
from agewatch_drivers.serial.framing import Line, LineFramer
from agewatch_drivers.serial.port import Port
from agewatch_drivers.source import Context
from agewatch_drivers.times import now_us

QUIET_S = 0.5
"""If a port is silent for this long after opening, it was not opened in the middle of a line."""

DecodeLine = Callable[[Arrival, bool], None]
"""Takes a line and whether its start is doubtful. It must not raise."""


class Listener:
    def __init__(self, port: Port, decode: DecodeLine, context: Context) -> None:
        self.framer = LineFramer()
        self._port = port
        self._decode = decode
        self._context = context
        self.doubtful = False
        """Whether the first bytes of the line that is under way may be missing, or belong to another line."""

    async def start(self) -> None:
        if data := await self._port.read(QUIET_S):
            self.doubtful = not data.startswith((b"\r", b"\n"))
            self._deliver(self.framer.feed(data))

    async def listen(self, timeout_s: float | None = None) -> list[Line]:
        """Wait for bytes, and deliver and return the lines that they complete."""
        await self._context.sink.room()
        lines = self.framer.feed(await self._port.read(timeout_s))
        self._deliver(lines)
        return lines

    def close(self) -> None:
        self._deliver(self.framer.close())

    def _deliver(self, lines: list[Line]) -> None:
        # Lines without a time that come in one read must not share one, or they would conflict.
        for arrival_us, line in enumerate(lines, now_us() - len(lines)):
            arrival = Arrival(line.raw, self._context, arrival_us=arrival_us)
            if line.problem:
                arrival.reject(Reason.UNPARSABLE, line.problem)
            else:
                self._decode(arrival, self.doubtful)
            self.doubtful = False
            arrival.deliver()
