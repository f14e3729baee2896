"""An IEC 104 link on a socket."""

import asyncio
import time

from agewatch_drivers.iec104.link import Link, LinkError, Parameters

_READ_BYTES = 4096
_MOST_UNSENT_BYTES = 64 * 1024


class Connection:
    def __init__(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, parameters: Parameters, *, master: bool
    ) -> None:
        self.link = Link(parameters, time.monotonic(), master=master)
        self._reader = reader
        self._writer = writer

    @classmethod
    async def open(cls, host: str, port: int, parameters: Parameters) -> "Connection":
        """Connect as a master."""
        try:
            async with asyncio.timeout(parameters.t0):
                return cls(*await asyncio.open_connection(host, port), parameters, master=True)
        except TimeoutError:
            raise LinkError(f"no connection within {parameters.t0:g} s (t0)") from None

    def flush(self) -> None:
        self._writer.write(self.link.output(time.monotonic()))
        if self._writer.transport.get_write_buffer_size() > _MOST_UNSENT_BYTES:
            raise LinkError("the other end does not read")

    async def exchange(self, longest_s: float) -> list[bytes]:
        """Write what is due, and return the messages that come next. Return none if a timer runs out first."""
        self.flush()
        # Reading returns at once while bytes are buffered, and a flood of them must not keep other tasks waiting.
        await asyncio.sleep(0)
        try:
            async with asyncio.timeout(min(longest_s, self.link.due - time.monotonic())) as waiting:
                data = await self._reader.read(_READ_BYTES)
        except TimeoutError:
            if waiting.expired():
                return []
            raise
        if not data:
            raise LinkError("the other end closed the connection")
        return self.link.receive(data, time.monotonic())

    def release(self, *, at_once: bool = False) -> None:
        """Allow all that has come to be acknowledged."""
        self.link.release(self.link.received, time.monotonic(), at_once=at_once)

    def close(self) -> None:
        self._writer.transport.abort()
