"""A DNP3 outstation with a transformer's values. Its frames are made here, apart from the daemon's library.

It is outstation 10 for master 1. Analog inputs 0 to 2 are the current in A, the top oil and the air. It keeps each
change until that is confirmed, and always asks for the time.
"""

import asyncio
import contextlib
import random
import struct
from collections import deque
from collections.abc import AsyncIterator

from agewatch_simulators.links import Sample

_CHANNELS = "load_a", "top_oil_c", "ambient_c"
_CONFIRM, _READ, _WRITE, _DISABLE_UNSOLICITED, _RESPONSE = 0, 1, 2, 21, 129
_MORE, _NEED_TIME, _RESTART, _NO_FUNCTION, _UNKNOWN_OBJECT, _OVERFLOW = 0x02, 0x10, 0x80, 0x100, 0x200, 0x800
_ONLINE = 1
_BLOCK = 16
_EVENTS_KEPT = 1000
_EVENTS_IN_A_FRAME = 18


def _with_crc(block: bytes) -> bytes:
    crc = 0
    for byte in block:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0xA6BC if crc & 1 else 0)
    return block + (crc ^ 0xFFFF).to_bytes(2, "little")


def frame(data: bytes, control: int = 0x44) -> bytes:
    """Return a link frame from outstation 10 to master 1."""
    header = struct.pack("<BBBBHH", 0x05, 0x64, 5 + len(data), control, 1, 10)
    return b"".join(map(_with_crc, [header, *(data[at : at + _BLOCK] for at in range(0, len(data), _BLOCK))]))


class Outstation:
    def __init__(self, faults: float = 0, seed: int = 0) -> None:
        self.events = deque[bytes](maxlen=_EVENTS_KEPT)
        self.is_drained = asyncio.Event()
        self._values: dict[int, float] = {}
        self._iin = _RESTART | _NEED_TIME
        self._unconfirmed: list[bytes] = []
        self._faults = faults
        self._chance = random.Random(seed)

    def show(self, sample: Sample) -> None:
        for index, channel in enumerate(_CHANNELS):
            value = self._values[index] = sample.values[channel]
            if len(self.events) == _EVENTS_KEPT:
                self._iin |= _OVERFLOW
            time = (sample.time_us // 1000).to_bytes(6, "little")
            self.events.append(struct.pack("<BBf", index, _ONLINE, value) + time)
        self.is_drained.clear()

    def answer(self, request: bytes) -> bytes | None:
        """Return the response to a request's fragment, or None for a confirmation."""
        function, objects = request[1], request[2:]
        sent, self._unconfirmed = self._unconfirmed, []
        if function == _CONFIRM:
            while self.events and self.events[0] in sent:
                self.events.popleft()
                self._iin &= ~_OVERFLOW
            if not self.events:
                self.is_drained.set()
            return None
        body, refusal = b"", 0
        if function == _READ:
            body, refusal = self._read({objects[at : at + 2] for at in range(0, len(objects), 3)})
        elif function == _WRITE and objects == bytes([80, 1, 0, 7, 7, 0]):
            self._iin &= ~_RESTART
        elif function != _DISABLE_UNSOLICITED:
            refusal = _NO_FUNCTION
        iin = self._iin | refusal | _MORE * (len(self.events) > len(self._unconfirmed))
        control = (0xE0 if self._unconfirmed else 0xC0) | request[0] & 0x0F
        return struct.pack("<BBH", control, _RESPONSE, iin) + body

    def _read(self, asked: set[bytes]) -> tuple[bytes, int]:
        if asked & {bytes([32, 7]), bytes([60, 2])}:
            sent = self._unconfirmed = list(self.events)[:_EVENTS_IN_A_FRAME]
            return bytes([32, 7, 0x17, len(sent)]) + b"".join(sent) if sent else b"", 0
        if asked & {bytes([30, 5]), bytes([60, 1])}:
            values = [struct.pack("<Bf", _ONLINE, value) for value in self._values.values()]
            return bytes([30, 5, 0, 0, len(values) - 1]) + b"".join(values) if values else b"", 0
        return b"", _UNKNOWN_OBJECT

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(EOFError, OSError, asyncio.CancelledError):
            while True:
                length, ends = struct.unpack("<2xBx4s2x", await reader.readexactly(10))
                size = max(length - 5, 0)
                blocks = await reader.readexactly(size + 2 * -(-size // _BLOCK))
                data = b"".join(blocks[at : at + _BLOCK + 2][:-2] for at in range(0, len(blocks), _BLOCK + 2))
                if self._chance.random() < self._faults:
                    return
                if ends == struct.pack("<HH", 10, 1) and len(data) > 2 and (response := self.answer(data[1:])):
                    writer.write(frame(b"\xc0" + response))
                    await writer.drain()


async def play(port: int, samples: AsyncIterator[Sample], faults: float = 0, seed: int = 0) -> None:
    """Serve on a TCP port. Wait for the master when the buffer is nearly full, and at the end."""
    outstation = Outstation(faults, seed)
    with contextlib.closing(await asyncio.start_server(outstation.serve, "127.0.0.1", port)):
        async for sample in samples:
            outstation.show(sample)
            if len(outstation.events) + len(_CHANNELS) > _EVENTS_KEPT:
                await outstation.is_drained.wait()
        await outstation.is_drained.wait()
