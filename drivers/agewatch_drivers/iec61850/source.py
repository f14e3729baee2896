"""The IEC 61850 source."""

from collections.abc import Iterator
from typing import Annotated

from pydantic import PlainSerializer, PlainValidator

from agewatch_drivers.iec61850.references import Reference, block_reference, point_reference
from agewatch_drivers.mapping.points import Point
from agewatch_drivers.source import Context
from agewatch_drivers.station.feed import feeding
from agewatch_drivers.station.settings import StationDevice, StationSource


class NamedPoint(Point):
    reference: Annotated[Reference, PlainValidator(point_reference), PlainSerializer(str)]


class Device(StationDevice):
    report: Annotated[Reference, PlainValidator(block_reference), PlainSerializer(str)] | None = None
    """The report control block that is ours. Without one, the points are only polled."""
    map: list[NamedPoint] = []

    def key_of(self, point: NamedPoint) -> Reference:
        return point.reference


class Iec61850Source(StationSource):
    default_port = 102
    extra = "iec61850", "open61850"

    devices: list[Device] = []

    def cautions(self) -> Iterator[tuple[str, str]]:
        yield from super().cautions()
        for index, device in enumerate(self.devices):
            if device.report and device.report.constraint == "RP":
                yield f"devices[{index}].report", "is unbuffered, so changes are lost while the link is down."

    async def run(self, context: Context) -> None:
        from agewatch_drivers.iec61850.client import Client
        from agewatch_drivers.iec61850.link import connected

        async with feeding(self, context) as feed, connected(*self.endpoint, self.timeout.total_seconds()) as link:
            await Client(self, link, feed, context).run()
