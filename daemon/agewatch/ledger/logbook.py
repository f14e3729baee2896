"""Making entries in the logbook, and seeing what they do to an asset's figures.

Any process may make one. The entry and the rewind that it needs are one transaction, and the ledger does the rest.
"""

import math
from typing import Any, NamedTuple

import msgspec

from agewatch.assets.display import Figure, Table
from agewatch.assets.model import Report
from agewatch.assets.rule import unsettled
from agewatch.ledger import ambient, imports, withdrawals
from agewatch.ledger.meaning import HEEDED
from agewatch.ledger.replay import AnyModel, AssetFault, head, report
from agewatch.site.model import Site
from agewatch.store import blocks, entries
from agewatch.store.database import Store
from agewatch.store.entries import CONFIRM, CORRECT, EVENT, EXCLUDE, IMPORT, NOTE, OUTAGE, UNDO, Entry
from agewatch.store.rehearsal import copy_of_asset
from agewatch_drivers.errors import InputError, suggest
from agewatch_drivers.times import DAY_US, now_us, to_iso

MOST_CHARACTERS = 2000

_READINGS = Figure("readings", "Readings", spell=",d", headline=True)


class Effect(NamedTuple):
    entry: Entry
    before: Report | None
    after: Report | None
    """With `before`, the asset's status. None if the entry is about none, or that cannot be computed."""


def enter(store: Store, site: Site, draft: Entry, *, dry_run: bool = False) -> Effect:
    """Check an entry and add it. Raise InputError for one that cannot be made.

    A dry run works on a copy of the asset, and so neither changes the store nor holds up a running daemon.
    """
    _check(site, draft)
    if dry_run:
        with copy_of_asset(store, draft.asset) as scratch:
            return enter(scratch, site, draft)
    before = _figures_if_any(store, site, draft.asset)
    with store.writing():
        entry = record(store, draft)
    return Effect(entry, before, _figures_if_any(store, site, draft.asset))


def record(store: Store, draft: Entry) -> Entry:
    """Add an entry within a write transaction, and have all that it bears on computed again."""
    earlier = entries.of_asset(store, draft.asset)
    undone, by_id = entries.undone(earlier), {entry.id: entry for entry in earlier}
    subject = draft
    if draft.kind == UNDO:
        _check_undoing(draft.details["undoes"], by_id, undone)
        while subject.kind == UNDO and subject.details["undoes"] in by_id:
            subject = by_id[subject.details["undoes"]]
    entry = entries.append(store, draft)
    served = ambient.SharedAmbient(store).served_by(draft.asset) if ambient.is_about_sensor(subject) else []
    for name in (draft.asset, *served):
        asset = blocks.find_asset(store, name)
        if asset and asset.first_us is not None and subject.kind in (*HEEDED, IMPORT):
            if subject.kind == IMPORT:
                imports.restate(store, asset, subject.id, undone)
            from_us = min(subject.since_us or 0, asset.last_us or 0)
            blocks.rewind(store, asset.id, from_us)
            withdrawals.after_change(store, asset, from_us)
    return entry


def undoing(store: Store, number: int, by: str, note: str = "") -> Entry:
    """Return the draft of the entry that takes another back."""
    with store.reading():
        found = [entry for entry in entries.sound(store, number - 1) if entry.id == number]
    if not found:
        raise InputError(f"The logbook has no entry {number}. List them with: agewatch logbook")
    return Entry(UNDO, found[0].asset, by, note, details={"undoes": number})


def listed(store: Store, asset: str | None = None) -> list[dict[str, Any]]:
    """Return the entries as JSON values, oldest first. Their text comes from people."""
    with store.reading():
        found = entries.sound(store)
    undone = entries.undone(found)
    return [described(entry, undone.get(entry.id)) for entry in found if asset in (None, entry.asset)]


def described(entry: Entry, undone_by: int | None = None) -> dict[str, Any]:
    since, until = (None if time_us is None else to_iso(time_us) for time_us in (entry.since_us, entry.until_us))
    return {
        "id": entry.id,
        "kind": entry.kind,
        "asset": entry.asset or None,
        "channel": entry.channel,
        "since": since,
        "until": until,
        "by": entry.by,
        "note": entry.note,
        "undone": undone_by is not None,
        "undone_by": undone_by,
        "made": to_iso(entry.made_us),
        **entry.details,
    }


def summary(entry: dict[str, Any]) -> str:
    """Say in a few words what a described entry did."""
    channel = entry["channel"] or "all channels"
    match entry["kind"]:
        case "import":
            return f"imported {entry['file']}"
        case "exclude" | "confirm":
            return f"{'excluded' if entry['kind'] == EXCLUDE else 'confirmed'} {channel}"
        case "correct":
            return f"corrected {channel} to {entry['gain']:g} × reading {entry['offset']:+g}"
        case "outage":
            return "out of service"
        case "event":
            return str(entry["event"]) + (f", part {entry['part']}" if entry.get("part") else "")
        case "undo":
            return f"undid entry {entry['undoes']}"
    return " ".join(filter(None, (entry["kind"], entry.get("alarm"))))


def changes_table(site: Site, effect: Effect) -> Table | None:
    """Return the headline figures and those that have changed, before and after."""
    if not (effect.before and effect.after):
        return None
    rows = []
    for figure in (_READINGS, *site.assets[effect.entry.asset].figures):
        before, after = (figure.text(report.get(figure.key)) for report in (effect.before, effect.after))
        if before != after or figure.headline:
            rows.append([figure.label, before, after])
    rows.append(["Doubts to settle", *(str(len(unsettled(report))) for report in (effect.before, effect.after))])
    return Table(effect.entry.asset, ["", "Before", "After"], rows)


def figures(store: Store, site: Site, name: str) -> Report:
    """Return an asset's figures as its readings and entries stand now, without waiting for the ledger."""
    with store.reading():
        found = report(site.assets[name], head(store, blocks.find_asset(store, name), site.assets[name]))
    as_json: Report = msgspec.json.decode(msgspec.json.encode(found))
    return as_json


def _figures_if_any(store: Store, site: Site, name: str) -> Report | None:
    """An entry can be made while the asset cannot be computed, and may be what mends that."""
    try:
        return figures(store, site, name) if name in site.assets else None
    except AssetFault:
        return None


def _check_undoing(number: int, by_id: dict[int, Entry], undone: dict[int, int]) -> None:
    if number in undone:
        raise InputError(f"Entry {number} is already undone. To put it in force again, undo entry {undone[number]}.")
    if by_id[number].kind == UNDO and number not in undone.values():
        raise InputError(f"Entry {number} has no effect any more, so there is nothing to undo.")


def _check(site: Site, draft: Entry) -> None:
    for option, text in (("--note", draft.note), ("--by", draft.by)):
        if len(text) > MOST_CHARACTERS:
            raise InputError(f"{option}: has more than {MOST_CHARACTERS:,} characters. Shorten it.")
    if draft.kind not in (*HEEDED, NOTE):
        return
    model = site.asset(draft.asset)
    if draft.channel is not None and draft.channel not in model.channels:
        raise InputError(f"--channel {draft.channel}: {model.why_not(draft.channel)}")
    if draft.since_us is not None and draft.until_us is not None and draft.until_us < draft.since_us:
        raise InputError(f"--until {to_iso(draft.until_us)}: is before --since. Swap them.")
    if draft.kind == NOTE and not draft.note.strip():
        raise InputError("The note is empty. Write what happened.")
    if draft.kind in (EXCLUDE, CORRECT, CONFIRM, EVENT) and (draft.since_us or 0) > now_us() + DAY_US:
        raise InputError(f"{to_iso(draft.since_us or 0)} is in the future. Check the date.")
    if draft.kind == CORRECT:
        gain, offset = draft.details["gain"], draft.details["offset"]
        if not (math.isfinite(gain + offset) and gain) or (gain, offset) == (1, 0):
            raise InputError(
                "--gain and --offset: give finite numbers that change the reading, and a gain other than 0."
            )
    if draft.kind == OUTAGE and not model.hold_us(""):
        raise InputError(f"{draft.asset} is a {model.settings.kind}, whose gaps are not charged. Make a note instead.")
    if draft.kind == EVENT:
        _check_event(model, draft.details["event"], draft.details.get("part"))


def _check_event(model: AnyModel, name: str, part: int | None) -> None:
    kind = model.settings.kind
    if name not in model.events:
        mend = suggest(name, model.events) if model.events else "It has none; make a note instead."
        raise InputError(f"{name} is not an event of a {kind}. {mend}")
    if model.events[name].needs_part != (part is not None):
        raise InputError(f"--part: {'is needed for' if part is None else 'does not apply to'} {name}.")
    if part is not None and not 1 <= part <= model.parts_count():
        raise InputError(f"--part {part}: this {kind}'s are numbered 1 to {model.parts_count()}.")
