"""One connection: reports as they come, and a read of every point at each refresh."""

import asyncio

import msgspec
from open61850.mms import MmsProtocolError, decode_report

from agewatch_drivers.iec61850.blocks import Block, Progress
from agewatch_drivers.iec61850.link import Link
from agewatch_drivers.iec61850.listing import offer_points
from agewatch_drivers.iec61850.points import Located, locate
from agewatch_drivers.iec61850.references import Reference
from agewatch_drivers.iec61850.source import Iec61850Source
from agewatch_drivers.source import Context
from agewatch_drivers.station.clock import LocalClock
from agewatch_drivers.station.feed import Feed
from agewatch_drivers.station.memos import decode_memo

_REPORTS_IN_A_BATCH = 200


class Client:
    def __init__(self, source: Iec61850Source, link: Link, feed: Feed, context: Context) -> None:
        self._source, self._link, self._feed, self._context = source, link, feed, context
        self._clock = asyncio.get_running_loop().time
        self._mapped = [(device.report, point.reference) for device in source.devices for point in device.map]
        self._points: dict[Reference, Located] = {}
        self._blocks: dict[Reference, Block] = {}
        self._starting = True
        """Until the first refresh, reports may be old ones from the buffer."""
        self._is_subscribing = self._missed_one = False

    async def run(self) -> None:
        if self._context.offer:
            await offer_points(self._link, self._feed)
        await self._recall_blocks()
        try:
            while True:
                due = self._clock() + self._source.refresh.total_seconds()
                await self._locate_points()
                await self._subscribe()
                await self._catch_up()
                await self._refresh()
                while await self._take_reports(due - self._clock()) and self._clock() < due:
                    pass
        finally:
            # A device that is restarting will not send these again. Those of a half-made subscription fit no block.
            while self._link.reports and not self._is_subscribing:
                self._store_reports()

    async def _recall_blocks(self) -> None:
        # The standard's times are in UTC, unless the source's own timezone says that this device breaks the rule.
        clock = LocalClock(self._source.timezone) if self._source.timezone else None
        for reference in dict.fromkeys(report for report, _ in self._mapped if report):
            progress = decode_memo(await self._context.sink.recall(self._memo_key(reference)), Progress)
            self._blocks[reference] = Block(reference, self._link, self._feed, progress, clock)

    async def _locate_points(self) -> None:
        """A device that is starting may not have all of its points yet, so the missing are sought each time."""
        for _, key in self._mapped:
            if key not in self._points and (found := await locate(self._link, key)):
                self._points[key] = found

    async def _subscribe(self) -> None:
        self._is_subscribing = True
        for reference, block in self._blocks.items():
            keys = [key for report, key in self._mapped if report == reference and key in self._points]
            others = {other.report_id for other in self._blocks.values() if other is not block}
            await block.keep({key: self._points[key] for key in keys}, others, probing=bool(self._context.probe))
        self._is_subscribing = False

    async def _catch_up(self) -> None:
        """Take what the device has buffered. A long backlog goes on after the refresh."""
        timeout_s = self._source.timeout.total_seconds()
        deadline = self._clock() + timeout_s
        while any(block.has_backlog for block in self._blocks.values()) and self._clock() < deadline:
            if not await self._take_reports(timeout_s):
                # Silence is a loss only on a link that works. On a dead one, this read fails.
                await self._link.read(str(next(iter(self._blocks))))
                if not self._link.reports:
                    for block in self._blocks.values():
                        block.give_up_backlog()

    async def _refresh(self) -> None:
        self._feed.asking()
        # One object a request: every device takes that, and one refusal costs no other point.
        for data_object in dict.fromkeys(point.data_object for point in self._points.values()):
            leaves = await self._link.read(data_object)
            for key, point in self._points.items():
                if point.value in leaves:
                    self._feed.answer(key, point.value_in(leaves), point.bad_in(leaves))
        self._store_reports()
        self._feed.answered("; ".join(block.problem for block in self._blocks.values() if block.problem) or None)
        self._starting = self._missed_one = False
        self._feed.submit()

    async def _take_reports(self, seconds: float) -> bool:
        """Store the reports that come first, and return whether any came in time."""
        await self._context.sink.room()
        if came := await self._link.wait_for_reports(seconds):
            self._store_reports()
            await asyncio.sleep(0)
        return came

    def _store_reports(self) -> None:
        for _ in range(min(len(self._link.reports), _REPORTS_IN_A_BATCH)):
            try:
                report = decode_report(self._link.reports.popleft())
                block = next(block for block in self._blocks.values() if block.fits(report))
            except (MmsProtocolError, StopIteration):
                if not self._missed_one:
                    self._feed.lost("a report cannot be read, or fits no block's data set")
                self._missed_one = True
            else:
                block.take(report, starting=self._starting)
        memos = {self._memo_key(name): msgspec.msgpack.encode(block.progress) for name, block in self._blocks.items()}
        self._feed.submit(memos=memos)

    def _memo_key(self, block: Reference) -> str:
        return f"iec61850/{self._source.url}/{block}"
