"""One connection to an outstation: interrogating it, and acknowledging what is on disk."""

import time
from collections import defaultdict
from collections.abc import Sequence, Set
from typing import NamedTuple

from agewatch_drivers.arrays import shortest_decimal
from agewatch_drivers.iec104 import asdu
from agewatch_drivers.iec104.asdu import Asdu, Cause, Flags, Item
from agewatch_drivers.iec104.connection import Connection
from agewatch_drivers.iec104.link import LinkError
from agewatch_drivers.source import Context
from agewatch_drivers.station.clock import UNUSABLE, LocalClock
from agewatch_drivers.station.feed import Feed
from agewatch_drivers.times import now_us

_ANSWERS = {Cause.CYCLIC, Cause.BACKGROUND, Cause.REQUESTED, *range(Cause.INTERROGATED, Cause.UNKNOWN_TYPE)}


class Key(NamedTuple):
    common_address: int
    address: int

    def __str__(self) -> str:
        return f"address {self.address} of common address {self.common_address}"


class Master:
    def __init__(
        self, connection: Connection, feed: Feed, context: Context, points: Set[Key], overflows: Set[Key]
    ) -> None:
        """`points` are those that are mapped, and `overflows` those by which the device says that it lost events."""
        self._connection = connection
        self._feed = feed
        self._context = context
        self._clocks = defaultdict[int, LocalClock](lambda: LocalClock(context.zone))
        self._points = points
        self._overflows = overflows
        self._overflowing: set[Key] = set()
        self._unanswered: set[Key] = set()
        self._problem: str | None = None
        self._catching_up = True
        """Until the first interrogations have ended, an event may be one that waited for the connection."""
        self._refresh_at = 0.0
        self._has_taken_event = False

    async def run(self, stations: Sequence[int], refresh_s: float, timeout_s: float) -> None:
        """Go on until the connection fails with an OSError."""
        link, give_up_at = self._connection.link, time.monotonic() + timeout_s
        while not link.started:
            if time.monotonic() >= give_up_at:
                raise LinkError(f"no answer to STARTDT within {timeout_s:g} s")
            await self._listen(give_up_at)
        while True:
            self._refresh_at = time.monotonic() + refresh_s
            await self._refresh(stations or [asdu.EVERY_STATION], timeout_s)
            while time.monotonic() < self._refresh_at:
                await self._listen(self._refresh_at)

    async def _refresh(self, stations: Sequence[int], timeout_s: float) -> None:
        self._feed.asking()
        self._unanswered, heard = set(self._points), self._connection.link.received
        for station in stations:
            if problem := await self._ask(asdu.INTERROGATION, station, asdu.WHOLE_STATION, timeout_s):
                self._problem = f"common address {station} {problem}"
            # A station interrogation leaves out the counters. A device that has none may refuse, or say nothing.
            elif self._context.probe or any(key.common_address == station for key in self._unanswered):
                await self._ask(asdu.COUNTER_INTERROGATION, station, asdu.ALL_COUNTERS, timeout_s)
        if self._connection.link.received == heard:
            raise LinkError(f"no answer to an interrogation within {timeout_s:g} s. Check common_address")
        self._feed.answered(self._problem)
        self._problem, self._catching_up = None, False
        await self._feed.commit()

    async def _ask(self, number: int, station: int, qualifier: int, timeout_s: float) -> str | None:
        """Interrogate a station, and take its reply to the end. Return what went wrong, if anything did."""
        self._connection.link.send(asdu.station_message(number, Cause.ACTIVATION, station, qualifier))
        give_up_at, has_replied = time.monotonic() + timeout_s, False
        while time.monotonic() < give_up_at:
            for message in await self._listen(give_up_at):
                if station not in (message.common_address, asdu.EVERY_STATION):
                    continue
                if message.type == number and (message.negative or message.cause >= Cause.UNKNOWN_TYPE):
                    return "refuses to be interrogated. Check common_address"
                if message.type == number and message.cause == Cause.TERMINATION:
                    return None
                if message.type == number or message.cause >= Cause.INTERROGATED:
                    give_up_at, has_replied = time.monotonic() + timeout_s, True
        # Some devices never mark the end of their reply.
        return None if has_replied else "does not answer an interrogation"

    async def _listen(self, until: float) -> list[Asdu]:
        """Take the next messages, commit and acknowledge them, and return them."""
        await self._context.sink.room()
        arrived = await self._connection.exchange(until - time.monotonic())
        messages = self.take(arrived)
        # A probe acknowledges answers, or a long reply would stall. It stops at the first event, which is the daemon's.
        if arrived and (await self._feed.commit() or not self._has_taken_event):
            self._connection.release(at_once=True)
            self._connection.flush()
        return messages

    def take(self, arrived: list[bytes]) -> list[Asdu]:
        """Give the feed what these messages say, and return them decoded. One that is malformed is skipped."""
        messages = []
        for data in arrived:
            try:
                messages.append(message := Asdu.decode(data))
                self._take(message)
            except ValueError as error:
                self._problem = f"a message was skipped: {error}. Check that the device keeps to IEC 104's field sizes"
        return messages

    def _take(self, message: Asdu) -> None:
        is_event = message.cause not in _ANSWERS and message.type < asdu.INTERROGATION
        self._has_taken_event |= is_event
        if message.test:
            return
        if message.type == asdu.END_OF_INITIALISATION:
            self._refresh_at = 0
            if self._feed.resumed or not self._catching_up:
                self._feed.lost("the device restarted")
        for item in message.items():
            key, bad = Key(message.common_address, item.address), _spell(item.flags)
            if self._context.probe:
                about = f"{item.kind} {item.value:g}{f' ({bad})' if bad else ''}"
                self._feed.offer(f"address = {item.address}", about, f"common_address = {key.common_address}")
            if key in self._overflows and not bad:
                self._follow_overflow(key, bool(item.value))
            if key not in self._points:
                continue
            value = shortest_decimal(item.value) if item.kind == "float" else item.value
            if is_event:
                self._feed.event(key, value, self._time_us(message, item), bad, buffered=self._catching_up)
            else:
                self._unanswered.discard(key)
                self._feed.answer(key, value, bad)

    def _follow_overflow(self, key: Key, is_set: bool) -> None:
        if not is_set:
            self._overflowing.discard(key)
        elif key not in self._overflowing:
            self._overflowing.add(key)
            self._feed.lost("the device's buffer overflowed")

    def _time_us(self, message: Asdu, item: Item) -> int | None:
        if not item.stamp:
            return UNUSABLE if message.has_times else None
        return self._clocks[message.common_address].time_us(item.stamp.local, now_us(), summer=item.stamp.summer)


def _spell(flags: Flags) -> str | None:
    return ", ".join(str(flag.name).lower().replace("_", " ") for flag in flags) or None
