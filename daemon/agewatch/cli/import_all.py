"""`agewatch import --all`: one export of many assets.

Each asset gets its own entry in the logbook. They are `part_of` one more, which takes them all back at once.
"""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import msgspec

from agewatch import importing
from agewatch.assets.display import spell_words
from agewatch.ledger import logbook
from agewatch.site.model import Site
from agewatch.store import entries
from agewatch.store.database import Store
from agewatch.store.entries import Entry
from agewatch_drivers.errors import InputError
from agewatch_drivers.tables.layout import Options
from agewatch_drivers.tables.many_assets import ManyReadings, read_many
from agewatch_drivers.tables.understood import some

_COUNTS = ("rows", "stored", "repeated", "replaced", "set_aside")


def read_all(site: Site, path: Path, options: Options, column: str | None, *, partial: bool) -> ManyReadings:
    """Read a file, which may call an asset by its id or by a name that no other has."""
    names = {asset: model.settings.name for asset, model in site.assets.items() if model.settings.name}
    counts = Counter(name.casefold() for name in names.values())
    unique = {name: asset for asset, name in names.items() if counts[name.casefold()] == 1}
    found = read_many(path, {asset: model.layout() for asset, model in site.assets.items()}, unique, options, column)
    for one in () if partial else found.assets.values():
        importing.refuse_mostly_unread(path, one)
    return found


def store_all(
    site: Site, path: Path, found: ManyReadings, options: Options, draft: Entry, *, replacing: bool, dry_run: bool
) -> dict[str, Any]:
    """Store each asset's readings, and return the summary. If one asset's are in doubt, nothing is stored."""
    skipped = {asset: "".join(one.understood) for asset, one in found.assets.items() if not one.rows}
    with importing.opened_for_import(site, dry_run=dry_run) as (store, settle):
        ready = {}
        for asset, one in found.assets.items():
            try:
                if asset not in skipped:
                    ready[asset] = importing.Import(store, site, path, one, replace(options, asset=asset), replacing)
            except importing.NothingToStoreError as error:
                skipped[asset] = str(error).removeprefix(f"{path}: ")
            except InputError as error:
                raise InputError(f"{error} (For {asset}.)") from None
        if not ready:
            why = [f"For {asset}: {why}" for asset, why in skipped.items()][:1] or _unknown_lines(found.unknown_assets)
            raise InputError(f"{path}: holds no readings that can be stored. {''.join(why)}".strip())
        whole = None
        if not dry_run:
            with store.writing():
                whole = entries.append(store, draft).id
        part = msgspec.structs.replace(draft, details=draft.details | {"part_of": whole})
        assets = {
            asset: one.store(msgspec.structs.replace(part, asset=asset), dry_run=dry_run)
            for asset, one in ready.items()
        }
        settle()
        for asset, done in ready.items():
            assets[asset]["doubts"] = done.doubts(dry_run=dry_run)
    by_reason = sum((Counter(one["set_aside_by_reason"]) for one in assets.values()), Counter[str]())
    return {
        "file": str(path),
        "dry_run": dry_run,
        "entry": whole,
        "understood": [found.understood],
        **{key: sum(one[key] for one in assets.values()) for key in _COUNTS},
        "set_aside_by_reason": dict(by_reason),
        "not_read": found.unread,
        "unknown_assets": dict(found.unknown_assets),
        "skipped": {asset: why or "no row can be read." for asset, why in skipped.items()},
        "not_in_file": [asset for asset in site.assets if asset not in found.assets],
        "assets": assets,
    }


def undo_with_parts(store: Store, draft: Entry, *, dry_run: bool) -> logbook.Effect | None:
    """Take back an entry and its parts in one transaction. Return None if it has no parts."""
    with store.writing(keep=not dry_run):
        found = entries.sound(store)
        parts = [entry for entry in found if entry.details.get("part_of") == draft.details["undoes"]]
        if not parts:
            return None
        whole, undone = logbook.record(store, draft), entries.undone(found)
        for part in parts:
            if part.id not in undone:
                details = {"undoes": part.id, "part_of": whole.id}
                logbook.record(store, msgspec.structs.replace(draft, asset=part.asset, details=details))
    return logbook.Effect(whole, None, None)


def summary_lines(summary: dict[str, Any]) -> list[str]:
    """Say how the file was read, with one asset as the example, and all that was not stored."""
    assets = summary["assets"]
    example, first = next(iter(assets.items()))
    lines = [f"{summary['file']}: readings of {len(assets):,} asset{'s' * (len(assets) > 1)}"]
    lines += [f"  {line}" for line in (*summary["understood"], f"as for {example}:")]
    lines += [f"    {line}" for line in first["understood"]]
    lines += _unknown_lines(summary["unknown_assets"])
    lines += [f"Columns not read: {some(summary['not_read'])}."] * bool(summary["not_read"])
    lines += [f"Not in the file: {some(summary['not_in_file'])}."] * bool(summary["not_in_file"])
    lines += [f"Nothing stored for {asset}: {why}" for asset, why in summary["skipped"].items()]
    counts = ", ".join(f"{summary[key]:,} {spell_words(key)}" for key in _COUNTS[1:])
    lines.append(f"Readings: {counts}. --json lists every asset and name.")
    for reason, count in summary["set_aside_by_reason"].items():
        where = some([asset for asset, one in assets.items() if reason in one["set_aside_by_reason"]])
        lines.append(f"  {count:,} {spell_words(reason)} ({where}){importing.HINTS.get(reason, '')}")
    if doubted := [asset for asset, one in assets.items() if one["doubts"]]:
        lines.append(f"In doubt (agewatch status ASSET says why): {some(doubted)}.")
    if summary["dry_run"]:
        return [*lines, "This was a dry run: nothing was stored."]
    return [*lines, f"To take it all back: agewatch logbook undo {summary['entry']}"]


def _unknown_lines(names: dict[str, int]) -> list[str]:
    return [f"Not assets of the site, and so not stored: {some(list(names))}."] * bool(names)
