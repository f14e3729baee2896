"""Looking through the store for damage, a little at each turn, so that it is found while a backup still helps."""

import time
from collections import defaultdict
from collections.abc import Collection

import msgspec
import structlog

from agewatch.ledger import faults
from agewatch.ledger.faults import INBOX, READINGS, STORE, Fault
from agewatch.store import alarms, blocks, damage, inbox, indexes, ownership
from agewatch.store.backup import Check
from agewatch.store.checksums import SOUND, TABLES
from agewatch.store.damage import Rows, Span
from agewatch.store.database import DamagedStoreError, Store
from agewatch.store.schema import BEGINNING_US
from agewatch_drivers.times import DAY_US, now_us, to_iso

log = structlog.get_logger()

_ROWS_A_TURN = 200
# A round starts at most once a minute, and takes at most this share of the time.
_REST_S = 60.0
_SHARE_OF_TIME = 0.001
_WARNED_FOR_US = 7 * DAY_US
_BEFORE_ALL = -(2**63)

# What each table holds, in an operator's words.
_CONTENTS = {
    "assets": "the list of assets",
    "blocks": "the stored readings",
    "inbox": "the newly arrived readings",
    "logbook": "the logbook",
    "results": "the computed results",
    "checkpoints": "the computed history",
    "quarantine": "the list of what was set aside",
    "quarantine_counts": "the counts of what was set aside",
    "claims": "the copies kept for undoing imports",
    "alarms": "the state of the alarms",
    "alarm_events": "the history of the alarms",
    "sensors": "the list of sensors watched for silence",
    "memos": "the saved progress of sources and outputs",
}
_OUTCOMES = {
    "assets": "It was rebuilt from the asset's readings.",
    "blocks": "Its readings were sound, and are back in their place.",
    "results": "It was computed again.",
    "checkpoints": "It was computed again.",
    "quarantine": "That entry is lost.",
    "quarantine_counts": "That count starts again from 0.",
    "claims": "One import cannot be undone in full. To take it back, exclude its readings.",
    "alarms": "That alarm is judged afresh.",
    "alarm_events": "That entry is lost.",
    "sensors": "Unless it was silent already, that sensor is watched again only from its next reading.",
    "memos": "The source or output that kept it starts afresh.",
}


class Patrol:
    def __init__(self, store: Store, assets: Collection[str]) -> None:
        self._store = store
        self._assets = assets
        self._after: dict[str, int] = {}
        """For each table that the present round has yet to finish, the last rowid that it has checked."""
        self._spans: list[Span] = []
        self._spent_s = self._next_round_s = self._next_assets_s = 0.0

    def check_assets(self) -> bool:
        """Mend the table that everything else hangs on. Return whether it needed that."""
        self._next_assets_s = time.monotonic() + _REST_S
        return self._check_indexes("assets", None) | self._check("assets", None)

    def check_receipt(self) -> None:
        """Report acknowledged readings that the store has lost. Call it before any new ones are taken."""
        self._check_indexes("memos", None)
        if last := inbox.lost(self._store):
            message = (
                f"The last readings that arrived up to {to_iso(last.arrival_us)} were acknowledged, but are lost: the "
                "store's write-ahead log was damaged or removed, or its file was replaced. Import them again if a "
                "device kept them, and check the disk. Then: agewatch repair --give-up."
            )
            with self._store.writing():
                self._note(Fault(INBOX, None, message))
                inbox.account_for(self._store, last.number)

    def check_file(self, *, unpack: bool = False) -> bool:
        """Read the whole file, mend its indexes and whose readings are whose, and return whether any needed that.

        Raise DamagedStoreError if the damage is beyond that. `unpack` also checks each reading's place, which is slow.
        """
        mended = False
        try:
            self._store.check_pages()
        except DamagedStoreError:
            # Joining assets reads their blocks, so that table comes last.
            for table in reversed(TABLES):
                mended |= self._check_indexes(table, None)
            if not mended:
                raise
            self._store.check_pages()
        self.check_receipt()
        return mended | self.check_assets() | self._check_places(None if unpack else (_BEFORE_ALL, 2**63 - 1))

    def step(self) -> bool:
        """Check some records. Return whether something was mended after which the site must be adopted again."""
        started, mended = time.monotonic(), False
        if self._store.damage_seen.is_set():
            self._store.damage_seen.clear()
            # Whoever met the damage may be held up by it, so these do not wait for their place in the round.
            for table in ("memos", "inbox", "results"):
                self._check(table, None)
            self._next_round_s, self._next_assets_s = min(self._next_round_s, started), started
        if started >= self._next_assets_s:
            mended = self.check_assets()
        if not self._after and started >= self._next_round_s:
            self._after = {table: _BEFORE_ALL for table in TABLES if table != "assets"}
            self._spans, self._spent_s = [], 0.0
        if not self._after:
            return mended
        for table in list(self._after):
            mended |= self._advance(table)
        self._spent_s += time.monotonic() - started
        self._next_round_s = time.monotonic() + max(_REST_S, self._spent_s / _SHARE_OF_TIME)
        return mended

    def _advance(self, table: str) -> bool:
        """Check a table's next rows, and return whether an index or a block was mended."""
        after, rows, more, mended = self._after.pop(table), None, False, False
        if damage.has_rowids(table):
            with self._store.reading():
                rows = damage.next_rows(self._store, table, after, _ROWS_A_TURN) or (0, 0)
                if more := bool(rows[1] and damage.next_rows(self._store, table, rows[1], 1)):
                    self._after[table] = rows[1]
            mended = self._check_indexes(table, rows)
        if table != "blocks":
            self._check(table, rows)
            return mended
        mended |= self._check_places(rows)
        with self._store.reading():
            self._spans += damage.damaged_blocks(self._store, rows)
        note_damaged_blocks(self._store, self._spans, complete=not more)
        return mended

    def _check_indexes(self, table: str, rows: Rows) -> bool:
        store = self._store
        with store.reading():
            if not indexes.is_wrong(store, table, rows):
                return False
            well_formed = indexes.has_sound_pages(store, table)
        with store.writing():
            if not indexes.rebuild(store, table) and well_formed:
                if table == "assets":
                    ownership.rebuild_assets(store, self._assets)
                else:
                    indexes.drop_repeats(store, table)
            if not well_formed:
                # The table itself may be damaged, or the old index may have pointed into another's pages.
                store.check_pages()
            outcome = "It was rebuilt."
            if table not in ("quarantine", "memos"):
                outcome = "It was rebuilt, and the results are computed again."
                # A damaged row is rebuilt anyway, and changing it would spoil what its checksum can tell.
                for asset in blocks.assets_where(store, SOUND["assets"]):
                    blocks.rewind(store, asset.id, BEGINNING_US)
            self._note(_warning(f"The store's index of {_CONTENTS[table]} was damaged. {outcome}"))
        return True

    def _check_places(self, rows: Rows) -> bool:
        """Put back the blocks whose readings are sound, but are under the wrong asset or time."""
        store = self._store
        with store.reading():
            if not (ownership.label_corrections(store, rows) or ownership.overlapping(store, rows)):
                return False
        with store.writing():
            ownership.correct_labels(store, ownership.label_corrections(store, rows))
            ownership.refile(store, ownership.overlapping(store, rows))
            self._note(_mended("blocks"))
        return True

    def _check(self, table: str, rows: Rows) -> bool:
        store = self._store
        with store.reading():
            if not damage.is_found(store, table, rows):
                return False
        if table == "logbook" and any(fault.id == faults.LOGBOOK for fault in faults.stored(store)):
            return False
        with store.writing():
            self._note(faults.damaged_logbook(None) if table == "logbook" else self._mend(table, rows))
            if table in ("inbox", "memos"):
                inbox.account_for_all(store)
        return True

    def _note(self, fault: Fault) -> None:
        faults.save(self._store, [*(other for other in faults.stored(self._store) if other.id != fault.id), fault])
        log.error(fault.message)

    def _mend(self, table: str, rows: Rows) -> Fault:
        if table == "inbox":
            arrival_us = min(max(damage.remove_batches(self._store)[0], 0), now_us())
            return Fault(
                INBOX,
                None,
                f"The readings that arrived at about {to_iso(arrival_us)} were damaged before they were filed, and are "
                "lost. Import that moment again if a device kept it. Then: agewatch repair --give-up.",
            )
        if table == "assets":
            ownership.rebuild_assets(self._store, self._assets)
        elif table in ("results", "checkpoints"):
            damage.remove_caches(self._store, table, rows)
        elif table == "sensors":
            alarms.mend_sensors(self._store)
        else:
            damage.remove(self._store, table, rows)
        return _mended(table)


def file_check(assets: Collection[str]) -> Check:
    """Return the check for backups and restores, which mends what it can and says so on the log."""
    return lambda store: Patrol(store, assets).check_file()


def _mended(table: str) -> Fault:
    return _warning(f"The store had a damaged record in {_CONTENTS[table]}. {_OUTCOMES[table]}")


def _warning(what: str) -> Fault:
    message = f"{what} The disk may be failing: take a backup, and check the disk."
    return Fault(STORE, None, message, critical=False, expires_us=now_us() + _WARNED_FOR_US)


def note_damaged_blocks(store: Store, spans: list[Span], *, complete: bool) -> None:
    """Keep a fault for each asset that has damaged blocks. If the list is `complete`, the others have none."""
    known = faults.stored(store)
    before = {fault.asset: fault for fault in known if fault.part == READINGS}
    if not spans and not (before and complete):
        return
    with store.reading():
        # A repair may have come since they were found.
        rowids = dict.fromkeys(span.rowid for span in spans)
        spans = [span for rowid in rowids for span in damage.damaged_blocks(store, (rowid - 1, rowid))]
    by_asset = defaultdict[str | None, list[str]](list)
    for span in damage.distinct(spans):
        by_asset[span.asset].append(faults.spell_span(span.start_us, span.stop_us))
    after = {} if complete else dict(before)
    for asset, texts in by_asset.items():
        others = f" and in {len(texts) - 1} more spans" if len(texts) > 1 else ""
        fault = faults.damaged_readings(asset, texts[0] + others)
        after[asset] = msgspec.structs.replace(fault, since_us=before.get(asset, fault).since_us)
    if after != before:
        with store.writing():
            faults.save(store, [*(fault for fault in faults.stored(store) if fault.part != READINGS), *after.values()])
        for asset in after.keys() - before.keys():
            log.error(after[asset].message)
