"""Filing what has arrived under its assets, and setting aside what the site cannot take."""

import math
from array import array
from collections import defaultdict
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime

import numpy as np

from agewatch.ledger import present, withdrawals
from agewatch.ledger.ambient import SharedAmbient
from agewatch.site.model import AMBIENT, Site
from agewatch.store import blocks, claims, inbox, quarantine
from agewatch.store.database import Store
from agewatch_drivers.errors import suggest
from agewatch_drivers.readings import Reading, Reason, Rejected, Series, excerpt
from agewatch_drivers.times import length_us, now_us, to_us

# A clock that was never set starts in 1970 or 1980. One such reading would add decades of unobserved ageing.
EARLIEST_US = to_us(datetime(1985, 1, 1, tzinfo=UTC))

# Filing and folding cost much the same for one reading of an asset as for hundreds, so a backlog is taken in long runs.
_INBOX_BYTES_AT_ONCE = 4 * 1024 * 1024
_INBOX_BYTES_AN_ASSET = 1536
_READINGS_A_TRANSACTION = 400_000


class Arrivals(dict[str, int]):
    """For each asset, the time of the latest new reading that came from a source. Its reader may remove entries."""

    def __init__(self) -> None:
        super().__init__()
        self.earliest_us: dict[str, int] = {}
        """The time of the earliest such reading."""


class Sorter:
    """Gathers readings by asset and channel, in order of arrival."""

    def __init__(self, store: Store, site: Site) -> None:
        self._store = store
        self._site = site
        self._max_future_us = length_us(site.daemon.max_future)
        self._columns: dict[tuple[str, str], tuple[array[int], array[float], array[int]]] = {}
        self._unknown: dict[tuple[str, str], tuple[Reason, str]] = {}
        self.rejected: list[Rejected] = []
        self.earliest_us: dict[str, int] = {}
        self.latest_us: dict[str, int] = {}
        self._arrival_us = 0
        self._mark: present.Mark | None = None

    def put(self, readings: Iterable[Reading], arrival_us: int) -> None:
        latest_us, columns = arrival_us + self._max_future_us, self._columns
        self._arrival_us = arrival_us
        earliest_us = max(EARLIEST_US, latest_us + 1) if self.mark(arrival_us).disproves(arrival_us) else EARLIEST_US
        for reading in readings:
            key = reading.asset, reading.channel
            column = columns.get(key)
            if column is None or not earliest_us <= reading.time_us <= latest_us:
                if objection := self.objection(reading, arrival_us):
                    self.reject(reading, *objection)
                    continue
                column = columns.setdefault(key, (array("q"), array("d"), array("q")))
            column[0].append(reading.time_us)
            column[1].append(reading.value)
            column[2].append(reading.until_us)

    def reject(self, reading: Reading, reason: Reason, detail: str, source: str = "") -> None:
        value = None if math.isnan(reading.value) else reading.value
        names = excerpt(reading.asset), excerpt(reading.channel)
        self.rejected.append(Rejected(reason, detail, *names, reading.time_us, value, "", source, reading.until_us))

    def horizon_us(self, arrival_us: int) -> int:
        """Return the latest time that a reading may have."""
        return self.mark(arrival_us).latest_us(arrival_us, self._max_future_us)

    def mark(self, clock_us: int) -> present.Mark:
        if self._mark is None:
            with self._store.reading():
                self._mark = present.recall(self._store, clock_us)
        return self._mark

    def objection(self, reading: Reading, arrival_us: int) -> tuple[Reason, str] | None:
        if reading.time_us <= arrival_us + self._max_future_us and self.mark(arrival_us).disproves(arrival_us):
            return Reason.TOO_OLD, present.STAMPED_BY_RESET_CLOCK
        if reading.time_us < EARLIEST_US:
            return Reason.TOO_OLD, "earlier than 1985; the sender's clock is not set"
        if reading.time_us > arrival_us + self._max_future_us and reading.time_us > self.horizon_us(arrival_us):
            return Reason.FUTURE, "later than this machine's clock; check both clocks and the time zone"
        if reading.channel == AMBIENT and (source := self._site.ambient_sources.get(reading.asset)):
            return Reason.UNKNOWN_CHANNEL, f"{AMBIENT} comes from {source}; to use its own, remove ambient_from"
        model = self._site.assets.get(reading.asset)
        if model and reading.channel in model.channels:
            return None
        key = reading.asset, reading.channel
        if key not in self._unknown:
            asset, channel = excerpt(reading.asset), excerpt(reading.channel)
            # Looking for near names is slow, so a flood of different ones goes without.
            patient = len(self._unknown) < 20
            if model:
                why = model.why_not(channel) if patient else "is not a channel of this asset."
                self._unknown[key] = Reason.UNKNOWN_CHANNEL, excerpt(f"{channel} {why}")
            else:
                hint = suggest(asset, self._site.assets) if patient else ""
                self._unknown[key] = Reason.UNKNOWN_ASSET, excerpt(f"{asset} is not in the site file. {hint}".strip())
        return self._unknown[key]

    def store(self) -> list[Rejected]:
        """Store everything within the caller's transaction, and return what is newly in quarantine."""
        store, mark = self._store, self.mark(self._arrival_us)
        by_asset = defaultdict[str, dict[str, Series]](dict)
        for (asset, channel), column in self._columns.items():
            by_asset[asset][channel] = Series(*map(np.asarray, column))
        shared, copies = SharedAmbient(store), dict[str, blocks.Added]()
        for asset, readings in by_asset.items():
            added = _add(store, asset, readings)
            copies |= shared.after_adding(asset, readings, added, replace=False)
            self.rejected += added.rejected
            if added.first_us is not None and added.last_us is not None:
                self.earliest_us[asset], self.latest_us[asset] = added.first_us, added.last_us
        for ahead in present.ahead(store, self._arrival_us):
            if ahead.name in self.latest_us:
                present.after_arrival(store, ahead, by_asset[ahead.name], self._arrival_us, self._max_future_us)
        for asset, added in copies.items():
            if added.first_us is not None and added.last_us is not None:
                self.earliest_us[asset] = min(added.first_us, self.earliest_us.get(asset, added.first_us))
                self.latest_us[asset] = max(added.last_us, self.latest_us.get(asset, 0))
        if self.latest_us:
            present.move_mark(store, mark, max(self.latest_us.values()), self._arrival_us)
        return quarantine.add(store, self.rejected, self._site.assets, now_us())


def _add(
    store: Store,
    asset: str,
    readings: Mapping[str, Series],
    *,
    replace: bool = False,
    source: str = "",
    is_claimed: bool = False,
) -> blocks.Added:
    if not is_claimed:
        claims.note_others(store, asset, readings, replace=replace)
    added = blocks.add(store, asset, readings, replace=replace, source=source)
    withdrawals.after_filing(store, asset, added)
    return added


def file_inbox(store: Store, site: Site, arrived: dict[str, int]) -> tuple[list[Rejected], bool]:
    """Move the oldest part of the inbox into blocks, and note each asset's latest new reading in `arrived`.

    Return what is newly in quarantine, and whether more waits.
    """
    if inbox.is_empty(store):
        return [], False
    sorter, last = Sorter(store, site), 0
    most_bytes = max(_INBOX_BYTES_AT_ONCE, _INBOX_BYTES_AN_ASSET * len(site.assets))
    with store.writing(sync=False):
        for number, arrival_us, readings, rejected in inbox.oldest(store, most_bytes):
            sorter.put(readings, arrival_us)
            sorter.rejected += rejected
            last = number
        inbox.remove_through(store, last)
        rejected, more = sorter.store(), not inbox.is_empty(store)
    for asset, time_us in sorter.latest_us.items():
        if isinstance(arrived, Arrivals):
            earlier_us = arrived.earliest_us.get(asset, time_us) if asset in arrived else time_us
            arrived.earliest_us[asset] = min(sorter.earliest_us[asset], earlier_us)
        arrived[asset] = max(time_us, arrived.get(asset, 0))
    return rejected, more


def readmit(store: Store, site: Site, *, future: bool = False) -> int:
    """Store the readings in quarantine whose asset and channel the site now has, and return how many.

    With `future`, also those that seemed to be from the future and no longer are. That is right only if it was this
    machine's clock that was wrong, so it is not done merely because time has passed.

    Assets are first given the ambient sensors that the site names, since their own readings must not meet copies.
    """
    if not SharedAmbient(store).fits(site):
        with store.writing():
            SharedAmbient(store).adopt(site)
    sorter, numbers, present_us = Sorter(store, site), [], now_us()
    with store.reading():
        for reason in quarantine.RECOVERABLE:
            if future or reason != Reason.FUTURE:
                for number, reading in quarantine.recoverable(store, reason):
                    model = site.assets.get(reading.asset)
                    if model and reading.channel in model.channels and not sorter.objection(reading, present_us):
                        sorter.put([reading], present_us)
                        numbers.append(number)
    if numbers:
        with store.writing():
            quarantine.release(store, numbers)
            sorter.store()
    return len(numbers)


def file_series(
    store: Store,
    site: Site,
    asset: str,
    readings: Mapping[str, Series],
    rejected: list[Rejected],
    *,
    source: str,
    replace: bool = False,
    dry_run: bool = False,
    entry_id: int | None = None,
) -> blocks.Added:
    """Store a file's readings, a span of time in each transaction so that a running daemon is not held up.

    With the id of the import's entry in the logbook, they can be taken back.
    """
    sorter, present_us, waiting = Sorter(store, site), now_us(), {}
    latest_us = sorter.horizon_us(present_us)
    for channel, series in readings.items():
        timely = (series.times >= EARLIEST_US) & (series.times <= latest_us)
        for time_us, value, until_us in zip(*(column.tolist() for column in series.take(~timely)), strict=True):
            reading = Reading(asset, channel, time_us, value, until_us)
            if objection := sorter.objection(reading, present_us):
                sorter.reject(reading, *objection, source)
        if timely.any():
            waiting[channel] = blocks.in_time_order(series if timely.all() else series.take(timely))
    total = blocks.Added(rejected=rejected + sorter.rejected)
    unlisted = list(total.rejected)
    while waiting or unlisted:
        step = max(_READINGS_A_TRANSACTION // max(len(waiting), 1), 1)
        stops = [int(series.times[step]) + 1 for series in waiting.values() if len(series.times) > step]
        part, waiting = blocks.cut(waiting, min(stops, default=np.iinfo(np.int64).max))
        with store.writing(keep=not dry_run):
            if entry_id and not dry_run:
                asset_id = blocks.ensure_asset(store, asset).id
                claims.note_import(store, asset_id, entry_id, part, unlisted, replace=replace)
            added = _add(store, asset, part, replace=replace, source=source, is_claimed=bool(entry_id))
            if not dry_run:
                SharedAmbient(store).after_adding(asset, part, added, replace=replace)
            quarantine.add(store, unlisted + added.rejected, site.assets, present_us)
            if added.last_us is not None:
                present.move_mark(store, sorter.mark(present_us), added.last_us, present_us)
        unlisted = []
        total.stored += added.stored
        total.repeated += added.repeated
        total.rejected += added.rejected
    return total
