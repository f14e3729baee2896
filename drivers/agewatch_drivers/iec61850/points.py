"""Where a reference's value is, and the quality and time that belong to it."""

from datetime import datetime
from typing import NamedTuple

from open61850.data import BitStringData, TimestampData
from open61850.mms.report import bits_of
from open61850.quality import Quality, TimeQuality

from agewatch_drivers.iec61850.link import Leaves, Link
from agewatch_drivers.iec61850.references import DATA_CONSTRAINTS, Reference

MAIN_VALUES = (
    *("mag.f", "mag.i", "cVal.mag.f", "cVal.mag.i", "mxVal.f", "mxVal.i"),
    *("stVal", "actVal", "valWTr.posVal", "general"),
    *("instMag.f", "instMag.i", "setMag.f", "setMag.i", "setVal", "f", "i"),
)
"""What a reference means that stops short of an attribute: the first of these that is there."""


class Located(NamedTuple):
    """The paths of a point's parts. A setting, for one, has no quality and no time."""

    data_object: str
    value: str
    quality: str | None
    time: str | None

    @classmethod
    def among(cls, leaves: Leaves, data_object: str, value: str) -> "Located":
        """Each phase of a measurement has its own quality and time, so the nearest are taken."""
        owners = [value.rsplit(".", depth)[0] for depth in range(1, value.count("."))]
        quality, time = (next((f"{up}.{name}" for up in owners if f"{up}.{name}" in leaves), None) for name in "qt")
        return cls(data_object, value, quality, time)

    def is_within(self, member: str) -> bool:
        """Whether a member of a data set has the value together with its quality and time."""
        return all(f"{path}.".startswith(f"{member}.") for path in (self.value, self.quality, self.time) if path)

    def value_in(self, leaves: Leaves) -> object:
        data = leaves[self.value]
        if isinstance(data, BitStringData) and len(bits := bits_of(data)) == 2:
            return 2 * bits[0] + bits[1]  # A switch's position.
        return getattr(data, "value", None)

    def bad_in(self, leaves: Leaves) -> str | None:
        if not self.quality:
            return None
        if not isinstance(data := leaves.get(self.quality), BitStringData) or not data.value:
            return "unreadable"
        flags = [flag for flag in str(Quality.from_bitstring(data)).split(",") if flag != "good"]
        return ", ".join(flags) or None

    def time_in(self, leaves: Leaves) -> tuple[datetime | None, bool]:
        """Return the time of the last change, and whether the clock can be trusted."""
        if not isinstance(data := leaves.get(self.time or ""), TimestampData):
            return None, True
        quality = TimeQuality.from_octet(data.quality)
        changed = data.value if data.value.timestamp() else None  # It is zero until the first change.
        return changed, not (quality.clock_failure or quality.clock_not_synchronized)


async def locate(link: Link, reference: Reference) -> Located | None:
    for constraint in [reference.constraint] if reference.constraint else DATA_CONSTRAINTS:
        data_object = f"{reference.node}.{constraint}.{reference.path[0]}"
        leaves, path = await link.read(data_object), str(reference._replace(constraint=constraint))
        for value in (path, *(f"{path}.{ending}" for ending in MAIN_VALUES)):
            if value in leaves:
                return Located.among(leaves, data_object, value)
    return None
