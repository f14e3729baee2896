"""Taking an import back, or putting it in force again. Call these within a write transaction.

The stored readings, and what is set aside, become what they would be had the imports that are undone never been made.
A later reading that only repeated one of theirs, or lost to it, then stands in its place.
"""

from collections.abc import Container

from agewatch.ledger.ambient import SharedAmbient
from agewatch.store import blocks, claims, entries, quarantine
from agewatch.store.blocks import Asset
from agewatch.store.claims import Claim
from agewatch.store.codec import Block
from agewatch.store.database import Store
from agewatch_drivers.readings import Rejected
from agewatch_drivers.times import now_us


def restate(store: Store, asset: Asset, entry_id: int, undone_before: Container[int]) -> None:
    """Bring the store into line with the logbook, in which one import has just gone out of force or come back."""
    found = entries.of_asset(store, asset.name)
    undone = entries.undone(found)
    imports = {entry.id for entry in found if entry.kind == entries.IMPORT}
    before, after = (
        claims.rejected_by(store, asset.id, {number for number in imports if number not in out})
        for out in (undone_before, undone)
    )
    for first_us, last_us in claims.spans_of(store, asset.id, entry_id):
        near = claims.between(store, asset.id, first_us, last_us)
        # Another part of the import may reach beyond this span, to where `near` lacks some claims.
        parts = (_within(claim.readings, first_us, last_us + 1) for claim in near if claim.entry_id == entry_id)
        for own in filter(None, parts):
            before += _losers(asset, near, own, undone_before)
            after += _losers(asset, near, own, undone)
            _settle(store, asset, near, own, undone)
    quarantine.exchange(store, asset.name, before, after, now_us())
    SharedAmbient(store).after_restating(asset.name)


def restate_span(store: Store, asset: Asset, first_us: int, last_us: int) -> int:
    """Put in place what stands wherever an import has been within a span. Return how many readings that adds."""
    undone, added = entries.undone(entries.of_asset(store, asset.name)), 0
    near = claims.between(store, asset.id, first_us, last_us, damaged_too=False)
    for claim in near:
        if own := _within(claim.readings, first_us, last_us):
            added += _settle(store, asset, near, own, undone)
    return added


def _within(readings: Block, start_us: int, stop_us: int) -> Block:
    return blocks.cut(blocks.cut(readings, start_us)[1], stop_us)[0]


def _settle(store: Store, asset: Asset, near: list[Claim], at: Block, undone: Container[int]) -> int:
    removed = blocks.remove(store, asset.id, at)
    return blocks.add(store, asset.name, claims.outcome(near, at, undone)[0]).stored - removed


def _losers(asset: Asset, near: list[Claim], at: Block, undone: Container[int]) -> list[Rejected]:
    steps = claims.outcome(near, at, undone)[1]
    return [item for channel, merged in steps for item in blocks.losers(asset.name, channel, merged)]
