"""A transformer monitor that serves Modbus TCP or RTU. Its frames are made here, apart from the daemon's library.

Unit 1, input registers: 0 and 1 the sample's Unix time, 2 and 3 the current in A as a float, both with the low word
first; 4 the top oil and 6 the air, signed, in tenths of a degree.
"""

import asyncio
import contextlib
import random
import struct
from collections.abc import AsyncIterator
from pathlib import Path

from agewatch_drivers.times import SECOND_US
from agewatch_simulators.links import Pty, Sample

_REQUEST = struct.Struct(">BBHH")


def with_crc(frame: bytes) -> bytes:
    crc = 0xFFFF
    for byte in frame:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0xA001 if crc & 1 else 0)
    return frame + crc.to_bytes(2, "little")


class Monitor:
    def __init__(self, faults: float = 0, seed: int = 0) -> None:
        self.was_read = asyncio.Event()
        self._registers: tuple[int, ...] = ()
        self._faults = faults
        self._chance = random.Random(seed)

    def show(self, sample: Sample) -> None:
        oil, air = (round(10 * sample.values[channel]) for channel in ("top_oil_c", "ambient_c"))
        data = struct.pack("<Ifhhh", sample.time_us // SECOND_US, sample.values["load_a"], oil, 0, air)
        self._registers = struct.unpack("<7H", data)
        self.was_read.clear()

    def answer(self, request: bytes) -> bytes | None:
        """Return the reply to a unit number and a request, with the unit number, or None for silence."""
        unit_id, function, address, count = _REQUEST.unpack(request[:6].ljust(6, b"\0"))
        if unit_id != 1 or self._chance.random() < self._faults:
            return None
        if function != 4 or address + count > len(self._registers):
            return bytes([unit_id, function | 0x80, 1 if function != 4 else 2])
        self.was_read.set()
        return struct.pack(f">BBB{count}H", unit_id, function, 2 * count, *self._registers[address : address + count])

    async def serve_tcp(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(EOFError, OSError, asyncio.CancelledError):
            while True:
                header = await reader.readexactly(6)
                if reply := self.answer(await reader.readexactly(int.from_bytes(header[4:]))):
                    writer.write(header[:4] + len(reply).to_bytes(2) + reply)
                    await writer.drain()

    async def serve_rtu(self, line: Pty) -> None:
        request = b""
        while True:
            request = (request + await line.read())[-8:]
            if request == with_crc(request[:6]) and (reply := self.answer(request)):
                await line.write(with_crc(reply))


async def play(link: int | Path, samples: AsyncIterator[Sample], faults: float = 0, seed: int = 0) -> None:
    """Serve on a TCP port or at a path, and move on to each sample once the one before has been read."""
    monitor = Monitor(faults, seed)
    with contextlib.ExitStack() as stack:
        if isinstance(link, int):
            stack.callback((await asyncio.start_server(monitor.serve_tcp, "127.0.0.1", link)).close)
        else:
            line = stack.enter_context(Pty(link))
            stack.callback(asyncio.create_task(monitor.serve_rtu(line)).cancel)
        async for sample in samples:
            monitor.show(sample)
            await monitor.was_read.wait()
        if isinstance(link, Path):
            await line.drained()
