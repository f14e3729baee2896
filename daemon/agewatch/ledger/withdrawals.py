"""Noting when values that InfluxDB may hold have ceased to exist. Call these within a transaction."""

from collections.abc import Iterator

import msgspec
import numpy as np

from agewatch.assets.model import Rows
from agewatch.ledger.folding import AnyModel
from agewatch.store import checkpoints, cursors
from agewatch.store.blocks import Added, Asset
from agewatch.store.database import Store
from agewatch.store.schema import BEGINNING_US
from agewatch_drivers.readings import Rejected


def revoked(store: Store, asset: Asset, model: AnyModel, rows: list[Rows], from_us: int) -> Iterator[int]:
    """Yield times from which InfluxDB may hold a value for a field that is now unknown."""
    if not model.revocable or asset.published_us is None or asset.published_us < from_us:
        return
    names = model.revocable
    if from_us == asset.last_us and (saved := checkpoints.result(store, asset.id)):
        # The other channels of the latest instant often come a moment later, and deleting is slow for InfluxDB.
        before = msgspec.json.decode(saved[1])
        names = [name for name in names if before.get(name) is not None]
    for part in rows:
        sent = part.between(from_us, asset.published_us + 1)
        # An aspect's rows have none of them.
        for name in sent.fields.keys() & names:
            yield from sent.times[np.isnan(sent.fields[name])][:1].tolist()


def after_filing(store: Store, name: str, added: Added) -> None:
    if added.earliest_mark_us is not None:
        cursors.erase_if_sent(store, name, added.earliest_mark_us)


def after_folding(store: Store, asset: Asset, model: AnyModel, revoked_us: list[int], screened: list[Rejected]) -> None:
    """`screened` are the readings that this fold is the first to set aside."""
    if model.whole_history:
        # Any reading may have changed any earlier row.
        cursors.erase_from(store, asset.id, BEGINNING_US)
    # A late reading can also turn a good one into a jump.
    elif times := revoked_us + [item.time_us for item in screened if item.time_us]:
        cursors.erase_if_sent(store, asset.name, min(times))


def after_change(store: Store, asset: Asset, from_us: int) -> None:
    """Stored readings from a time on may have ceased to count."""
    cursors.erase_if_sent(store, asset.name, from_us)
