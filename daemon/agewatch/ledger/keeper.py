"""Bringing the stored results up to date with the stored readings and the site file.

The fold runs outside any write transaction, and its outcome is saved only if the asset has not changed meanwhile, so
any number of processes can do this at once. A long history is folded a slice at a time, between other assets' turns.
"""

import contextlib
import sqlite3
import time
from collections.abc import Container
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec
import numpy as np
import structlog

from agewatch.assets.model import Rows
from agewatch.assets.screening import Screened
from agewatch.ledger import faults, filing, outline, present, sharing, withdrawals
from agewatch.ledger.faults import AssetFault, Faults
from agewatch.ledger.joining import Joiner
from agewatch.ledger.patrol import Patrol
from agewatch.ledger.replay import AnyModel, Progress, encode_progress, model_fault, replay, report, resume
from agewatch.site.model import Site
from agewatch.store import blocks, checkpoints, quarantine
from agewatch.store.blocks import Asset
from agewatch.store.database import DamagedStoreError, Store
from agewatch.store.schema import BEGINNING_US
from agewatch_drivers.readings import Reason, Rejected
from agewatch_drivers.times import length_us, now_us

log = structlog.get_logger()

_SLICE_S = 0.1
_TURN_S = 0.5
# What made a fold fail may pass, as a lack of memory does.
_RETRY_S = 60.0
_RECENT_ROWS = 10_000
_END_US = int(np.iinfo(np.int64).max)


class Recent(NamedTuple):
    """The rows from `from_us` to an asset's latest reading, kept so that InfluxDB's feed need not fold them again."""

    version: int
    from_us: int
    rows: list[Rows]
    size: int


@dataclass
class Turn:
    """What one call of `Ledger.step` did."""

    changed: list[str] = field(default_factory=list)
    """The assets that have new results."""
    rejected: list[Rejected] = field(default_factory=list)
    more: bool = False


@dataclass
class _Slice:
    asset: Asset
    from_us: int
    until_us: int | None = None
    checkpoints: list[tuple[int, bytes, bytes]] = field(default_factory=list)
    screened: list[Rejected] = field(default_factory=list)
    result: tuple[bytes, bytes] | None = None
    revoked_us: list[int] = field(default_factory=list)
    progress: Progress | None = None
    """At the last of the checkpoints."""
    stuck: bool = False


class Ledger:
    def __init__(self, store: Store, site: Site, *, keep_recent: bool = False) -> None:
        self.store = store
        self.site = site
        self.failed: dict[str, int] = {}
        """The assets that cannot be folded to their end, with the version of their readings at the last attempt."""
        self.faults = Faults()
        self.arrived = filing.Arrivals()
        self._patrol = Patrol(store, site.assets)
        self._joiner = Joiner(store)
        self._retry_at = 0.0
        self._recent: dict[str, Recent] = {}
        self._recent_room = _RECENT_ROWS if keep_recent else 0
        self._turn_after = 0

    def adopt(self) -> None:
        """Take on the site's settings: recompute the assets that they change, and readmit what they now accept."""
        try:
            self._adopt()
        except DamagedStoreError:
            if not self._patrol.check_file():
                raise
            self._adopt()

    def _adopt(self) -> None:
        self._patrol.check_receipt()
        self._patrol.check_assets()
        with self.store.reading():
            known = {asset.name: asset for asset in blocks.assets_where(self.store, "fingerprint IS NOT NULL")}
        changed = {
            name: model
            for name, model in self.site.assets.items()
            if name not in known or known[name].fingerprint != model.fingerprint
        }
        if changed:
            with self.store.writing():
                for name, model in changed.items():
                    checkpoints.start_over(self.store, blocks.ensure_asset(self.store, name), model.fingerprint)
        if count := filing.readmit(self.store, self.site):
            log.info("readmitted what was set aside", readings=count)

    def settle(self) -> None:
        """Adopt the settings and do all the work there is."""
        self.adopt()
        with sharing.shared_out(self.store, self.site) as own_share:
            while own_share and self.fold(own_share).more:
                pass
        while self.step().more:
            pass

    def step(self) -> Turn:
        """Do a bounded amount of work."""
        try:
            return self._step()
        except DamagedStoreError:
            # A write can run into a wrong index before the patrol has come to it.
            if not self._patrol.check_file():
                raise
            self.adopt()
            return Turn(more=True)

    def _step(self) -> Turn:
        self._look_after_store()
        rejected, more = filing.file_inbox(self.store, self.site, self.arrived)
        for name in {item.asset for item in rejected if item.reason == Reason.FUTURE} & self.site.assets.keys():
            self.faults.report(present.refusal_fault(name))
        if any(item.detail == present.STAMPED_BY_RESET_CLOCK for item in rejected):
            self.faults.report(present.reset_fault())
        turn = self.fold(self.site.assets)
        return Turn(turn.changed, rejected + turn.rejected, more or turn.more)

    def fold(self, names: Container[str]) -> Turn:
        """Do a bounded amount of folding for some of the assets."""
        turn, slices, deadline = Turn(), [], time.monotonic() + _TURN_S
        if retry := time.monotonic() >= self._retry_at:
            self._retry_at = time.monotonic() + _RETRY_S
        with self.store.reading():
            dirty = blocks.assets_where(self.store, "dirty_from_us IS NOT NULL")
            for asset in sorted(dirty, key=lambda asset: (asset.id <= self._turn_after, asset.id)):
                model = self.site.assets.get(asset.name)
                if not model or asset.fingerprint != model.fingerprint or asset.name not in names:
                    continue
                if self.failed.get(asset.name) == asset.version and not retry:
                    continue
                if time.monotonic() > deadline:
                    turn.more = True
                    break
                self._turn_after = asset.id
                slices.append(self._fold_as_far_as_possible(asset, model))
        if slices:
            with self.store.writing(sync=False):
                for piece in slices:
                    self._save(piece, turn)
        return turn

    def take_recent(self, asset: Asset, from_us: int) -> list[Rows] | None:
        """Return an asset's rows from a time on, if the last fold left them."""
        recent = self._forget(asset.name)
        return recent.rows if recent and recent.version == asset.version and recent.from_us <= from_us else None

    def _forget(self, name: str) -> Recent | None:
        if recent := self._recent.pop(name, None):
            self._recent_room += recent.size
        return recent

    def _look_after_store(self) -> None:
        store, max_future_us = self.store, length_us(self.site.daemon.max_future)
        if self._patrol.step():
            self.adopt()
        with store.reading():
            due = present.due(store, now_us(), max_future_us)
        if due:
            with store.writing():
                present.follow_clock(store, now_us(), max_future_us)
        with store.reading():
            waiting = [asset for asset in blocks.assets_where(store, "horizon_us") if asset.name in self.site.assets]
            self.faults.of_store = faults.stored(store) + present.clock_faults(waiting)
            if not present.recall(store, now_us()).disproves(now_us()):
                self.faults.clear(faults.RESET)

    def _fold_as_far_as_possible(self, asset: Asset, model: AnyModel) -> _Slice:
        assert asset.dirty_from_us is not None
        piece = _Slice(asset, BEGINNING_US if model.whole_history else asset.dirty_from_us)
        try:
            self._fold(piece, model)
        except AssetFault as failure:
            self._stop_at(failure, piece, model)
        except sqlite3.Error:
            raise
        except Exception as error:
            self._stop_at(model_fault(asset.name, piece.from_us, error), piece, model, error)
        else:
            if piece.result and self.failed.pop(asset.name, None) is not None:
                for part in (faults.MODEL, faults.READINGS, faults.LOGBOOK):
                    self.faults.clear(part, asset.name)
        return piece

    def _stop_at(self, failure: AssetFault, piece: _Slice, model: AnyModel, cause: Exception | None = None) -> None:
        """Keep what was folded before a fault. An asset with no results gets those of that part."""
        asset = piece.asset
        self.faults.report(failure.fault, cause or failure.__cause__)
        self.failed[asset.name] = asset.version
        piece.stuck, piece.result = True, None
        piece.until_us = max(piece.from_us, piece.checkpoints[-1][0]) if piece.checkpoints else piece.from_us
        progress = piece.progress or resume(self.store, asset, model, piece.from_us)[1]
        if progress.readings and not checkpoints.result(self.store, asset.id):
            with contextlib.suppress(Exception):
                piece.result = _encoded(model, progress)

    def _fold(self, piece: _Slice, model: AnyModel) -> None:
        asset = piece.asset
        deadline, rows, size, first_us = time.monotonic() + _SLICE_S, list[Rows](), 0, None
        self._forget(asset.name)
        unsent_us = min(us for us in (asset.unpublished_from_us, asset.cursor_us, piece.from_us) if us is not None)
        for step in replay(self.store, asset, model, piece.from_us):
            first_us = max(step.start_us, unsent_us) if first_us is None else first_us
            piece.screened += _listed(asset.name, step.screened, piece.from_us)
            piece.revoked_us += withdrawals.revoked(self.store, asset, model, step.rows, piece.from_us)
            unsent = [part.between(first_us) for part in step.rows]
            size += sum(len(part.times) for part in unsent)
            if size <= self._recent_room:
                rows += map(_copied, unsent)
            if step.stop_us is None:
                piece.result = _encoded(model, step.progress)
                if size <= self._recent_room:
                    self._recent[asset.name] = Recent(asset.version, first_us, rows, size)
                    self._recent_room -= size
            else:
                outlined = outline.make(model, step.rows, self.site.daemon.timezone)
                piece.checkpoints.append((step.stop_us, encode_progress(step.progress), outlined))
                piece.progress = step.progress
                if time.monotonic() > deadline and step.stop_us > piece.from_us:
                    piece.until_us = step.stop_us
                    break

    def _save(self, piece: _Slice, turn: Turn) -> None:
        store, asset = self.store, piece.asset
        if not checkpoints.mark_folded(store, asset, piece.until_us):
            turn.more = True
            return
        for checkpoint in piece.checkpoints:
            checkpoints.save(store, asset.id, *checkpoint)
        span_us = piece.from_us, piece.until_us or _END_US
        fresh = quarantine.rescreen(store, asset.name, span_us, piece.screened, now_us())
        turn.rejected += fresh
        withdrawals.after_folding(store, asset, self.site.assets[asset.name], piece.revoked_us, fresh)
        if piece.result:
            checkpoints.save_result(store, asset.id, *piece.result)
            turn.changed.append(asset.name)
        if piece.checkpoints and piece.until_us is None and asset.horizon_us is None:
            self._joiner.after_sealing(asset.id, len(piece.checkpoints))
        turn.more |= piece.until_us is not None and not piece.stuck


def _copied(rows: Rows) -> Rows:
    """A slice would keep its whole block in memory."""
    return Rows(rows.times.copy(), {name: column.copy() for name, column in rows.fields.items()}, rows.tags)


def _encoded(model: AnyModel, progress: Progress) -> tuple[bytes, bytes]:
    return encode_progress(progress), msgspec.json.encode(report(model, progress))


def _listed(asset: str, screened: list[Screened], from_us: int) -> list[Rejected]:
    rejects = []
    for channel, reason, detail, series in screened:
        first = max(int(series.times.searchsorted(from_us)), len(series.times) - quarantine.KEPT_FOR_EACH_REASON)
        for time_us, value in zip(series.times[first:].tolist(), series.values[first:].tolist(), strict=True):
            rejects.append(Rejected(reason, detail, asset, channel, time_us, value))
    return rejects
