"""Times as devices spell them, to and from microseconds since 1970 UTC."""

import re
import time
from datetime import UTC, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo, available_timezones

from agewatch_drivers.errors import suggest

SECOND_US = 1_000_000
HOUR_US = 3600 * SECOND_US
DAY_US = 24 * HOUR_US

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
# The year 2255; later times overflow InfluxDB's nanoseconds.
_LATEST_US = 9 * 10**15
_UNIX = re.compile(r"\d{9,19}(\.\d*)?|\d\.\d+[eE]\+?\d\d?", re.ASCII)
_OFFSET = re.compile(r"(?:UTC|GMT)?\s*([+-])(\d\d?):?(\d\d)?", re.ASCII | re.IGNORECASE)


def now_us() -> int:
    return time.time_ns() // 1000


def length_us(length: timedelta) -> int:
    return length // _MICROSECOND


def to_us(moment: datetime) -> int:
    return length_us(moment - _EPOCH)


def to_datetime(time_us: int) -> datetime:
    return _EPOCH + timedelta(microseconds=time_us)


def to_iso(time_us: int) -> str:
    return to_datetime(time_us).isoformat().replace("+00:00", "Z")


def zone_named(name: str) -> tzinfo:
    """Return the zone for an IANA name, in any letter case, or for an offset such as `+09:00`."""
    name = name.strip()
    if offset := _OFFSET.fullmatch(name):
        spelled = f"{offset[1]}{int(offset[2]):02}{offset[3] or '00'}"
        return datetime.strptime(spelled, "%z").tzinfo or UTC
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        zones = {zone.casefold(): zone for zone in sorted(available_timezones())}
        if name.casefold() in zones:
            return ZoneInfo(zones[name.casefold()])
        raise ValueError(f"{name!r} is not a time zone such as Asia/Seoul. {suggest(name, zones.values())}") from None


def parse_time(spelled: object, zone: tzinfo, arrival_us: int | None = None) -> int:
    """Read ISO 8601, or a Unix time in s, ms, µs or ns, told apart by size. Raise ValueError for anything else.

    A local time that the end of daylight saving repeats is taken only if `arrival_us` shows which one is meant.
    """
    if isinstance(spelled, str):
        text = spelled.strip()
        if _UNIX.fullmatch(text):
            time_us = _from_unix(int(text) if text.isdigit() else float(text))
        else:
            try:
                moment = datetime.fromisoformat(text.upper())
            except ValueError:
                raise ValueError("the time is neither ISO 8601 nor a Unix time") from None
            time_us = to_us(moment) if moment.tzinfo else _from_local(moment, zone, arrival_us)
    elif isinstance(spelled, int | float) and not isinstance(spelled, bool) and 0 <= spelled < 1e19:
        time_us = _from_unix(spelled)
    else:
        raise ValueError("the time is neither ISO 8601 nor a Unix time")
    if not 0 <= time_us < _LATEST_US:
        raise ValueError("the time lies outside the years 1970 to 2255")
    return time_us


def _from_unix(number: float) -> int:
    if number < 1e11:
        return round(number * 1_000_000)
    if number < 1e14:
        return round(number * 1000)
    return round(number) if number < 1e17 else (int(min(number, 1e19)) + 500) // 1000


def _from_local(moment: datetime, zone: tzinfo, arrival_us: int | None) -> int:
    first, second = (to_us(moment.replace(tzinfo=zone, fold=fold)) for fold in (0, 1))
    if first == second:
        return first
    if first > second:
        raise ValueError(f"daylight saving skips this time in {zone}; give an offset")
    for candidate in (first, second):
        if arrival_us is not None and abs(arrival_us - candidate) < (second - first) // 2:
            return candidate
    raise ValueError(f"daylight saving repeats this time in {zone}; give an offset")
