"""What a data value says. No I/O."""

from typing import NamedTuple

from asyncua import ua

from agewatch_drivers.arrays import shortest_decimal
from agewatch_drivers.times import to_us

_SEVERITY, _CODE = 0xC000_0000, 0xFFFF_0000
# Two bits of a status: one says that its low bits describe a data value, and the other that the queue overflowed.
_OVERFLOW = 0x480
_YEAR_OF_NO_TIME = 1601


class Value(NamedTuple):
    value: object
    time_us: int | None
    bad: str | None
    follows_loss: bool
    """Whether the server's queue dropped changes before this one."""


def is_good(status: ua.StatusCode) -> bool:
    """Judge by the severity alone: some servers send 0xC0, the good of OPC DA."""
    return not status.value & _SEVERITY


def decode(data: ua.DataValue) -> Value:
    status, value = data.StatusCode or ua.StatusCode(), data.Value.Value if data.Value else None
    if data.Value and data.Value.VariantType == ua.VariantType.Float and isinstance(value, float):
        value = shortest_decimal(value)
    code = ua.StatusCode(status.value & _CODE)
    # An overridden value was typed in by someone, and is no measurement.
    bad = None if is_good(code) and code.value != ua.StatusCodes.GoodLocalOverride else code.name
    times = [time for time in (data.SourceTimestamp, data.ServerTimestamp) if time and time.year > _YEAR_OF_NO_TIME]
    return Value(value, to_us(times[0]) if times else None, bad, status.value & _OVERFLOW == _OVERFLOW)
