"""Getting past damaged readings: putting them back from a backup, or giving them up. Later readings are kept."""

from collections.abc import Iterator
from typing import NamedTuple

from agewatch.ledger import faults, filing, imports, present, withdrawals
from agewatch.ledger.ambient import SharedAmbient
from agewatch.ledger.faults import INBOX, LOGBOOK, READINGS, STORE
from agewatch.site.model import Site
from agewatch.store import blocks, damage, entries, quarantine
from agewatch.store.blocks import DamagedBlockError
from agewatch.store.codec import Block
from agewatch.store.damage import Span
from agewatch.store.database import Store
from agewatch.store.schema import BEGINNING_US
from agewatch_drivers.errors import InputError
from agewatch_drivers.readings import Reason
from agewatch_drivers.times import DAY_US, now_us, to_iso


class Repaired(NamedTuple):
    span: Span
    readings: int
    """How many the backup had."""


def repair(store: Store, site: Site, backup: Store | None, *, give_up: bool) -> list[Repaired]:
    """Replace each damaged block by what a backup has of its span. Without `give_up`, that must be all of it."""
    done = []
    with store.writing():
        _repair_logbook(store, backup, give_up=give_up)
        # An asset's own row may be what was lost.
        for name in site.assets:
            blocks.ensure_asset(store, name)
        spans = damage.damaged_blocks(store)
        for span in spans:
            damage.empty_block(store, span)
        for span in damage.distinct(spans):
            count = 0
            for asset in blocks.assets_where(store, "1"):
                if span.asset in (None, asset.name):
                    parts = list(_kept(backup, asset.name, span)) if backup else []
                    if span.asset and not give_up:
                        _check_whole(backup, asset, span)
                    count += sum(blocks.add(store, asset.name, part).stored for part in parts)
                    # The backup may be older than an import, or than its undoing.
                    count += imports.restate_span(store, asset, span.start_us, span.stop_us or asset.last_us or 0)
                    blocks.rewind(store, asset.id, span.start_us)
                    withdrawals.after_change(store, asset, span.start_us)
            if not (count or give_up):
                raise InputError(f"The backup has none of the damaged readings. {_MEND}")
            done.append(Repaired(span, count))
        for name in site.assets if spans else ():
            SharedAmbient(store).after_restating(name)
        ended = (READINGS, LOGBOOK, INBOX, STORE) if give_up else (READINGS, LOGBOOK)
        faults.save(store, [fault for fault in faults.stored(store) if fault.part not in ended])
    filing.readmit(store, site)
    return done


def trust_clock(store: Store, site: Site) -> int:
    """Believe this machine's clock from now on. Store what was set aside in its last 30 days, and count it."""
    clock_us = now_us()
    with store.writing():
        present.trust_clock(store, clock_us)
        kept = [
            (number, reading)
            for number, reading in quarantine.recoverable(store, Reason.TOO_OLD, present.STAMPED_BY_RESET_CLOCK)
            if reading.time_us > clock_us - 30 * DAY_US
        ]
        quarantine.release(store, [number for number, _ in kept])
        sorter = filing.Sorter(store, site)
        sorter.put([reading for _, reading in kept], clock_us)
        sorter.store()
    return len(kept)


_MEND = "Nothing was changed. Name another backup, or add --give-up to take what this one has and lose the rest."


def _repair_logbook(store: Store, backup: Store | None, *, give_up: bool) -> None:
    if not (numbers := damage.damaged_entries(store)):
        return
    kept = {entry.id: entry for entry in entries.sound(backup)} if backup else {}
    for number in numbers:
        if number not in kept and not give_up:
            raise InputError(f"The backup lacks entry {number} of the logbook. {_MEND}")
        lost = entries.Entry(entries.NOTE, "", "agewatch", "This entry was damaged, and is lost.", id=number)
        entries.put(store, kept.get(number, lost))
    # Whose entry it was may be the damaged part.
    for asset in blocks.assets_where(store, "first_us IS NOT NULL"):
        blocks.rewind(store, asset.id, BEGINNING_US)
        withdrawals.after_change(store, asset, BEGINNING_US)


def _kept(backup: Store, name: str, span: Span) -> Iterator[Block]:
    """Yield the readings that a backup has of a span."""
    if asset := blocks.find_asset(backup, name):
        try:
            for stored in blocks.blocks_from(backup, asset.id, span.start_us):
                part = blocks.cut(stored.block, span.start_us)[1]
                yield part if span.stop_us is None else blocks.cut(part, span.stop_us)[0]
                if span.stop_us is not None and (stored.stop_us or span.stop_us) >= span.stop_us:
                    return
        except DamagedBlockError:
            raise InputError(f"The backup's readings of {name} are damaged too. Name an older backup.") from None


def _check_whole(backup: Store | None, asset: blocks.Asset, span: Span) -> None:
    """Refuse a backup that was taken before the span was complete."""
    kept = backup and blocks.find_asset(backup, asset.name)
    last_us, needed_us = kept.last_us if kept else None, span.stop_us - 1 if span.stop_us else asset.last_us or 0
    if last_us is None or last_us < needed_us:
        reach = f"has readings of {asset.name} only up to {to_iso(last_us)}" if last_us else f"lacks {asset.name}"
        raise InputError(f"The backup {reach}, and the damage goes on to {to_iso(needed_us)}. {_MEND}")
