"""The Modbus TCP server. It has only the two functions that read registers, and both read the same ones."""

import asyncio
import struct

from agewatch.scada.board import Board, Quality
from agewatch.scada.settings import FORMATS, RANGES, ModbusPoint, ModbusSettings

_HEADER = struct.Struct(">HHHB")
_READ = struct.Struct(">BHH")
_READ_HOLDING, _READ_INPUT = 3, 4
_ILLEGAL_FUNCTION, _ILLEGAL_ADDRESS, _ILLEGAL_VALUE = 1, 2, 3
_MOST_REGISTERS = 125
_LONGEST_REQUEST = 253


class ModbusServer:
    def __init__(self, settings: ModbusSettings, board: Board) -> None:
        self._settings = settings
        self._board = board
        self._owners = {
            register: point for point in settings.points for register in (*point.registers, point.quality_address)
        }

    async def talk(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        while True:
            async with asyncio.timeout(self._settings.idle_timeout.total_seconds()):
                transaction, protocol, length, unit_id = _HEADER.unpack(await reader.readexactly(_HEADER.size))
                if protocol or not 1 <= length - 1 <= _LONGEST_REQUEST:
                    raise ConnectionError("it does not speak Modbus TCP")
                reply = self.answer(await reader.readexactly(length - 1))
                writer.write(_HEADER.pack(transaction, 0, len(reply) + 1, unit_id) + reply)
                await writer.drain()
            # Requests that are already buffered would be served without other tasks getting a turn.
            await asyncio.sleep(0)

    def answer(self, request: bytes) -> bytes:
        """Return the reply to a function code and its data."""
        function = request[0]
        if function not in (_READ_HOLDING, _READ_INPUT):
            return bytes([function | 0x80, _ILLEGAL_FUNCTION])
        _, first, count = _READ.unpack(request) if len(request) == _READ.size else (0, 0, 0)
        if not 1 <= count <= _MOST_REGISTERS:
            return bytes([function | 0x80, _ILLEGAL_VALUE])
        wanted, words = range(first, first + count), dict[int | None, bytes]()
        for register in wanted:
            # Whatever filled a gap in the map could be taken for a value.
            if register not in self._owners:
                return bytes([function | 0x80, _ILLEGAL_ADDRESS])
            if register not in words:
                words |= self._words(self._owners[register])
        return bytes([function, 2 * count]) + b"".join(words[register] for register in wanted)

    def _words(self, point: ModbusPoint) -> dict[int | None, bytes]:
        number, quality = self._board.read(point, RANGES[point.type], whole=point.type != "float32")
        if quality == Quality.GOOD and number == point.no_value:
            quality = Quality.OVERFLOW
        data = struct.pack(FORMATS[point.type], number if quality == Quality.GOOD else point.no_value)
        words = [data[start : start + 2] for start in range(0, len(data), 2)]
        if self._settings.word_order == "low-first":
            words.reverse()
        return {point.quality_address: quality.to_bytes(2), **dict(zip(point.registers, words, strict=True))}
