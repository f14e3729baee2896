"""The fold itself: the one path from stored readings to results, for live updates, rewinds, exports and InfluxDB."""

import contextlib
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import msgspec

from agewatch.assets.model import Rows
from agewatch.assets.screening import Screened
from agewatch.ledger import faults
from agewatch.ledger.ambient import inherited_entries
from agewatch.ledger.faults import AssetFault as AssetFault
from agewatch.ledger.faults import Fault
from agewatch.ledger.folding import AnyModel as AnyModel
from agewatch.ledger.folding import Progress as Progress
from agewatch.ledger.folding import advance as advance
from agewatch.ledger.folding import encode_progress as encode_progress
from agewatch.ledger.folding import report as report
from agewatch.ledger.meaning import as_folded
from agewatch.store import checkpoints, entries
from agewatch.store.blocks import Asset, DamagedBlockError, Stored, blocks_from, cut, end_to_end
from agewatch.store.database import Store
from agewatch.store.schema import BEGINNING_US
from agewatch_drivers.times import to_iso


class Step(NamedTuple):
    """One block, folded."""

    start_us: int
    stop_us: int | None
    progress: Progress
    rows: list[Rows]
    screened: list[Screened]


def decode_progress(model: AnyModel, data: memoryview) -> Progress:
    state_type: type = model.state_type
    progress: Progress = _decoder(state_type).decode(data)
    return progress


@cache
def _decoder(state_type: type) -> "msgspec.msgpack.Decoder[Any]":
    return msgspec.msgpack.Decoder(msgspec.defstruct("Saved", [("state", state_type)], bases=(Progress,)))


def replay(store: Store, asset: Asset, model: AnyModel, from_us: int) -> Iterator[Step]:
    """Fold block by block from the last checkpoint before a time. Call it within a transaction.

    Raise AssetFault on reaching a block that is damaged, or on which the model fails.
    """
    start_us, progress = resume(store, asset, model, from_us)
    model = _under_logbook(store, asset, model)
    blocks = readable_blocks(store, asset, start_us)
    if asset.horizon_us is not None:
        blocks = _up_to(blocks, asset.horizon_us)
    for stored in _as_one(blocks) if model.whole_history else blocks:
        try:
            progress, rows, screened = advance(model, progress, stored.block)
        except Exception as error:
            raise model_fault(asset.name, stored.start_us, error) from error
        yield Step(stored.start_us, stored.stop_us, progress, rows, screened)


def _under_logbook(store: Store, asset: Asset, model: AnyModel) -> AnyModel:
    try:
        found = entries.in_force(entries.of_asset(store, asset.name))
        if (source := model.settings.ambient_from) and source != asset.name:
            found = sorted(found + inherited_entries(store, asset.name, source), key=lambda entry: entry.id)
    except entries.DamagedEntryError:
        raise AssetFault(faults.damaged_logbook(asset.name), BEGINNING_US, None) from None
    return model.with_logbook(as_folded(found, model)) if found else model


def resume(store: Store, asset: Asset, model: AnyModel, time_us: int) -> tuple[int, Progress]:
    """Return the last checkpoint before a time, or else the beginning."""
    if asset.fingerprint == model.fingerprint and (saved := checkpoints.latest(store, asset.id, time_us)):
        # A kind from another package may have changed its state and not its revision.
        with contextlib.suppress(msgspec.DecodeError):
            return saved[0], decode_progress(model, saved[1])
    return BEGINNING_US, Progress(model.state_type())


def readable_blocks(store: Store, asset: Asset, from_us: int) -> Iterator[Stored]:
    """Yield an asset's blocks from a time on, and raise AssetFault on reaching a damaged one."""
    try:
        yield from blocks_from(store, asset.id, from_us)
    except DamagedBlockError as damage:
        fault = faults.damaged_readings(asset.name, faults.spell_span(damage.start_us, damage.stop_us))
        raise AssetFault(fault, damage.start_us, damage.stop_us) from None


def model_fault(name: str, start_us: int, error: Exception) -> AssetFault:
    start = "" if start_us == BEGINNING_US else f" from {to_iso(start_us)} on"
    message = (
        f"The model of {name} fails with {type(error).__name__}, so its figures and alarms are not kept up{start}. "
        "The readings are safe, and nothing needs restoring. Check its settings, and report the error in the log."
    )
    return AssetFault(Fault(faults.MODEL, name, message), start_us, None)


def head(store: Store, asset: Asset | None, model: AnyModel) -> Progress:
    """Return the fold after an asset's latest reading, without writing anything. Call it within a transaction."""
    progress = Progress(model.state_type())
    if asset is None:
        return progress
    if is_current(asset, model) and (saved := checkpoints.result(store, asset.id)):
        with contextlib.suppress(msgspec.DecodeError):
            return decode_progress(model, saved[0])
    for step in replay(store, asset, model, asset.last_us or BEGINNING_US):
        progress = step.progress
    return progress


def is_current(asset: Asset, model: AnyModel) -> bool:
    return asset.dirty_from_us is None and asset.fingerprint == model.fingerprint


def _up_to(blocks: Iterator[Stored], last_us: int) -> Iterator[Stored]:
    for stored in blocks:
        if stored.stop_us is None or stored.stop_us > last_us:
            yield Stored(stored.start_us, None, cut(stored.block, last_us + 1)[0])
            return
        yield stored


def _as_one(blocks: Iterator[Stored]) -> Iterator[Stored]:
    yield Stored(BEGINNING_US, None, end_to_end(stored.block for stored in blocks))
