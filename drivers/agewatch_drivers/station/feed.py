"""What a source hears from its device, on its way to the sink or to a probe."""

import contextlib
from collections.abc import AsyncIterator, Callable, Hashable, Mapping
from datetime import UTC, datetime

import msgspec
import structlog

from agewatch_drivers.mapping.arrival import Arrival
from agewatch_drivers.mapping.points import Point
from agewatch_drivers.readings import Batch, Reading, Reason, Rejected, end_of_signal, excerpt
from agewatch_drivers.source import Context
from agewatch_drivers.station.clock import ClockCheck
from agewatch_drivers.station.holding import Holding, Place
from agewatch_drivers.station.memos import decode_memo
from agewatch_drivers.station.settings import StationSource
from agewatch_drivers.times import HOUR_US, length_us, now_us, to_iso, to_us

log = structlog.get_logger()

# A clock that was never set counts from 1970, 1984 or 2000.
_CLOCK_SET_US = to_us(datetime(2001, 1, 1, tzinfo=UTC))
_VOUCHED_REFRESHES = 2
_PROBLEMS_SHOWN = 5
_BAD_CLOCK = "the device's times are unset, invalid or ambiguous. Check its clock, and timezone"


@contextlib.asynccontextmanager
async def feeding(source: StationSource, context: Context) -> AsyncIterator["Feed"]:
    """Give a feed for one connection. No value holds from before it, or after it, however it ends."""
    key = f"station/{source.claim(context.site)}"
    saved = None if context.probe else await context.sink.recall(key)
    feed = Feed(source, context, key, decode_memo(saved, Holding))
    feed.end()
    try:
        yield feed
    finally:
        feed.end()


class Feed:
    """Throughout, `key` is a point as `StationDevice.key_of` gives it, and `bad` says why its quality is not good."""

    def __init__(self, source: StationSource, context: Context, memo_key: str, holding: Holding) -> None:
        self.resumed = bool(holding.heard_us)
        """Whether the device was heard before this connection. If not, its restart has lost us nothing."""
        self._context = context
        self._memo_key = memo_key
        self._holding = holding
        self._device_clock = source.clock == "device"
        self._vouched_us = _VOUCHED_REFRESHES * length_us(source.refresh)
        self._points: dict[Hashable, list[tuple[Place, Point]]] = {}
        for device in source.devices:
            for point in device.map:
                place = device.asset_of(point), point.channel
                self._points.setdefault(device.key_of(point), []).append((place, point))
        self._batch = Batch()
        self._asked_us = 0
        self._unanswered: set[Hashable] = set()
        self._problems: dict[Hashable, str] = {}
        self._bad_clock_us = 0
        self._clock_check = ClockCheck()
        self._buffered_us: dict[Place, int] = {}
        """The time of each channel's newest buffered event since the last interrogation."""
        self._lossy = False

    def event(
        self, key: Hashable, value: object, time_us: int | None, bad: str | None = None, *, buffered: bool = False
    ) -> None:
        """Take a change. `time_us` is None if it has no time, and `clock.UNUSABLE` if its time is invalid.

        Such a change counts from its arrival, unless it is `buffered`: it may have waited while the link was down.
        """
        heard_us = self._holding.hear(now_us())
        if not self._device_clock:
            time_us = None
        elif time_us is not None and time_us < _CLOCK_SET_US and key in self._points:
            time_us, self._bad_clock_us = None, heard_us
        elif time_us and not buffered and key in self._points:
            self._clock_check.see(key, time_us, heard_us)
        arrival = self._arrival(key, value, bad)
        for place, point in self._points.get(key, ()):
            if buffered and time_us is None:
                detail = "it waited in the device's buffer, and has no usable time"
                arrival.reject(Reason.TOO_OLD, detail, *place, heard_us)
                continue
            at_us = time_us or heard_us
            if buffered:
                self._buffered_us[place] = max(at_us, self._buffered_us.get(place, 0))
            if not self._state(place, point, value, at_us, bad, arrival):
                arrival.batch.readings.append(end_of_signal(*place, at_us))
                # By a clock that is behind, the mark lies before the latest answer, which would go on holding.
                # By one that is ahead, the value would hold until the mark.
                if not buffered and not self._holding.newest_us.get(place, 0) <= at_us <= heard_us:
                    self._holding.end(place, arrival.batch)
        if not buffered:
            self._note_problem(key, arrival.batch)
        self._deliver(key, "event", arrival)

    def asking(self) -> None:
        """Note that every point is about to be asked for.

        The answers get this time. With that of their arrival, they would overrule a change made on their way.
        """
        heard_us = self._holding.heard_us
        self._asked_us = self._holding.hear(now_us())
        self._holding.heard_us = heard_us
        self._unanswered = set(self._points)

    def answer(self, key: Hashable, value: object, bad: str | None = None) -> None:
        """Take a point's present value. Any time that it carries is that of its last change, and is not wanted.

        A value that was not asked for, as in a cyclic report, counts from its arrival.
        """
        heard_us = self._holding.hear(now_us())
        at_us = self._asked_us if key in self._unanswered else heard_us
        self._unanswered.discard(key)
        arrival = self._arrival(key, value, bad)
        for place, point in self._points.get(key, ()):
            if not self._state(place, point, value, at_us, bad, arrival):
                self._holding.end(place, arrival.batch)
        self._note_problem(key, arrival.batch)
        self._deliver(key, "answer", arrival)

    def answered(self, problem: str | None = None) -> None:
        """End the values that the device has left out, and report its health, with any `problem` of the source's."""
        heard_us = self._holding.hear(now_us())
        for key in self._unanswered:
            self._problems[key] = excerpt(f"the device does not give {key}")
            for place, _ in self._points[key]:
                self._holding.end(place, self._batch)
        if self._lossy:
            self._end_buffered()
        self._unanswered, self._buffered_us, self._lossy = set(), {}, False
        problems = [problem, self._clock_check.problem(), *sorted(self._problems.values())[:_PROBLEMS_SHOWN]]
        if abs(heard_us - self._bad_clock_us) < HOUR_US:
            problems.append(_BAD_CLOCK)
        if abs(heard_us - self._holding.gap_us) < HOUR_US:
            problems.append(f"readings may be missing before {to_iso(self._holding.gap_us)}: {self._holding.gap}")
        self._context.health.partly("; ".join(filter(None, problems)) or None)

    def lost(self, why: str) -> None:
        """Record a gap, as after an overflow or a restart. No value holds across it."""
        holding, name = self._holding, self._context.health.name
        since = f" after {to_iso(holding.heard_us // 1000 * 1000)}" if holding.heard_us else ""
        holding.end_all(self._batch)
        self._end_buffered()
        holding.gap, holding.gap_us, self._lossy = why, now_us() // 1000 * 1000, True
        # Answers that are still to come must lie after the marks.
        self._asked_us = max(self._asked_us, holding.heard_us + 2)
        if self._context.probe:
            self._context.health.partly(why)
            return
        log.warning("readings may be missing", source=name, problem=why)
        for asset in sorted({place[0] for points in self._points.values() for place, _ in points}):
            detail = f"{why}, so changes{since} may be missing"
            self._batch.rejected.append(Rejected(Reason.GAP, detail, asset, "", holding.gap_us, source=name))

    def offer(self, keys: str, about: str, device: str = "") -> None:
        """Tell a probe of a point: its `keys` in a map and its `device`'s, both as TOML, and its value or name."""
        if self._context.offer:
            self._context.offer(device, keys, about)

    def submit(self, acknowledge: Callable[[], None] | None = None, memos: Mapping[str, bytes] = {}) -> None:
        """Queue what has been heard, with the source's own memos, and call `acknowledge` once it is on disk."""
        if not self._context.probe:
            self._context.sink.submit(self._take(memos), acknowledge, int(acknowledge is not None))

    async def commit(self, memos: Mapping[str, bytes] = {}) -> bool:
        """Return True once what has been heard is on disk. For a probe, which must acknowledge nothing, False."""
        if not self._context.probe:
            await self._context.sink.commit(self._take(memos))
        return not self._context.probe

    def end(self) -> None:
        """End every value at the time when the device was last heard."""
        self._holding.end_all(self._batch)
        if self._batch:
            self.submit()

    def _note_problem(self, key: Hashable, batch: Batch) -> None:
        """Keep what is wrong with a point at present. A sensor that stays broken is listed only once."""
        before = self._problems.pop(key, None)
        if batch.rejected:
            self._problems[key] = excerpt(f"{key}: {batch.rejected[0].detail}")
            if before == self._problems[key]:
                batch.rejected.clear()

    def _end_buffered(self) -> None:
        """End each channel's last buffered event, since what was lost may have come right after it."""
        self._batch.readings += [end_of_signal(*place, at_us + 1) for place, at_us in self._buffered_us.items()]
        self._buffered_us = {}

    def _take(self, memos: Mapping[str, bytes]) -> Batch:
        batch, self._batch = self._batch, Batch()
        batch.memos = {**memos, self._memo_key: msgspec.msgpack.encode(self._holding)}
        return batch

    def _arrival(self, key: Hashable, value: object, bad: str | None) -> Arrival:
        return Arrival(f"{key} = {value}{f' ({bad})' if bad else ''}".encode(errors="replace"), self._context)

    def _state(self, place: Place, point: Point, value: object, at_us: int, bad: str | None, arrival: Arrival) -> bool:
        """Add a reading and return True, or tell `arrival` why there is none."""
        if bad:
            arrival.gives(*place)
            arrival.reject(Reason.BAD_QUALITY, excerpt(f"its quality is {bad}"), *place, at_us)
        elif (number := point.number(value, place[0], at_us, arrival)) is not None:
            self._holding.state(Reading(*place, at_us, number, at_us + self._vouched_us), arrival.batch)
            return True
        return False

    def _deliver(self, key: Hashable, origin: str, arrival: Arrival) -> None:
        if key in self._points:
            arrival.deliver(origin, into=self._batch)
