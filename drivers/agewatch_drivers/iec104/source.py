"""The IEC 104 source."""

import contextlib
from datetime import timedelta

from pydantic import model_validator

from agewatch_drivers.iec104.connection import Connection
from agewatch_drivers.iec104.master import Key, Master
from agewatch_drivers.iec104.settings import Address, CommonAddress, LinkSettings
from agewatch_drivers.mapping.points import Point
from agewatch_drivers.settings import Duration, SettingError
from agewatch_drivers.source import Context
from agewatch_drivers.station.feed import feeding
from agewatch_drivers.station.settings import StationDevice, StationSource


class Iec104Point(Point):
    address: Address


class Iec104Device(StationDevice):
    common_address: CommonAddress = 1
    overflow_address: Address | None = None
    """The protocol has no flag for lost events, but many devices have a point for it."""
    map: list[Iec104Point] = []

    def key_of(self, point: Iec104Point) -> Key:
        return Key(self.common_address, point.address)


class Iec104Source(LinkSettings, StationSource):
    default_port = 2404
    one_client = True

    t0: Duration = timedelta(seconds=30)
    devices: list[Iec104Device] = []

    @model_validator(mode="before")
    @classmethod
    def _point_to_devices(cls, table: object) -> object:
        if isinstance(table, dict) and "common_address" in table:
            raise SettingError("common_address", "belongs to a device. Put it in a [[sources.devices]] table.")
        return table

    async def run(self, context: Context) -> None:
        points = {device.key_of(point) for device in self.devices for point in device.map}
        overflows = {Key(it.common_address, it.overflow_address) for it in self.devices if it.overflow_address}
        stations = list(dict.fromkeys(device.common_address for device in self.devices))
        async with feeding(self, context) as feed:
            connection = await Connection.open(*self.endpoint, self.parameters._replace(t0=self.t0.total_seconds()))
            with contextlib.closing(connection):
                master = Master(connection, feed, context, points, overflows)
                await master.run(stations, self.refresh.total_seconds(), self.timeout.total_seconds())
