"""The IEC 104 server. It answers interrogations, and sends each change by itself."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Iterator, Mapping

from agewatch.scada.board import Board, Quality
from agewatch.scada.settings import RANGES, Iec104Point, Iec104Settings
from agewatch_drivers.iec104 import asdu, outstation
from agewatch_drivers.iec104.asdu import Cause, Flags, Item
from agewatch_drivers.iec104.connection import Connection
from agewatch_drivers.iec104.link import LinkError

# Many masters show a value that is only "not topical", so every value that is not good is also invalid.
_FLAGS = {
    Quality.GOOD: asdu.GOOD,
    Quality.UNKNOWN: Flags.INVALID,
    Quality.STALE: Flags.INVALID | Flags.NOT_TOPICAL,
    Quality.DOUBTED: Flags.INVALID,
    Quality.OVERFLOW: Flags.INVALID | Flags.OVERFLOW,
}
_LIMITS = {
    "float": RANGES["float32"],
    "scaled": RANGES["int16"],
    "normalised": (-1, 1 - 1 / asdu.FULL_SCALE),
    "single": (-math.inf, math.inf),
}
_LOOK_S = 0.5
_MOST_REQUESTS = 64


class Iec104Server:
    def __init__(self, settings: Iec104Settings, board: Board) -> None:
        self._settings = settings
        self._board = board
        self._points = sorted(settings.points, key=lambda point: (point.type, point.address))
        self._items: dict[int, Item] = {}
        self._look_at = 0.0

    async def talk(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        connection = Connection(reader, writer, self._settings.parameters, master=False)
        link, station = connection.link, self._settings.common_address
        # Replies are made only as the master's window has room. A slow master thus gets the latest, and no backlog.
        replies, told = deque[Iterator[bytes]](), dict[int, Item]()
        compared_at = None
        while True:
            requests = await connection.exchange(_LOOK_S)
            connection.release()
            self._look()
            replies += (outstation.answer(request, station, self._items, told) for request in requests)
            if len(replies) > _MOST_REQUESTS:
                raise LinkError("it asks for more than it takes")
            if link.started and not replies and compared_at != self._look_at:
                compared_at = self._look_at
                replies.append(asdu.pack(_changes(self._items, told), Cause.SPONTANEOUS, station))
            while replies and link.has_room:
                if message := next(replies[0], None):
                    link.send(message)
                else:
                    replies.popleft()

    def _look(self) -> None:
        """Bring the items up to date, once for all masters."""
        if time.monotonic() >= self._look_at:
            self._look_at = time.monotonic() + _LOOK_S
            self._items.update((point.address, self._item(point)) for point in self._points)

    def _item(self, point: Iec104Point) -> Item:
        number, quality = self._board.read(point, _LIMITS[point.type], whole=point.type == "scaled")
        return Item(point.address, point.type, bool(number) if point.type == "single" else number, _FLAGS[quality])


def _changes(items: Mapping[int, Item], told: dict[int, Item]) -> Iterator[Item]:
    for address, item in items.items():
        if told.get(address) != item:
            told[address] = item
            yield item
