"""The DNP3 source."""

import asyncio
import contextlib
from datetime import timedelta
from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from agewatch_drivers.mapping.points import Point
from agewatch_drivers.settings import Duration, any_case
from agewatch_drivers.source import Context
from agewatch_drivers.station.feed import feeding
from agewatch_drivers.station.settings import StationDevice, StationSource

# Higher ones are reserved, or broadcasts.
LinkAddress = Annotated[int, Field(ge=0, le=65519)]


class Key(NamedTuple):
    type: str
    number: int

    def __str__(self) -> str:
        return f"{self.type} {self.number}"


class IndexedPoint(Point):
    index: int = Field(ge=0, le=2**32 - 1)
    type: Annotated[Literal["analog", "counter", "binary"], any_case()] = "analog"


class Device(StationDevice):
    map: list[IndexedPoint] = []

    def key_of(self, point: IndexedPoint) -> Key:
        return Key(point.type, point.index)


class Dnp3Source(StationSource):
    default_port = 20000
    extra = "dnp3", "dnp3"

    outstation_address: LinkAddress = 10
    master_address: LinkAddress = 1
    interval: Duration = timedelta(seconds=2)
    devices: list[Device] = []

    def claim(self, site: str) -> str:
        return f"outstation {self.outstation_address} at {self.url}"

    async def run(self, context: Context) -> None:
        from agewatch_drivers.dnp3.link import Link
        from agewatch_drivers.dnp3.master import Master

        async with feeding(self, context) as feed:
            try:
                async with asyncio.timeout(self.timeout.total_seconds()):
                    reader, writer = await asyncio.open_connection(*self.endpoint)
            except TimeoutError:
                raise OSError("the connection was not accepted in time. Check url and the network") from None
            with contextlib.closing(writer):
                link = Link(reader, writer, self.master_address, self.outstation_address)
                await Master(self, link, feed, probing=bool(context.probe)).run()
