"""The serial source for instruments that print lines of their own, unasked or on a command."""

import asyncio
import contextlib
from collections.abc import Iterable
from datetime import timedelta
from typing import Self

from pydantic import model_validator

from agewatch_drivers.mapping.arrival import Arrival
from agewatch_drivers.serial.layout import LineLayout, Text
from agewatch_drivers.serial.listening import Listener
from agewatch_drivers.serial.port import Port, PortSettings, open_port
from agewatch_drivers.settings import Duration, SettingError
from agewatch_drivers.source import Context, Source, Target


class InstrumentSource(PortSettings, LineLayout, Source):
    poll: Text | None = None
    interval: Duration = timedelta(seconds=10)
    timeout: Duration = timedelta(seconds=2)

    @model_validator(mode="after")
    def _check_poll(self) -> Self:
        if not self.poll and (given := self.model_fields_set & {"interval", "timeout"}):
            raise SettingError("poll", f"is missing; {min(given)} needs it.")
        if self.poll and not self.poll.isascii():
            raise SettingError("poll", "must be ASCII.")
        if self.poll and self.poll.endswith(("\\r", "\\n")):
            raise SettingError("poll", 'ends in a backslash and a letter. Use double quotes, as in "READ?\\r\\n".')
        return self

    def targets(self) -> Iterable[Target]:
        return self.map_targets()

    async def run(self, context: Context) -> None:
        async with open_port(self) as port:
            with contextlib.closing(Listener(port, self._decode, context)) as listener:
                if not self.poll:
                    context.health.up()
                await listener.start()
                while True:
                    await (self._ask(port, listener, context) if self.poll else listener.listen())

    def _is_echo(self, line: bytes) -> bool:
        return self.poll is not None and line.strip() == self.poll.strip().encode()

    def _decode(self, arrival: Arrival, doubtful: bool) -> None:
        if self._is_echo(arrival.raw):
            arrival.note("it is the echo of the poll command")
        else:
            self.decode(arrival, doubtful)

    async def _ask(self, port: Port, listener: Listener, context: Context) -> None:
        """Send the command, and listen until the next is due. An answer counts however late it is."""
        clock = asyncio.get_running_loop().time
        unfinished = listener.framer.unfinished
        if self.fields and unfinished.strip() and self.delimiter.encode() not in unfinished:
            # If the last answer broke off at "6" and the next starts "61.5", the count of fields will not show it.
            listener.doubtful = True
        await port.write((self.poll or "").encode())
        due, limit, answered = clock() + self.interval.total_seconds(), clock() + self.timeout.total_seconds(), False
        while not answered and (left := limit - clock()) > 0:
            answered = any(not self._is_echo(line.raw) for line in await listener.listen(left))
        if answered:
            context.health.up()
        else:
            context.health.down(f"no answer to the poll command within {self.timeout.total_seconds():g} s")
        while (left := due - clock()) > 0:
            await listener.listen(left)
