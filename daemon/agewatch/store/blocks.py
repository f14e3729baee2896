"""An asset's readings, in blocks that each cover a span of time. Call these within a transaction.

Adding readings drops the checkpoints after them and marks the asset for the fold and for InfluxDB, all in the same
transaction. A stored checkpoint is therefore always true to the stored readings.
"""

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from agewatch.store.checksums import SOUND, checksum_sql
from agewatch.store.codec import Block, pack, unpack
from agewatch.store.database import DamageError, Store
from agewatch.store.merging import Merged, merge
from agewatch.store.schema import BEGINNING_US
from agewatch_drivers.readings import Reason, Rejected, Series

# Every live update folds the open block again, so it stays small. History is cut larger, which folds faster.
SEAL_AT = 768
BLOCK_READINGS = 12288

LABEL_IS_SOUND = f"checksum IS {checksum_sql('blocks')}"
"""The SQL condition that a block's asset, start and stop are as they were written."""

# The checksum vouches for the owner, so a wrong index cannot pass off another asset's block.
_OWN = f"FROM blocks WHERE asset_id = :id AND checksum IS {checksum_sql('blocks', asset_id=':id')}"
_AT_TIME = f"{_OWN} AND start_us <= :time ORDER BY start_us DESC, rowid DESC LIMIT 1"
_NEXT_START = f"SELECT start_us {_OWN} AND start_us > :time ORDER BY start_us LIMIT 1"


class Asset(NamedTuple):
    """A row of the assets table."""

    id: int
    name: str
    version: int
    first_us: int | None
    last_us: int | None
    fingerprint: str | None
    dirty_from_us: int | None
    unpublished_from_us: int | None
    erase_from_us: int | None
    cursor_us: int | None
    published_us: int | None
    horizon_us: int | None = None


# Whatever damage has put in a column of numbers reads as a number, until the ledger mends the row.
_ASSET_VALUES = ", ".join(name if name in ("name", "fingerprint") else f"CAST({name} AS INT)" for name in Asset._fields)


class DamagedBlockError(DamageError):
    def __init__(self, start_us: int, stop_us: int | None) -> None:
        super().__init__("a block of readings fails its checksum")
        self.start_us = start_us
        self.stop_us = stop_us


class Stored(NamedTuple):
    start_us: int
    stop_us: int | None
    """The start of the next block; None for the open one."""
    block: Block


@dataclass
class Added:
    stored: int = 0
    repeated: int = 0
    rejected: list[Rejected] = field(default_factory=list)
    last_us: int | None = None
    """The latest time among the readings, if any of them was new."""
    earliest_mark_us: int | None = None
    """Of the end-of-signal marks that came. A late one takes away values that results were made from."""
    first_us: int | None = None
    """The time of the earliest new reading."""


def find_asset(store: Store, name: str) -> Asset | None:
    query = f"SELECT {_ASSET_VALUES} FROM assets WHERE id = (SELECT id FROM assets WHERE name = ?)"
    row = store.sql.execute(query, (name,)).fetchone()
    # A wrong index may lead to another asset's row.
    return Asset._make(row) if row and row[1] == name else None


def assets_where(store: Store, condition: str) -> list[Asset]:
    return list(map(Asset._make, store.sql.execute(f"SELECT {_ASSET_VALUES} FROM assets WHERE {condition}").fetchall()))


def newest_us(store: Store) -> int:
    """Return the time of the latest reading of any asset."""
    return int(store.sql.execute("SELECT coalesce(max(last_us), 0) FROM assets").fetchone()[0])


def ensure_asset(store: Store, name: str) -> Asset:
    # A new asset must not inherit blocks that have lost theirs.
    insert = f"""INSERT INTO assets (id, name) VALUES (1 + max(
        (SELECT coalesce(max(id), 0) FROM assets), (SELECT coalesce(CAST(max(asset_id) AS INT), 0) FROM blocks)
    ), ?) RETURNING {_ASSET_VALUES}"""
    return find_asset(store, name) or Asset._make(store.sql.execute(insert, (name,)).fetchall()[0])


def blocks_from(store: Store, asset_id: int, time_us: int = BEGINNING_US) -> Iterator[Stored]:
    """Yield the block that covers `time_us`, and those after it. Raise DamagedBlockError at a damaged or lost one."""
    time_us = max(time_us, BEGINNING_US)
    while found := _covering(store, asset_id, time_us):
        yield found
        if found.stop_us is None:
            return
        time_us = found.stop_us


def add(store: Store, name: str, readings: Mapping[str, Series], *, replace: bool = False, source: str = "") -> Added:
    """Store readings in any order. Of two with the same identity, the one earlier in its series arrived first."""
    asset, added = ensure_asset(store, name), Added()
    changes: list[int] = []
    marks: list[int] = []
    waiting = {channel: in_time_order(series) for channel, series in readings.items() if len(series.times)}
    last_us = max((int(series.times[-1]) for series in waiting.values()), default=0)
    while waiting:
        earliest_us = min(int(series.times[0]) for series in waiting.values())
        try:
            start_us, stop_us, block = _covering(store, asset.id, earliest_us) or Stored(BEGINNING_US, None, {})
        except DamagedBlockError as damage:
            waiting = _pass_over(store, asset, damage, waiting, added)
            continue
        part, waiting = (waiting, {}) if stop_us is None else cut(waiting, stop_us)
        before = len(changes)
        for channel, series in part.items():
            merged = merge(block.get(channel), series, replace=replace)
            block[channel] = merged.series
            added.stored += merged.stored
            added.repeated += len(series.times) - merged.stored - len(merged.refused.times)
            if merged.changed_from_us is not None:
                changes.append(merged.changed_from_us)
                marks += series.times[np.isnan(series.values)][:1].tolist()
            added.rejected += losers(name, channel, merged, source)
        if len(changes) > before:
            _write(store, asset.id, Stored(start_us, stop_us, block))
    if changes:
        _mark_changed(store, asset.id, min(changes), last_us)
        added.first_us, added.last_us = min(changes), last_us
    added.earliest_mark_us = min(marks, default=None)
    return added


def losers(name: str, channel: str, merged: Merged, source: str = "") -> list[Rejected]:
    """Return the readings that a merge has set aside."""
    return [
        Rejected(reason, f"{verb} {winner:.10g}", name, channel, time_us, value, source=source)
        for reason, lost, winners, verb in (
            (Reason.CONFLICT, merged.refused, merged.refused_for, "the first value stands:"),
            (Reason.REPLACED, merged.displaced, merged.displaced_by, "replaced by"),
        )
        if len(winners)
        for time_us, value, winner in zip(lost.times.tolist(), lost.values.tolist(), winners, strict=True)
    ]


def remove(store: Store, asset_id: int, readings: Block) -> int:
    """Remove whatever is stored for the channels and times of some ordered readings. Return how many that was."""
    removed = 0
    first_us = min(int(series.times[0]) for series in readings.values())
    for start_us, stop_us, block in blocks_from(store, asset_id, first_us):
        part, readings = (readings, {}) if stop_us is None else cut(readings, stop_us)
        for channel in part.keys() & block.keys():
            goes = np.isin(block[channel].times, part[channel].times)
            block[channel], removed = block[channel].take(~goes), removed + int(goes.sum())
        if part:
            _write(
                store, asset_id, Stored(start_us, stop_us, {c: left for c, left in block.items() if len(left.times)})
            )
        if not readings:
            break
    rewind(store, asset_id, first_us)
    return removed


def latest_starts(store: Store, asset_id: int, count: int) -> list[int]:
    """Return when an asset's newest blocks start, the open one first."""
    query = f"SELECT start_us {_OWN} ORDER BY start_us DESC LIMIT :count"
    return [row[0] for row in store.sql.execute(query, {"id": asset_id, "count": count}).fetchall()]


def join(store: Store, asset_id: int, run: Sequence[Stored]) -> None:
    """Make one block of sealed ones that follow each other. The caller drops the checkpoints between them."""
    for stored in run[1:]:
        place = {"id": asset_id, "time": stored.start_us}
        store.sql.execute(f"DELETE FROM blocks WHERE rowid = (SELECT rowid {_AT_TIME}) AND start_us = :time", place)
    _write(store, asset_id, Stored(run[0].start_us, run[-1].stop_us, end_to_end(stored.block for stored in run)))
    # A fold that another process has under way would save checkpoints where no block starts any more.
    store.sql.execute("UPDATE assets SET version = version + 1 WHERE id = ?", (asset_id,))


def end_to_end(parts: Iterable[Block]) -> Block:
    """Return blocks that follow each other in time as one."""
    found: dict[str, list[Series]] = {}
    for block in parts:
        for channel, series in block.items():
            found.setdefault(channel, []).append(series)
    return {channel: Series(*map(np.concatenate, zip(*runs, strict=True))) for channel, runs in found.items()}


def size(block: Block) -> int:
    return sum(len(series.times) for series in block.values())


def clear(store: Store, asset_id: int, start_us: int, stop_us: int | None) -> None:
    """Put an empty block in place of a damaged or lost one."""
    _write(store, asset_id, Stored(start_us, stop_us, {}))


def _pass_over(store: Store, asset: Asset, damage: DamagedBlockError, waiting: Block, added: Added) -> Block:
    """Set aside the readings that belong in a damaged block, and return the later ones, which can be stored."""
    stop_us = damage.stop_us
    # If the asset's own row is damaged, a write would go under the wrong id and spoil the means of mending it.
    if stop_us is None and assets_where(store, f"id = {asset.id} AND {SOUND['assets']}"):
        stop_us = max(asset.last_us or 0, damage.start_us) + 1
        clear(store, asset.id, stop_us, None)
        # This raises if the index cannot find even the new block.
        _covering(store, asset.id, stop_us)
    inside, later = (waiting, {}) if stop_us is None else cut(waiting, stop_us)
    detail = "the stored readings of its time are damaged; it comes back with agewatch repair"
    for channel, series in inside.items():
        for time_us, value, until_us in zip(*(column.tolist() for column in series), strict=True):
            number = None if value != value else value
            added.rejected.append(
                Rejected(Reason.DAMAGED_STORE, detail, asset.name, channel, time_us, number, until_us=until_us)
            )
    return later


def in_time_order(series: Series) -> Series:
    if (series.times[1:] >= series.times[:-1]).all():
        return series
    return series.take(np.argsort(series.times, kind="stable"))


def cut(block: Mapping[str, Series], time_us: int) -> tuple[Block, Block]:
    """Return the readings before a time, and the rest."""
    before, after = {}, {}
    for channel, series in block.items():
        at = series.times.searchsorted(time_us)
        if at > 0:
            before[channel] = series.take(slice(at))
        if at < len(series.times):
            after[channel] = series.take(slice(at, None))
    return before, after


def _covering(store: Store, asset_id: int, time_us: int) -> Stored | None:
    """Return the block that holds a time, or None for an asset that has never had readings."""
    place = {"id": asset_id, "time": time_us}
    row = store.sql.execute(f"SELECT start_us, stop_us, data, ({_NEXT_START}) {_AT_TIME}", place).fetchone()
    if row is None:
        (next_us,) = store.sql.execute(f"SELECT ({_NEXT_START})", place).fetchone()
        if next_us is None and not assets_where(store, f"id = {asset_id} AND first_us IS NOT NULL"):
            return None
        row = BEGINNING_US, BEGINNING_US, b"", next_us
    start_us, stop_us, data, next_us = row
    if stop_us is not None and stop_us <= time_us:
        start_us, stop_us, data = stop_us, None, b""
    stop_us = min((end_us for end_us in (stop_us, next_us) if end_us is not None and end_us > time_us), default=None)
    with contextlib.suppress(DamageError):
        if start_us <= time_us and _lies_within(block := unpack(data), start_us, stop_us):
            return Stored(start_us, stop_us, block)
    store.damage_seen.set()
    raise DamagedBlockError(start_us, stop_us)


def _lies_within(block: Block, start_us: int, stop_us: int | None) -> bool:
    return all(times[0] >= start_us and (stop_us is None or times[-1] < stop_us) for times, _, _ in block.values())


def _write(store: Store, asset_id: int, stored: Stored) -> None:
    """Write a block, as several if it has outgrown its size."""
    start_us, stop_us, rest = stored
    count = size(rest)
    starts = [start_us]
    if count > (SEAL_AT if stop_us is None else BLOCK_READINGS):
        times = np.sort(np.concatenate([series.times for series in rest.values()]), kind="stable")
        pieces = -(-count // BLOCK_READINGS)
        cuts = {int(times[count * piece // pieces]) for piece in range(1, pieces)}
        if stop_us is None:
            # The latest instant stays open, since its other channels may still be on their way.
            cuts.add(int(times[-1]))
        starts += sorted(time_us for time_us in cuts if time_us > times[0])
    for first_us, next_us in pairwise([*starts, None]):
        block, rest = (rest, {}) if next_us is None else cut(rest, next_us)
        end_us = stop_us if next_us is None else next_us
        row = {"id": asset_id, "time": first_us, "stop": end_us, "data": pack(block, sealed=end_us is not None)}
        # Naming the stop has its checksum made again, which a live reading can do without.
        changes = "data = :data" if end_us is None else "data = :data, stop_us = :stop"
        update = f"UPDATE blocks SET {changes} WHERE rowid = (SELECT rowid {_AT_TIME}) AND start_us = :time"
        if not store.sql.execute(update, row).rowcount:
            insert = "INSERT INTO blocks (asset_id, start_us, stop_us, data) VALUES (:id, :time, :stop, :data)"
            store.sql.execute(insert, row)


def _mark_changed(store: Store, asset_id: int, from_us: int, last_us: int | None) -> None:
    """`last_us` is the latest of the readings that were added, if any were."""
    store.sql.execute("DELETE FROM checkpoints WHERE asset_id = ? AND start_us > ?", (asset_id, from_us))
    store.sql.execute(
        """UPDATE assets SET version = version + 1,
               first_us = iif(:last IS NULL, first_us, min(coalesce(first_us, :from), :from)),
               last_us = coalesce(max(last_us, :last), :last, last_us),
               dirty_from_us = min(coalesce(dirty_from_us, :from), :from),
               unpublished_from_us = min(coalesce(unpublished_from_us, :from), :from)
           WHERE id = :id""",
        {"id": asset_id, "from": from_us, "last": last_us},
    )


def rewind(store: Store, asset_id: int, from_us: int) -> None:
    """Have an asset's results computed, and written to InfluxDB, again from a time on."""
    _mark_changed(store, asset_id, from_us, None)


def set_horizon(store: Store, asset: Asset, horizon_us: int | None) -> None:
    """Keep the readings after a time out of an asset's results, or with None let them all in."""
    if horizon_us != asset.horizon_us:
        store.sql.execute("UPDATE assets SET horizon_us = ? WHERE id = ?", (horizon_us, asset.id))
        rewind(store, asset.id, min(time_us for time_us in (horizon_us, asset.horizon_us) if time_us is not None))
