"""Who sent what, wherever an import has been. Call these within a transaction.

The blocks keep one value for each channel and time. To take an import back, we must know what would stand without it.
So each import's readings are also kept here as its claim, and so is every other reading for the same channel and time,
whether it came before or after. What stands is then the outcome of the claims in force, taken in order.
"""

from collections.abc import Container, Iterable, Mapping
from typing import NamedTuple

import msgspec
import numpy as np

from agewatch.store import blocks
from agewatch.store.checksums import SOUND
from agewatch.store.codec import Block, checked, pack, unpack, with_checksum
from agewatch.store.database import DamageError, Store
from agewatch.store.merging import Merged, merge
from agewatch_drivers.readings import Rejected, Series, Times

NO_IMPORT = 0

_LATEST = "SELECT id, (SELECT max(last_us) FROM claims WHERE asset_id = assets.id) FROM assets WHERE name = ?"


class Claim(NamedTuple):
    entry_id: int
    replaces: bool
    readings: Block
    """In order of time, and then of arrival."""


def note_import(
    store: Store, asset_id: int, entry_id: int, readings: Block, rejected: list[Rejected], *, replace: bool
) -> None:
    """Record a part of an import. Call it before its readings are added to the blocks."""
    if readings:
        first_us, last_us = _ends(readings)
        stored = _at_times_of(_stored_between(store, asset_id, first_us, last_us), [readings])
        claimed = [claim.readings for claim in between(store, asset_id, first_us, last_us)] if stored else []
        if unclaimed := _at_times_of(stored, claimed, invert=True):
            _insert(store, asset_id, Claim(NO_IMPORT, False, unclaimed))
    _insert(store, asset_id, Claim(entry_id, replace, readings), rejected)


def note_others(store: Store, asset: str, readings: Mapping[str, Series], *, replace: bool = False) -> None:
    """Record those readings from elsewhere whose channel and time an import has had."""
    asset_id, claimed_us = store.sql.execute(_LATEST, (asset,)).fetchone() or (0, None)
    # Nearly always, they are later than any import.
    if not claimed_us or not any((series.times <= claimed_us).any() for series in readings.values()):
        return
    ordered = {channel: blocks.in_time_order(series) for channel, series in readings.items() if len(series.times)}
    claims = between(store, asset_id, *_ends(ordered), damaged_too=False)
    if contested := _at_times_of(ordered, [claim.readings for claim in claims]):
        _insert(store, asset_id, Claim(NO_IMPORT, replace, contested))


def between(store: Store, asset_id: int, first_us: int, last_us: int, *, damaged_too: bool = True) -> list[Claim]:
    """Return the claims that reach into a span, oldest first. A damaged one raises DamageError, or is left out."""
    rows = store.sql.execute(
        f"""SELECT entry_id, replaces, data, {SOUND["claims"]} FROM claims
            WHERE asset_id = ? AND last_us >= ? AND first_us <= ? ORDER BY id""",
        (asset_id, first_us, last_us),
    ).fetchall()
    if damaged_too and not all(row[3] for row in rows):
        raise DamageError("the record of an import fails its checksum")
    return [Claim(entry_id, bool(replaces), unpack(data)) for entry_id, replaces, data, sound in rows if sound]


def spans_of(store: Store, asset_id: int, entry_id: int) -> list[tuple[int, int]]:
    """Return the first and last time of each part of an import."""
    query = "SELECT first_us, last_us FROM claims WHERE asset_id = ? AND entry_id = ? AND last_us > 0 ORDER BY id"
    return store.sql.execute(query, (asset_id, entry_id)).fetchall()


def rejected_by(store: Store, asset_id: int, entry_ids: Container[int]) -> list[Rejected]:
    rows = store.sql.execute("SELECT entry_id, rejected FROM claims WHERE asset_id = ? AND entry_id", (asset_id,))
    kept = [checked(data) for entry_id, data in rows.fetchall() if entry_id in entry_ids]
    return [item for data in kept for item in msgspec.msgpack.decode(data, type=list[Rejected])]


def times_between(store: Store, asset_id: int, first_us: int, last_us: int) -> list[Times]:
    """Return the times that imports have had in a span, whether or not they are still in force."""
    claims = between(store, asset_id, first_us, last_us, damaged_too=False)
    times = [series.times for claim in claims for series in claim.readings.values()]
    return [one[(one >= first_us) & (one <= last_us)] for one in times]


def outcome(claims: Iterable[Claim], at: Block, undone: Container[int]) -> tuple[Block, list[tuple[str, Merged]]]:
    """Return what stands at the channels and times of `at`, and each step by which it came to."""
    standing: Block = {}
    steps = []
    for claim in claims:
        if claim.entry_id not in undone:
            for channel, series in _at_times_of(claim.readings, [at]).items():
                steps.append((channel, merged := merge(standing.get(channel), series, replace=claim.replaces)))
                standing[channel] = merged.series
    return standing, steps


def _insert(store: Store, asset_id: int, claim: Claim, rejected: Iterable[Rejected] = ()) -> None:
    blobs = pack(claim.readings, sealed=True), with_checksum(msgspec.msgpack.encode(list(rejected)))
    store.sql.execute(
        """INSERT INTO claims (asset_id, entry_id, replaces, first_us, last_us, data, rejected)
           VALUES (?, ?, ?, ?, ?, ?, ?)""",
        (asset_id, claim.entry_id, claim.replaces, *_ends(claim.readings), *blobs),
    )


def _ends(readings: Block) -> tuple[int, int]:
    firsts, lasts = ([int(series.times[end]) for series in readings.values()] for end in (0, -1))
    return min(firsts, default=0), max(lasts, default=0)


def _stored_between(store: Store, asset_id: int, first_us: int, last_us: int) -> Block:
    parts = []
    for stored in blocks.blocks_from(store, asset_id, first_us):
        parts.append(stored.block)
        if stored.stop_us is None or stored.stop_us > last_us:
            break
    return blocks.end_to_end(parts)


def _at_times_of(readings: Block, others: list[Block], *, invert: bool = False) -> Block:
    """Return the readings whose channel and time one of the others has, or with `invert` none has. All are sorted."""
    found = {}
    for channel, series in readings.items():
        chosen = np.zeros(len(series.times), np.bool_)
        for times in (other[channel].times for other in others if channel in other):
            chosen |= times.searchsorted(series.times) < times.searchsorted(series.times, "right")
        if (chosen := chosen ^ invert).any():
            found[channel] = series.take(chosen)
    return found
