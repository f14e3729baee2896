"""An RTU that serves IEC 104. It keeps each event until a master has acknowledged it, and dates it in UTC.

Common address 1: at 4001 the top oil as a float, at 4002 the current in A as a scaled value, and at 4003 the air as a
normalised value, whose full scale is 100 °C.
"""

import asyncio
import contextlib
import random
from collections import deque
from collections.abc import AsyncIterator

from agewatch_drivers.iec104 import asdu, outstation
from agewatch_drivers.iec104.asdu import Cause, Item, Stamp
from agewatch_drivers.iec104.connection import Connection
from agewatch_drivers.iec104.link import Parameters
from agewatch_drivers.times import to_datetime
from agewatch_simulators.links import Sample

_STATION = 1
_BUFFERED = 300
_LOOK_S = 0.02


class Rtu:
    def __init__(self, faults: float = 0, seed: int = 0) -> None:
        self.events = deque([asdu.station_message(asdu.END_OF_INITIALISATION, Cause.INITIALISED, _STATION, 0)])
        self._points: dict[int, Item] = {}
        self._master: Connection | None = None
        self._faults = faults
        self._chance = random.Random(seed)

    def show(self, sample: Sample) -> None:
        items = [
            Item(4001, "float", sample.values["top_oil_c"]),
            Item(4002, "scaled", sample.values["load_a"]),
            Item(4003, "normalised", sample.values["ambient_c"] / 100),
        ]
        stamp = Stamp(to_datetime(sample.time_us).replace(tzinfo=None))
        self._points |= {item.address: item for item in items}
        self.events += asdu.pack([item._replace(stamp=stamp) for item in items], Cause.SPONTANEOUS, _STATION)

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Serve one master, until another takes its place."""
        self._master = connection = Connection(reader, writer, Parameters(), master=False)
        link, sent, on_their_way = connection.link, 0, deque[int]()
        with contextlib.closing(connection), contextlib.suppress(OSError, asyncio.CancelledError):
            while True:
                requests = await connection.exchange(_LOOK_S)
                if self._master is not connection:
                    return
                connection.release()
                while on_their_way and on_their_way[0] < link.delivered:
                    on_their_way.popleft()
                    self.events.popleft()
                    if self._chance.random() < self._faults:
                        return
                for request in requests:
                    for reply in outstation.answer(request, _STATION, self._points, {}):
                        link.send(reply)
                        sent += 1
                while link.has_room and len(on_their_way) < len(self.events):
                    link.send(self.events[len(on_their_way)])
                    on_their_way.append(sent)
                    sent += 1


async def play(port: int, samples: AsyncIterator[Sample], faults: float = 0, seed: int = 0) -> None:
    """Serve on a TCP port until every sample has been acknowledged. The samples wait while the buffer is full."""
    rtu = Rtu(faults, seed)
    with contextlib.closing(await asyncio.start_server(rtu.serve, "127.0.0.1", port)):
        async for sample in samples:
            rtu.show(sample)
            while len(rtu.events) > _BUFFERED:
                await asyncio.sleep(_LOOK_S)
        while rtu.events:
            await asyncio.sleep(_LOOK_S)
