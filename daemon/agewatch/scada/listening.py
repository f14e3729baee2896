"""What the servers share: the port, who may connect, and how many."""

import asyncio
import os
import socket
import time
from collections.abc import Awaitable, Callable

import structlog

from agewatch.ledger.faults import Fault, Faults, crashed
from agewatch.scada.settings import ServerSettings
from agewatch_drivers.stopping import stop_tasks
from agewatch_drivers.times import HOUR_US, now_us

log = structlog.get_logger()

Talk = Callable[[asyncio.StreamReader, asyncio.StreamWriter], Awaitable[None]]

_RETRY_S = 2.0
_BUFFER_BYTES = 4096
_LOG_EVERY_S = 60.0


class Listener:
    def __init__(self, name: str, settings: ServerSettings, talk: Talk, faults: Faults) -> None:
        """`talk` serves one master until the connection fails with an OSError or EOFError."""
        self._part = f"scada.{name}"
        self._settings = settings
        self._talk = talk
        self._faults = faults
        self._masters: set[asyncio.Task[None]] = set()
        self._quiet_until = 0.0

    async def run(self) -> None:
        while True:
            try:
                server = await asyncio.start_server(self._accept, *self._settings.endpoint, limit=_BUFFER_BYTES)
                break
            except OSError as error:
                cause = os.strerror(error.errno) if error.errno else error
                message = f"No results are served on {self._settings.listen}: {cause}. Change {self._part}.listen, "
                self._faults.report(Fault(self._part, None, message + "or free the port."))
                await asyncio.sleep(_RETRY_S)
        self._faults.clear(self._part)
        log.info("serving results", server=self._part, on=self._settings.listen)
        try:
            await asyncio.Event().wait()
        finally:
            server.close()
            await stop_tasks(self._masters)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        peer = (writer.get_extra_info("peername") or [None])[0]
        if not (peer and self._settings.allows(peer)):
            self._note(peer, f"it is not in {self._part}.allow")
        elif len(self._masters) >= self._settings.max_connections:
            self._note(peer, f"{self._part}.max_connections is reached")
        else:
            task = asyncio.create_task(self._serve(peer, reader, writer))
            self._masters.add(task)
            task.add_done_callback(self._masters.discard)
            # Closing in the usual way would wait for a master that never reads.
            task.add_done_callback(lambda _: writer.transport.abort())
            return
        writer.transport.abort()

    async def _serve(self, peer: str, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            # The kernel would otherwise keep megabytes of old values for a master that is slow to read.
            writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER_BYTES)
            writer.transport.set_write_buffer_limits(_BUFFER_BYTES)
            await self._talk(reader, writer)
        except (OSError, EOFError) as error:
            if not reader.at_eof():
                self._note(peer, str(error) or "it is idle, or does not read")
        except Exception as error:
            message = crashed(self._part, None, error).message
            self._faults.report(Fault(self._part, None, message, expires_us=now_us() + HOUR_US), error)

    def _note(self, peer: str | None, why: str) -> None:
        """A master that keeps trying must not fill the log."""
        if time.monotonic() >= self._quiet_until:
            self._quiet_until = time.monotonic() + _LOG_EVERY_S
            log.warning("closed a master's connection", server=self._part, peer=peer, why=why)
