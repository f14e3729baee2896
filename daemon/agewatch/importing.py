"""Reading a file and storing its readings, unless nothing good would come of it, and counting what became of them."""

import contextlib
import dataclasses
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import UTC
from functools import partial
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from agewatch.assets.display import spell_words
from agewatch.assets.screening import Screened
from agewatch.ledger import filing
from agewatch.ledger.ambient import SharedAmbient
from agewatch.ledger.folding import screen_as_stored
from agewatch.ledger.keeper import Ledger
from agewatch.ledger.logbook import figures
from agewatch.ledger.meaning import as_folded
from agewatch.ledger.replay import AnyModel, AssetFault
from agewatch.site.model import AMBIENT, Site
from agewatch.store import entries
from agewatch.store.blocks import Added, in_time_order
from agewatch.store.database import Store
from agewatch.store.entries import Entry
from agewatch.store.lock import daemon_running
from agewatch.store.rehearsal import copy_of_asset
from agewatch_drivers.errors import InputError
from agewatch_drivers.readings import Reason, Rejected, Series, Values
from agewatch_drivers.recorder.files import read_dump
from agewatch_drivers.tables.layout import FileReadings, Layout, Options
from agewatch_drivers.tables.names import words_of
from agewatch_drivers.tables.readings import read_readings
from agewatch_drivers.times import parse_time, to_iso
from agewatch_drivers.units import channel_unit

HINTS = {
    Reason.CONFLICT: ": another value has that time. If it is a stored one and the file is right, pass --replace",
    Reason.OUT_OF_RANGE: ": check the sensor and the unit",
    Reason.FUTURE: ": check the logger's clock, the time zone and the order of day and month",
}
_MENDS = HINTS | {
    Reason.OUT_OF_RANGE: ": check the column (--map), its unit (--unit), its scale (--scale) and the asset's limits",
    Reason.FUTURE: ": check the logger's clock, --time, --timezone and --date-order",
    Reason.TOO_OLD: ": check the logger's clock, --time, --date-order and the asset's not_before",
    Reason.BAD_QUALITY: ": if the marks mean something else, pass --good CODE or --quality none",
    Reason.NOT_A_NUMBER: ": check the column (--map) and --separator",
}
_FEWEST_SCALED = 5
_FEWEST_UNREAD = 10
_THOUSANDFOLD = {"a": ("A", "kA"), "kpa": ("kPa", "MPa")}


class NothingToStoreError(InputError):
    def __init__(self, message: str, set_aside: Counter[Reason]) -> None:
        super().__init__(message)
        self.set_aside = set_aside
        """What would have been."""


def read_file(path: Path, layout: Layout, options: Options, *, partial: bool = False) -> FileReadings:
    """Read a recorder dump or a table. Without `partial`, most of a table's rows must be readable."""
    if (found := read_dump(path, layout, options)) and options.scales:
        raise InputError(f"--scale: is for tables, and {path} is a recorder dump. Leave it out.")
    if not found:
        found = read_readings(path, layout, options)
        if not partial:
            refuse_mostly_unread(path, found)
    return found


@contextlib.contextmanager
def opened_for_import(site: Site, *, dry_run: bool) -> Iterator[tuple[Store, Callable[[], None]]]:
    """Yield the store, and what to call once readings have been added to it."""
    folder = site.daemon.data_dir
    with Store.if_present(folder) if dry_run else Store(folder) as store:
        # A running daemon folds what we add. Otherwise it falls to us, and what it left in the inbox came first.
        is_ours = not (dry_run or daemon_running(folder))
        settle: Callable[[], None] = Ledger(store, site).settle if is_ours else lambda: None
        settle()
        if not dry_run and not SharedAmbient(store).fits(site):
            raise InputError(f"{site.path}: the daemon still has other settings of ambient_from. Reload it (SIGHUP).")
        yield store, settle


def store_file(
    site: Site, path: Path, found: FileReadings, options: Options, draft: Entry, *, replace: bool, dry_run: bool
) -> dict[str, Any]:
    """Store a file's readings under an entry of the logbook, and count each as stored, repeated or set aside."""
    with opened_for_import(site, dry_run=dry_run) as (store, settle):
        ready = Import(store, site, path, found, options, replace)
        summary = ready.store(draft, dry_run=dry_run)
        settle()
        return summary | {"doubts": ready.doubts(dry_run=dry_run)}


class Import:
    """One asset's readings from a file, screened and found fit to store."""

    def __init__(
        self, store: Store, site: Site, path: Path, found: FileReadings, options: Options, replace: bool = False
    ) -> None:
        """Raise InputError if they seem misread, or if none could be stored. Nothing is written."""
        asset, model = options.asset, site.asset(options.asset)
        found = dataclasses.replace(found, understood=[*found.understood, *_wanting_a_setting(model, found.unread)])
        if AMBIENT in found.series and (source := site.ambient_sources.get(asset)):
            found = dataclasses.replace(
                found,
                series={channel: series for channel, series in found.series.items() if channel != AMBIENT},
                understood=[*found.understood, f"not stored: {AMBIENT}, which {asset} takes from {source}"],
                unread=[*found.unread, AMBIENT],
            )
        self._store, self._found, self._replace = store, found, replace
        self._doubts_after = partial(_doubts_after, store, site, asset, replace=replace)
        self._file = partial(filing.file_series, store, site, asset, source=path.name, replace=replace)
        with store.reading():
            try:
                earlier = entries.of_asset(store, asset)
            except entries.DamagedEntryError:
                earlier = [entry for entry in entries.sound(store) if entry.asset == asset]
        model = model.with_logbook(as_folded(entries.in_force(earlier), model))
        self.good, screened = screen_as_stored(model, {name: in_time_order(s) for name, s in found.series.items()})
        _refuse_scaled(path, model, found, screened, options)
        _refuse_tiny(path, model, found, options)
        # What screening holds back is stored too, so that a corrected limit brings it back. So are the marks of a lost
        # signal. Neither is a good reading, so they are filed apart from the count.
        self.others = [{item.channel: item.series} for item in screened]
        for name, series in self.good.items():
            if (marks := np.isnan(series.values)).any():
                self.good[name] = series.take(~marks)
                self.others.append({name: series.take(marks)})
        self._rejected = [msgspec.structs.replace(item, source=path.name) for item in found.rejected]
        self._held_back = Counter(found.unlisted)
        for item in screened:
            self._held_back[item.reason] += len(item.series.times)
        rehearse = partial(self._file, rejected=[], dry_run=True)
        _refuse_fruitless(path, rehearse, self.good, self._rejected, self._held_back)
        times = [series.times for series in found.series.values() if len(series.times)]
        self.since_us, self.until_us = min(int(one.min()) for one in times), max(int(one.max()) for one in times)

    def doubts(self, *, dry_run: bool) -> list[dict[str, Any]]:
        """Return the doubts that touch the readings' time, once they are stored or, in a dry run, as if they were."""
        return [
            doubt
            for doubt in self._doubts_after([self.good, *self.others] if dry_run else [])
            if parse_time(doubt["since"], UTC) <= self.until_us
            and parse_time(doubt["until"] or to_iso(self.until_us), UTC) >= self.since_us
        ]

    def store(self, draft: Entry | None, *, dry_run: bool = False) -> dict[str, Any]:
        """Store them, under an entry of the logbook if one is given, and return what became of them."""
        entry_id = None
        if draft and not dry_run:
            draft = msgspec.structs.replace(draft, since_us=self.since_us, until_us=self.until_us)
            with self._store.writing():
                entry_id = entries.append(self._store, draft).id
        file = partial(self._file, dry_run=dry_run, entry_id=entry_id)
        # Where the file has two values for one time, the good one is to stand.
        before = [item for part in self.others if self._replace for item in file(part, []).rejected]
        added = file(self.good, self._rejected)
        for part in () if self._replace else self.others:
            file(part, [])
        set_aside = Counter(item.reason for item in added.rejected) + self._held_back
        replaced = set_aside.pop(Reason.REPLACED, 0) + sum(item.reason == Reason.REPLACED for item in before)
        standing = _standing(self.good, added.rejected[len(self._rejected) :])
        return {
            "understood": self._found.understood,
            "not_read": self._found.unread,
            "entry": entry_id,
            "rows": self._found.rows,
            "first": to_iso(min(int(series.times[0]) for series in standing.values())) if standing else None,
            "last": to_iso(max(int(series.times[-1]) for series in standing.values())) if standing else None,
            "channels": {name: _statistics(series.values) for name, series in standing.items()},
            "stored": added.stored,
            "repeated": added.repeated,
            "replaced": replaced,
            "set_aside": set_aside.total(),
            "set_aside_by_reason": {reason.value: count for reason, count in set_aside.items()},
        }


def _wanting_a_setting(model: AnyModel, unread: Sequence[str]) -> Iterator[str]:
    """Say which columns are named like a channel, and were left unread only because a setting is missing."""
    for name in unread:
        channel = words_of(name).replace(" ", "_")
        if channel not in model.channels and (key := model.setting_for(channel)):
            yield f'to read "{name}", set {key}'


def _doubts_after(
    store: Store, site: Site, asset: str, unstored: Sequence[Mapping[str, Series]], *, replace: bool
) -> list[dict[str, Any]]:
    """Return an asset's doubts, as they would be with some readings that a dry run has not stored."""
    with copy_of_asset(store, asset) if unstored else contextlib.nullcontext(store) as used:
        for part in unstored:
            filing.file_series(used, site, asset, part, [], source="", replace=replace)
        try:
            doubts: list[dict[str, Any]] = figures(used, site, asset)["doubts"]
        except AssetFault:
            # The status tells of that, and the readings are stored all the same.
            return []
    return doubts


def refuse_mostly_unread(path: Path, found: FileReadings) -> None:
    """Where most rows cannot be read, the layout was not understood, and the few others may be misread."""
    lost = [item for item in found.rejected if item.reason == Reason.UNPARSABLE]
    count = len(lost) + found.unlisted[Reason.UNPARSABLE]
    if found.series and count >= _FEWEST_UNREAD and count > found.rows:
        example = f" The first problem: {lost[0].detail} ({lost[0].payload})." if lost else ""
        raise InputError(
            f"{path}: {count:,} rows cannot be read, and only {found.rows:,} can.{example} Check --time, --date-order "
            "and --separator, or pass --partial to store the rows that can be read."
        )


def _refuse_scaled(
    path: Path, model: AnyModel, found: FileReadings, screened: Sequence[Screened], options: Options
) -> None:
    """Of a column in tenths, only the low values pass the limits, and they would be stored ten times too high."""
    for channel, reason, detail, outside in screened:
        if reason != Reason.OUT_OF_RANGE or options.scales.keys() & {channel, ""}:
            continue
        values, limits = found.series[channel].values, model.channels[channel]
        is_common = len(np.unique(outside.values)) >= _FEWEST_SCALED and 4 * len(outside.values) > len(values)
        fits = limits.min <= np.median(outside.values) / 10 <= limits.max
        if is_common and fits and (values == values.round()).all():
            raise InputError(
                f"{path}: {len(outside.values):,} of the {len(values):,} values of {channel} are {detail}, and all are "
                f"whole numbers. If they are tenths, pass --scale {channel}=0.1; otherwise --scale {channel}=1, "
                "and --unit if they are in another."
            )


def _refuse_tiny(path: Path, model: AnyModel, found: FileReadings, options: Options) -> None:
    """Kiloamperes that are taken as amperes pass every limit, and the asset would seem to stand idle."""
    for channel, series in found.series.items():
        units = _THOUSANDFOLD.get(channel_unit(channel) or "")
        if not units or channel not in found.assumed or options.scales.keys() & {channel, ""}:
            continue
        # A few stand-ins such as 9999 must not hide it.
        peak, limit = np.quantile(np.abs(series.values), 0.95), model.channels[channel].max
        if limit / 100 < 1000 * peak <= limit and len(np.unique(series.values)) >= _FEWEST_SCALED:
            raise InputError(
                f"{path}: gives no unit for {channel}, and its values of about {peak:.3g} would fit the asset better "
                f"as {units[1]} than as {units[0]}. Pass --unit {channel}={units[1]} or --unit {channel}={units[0]}."
            )


def _refuse_fruitless(
    path: Path,
    rehearse: Callable[[Mapping[str, Series]], Added],
    good: Mapping[str, Series],
    rejected: Sequence[Rejected],
    held_back: Counter[Reason],
) -> None:
    """Raise InputError, before anything is written, if no value would be stored or is already there."""
    # The first values nearly always show that some will be, which spares a rehearsal of the whole file.
    for part in {name: series.take(slice(1)) for name, series in good.items()}, good:
        if (added := rehearse(part)).stored or added.repeated:
            return
    counts = Counter(item.reason for item in (*added.rejected, *rejected)) + held_back
    if not counts:
        raise NothingToStoreError(f"{path}: holds no readings.", counts)
    reason, count = counts.most_common(1)[0]
    examples = [f" The first problem: {item.detail} ({item.payload})." for item in rejected if item.reason == reason]
    raise NothingToStoreError(
        f"{path}: holds no readings that can be stored. {count:,} of its {counts.total():,} would be set aside as "
        f"{spell_words(reason)}{_MENDS.get(reason, '')}.{''.join(examples[:1])}",
        counts,
    )


def _standing(good: Mapping[str, Series], refused: Sequence[Rejected]) -> dict[str, Series]:
    """Return, once each, those of a file's good readings that the store now has."""
    lost = defaultdict[str, set[tuple[int | None, float | None]]](set)
    for item in refused:
        if item.reason != Reason.REPLACED:
            lost[item.channel].add((item.time_us, item.value))
    standing = {}
    for name, series in good.items():
        if lost[name]:
            readings = zip(series.times.tolist(), series.values.tolist(), strict=True)
            series = series.take(np.array([reading not in lost[name] for reading in readings]))
        if len(series.times):
            is_first = np.concatenate(([True], series.times[1:] != series.times[:-1]))
            standing[name] = series if is_first.all() else series.take(is_first)
    return standing


def _statistics(values: Values) -> dict[str, float]:
    return {"count": len(values), "min": float(values.min()), "mean": float(values.mean()), "max": float(values.max())}
