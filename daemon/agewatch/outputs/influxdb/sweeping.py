"""Deleting the points that we wrote and that no longer exist, and nothing else.

A DELETE takes whole points, from every retention policy on 1.x, and from series with further tags on 2.x. So we first
read what InfluxDB holds. A value is ours if its series has only our tags, its time is that of a stored reading, and
its field is one that we write. It is stale if today's rows lack it. A point with a stale value is deleted only if the
DELETE takes nothing but our own, and InfluxDB would accept the rest of the point again.
"""

import math
import re
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from agewatch.assets.model import Rows
from agewatch.outputs.influxdb.clients import Client, Reply, quoted, where
from agewatch.outputs.influxdb.delivery import RefusedError
from agewatch.outputs.influxdb.feed import Erasure
from agewatch.outputs.influxdb.leftovers import Leftover
from agewatch_drivers.readings import Times
from agewatch_drivers.threads import in_background
from agewatch_drivers.times import now_us

SHARED = "Deleting them would also take another writer's data, or that of another retention policy."
UNWRITABLE = "They are past the retention or were refused, so what is right in them could not be written again."

# A DELETE visits every shard, which takes InfluxDB 1.6 about a millisecond each.
_FEW_DELETES = 20
# Reading all of another writer's dense series would hold up our own points.
_MOST_HALVINGS = 5
_REWRITE_WITHIN_US = 60_000_000
_NO_TIMES = np.empty(0, np.int64)

Marks = NDArray[np.bool_]


class Swept(NamedTuple):
    deleted: bool
    """If so, the erasure's rows must be written again."""
    leftover: Leftover | None


class _CutShortError(RefusedError):
    pass


class _Table(msgspec.Struct):
    columns: list[str]
    values: list[list[Any]] = []
    tags: dict[str, str] = {}
    partial: bool = False


class _Result(msgspec.Struct):
    series: list[_Table] = []
    error: str = ""
    partial: bool = False


class _Answer(msgspec.Struct):
    results: tuple[_Result]


class _Series(NamedTuple):
    """The points of one series as InfluxDB holds them."""

    tags: dict[str, str]
    """Every tag of the measurement; those that this series lacks are empty."""
    times_ns: Times
    foreign: Marks
    """The points that hold a value that is not ours."""
    stale: Marks


async def sweep(client: Client, erasure: Erasure, refused_until_us: float = -math.inf) -> Swept:
    """Delete an erasure's stale points, once its rows have been written. Raise RefusedError if InfluxDB will not."""
    held = await _read(client, erasure, client.policy, ours=True)
    if not any(series.stale.any() for series in held):
        return Swept(False, None)
    everything, writable_after_us = list(held), refused_until_us
    if client.generation == 1:
        for policy in await _policies(client):
            if not (policy["name"] == client.policy if client.policy else policy["default"]):
                everything += await _read(client, erasure, policy["name"], ours=False)
            elif kept_us := _length_us(policy["duration"]):
                writable_after_us = max(writable_after_us, now_us() - kept_us + _REWRITE_WITHIN_US)

    deleted, left_ns, why = False, _NO_TIMES, SHARED
    no_tags = {key: "" for series in everything for key in series.tags}
    for series in held:
        if not len(stale_ns := series.times_ns[series.stale]):
            continue
        hit = [other for other in everything if _takes(series, other, exact=client.generation == 1)]
        foreign_ns = np.concatenate([other.times_ns[other.foreign] for other in hit])
        unwritable = stale_ns // 1000 <= writable_after_us
        stays = unwritable | np.isin(stale_ns, foreign_ns)
        left_ns, why = np.append(left_ns, stale_ns[stays]), UNWRITABLE if unwritable.any() else why
        runs = _runs(stale_ns[~stays], np.append(foreign_ns, series.times_ns[~series.stale]))
        if len(runs) > _FEW_DELETES:
            # Thousands of DELETEs would hold up all output. Our sound points in between are written again at once.
            runs = _runs(stale_ns[~stays], foreign_ns)
        for first_ns, last_ns in runs:
            reply = await client.erase(
                Erasure(erasure.measurement, no_tags | series.tags, first_ns // 1000, last_ns // 1000)
            )
            if not reply.ok:
                raise RefusedError(reply)
            deleted = True
    return Swept(
        deleted, Leftover(int(left_ns.min()) // 1000, int(left_ns.max()) // 1000, why) if len(left_ns) else None
    )


def _takes(aimed: _Series, other: _Series, *, exact: bool) -> bool:
    """Return whether a DELETE for one series acts on another. Only 1.x can be told that a tag must be absent."""
    wanted, found = _present(aimed.tags), _present(other.tags)
    return wanted == found if exact else wanted.items() <= found.items()


def _present(tags: dict[str, str]) -> dict[str, str]:
    return {key: value for key, value in tags.items() if value}


def _runs(times: Times, barriers: Times) -> list[tuple[int, int]]:
    """Return the first and last time of each stretch of ascending `times` that has no barrier within it."""
    cuts = np.flatnonzero(np.diff(np.sort(barriers).searchsorted(times))) + 1
    return [(int(run[0]), int(run[-1])) for run in np.split(times, cuts) if len(run)]


async def _policies(client: Client) -> list[dict[str, Any]]:
    tables = _tables(await client.query("SHOW RETENTION POLICIES"))
    return [dict(zip(table.columns, row, strict=True)) for table in tables for row in table.values]


def _length_us(duration: str) -> int:
    """Read a policy's duration, such as 168h0m0s. Zero is for ever."""
    seconds = {"h": 3600, "m": 60, "s": 1}
    return round(1e6 * sum(float(count) * seconds[unit] for count, unit in re.findall(r"([\d.]+)([hms])", duration)))


async def _read(
    client: Client, erasure: Erasure, policy: str | None, *, ours: bool, halvings: int = _MOST_HALVINGS
) -> list[_Series]:
    """Read a span, in halves if it is too much for one answer. A series then comes once for each part."""
    source = (f"{quoted(policy)}." if policy else "") + quoted(erasure.measurement)
    reply = await client.query(f"SELECT * FROM {source} WHERE {where(erasure)} GROUP BY *")
    try:
        return await in_background(partial(list, _judged(reply, erasure, ours)))
    except _CutShortError:
        instants_us = [time_us for time_us in erasure.instants_us if erasure.first_us <= time_us <= erasure.last_us]
        if not halvings or len(instants_us) < 2:
            raise
    middle_us = instants_us[len(instants_us) // 2]
    found = []
    for half in (erasure._replace(last_us=middle_us - 1), erasure._replace(first_us=middle_us)):
        found += await _read(client, half, policy, ours=ours, halvings=halvings - 1)
    return found


def _tables(reply: Reply) -> list[_Table]:
    if not reply.ok:
        raise RefusedError(reply)
    try:
        (result,) = msgspec.json.decode(reply.text, type=_Answer).results
    except msgspec.DecodeError:
        raise _CutShortError(reply._replace(text="the answer to a query is too long, or not InfluxDB's")) from None
    if result.error:
        raise RefusedError(reply._replace(text=result.error))
    if result.partial or any(table.partial for table in result.series):
        raise _CutShortError(reply._replace(text="max-row-limit cut the answer to a query short"))
    return result.series


def _judged(reply: Reply, erasure: Erasure, in_our_policy: bool) -> Iterator[_Series]:
    for table in _tables(reply):
        tags = _present(table.tags)
        times_ns = np.array([row[0] for row in table.values], np.int64)
        foreign, stale = np.ones(len(times_ns), np.bool_), np.zeros(len(times_ns), np.bool_)
        if in_our_policy and tags.keys() <= erasure.names:
            rows = [part for part in erasure.rows if _present({**erasure.tags, **part.tags}) == tags]
            at_reading = np.isin(times_ns, np.asarray(erasure.instants_us, np.int64) * 1000)
            foreign = ~at_reading
            for index, name in enumerate(table.columns[1:], 1):
                there = np.array([row[index] is not None for row in table.values], np.bool_)
                if name in erasure.names:
                    stale |= there & at_reading & ~np.isin(times_ns, _times_with(rows, name) * 1000)
                else:
                    foreign |= there
        yield _Series(table.tags, times_ns, foreign, stale)


def _times_with(rows: list[Rows], name: str) -> Times:
    """Return the times at which a field has a value that is written."""
    found = [_NO_TIMES]
    for part in rows:
        if (column := part.fields.get(name)) is not None:
            known = [text is not None for text in column] if column.dtype == object else np.isfinite(column)
            found.append(part.times[np.asarray(known, np.bool_)])
    return np.concatenate(found)
