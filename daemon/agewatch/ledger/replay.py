"""The fold itself: the one path from stored readings to results, for live updates, rewinds, exports and InfluxDB."""

from collections import Counter
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import msgspec
import numpy as np

from agewatch.assets.model import Model, Report, Rows
from agewatch.assets.screening import LastGood, Screened, screen
from agewatch.store import checkpoints
from agewatch.store.blocks import Asset, Stored, blocks_from
from agewatch.store.codec import Block
from agewatch.store.database import Store
from agewatch.store.schema import BEGINNING_US
from agewatch_drivers.times import to_iso

AnyModel = Model[Any, Any]


class Progress(msgspec.Struct, frozen=True, array_like=True):
    """Everything that the fold knows after some readings."""

    state: Any
    last_good: LastGood = {}
    since_us: int | None = None
    as_of_us: int | None = None
    readings: int = 0
    screened: dict[str, int] = {}


class Step(NamedTuple):
    """One block, folded."""

    start_us: int
    stop_us: int | None
    progress: Progress
    rows: list[Rows]
    screened: list[Screened]


encode_progress = msgspec.msgpack.Encoder().encode


def decode_progress(model: AnyModel, data: memoryview) -> Progress:
    state_type: type = model.state_type
    progress: Progress = _decoder(state_type).decode(data)
    return progress


@cache
def _decoder(state_type: type) -> "msgspec.msgpack.Decoder[Any]":
    return msgspec.msgpack.Decoder(msgspec.defstruct("Saved", [("state", state_type)], bases=(Progress,)))


def replay(store: Store, asset: Asset, model: AnyModel, from_us: int) -> Iterator[Step]:
    """Fold block by block from the last checkpoint before a time. Call it within a transaction."""
    start_us, progress = BEGINNING_US, Progress(model.state_type())
    if asset.fingerprint == model.fingerprint and (saved := checkpoints.latest(store, asset.id, from_us)):
        start_us, progress = saved[0], decode_progress(model, saved[1])
    blocks = blocks_from(store, asset.id, start_us)
    for stored in _as_one(blocks) if model.whole_history else blocks:
        progress, rows, screened = advance(model, progress, stored.block)
        yield Step(stored.start_us, stored.stop_us, progress, rows, screened)


def advance(model: AnyModel, progress: Progress, block: Block) -> tuple[Progress, list[Rows], list[Screened]]:
    good, bad, last_good = screen(model, block, progress.last_good)
    screened = progress.screened
    if bad:
        screened = Counter(screened)
        for item in bad:
            screened[item.reason.value] += len(item.series.times)
    if not good:
        return msgspec.structs.replace(progress, screened=dict(screened)), [], bad
    state, rows = model.fold(progress.state, good)
    first_us = min(int(series.times[0]) for series in good.values())
    after = Progress(
        state,
        last_good,
        first_us if progress.since_us is None else progress.since_us,
        max(int(series.times[-1]) for series in good.values()),
        progress.readings + sum(int(np.count_nonzero(s.values == s.values)) for s in good.values()),
        dict(screened),
    )
    return after, rows, bad


def report(model: AnyModel, progress: Progress) -> Report:
    """Return an asset's status as far as its readings decide it."""
    return {
        "since": None if progress.since_us is None else to_iso(progress.since_us),
        "as_of": None if progress.as_of_us is None else to_iso(progress.as_of_us),
        "readings": progress.readings,
        "quarantined_by_reason": progress.screened,
    } | model.report(progress.state)


def head(store: Store, asset: Asset | None, model: AnyModel) -> Progress:
    """Return the fold after an asset's latest reading, without writing anything. Call it within a transaction."""
    progress = Progress(model.state_type())
    if asset is None:
        return progress
    if is_current(asset, model) and (saved := checkpoints.result(store, asset.id)):
        return decode_progress(model, saved[0])
    for step in replay(store, asset, model, asset.last_us or BEGINNING_US):
        progress = step.progress
    return progress


def is_current(asset: Asset, model: AnyModel) -> bool:
    return asset.dirty_from_us is None and asset.fingerprint == model.fingerprint


def _as_one(blocks: Iterator[Stored]) -> Iterator[Stored]:
    whole: Block = {}
    for stored in blocks:
        for channel, series in stored.block.items():
            whole[channel] = whole[channel].followed_by(series) if channel in whole else series
    yield Stored(BEGINNING_US, None, whole)
