"""What there is to write. A feed's methods run on the ledger's thread."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, Protocol

from agewatch.assets.model import Rows
from agewatch.ledger.keeper import Ledger
from agewatch.ledger.replay import AnyModel, is_current, replay
from agewatch.outputs.influxdb.lines import to_lines
from agewatch.store import cursors
from agewatch.store.blocks import Asset

LINES_A_PARCEL = 5000


class Erasure(NamedTuple):
    """Points to delete, from the first time to the last."""

    measurement: str
    tags: dict[str, str]
    first_us: int
    last_us: int


@dataclass
class Parcel:
    lines: list[bytes]
    delivered: Callable[[], None]
    """Called on the ledger's thread once InfluxDB has the lines."""
    erasures: list[Erasure] = field(default_factory=list)
    """Carried out before the lines are written."""


class Feed(Protocol):
    def take(self) -> Parcel | None:
        """Return what InfluxDB lacks, or the next part of it. Until it is delivered, it is offered again."""

    def rewind(self) -> None:
        """Offer everything again, for an empty database. Called within a write transaction."""


class AssetFeed:
    """Every asset's rows, from its cursor on."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._turn_after = 0

    def rewind(self) -> None:
        cursors.rewind_all(self._ledger.store)

    def take(self) -> Parcel | None:
        store, site = self._ledger.store, self._ledger.site
        with store.reading():
            if not (behind := self._ready()):
                return None
        if any(asset.unpublished_from_us is not None for asset in behind):
            with store.writing():
                cursors.claim(store)
        moves: list[tuple[Asset, int | None]] = []
        parcel = Parcel([], partial(self._advance, moves))
        with store.reading():
            for asset in self._ready():
                if asset.cursor_us is None or asset.first_us is None or asset.last_us is None:
                    continue
                model, tags = site.assets[asset.name], {"site": site.daemon.site, "asset": asset.name}
                if asset.erase_from_us is not None:
                    first_us = max(asset.erase_from_us, asset.first_us)
                    parcel.erasures.append(Erasure(model.settings.kind, tags, first_us, asset.last_us))
                rows, cursor_us = self._rows(asset, model, asset.cursor_us)
                for part in rows:
                    parcel.lines += to_lines(model.settings.kind, tags, part.between(asset.cursor_us))
                moves.append((asset, cursor_us))
                self._turn_after = asset.id
                if len(parcel.lines) >= LINES_A_PARCEL:
                    break
        return parcel if moves else None

    def _ready(self) -> list[Asset]:
        """Return the assets that are behind and whose fold is done, starting after the last one served."""
        models = self._ledger.site.assets
        ready = [
            asset
            for asset in cursors.behind(self._ledger.store)
            if asset.name in models and is_current(asset, models[asset.name])
        ]
        return sorted(ready, key=lambda asset: (asset.id <= self._turn_after, asset.id))

    def _rows(self, asset: Asset, model: AnyModel, from_us: int) -> tuple[list[Rows], int | None]:
        """Return rows that cover the time from `from_us` to the new cursor."""
        if (rows := self._ledger.take_recent(asset, from_us)) is not None:
            return rows, None
        rows = []
        for step in replay(self._ledger.store, asset, model, from_us):
            rows += step.rows
            if step.stop_us and step.stop_us > from_us and sum(len(part.times) for part in rows) > LINES_A_PARCEL / 2:
                return rows, step.stop_us
        return rows, None

    def _advance(self, moves: list[tuple[Asset, int | None]]) -> None:
        with self._ledger.store.writing():
            for asset, cursor_us in moves:
                cursors.advance(self._ledger.store, asset, cursor_us)
