"""Subscribing to a report control block, and reading its reports. Every write to a device is made here."""

import dataclasses
import ipaddress
from collections.abc import Mapping
from datetime import datetime
from typing import Any

import msgspec
from open61850.data import BitStringData, BoolData, IECData, IntData, OctetStringData
from open61850.mms import DataAccessError, MmsType, OptFlds, Report, ReportEntry, TrgOps
from open61850.mms.types import label

from agewatch_drivers.iec61850.link import REFUSALS, Link
from agewatch_drivers.iec61850.points import Located
from agewatch_drivers.iec61850.references import Reference
from agewatch_drivers.station.clock import UNUSABLE, LocalClock
from agewatch_drivers.station.feed import Feed
from agewatch_drivers.times import now_us, to_us

_OLDEST = bytes(8)
"""As an EntryID, asks for the whole buffer."""
_RESERVED_S = 60
_RESERVED_BY_ENGINEER = -1
_OWN_BLOCK = "Ask the station's engineer for a block of agewatch's own"


class Unavailable(Exception):
    """Why a block cannot be used at present, as the rest of a sentence."""


class Progress(msgspec.Struct):
    """How far a block has been read. It is saved with the readings."""

    entry_id: bytes | None = None
    """None until the block has been ours."""
    changed_us: dict[str, int] = {}
    """The time that each point had in its latest report."""


class State:
    """A block's attributes, as they were read."""

    def __init__(self, leaves: Mapping[str, IECData]) -> None:
        self._data = {path.rpartition(".")[2]: data for path, data in leaves.items()}

    def __getitem__(self, attribute: str) -> Any:
        """Return None for an attribute that the block does not have."""
        return getattr(self._data.get(attribute), "value", None)

    def bits(self, attribute: str) -> BitStringData:
        data = self._data.get(attribute)
        return data if isinstance(data, BitStringData) else BitStringData(b"")

    @property
    def holder(self) -> str | None:
        """Say who has the block, if anyone has."""
        owner = self["Owner"] or b""
        address = f" at {ipaddress.ip_address(owner)}" if len(owner) in (4, 16) and any(owner) else ""
        if self["RptEna"]:
            return f"in use by a client{address}"
        return f"reserved for a client{address}" if self["Resv"] or self["ResvTms"] else None


class Block:
    """One block on one connection."""

    def __init__(
        self, reference: Reference, link: Link, feed: Feed, progress: Progress, clock: LocalClock | None
    ) -> None:
        self.progress = progress
        self.problem: str | None = None
        self.report_id: str | None = None
        """What its reports call themselves, while we are subscribed."""
        self._reference, self._link, self._feed, self._clock = reference, link, feed, clock
        self._is_buffered = reference.constraint == "BR"
        self._members: list[str] = []
        self._wanted: dict[int, tuple[MmsType, dict[Reference, Located]]] = {}
        """By its place in the data set: a member's type, and the mapped points in it."""
        self._backlog_end: bytes | None = None
        self._expects_overflow = False

    @property
    def has_backlog(self) -> bool:
        """Whether reports from before the subscription are still to come."""
        return self._backlog_end is not None

    async def keep(self, points: Mapping[Reference, Located], others: set[str | None], *, probing: bool) -> None:
        """Subscribe, unless we still are. `others` are the report ids that the connection's other blocks use."""
        state = State(await self._link.read(str(self._reference)))
        if self.report_id and state["RptEna"]:
            return
        self.report_id = self.problem = None
        try:
            await self._find_members(state, points)
            report_id = (state["RptID"] or str(self._reference)).replace("$", ".")
            if report_id in others:
                raise Unavailable("has the RptID of another block of this source. Have one of them changed")
            if not probing:
                await self._subscribe(state)
                self.report_id = report_id
        except Unavailable as why:
            self.problem = f"only polling, since {self._reference} {why}"

    async def _find_members(self, state: State, points: Mapping[Reference, Located]) -> None:
        if state["RptEna"] is None:
            raise Unavailable("is not on the device. List its blocks with: agewatch probe")
        self._wanted, left = {}, dict(points)
        try:
            self._members = await self._link.members(state["DatSet"]) if state["DatSet"] else []
            for index, member in enumerate(self._members):
                if found := {key: left.pop(key) for key, point in list(left.items()) if point.is_within(member)}:
                    self._wanted[index] = await self._link.type_of(member), found
        except REFUSALS as refusal:
            raise Unavailable(f"has a data set that cannot be read: {refusal}") from None
        if not self._wanted:
            raise Unavailable("reports no mapped point with its quality and time. Put whole objects in its data set")
        if left:
            self.problem = f"{next(iter(left))} is only polled: {self._reference} lacks it, or its quality or time"

    async def _subscribe(self, state: State) -> None:
        # open61850's own `enable` cannot go on after a refusal, and would replace the engineer's settings.
        if state["RptEna"]:
            raise Unavailable(f"is {state.holder}. {_OWN_BLOCK}, unless that is a connection of ours that was cut")
        # Only the device knows whether a reservation is the one that we left.
        if not self._is_buffered:
            await self._insist("Resv", BoolData(True), state)
        elif state["ResvTms"] not in (None, _RESERVED_BY_ENGINEER):
            await self._insist("ResvTms", IntData(state["ResvTms"] or _RESERVED_S), state)
        await self._configure(state)
        saved, refused = self.progress.entry_id, False
        if self._is_buffered and await self._write("EntryID", OctetStringData(saved or _OLDEST)):
            refused = any(saved or b"")
            await self._write("EntryID", OctetStringData(_OLDEST))
        await self._insist("RptEna", BoolData(True), state)
        if not self._is_buffered:
            return
        # While a block is off, its EntryID is that of its newest report.
        newest = state["EntryID"] or _OLDEST
        # Some devices take any EntryID, but an empty buffer cannot hold ours.
        is_lost = refused or (any(saved or b"") and not any(newest))
        if is_lost:
            self._feed.lost(f"the device restarted, or the buffer of {self._reference} overflowed or was purged")
        self.progress.entry_id = saved if saved and not is_lost else _OLDEST
        self._backlog_end = newest if any(newest) and newest != self.progress.entry_id else None
        # Some devices flag an overflow whenever they start from their oldest report.
        self._expects_overflow = is_lost or saved is None or not (any(saved) or self.has_backlog)

    async def _configure(self, state: State) -> None:
        """Add what the block lacks. If the device refuses, its reports are taken as they are."""
        fields = OptFlds.from_bitstring(state.bits("OptFlds"))
        needed = dataclasses.replace(fields, report_time_stamp=True, reason_for_inclusion=True)
        if self._is_buffered:
            needed = dataclasses.replace(needed, entry_id=True, buffer_overflow=True)
        if needed != fields and await self._write("OptFlds", needed.to_bitstring()):
            self.problem = f"{self._reference} refuses to add entryID, bufOvfl, timeStamp or reasonCode. Have them set"
        triggers = TrgOps.from_bitstring(state.bits("TrgOps"))
        # A change of the triggers empties the buffer, so only a block that would report no value gets one.
        if not (triggers.data_change or triggers.data_update or (triggers.integrity and state["IntgPd"])):
            on_change = dataclasses.replace(triggers, data_change=True, quality_change=True)
            if await self._write("TrgOps", on_change.to_bitstring()):
                raise Unavailable("has no trigger, and refuses one. Have dchg and qchg set")

    async def _write(self, attribute: str, value: IECData) -> str | None:
        return await self._link.write(f"{self._reference}.{attribute}", value)

    async def _insist(self, attribute: str, value: IECData, state: State) -> None:
        if refusal := await self._write(attribute, value):
            why = f"is {state.holder}" if state.holder else f"refuses {attribute}: {refusal}"
            raise Unavailable(f"{why}. {_OWN_BLOCK}")

    def give_up_backlog(self) -> None:
        if self.has_backlog:
            self._backlog_end = None
            self._feed.lost(f"{self._reference} did not send what it had buffered, as after a restart")

    def fits(self, report: Report) -> bool:
        return report.rpt_id.replace("$", ".") == self.report_id and len(report.inclusion) == len(self._members)

    def take(self, report: Report, *, starting: bool) -> None:
        if report.buf_ovfl and not self._expects_overflow and not report.sub_seq_num:
            self._feed.lost(f"the buffer of {self._reference} overflowed")
        self._expects_overflow = False
        for entry in report.entries:
            if entry.index in self._wanted:
                self._hand_over(report, entry, buffered=self._is_buffered and (starting or self.has_backlog))
        # The segments of a long report share an EntryID, and resuming from it would skip those that we lack.
        if not report.more_segments_follow:
            self.progress.entry_id = report.entry_id or self.progress.entry_id
            if report.entry_id in (None, self._backlog_end):
                self._backlog_end = None

    def _hand_over(self, report: Report, entry: ReportEntry, *, buffered: bool) -> None:
        shape, points = self._wanted[entry.index]
        member, why = self._members[entry.index], entry.reason
        leaves = {} if isinstance(entry.value, DataAccessError) else dict(label(entry.value, shape, member))
        is_change = not why or why.data_change or why.quality_change or why.data_update
        for key, point in points.items():
            if point.value not in leaves:
                self._feed.event(key, None, self._time_us(report.time_of_entry), "unreadable", buffered=buffered)
                continue
            changed, is_trusted = point.time_in(leaves)
            time_us = self._time_us(changed)
            # An integrity report, or a time that has not moved, tells of the value when the report was made.
            is_new = is_change and time_us is not None and time_us != self.progress.changed_us.get(point.value)
            self.progress.changed_us[point.value] = time_us or 0
            if not is_trusted:
                time_us = UNUSABLE
            elif not is_new:
                time_us = self._time_us(report.time_of_entry)
            self._feed.event(key, point.value_in(leaves), time_us, point.bad_in(leaves), buffered=buffered)

    def _time_us(self, time: datetime | None) -> int | None:
        if time is None:
            return None
        time_us = self._clock.time_us(time.replace(tzinfo=None), now_us()) if self._clock else to_us(time)
        # The fraction is binary, so a whole millisecond comes as a little less.
        return round(time_us, -3)
