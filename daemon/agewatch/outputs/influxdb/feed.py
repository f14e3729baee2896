"""What there is to write. A feed's methods run on the ledger's thread."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from msgspec.structs import replace

from agewatch.assets.model import Rows
from agewatch.ledger.keeper import Ledger
from agewatch.ledger.replay import AnyModel, AssetFault, is_current, replay
from agewatch.outputs.influxdb import sent
from agewatch.outputs.influxdb.lines import time_of, to_lines
from agewatch.outputs.influxdb.sent import Sent
from agewatch.outputs.influxdb.settling import Settling
from agewatch.store import claims, cursors
from agewatch.store.blocks import Asset, assets_where, blocks_from
from agewatch_drivers.readings import Times

LINES_A_PARCEL = 2500


class Erasure(NamedTuple):
    """A span, from the first time to the last, in which InfluxDB may hold values that no longer exist."""

    measurement: str
    tags: dict[str, str]
    first_us: int
    last_us: int
    rows: Sequence[Rows] = ()
    """All that exists in the span. The parcel has their lines."""
    instants_us: Sequence[int] = ()
    """The times at which we may have written a point."""
    names: frozenset[str] = frozenset()
    """The fields and tags that we may have written."""


@dataclass
class Parcel:
    lines: list[bytes]
    delivered: Callable[[], None]
    """Called on the ledger's thread once InfluxDB has the lines."""
    erasures: list[Erasure] = field(default_factory=list)
    restates: bool = False
    """Whether the feed may, as a matter of course, give new values for a point that it has given before."""


class _Piece(NamedTuple):
    """One asset's part of a parcel."""

    asset: Asset
    lines: list[bytes]
    erasure: Erasure | None
    cursor_us: int | None
    sent_before: Sent
    sent_after: Sent


class Feed(Protocol):
    def take(self) -> Parcel | None:
        """Return what InfluxDB lacks, or the next part of it. Until it is delivered, it is offered again."""

    def rewind(self) -> None:
        """Offer everything again, for an empty database. Called within a write transaction."""


class AssetFeed:
    """Every asset's rows, from its cursor on."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger
        self.settling: Settling | None = None
        """Set for a server on which a point should be written only once. Erasures then tell where that has failed."""
        self._turn_after = 0

    def rewind(self) -> None:
        store = self.ledger.store
        cursors.rewind_all(store)
        for asset in assets_where(store, "published_us IS NOT NULL"):
            sent.save(store, asset.id, replace(sent.load(store, asset.id), newest_us=None, digests=frozenset()))

    def take(self) -> Parcel | None:
        store = self.ledger.store
        with store.reading():
            if not (behind := self._ready()):
                return None
        if any(asset.unpublished_from_us is not None or asset.erase_from_us is not None for asset in behind):
            with store.writing():
                self._claim()
        pieces: list[_Piece] = []
        parcel = Parcel([], partial(self._advance, pieces))
        with store.reading():
            for asset in self._ready():
                if piece := self._piece_despite_faults(asset):
                    pieces.append(piece)
                    parcel.lines += piece.lines
                    parcel.erasures += [piece.erasure] if piece.erasure else []
                    self._turn_after = asset.id
                if len(parcel.lines) >= LINES_A_PARCEL:
                    break
        # A new name is noted before it is written, since a crash may come between the write and `_advance`.
        if renamed := [piece for piece in pieces if piece.sent_after.names != piece.sent_before.names]:
            with store.writing():
                for piece in renamed:
                    sent.save(store, piece.asset.id, replace(piece.sent_before, names=piece.sent_after.names))
        return parcel if pieces else None

    def _ready(self) -> list[Asset]:
        """Return the assets that are behind and whose fold is done or stuck, starting after the last one served."""
        models = self.ledger.site.assets
        ready = [
            asset
            for asset in cursors.behind(self.ledger.store)
            if asset.name in models and (is_current(asset, models[asset.name]) or asset.name in self.ledger.failed)
        ]
        return sorted(ready, key=lambda asset: (asset.id <= self._turn_after, asset.id))

    def _claim(self) -> None:
        """Take over what the ledger has marked, so that a mark that it makes during a write is never passed over."""
        store = self.ledger.store
        for asset in cursors.behind(store):
            if self.settling and asset.unpublished_from_us is not None:
                self.settling.changed(asset.id, asset.unpublished_from_us)
            if asset.erase_from_us is not None and asset.published_us is not None:
                known = sent.load(store, asset.id)
                from_us = _earliest(known.suspect_from_us, asset.erase_from_us)
                sent.save(store, asset.id, replace(known, suspect_from_us=from_us))
        cursors.claim(store)

    def _piece_despite_faults(self, asset: Asset) -> _Piece | None:
        """One asset's fault holds up no other's points. A damaged block is passed over until a repair rewinds to it."""
        with self.ledger.faults.contain("influxdb", asset.name):
            try:
                return self._piece(asset)
            except AssetFault as failure:
                if failure.stop_us and failure.stop_us > (asset.cursor_us or 0):
                    known = sent.load(self.ledger.store, asset.id)
                    return _Piece(asset, [], None, failure.stop_us, known, known)
                if asset.name not in self.ledger.failed:
                    raise
        return None

    def _piece(self, asset: Asset) -> _Piece | None:
        """Return what there is to do for one asset, from its cursor on."""
        if asset.cursor_us is None or asset.first_us is None or asset.last_us is None:
            return None
        site, from_us = self.ledger.site, asset.cursor_us
        model, tags = site.assets[asset.name], {"site": site.daemon.site, "asset": asset.name}
        held_us = self.settling.held_from_us(asset.id, from_us) if self.settling else None
        if held_us is not None and (held_us <= from_us or model.whole_history):
            return None
        before = sent.load(self.ledger.store, asset.id)
        suspect_us = before.suspect_from_us
        rows, screened, stop_us = self._rows(asset, model, from_us, fold_again=suspect_us is not None)
        stop_us = _earliest(stop_us, held_us)
        rows = [part.between(from_us, stop_us) for part in rows]
        lines = [line for part in rows for line in to_lines(model.settings.kind, tags, part)]
        after = replace(
            before,
            names=before.names.union(tags, *(part.fields for part in rows), *(part.tags for part in rows)),
            suspect_from_us=None if suspect_us is None or stop_us is None else max(suspect_us, stop_us),
        )
        last_us = asset.last_us if stop_us is None else stop_us - 1
        span, erasure = Erasure(model.settings.kind, tags, max(from_us, asset.first_us), last_us), None
        if self.settling:
            lines, erasure, after = _once(lines, span, after, model.whole_history)
        elif suspect_us is not None and suspect_us <= last_us:
            first_us = max(span.first_us, suspect_us)
            times = [self._marks(asset, first_us, last_us), *(part.times for part in rows), *screened.values()]
            instants_us, names = np.unique(np.concatenate(times)).tolist(), after.names.union(screened)
            erasure = span._replace(first_us=first_us, rows=rows, instants_us=instants_us, names=names)
        return _Piece(asset, lines, erasure, stop_us, before, after)

    def _rows(
        self, asset: Asset, model: AnyModel, from_us: int, *, fold_again: bool
    ) -> tuple[list[Rows], dict[str, Times], int | None]:
        """Return rows that cover the time from `from_us` to the new cursor, and that cursor.

        Between them come, if folded again, the times of each channel's readings that were screened out.
        """
        if (rows := self.ledger.take_recent(asset, from_us)) is not None and not fold_again:
            return rows, {}, None
        rows, screened = [], dict[str, Times]()
        try:
            for step in replay(self.ledger.store, asset, model, from_us):
                rows += step.rows
                for channel, _, _, series in step.screened:
                    screened[channel] = np.append(screened.get(channel, series.times[:0]), series.times)
                size = sum(len(part.times) for part in rows) + max(map(len, screened.values()), default=0)
                if step.stop_us and step.stop_us > from_us and size > LINES_A_PARCEL / 2:
                    return rows, screened, step.stop_us
        except AssetFault as failure:
            if failure.start_us <= from_us or model.whole_history:
                raise
            return rows, screened, failure.start_us
        return rows, screened, None

    def _marks(self, asset: Asset, first_us: int, last_us: int) -> Times:
        """Return the other times in a span that may have points: of end-of-signal marks, and of undone imports."""
        times = [np.empty(0, np.int64), *claims.times_between(self.ledger.store, asset.id, first_us, last_us)]
        for _, stop_us, block in blocks_from(self.ledger.store, asset.id, first_us):
            times += [series.times[np.isnan(series.values)] for series in block.values()]
            if stop_us is None or stop_us > last_us:
                break
        return np.concatenate(times)

    def _advance(self, pieces: list[_Piece]) -> None:
        store = self.ledger.store
        with store.writing(sync=False):
            for piece in pieces:
                if piece.sent_after != piece.sent_before:
                    sent.save(store, piece.asset.id, piece.sent_after)
                cursors.advance(store, piece.asset, piece.cursor_us)


def _once(
    lines: list[bytes], span: Erasure, known: Sent, whole_history: bool
) -> tuple[list[bytes], Erasure | None, Sent]:
    """Return the lines that the server lacks, the part of the span where it holds others, and what it then has."""
    after = replace(known, newest_us=max([known.newest_us or 0, *map(time_of, lines)]) or None)
    outdated = True
    if whole_history:
        by_digest = {hashlib.blake2b(line, digest_size=8).digest(): line for line in lines}
        lines = [line for digest, line in by_digest.items() if digest not in known.digests]
        after = replace(after, digests=frozenset(by_digest))
        outdated = not known.digests <= after.digests
    if not outdated or known.newest_us is None or known.newest_us < span.first_us:
        return lines, None, after
    return lines, span._replace(last_us=min(span.last_us, known.newest_us)), after


def _earliest(*times_us: int | None) -> int | None:
    return min((time_us for time_us in times_us if time_us is not None), default=None)
