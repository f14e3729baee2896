"""What the master asks of an outstation, and what it confirms.

Events are polled, because only a poll can name their variation: many outstations send unsolicited ones as whole numbers
without a time. A fragment that may hold events is confirmed only when all of it has been read and is on disk.
"""

import asyncio
from collections.abc import Iterable

from dnp3.application.fragment import ResponseFragment
from dnp3.application.parser import ParseError, parse_response
from dnp3.core.enums import FunctionCode
from dnp3.core.flags import IIN

from agewatch_drivers.dnp3.link import Link
from agewatch_drivers.dnp3.objects import CLASS_0, EVENT_CLASSES, TYPES, Value, all_of, values_in
from agewatch_drivers.dnp3.source import Dnp3Source, Key
from agewatch_drivers.station.clock import LocalClock
from agewatch_drivers.station.feed import Feed
from agewatch_drivers.times import now_us, to_us

_ONLY_FRAGMENT, _UNSOLICITED = 0xC0, 0x10
_SEQUENCES = 16
_MOST_FRAGMENTS = 1000
_MOST_POLLS_IN_A_ROW = 100
# Group 80, variation 1, from index 7 to 7: zero.
_CLEAR_RESTART = bytes([80, 1, 0x00, 7, 7, 0])
_REFUSED = IIN.NO_FUNC_CODE_SUPPORT | IIN.OBJECT_UNKNOWN | IIN.PARAMETER_ERROR
_MORE_EVENTS = IIN.CLASS_1_EVENTS | IIN.CLASS_2_EVENTS | IIN.CLASS_3_EVENTS
_TROUBLES = {
    IIN.DEVICE_TROUBLE: "the outstation reports trouble",
    IIN.CONFIG_CORRUPT: "the outstation reports a corrupt configuration",
}


class Master:
    """One connection."""

    def __init__(self, source: Dnp3Source, link: Link, feed: Feed, *, probing: bool) -> None:
        self._source, self._link, self._feed, self._probing = source, link, feed, probing
        self._clock = asyncio.get_running_loop().time
        # DNP3's times are in UTC, unless the source's own timezone says that this device breaks the rule.
        self._local_clock = LocalClock(source.timezone) if source.timezone else None
        self._mapped = {device.key_of(point) for device in source.devices for point in device.map}
        self._sequence = 0
        self._iin = IIN(0)
        self._refresh_due = 0.0
        self._known_before = feed.resumed
        self._starting = True
        """Until the first refresh, events may be old ones from the buffer."""
        self._takes_unsolicited = False
        self._events_read = 0
        self._unreadable: str | None = None
        self._rounded: set[Key] = set()
        self._fractional: set[Key] = set()

    async def run(self) -> None:
        if not self._probing:
            await self._ask(FunctionCode.DISABLE_UNSOLICITED, EVENT_CLASSES)
            self._takes_unsolicited = True
        used = {key.type for key in self._mapped}
        kinds = [kind for name, kind in TYPES.items() if self._probing or name in used]
        events = [await self._best(kind.event_group, kind.event_variations, events=True) for kind in kinds]
        statics = [await self._best(kind.static_group, kind.static_variations, events=False) for kind in kinds]
        while True:
            # A probe confirms no event, and so would see the same ones at every poll.
            if not self._probing:
                # Classes bring the events that are not mapped, which would otherwise fill the buffer.
                classes = b"" if self._unreadable and events and all(events) else EVENT_CLASSES
                await self._read_events(b"".join(events) + classes)
            if self._clock() >= self._refresh_due:
                await self._refresh(b"".join(statics) if statics and all(statics) else CLASS_0)
            wake = min(self._clock() + self._source.interval.total_seconds(), self._refresh_due)
            while await self._next_response(wake):
                pass

    async def _best(self, group: int, variations: Iterable[int], *, events: bool) -> bytes:
        """Return the header for the first variation that the outstation does not refuse, or nothing."""
        for variation in variations:
            await self._ask(FunctionCode.READ, header := all_of(group, variation), events=events)
            if not self._iin & _REFUSED:
                return header
        return b""

    async def _read_events(self, headers: bytes) -> None:
        for _ in range(_MOST_POLLS_IN_A_ROW):
            before = self._events_read
            await self._ask(FunctionCode.READ, headers, events=True)
            if self._events_read == before or not self._iin & _MORE_EVENTS:
                return

    async def _refresh(self, headers: bytes) -> None:
        self._refresh_due = self._clock() + self._source.refresh.total_seconds()
        self._feed.asking()
        await self._ask(FunctionCode.READ, headers, answers=True)
        problems = [self._unreadable, *(text for bit, text in _TROUBLES.items() if self._iin & bit)]
        if cut := self._rounded & self._fractional:
            problems.append(f"{min(cut)} has fractions, but also comes as a whole number. Scale it in the outstation")
        self._feed.answered("; ".join(filter(None, problems)) or None)
        self._starting, self._known_before = False, True
        # The bit is the only sign of a restart. It is cleared once that is on disk, so that the next can be seen.
        if await self._feed.commit() and self._iin & IIN.DEVICE_RESTART:
            await self._ask(FunctionCode.WRITE, _CLEAR_RESTART)

    async def _ask(self, function: int, objects: bytes, *, events: bool = False, answers: bool = False) -> None:
        """Send a request and take its response. `events` says that it asks for some, `answers` that it is a refresh."""
        self._sequence = (self._sequence + 1) % _SEQUENCES
        self._link.send(bytes([_ONLY_FRAGMENT | self._sequence, function]) + objects)
        for count in range(_MOST_FRAGMENTS):
            response = await self._fragment(is_first=not count)
            if not await self._take(response, events=events, answers=answers) or response.header.control.fin:
                return
            self._sequence = (self._sequence + 1) % _SEQUENCES
        raise ConnectionError(f"a response went on for more than {_MOST_FRAGMENTS:,} fragments")

    async def _fragment(self, *, is_first: bool) -> ResponseFragment:
        # Each fragment has the whole timeout, so a slow commit of the one before does not count against it.
        deadline = self._clock() + self._source.timeout.total_seconds()
        while response := await self._next_response(deadline):
            if (response.header.control.seq, response.header.control.fir) == (self._sequence, is_first):
                return response
        mend = "Check outstation_address and master_address"
        if self._link.stranger:
            mend += ": a frame came from {} for {}".format(*self._link.stranger)
        raise OSError(f"the outstation does not answer. {mend}")

    async def _next_response(self, deadline: float) -> ResponseFragment | None:
        """Return the next solicited fragment, or None at the deadline. Unsolicited ones are dealt with on the way."""
        while self._clock() < deadline:
            try:
                async with asyncio.timeout_at(deadline) as waiting:
                    response = parse_response(await self._link.receive())
            except TimeoutError:
                if waiting.expired():
                    break
                raise
            except ParseError as error:
                raise ConnectionError(f"a response cannot be read ({error})") from None
            if not response.header.control.uns:
                return response
            if not (response.objects or response.truncation):
                self._confirm(response)  # It only announces a start, and some outstations answer no poll until then.
            elif self._takes_unsolicited:
                await self._take(response, events=True, answers=False)
        return None

    async def _take(self, response: ResponseFragment, *, events: bool, answers: bool) -> bool:
        """Hand over a fragment's values and confirm it. Return False, without confirming, if that would lose events."""
        self._note(response.header.iin)
        values = list(values_in(response))
        for value in values:
            if value.is_event or answers:
                self._hand_over(value)
        if any(value.is_event for value in values) or (events and (response.objects or response.truncation)):
            if not await self._feed.commit():
                return False
            if cut := response.truncation:
                self._unreadable = f"events of group {cut.group}, variation {cut.variation} cannot be read"
                return False
            self._events_read += 1
        self._confirm(response)
        return True

    def _confirm(self, response: ResponseFragment) -> None:
        control = response.header.control
        if control.con:
            self._link.send(bytes([_ONLY_FRAGMENT | _UNSOLICITED * control.uns | control.seq, FunctionCode.CONFIRM]))

    def _note(self, iin: IIN) -> None:
        """Record a gap for each sign of loss that is new. A request for the time is never granted."""
        risen, self._iin = iin & ~self._iin, iin
        causes = ["the outstation restarted"] if risen & IIN.DEVICE_RESTART and self._known_before else []
        causes += ["the outstation's event buffer overflowed"] if risen & IIN.EVENT_BUFFER_OVERFLOW else []
        if causes:
            self._feed.lost(" and ".join(causes))
            # A confirmation can make the outstation forget an overflow, and comes only after a later commit.
            self._feed.submit()
            self._refresh_due = 0.0

    def _hand_over(self, point: Value) -> None:
        key = point.key
        if key in self._mapped and point.is_rounded:
            self._rounded.add(key)
        elif key in self._mapped and point.value % 1 > 0:
            self._fractional.add(key)
        if point.is_event:
            self._feed.event(key, point.value, self._time_us(point), point.bad, buffered=self._starting)
        else:
            self._feed.answer(key, point.value, point.bad)
            keys = f"index = {key.number}" + ("" if key.type == "analog" else f', type = "{key.type}"')
            self._feed.offer(keys, f"{point.value:.12g}" + (f" ({point.bad})" if point.bad else ""))

    def _time_us(self, point: Value) -> int | None:
        if point.time and self._local_clock:
            return self._local_clock.time_us(point.time.replace(tzinfo=None), now_us())
        return to_us(point.time) if point.time else None
