"""One asset's ambient sensor serving others. Call what changes the store within a write transaction.

An asset with `ambient_from` holds a copy of that asset's stored `ambient_c`, from its own first reading on. Earlier
copies would start its account before anything is known of it. Whatever changes the original, or that first reading,
changes the copy in the same transaction, so the order of events makes no difference. What the logbook says of the
sensor holds for the copies too.

Who copies from whom is kept in the store, so that every process that writes follows the settings last adopted.
"""

from collections.abc import Iterator, Mapping

import msgspec
import numpy as np

from agewatch.ledger import withdrawals
from agewatch.site.model import AMBIENT, Site
from agewatch.store import blocks, entries
from agewatch.store.blocks import Added, DamagedBlockError
from agewatch.store.codec import Block
from agewatch.store.database import Store
from agewatch.store.entries import CONFIRM, CORRECT, EXCLUDE, Entry
from agewatch.store.schema import BEGINNING_US
from agewatch_drivers.readings import Series

_MEMO = "ambient.links"


class Link(msgspec.Struct, array_like=True):
    source: str
    own_until_us: int
    """The ambient before this time is from a sensor of its own that the asset once had, and stays."""
    copied_from_us: int | None = None
    """None while the asset has no reading of its own."""


# The memo holds the links, and the channels whose first reading starts a copy. An old oil sample must not start one.
_decode = msgspec.msgpack.Decoder(tuple[dict[str, Link], set[str]]).decode


def is_about_sensor(entry: Entry) -> bool:
    return entry.kind in (EXCLUDE, CORRECT, CONFIRM) and entry.channel in (None, AMBIENT)


def inherited_entries(store: Store, name: str, source: str) -> list[Entry]:
    """Return the entries in force about a shared sensor, as if they had been made for an asset that it serves."""
    found = [entry for entry in entries.in_force(entries.of_asset(store, source)) if is_about_sensor(entry)]
    from_us = SharedAmbient(store).own_until_us(name) if found else 0
    return [
        msgspec.structs.replace(entry, channel=AMBIENT, since_us=max(entry.since_us or 0, from_us))
        for entry in found
        if entry.until_us is None or entry.until_us > from_us
    ]


class SharedAmbient:
    """The links as they stand in one transaction."""

    def __init__(self, store: Store) -> None:
        self._store = store
        saved = store.recall(_MEMO)
        self._links, self._sensors = _decode(saved) if saved else ({}, set[str]())

    def fits(self, site: Site) -> bool:
        linked = {name: link.source for name, link in self._links.items() if name in site.assets}
        return linked == site.ambient_sources

    def served_by(self, source: str) -> list[str]:
        return [name for name, link in self._links.items() if link.source == source]

    def own_until_us(self, name: str) -> int:
        return self._links[name].own_until_us if name in self._links else 0

    def adopt(self, site: Site) -> None:
        """Take away the copies that the settings have ceased to ask for, and make those that they ask for."""
        wanted = site.ambient_sources
        self._sensors |= {channel for name in wanted for channel in site.assets[name].sensors} - {AMBIENT}
        for name, link in list(self._links.items()):
            if name in site.assets and wanted.get(name) != link.source:
                self._replace_copy(name, link, Series.of((), ()))
                del self._links[name]
        for name in wanted.keys() - self._links.keys():
            own = self._ambient(name, BEGINNING_US).times
            self._links[name] = Link(wanted[name], int(own[-1]) + 1 if len(own) else 0)
            self._copy_again(name)
        self._save()

    def after_adding(
        self, asset: str, readings: Mapping[str, Series], added: Added, *, replace: bool
    ) -> dict[str, Added]:
        """Follow readings that have just been filed. Return what that added to each asset that the sensor serves."""
        link = self._links.get(asset)
        if link and added.first_us is not None:
            start_us = max(added.first_us, link.own_until_us)
            if link.copied_from_us is None or start_us < link.copied_from_us:
                self._copy_again(asset)
                self._save()
        copies = {}
        for name, link in self._links.items() if AMBIENT in readings and added.first_us is not None else ():
            if link.source == asset and link.copied_from_us is not None:
                series = readings[AMBIENT].take(readings[AMBIENT].times >= link.copied_from_us)
                copies[name] = blocks.add(self._store, name, {AMBIENT: series}, replace=replace)
                withdrawals.after_filing(self._store, name, copies[name])
        return copies

    def after_restating(self, asset: str) -> None:
        """Follow an asset whose stored readings may have changed in any way."""
        if names := [name for name, link in self._links.items() if asset in (name, link.source)]:
            for name in names:
                self._copy_again(name)
            self._save()

    def _copy_again(self, name: str) -> None:
        link = self._links[name]
        link.copied_from_us = start_us = self._start_us(name, link)
        self._replace_copy(name, link, Series.of((), ()) if start_us is None else self._ambient(link.source, start_us))

    def _start_us(self, name: str, link: Link) -> int | None:
        if link.own_until_us:
            return link.own_until_us
        for block in self._blocks(name, BEGINNING_US):
            if firsts := [int(series.times[0]) for channel, series in block.items() if channel in self._sensors]:
                return min(firsts)
        return None

    def _replace_copy(self, name: str, link: Link, wanted: Series) -> None:
        store, held = self._store, self._ambient(name, link.own_until_us)
        _, at_held, at_wanted = np.intersect1d(held.times, wanted.times, assume_unique=True, return_indices=True)
        is_stale = np.ones(len(held.times), np.bool_)
        is_same = np.isclose(held.values[at_held], wanted.values[at_wanted], rtol=0, atol=0, equal_nan=True)
        is_stale[at_held] = ~is_same | (held.until[at_held] != wanted.until[at_wanted])
        if is_stale.any():
            asset, stale = blocks.ensure_asset(store, name), held.take(is_stale)
            blocks.remove(store, asset.id, {AMBIENT: stale})
            withdrawals.after_change(store, asset, int(stale.times[0]))
        if len(wanted.times):
            withdrawals.after_filing(store, name, blocks.add(store, name, {AMBIENT: wanted}))

    def _ambient(self, name: str, from_us: int) -> Series:
        parts = [block[AMBIENT] for block in self._blocks(name, from_us) if AMBIENT in block]
        whole = Series(*map(np.concatenate, zip(Series.of((), ()), *parts, strict=True)))
        return whole.take(whole.times >= from_us)

    def _blocks(self, name: str, from_us: int | None) -> Iterator[Block]:
        """Yield an asset's sound blocks. A damaged one is that asset's fault, and must not stop the filing of all."""
        asset = blocks.find_asset(self._store, name)
        while asset and from_us is not None:
            try:
                yield from (stored.block for stored in blocks.blocks_from(self._store, asset.id, from_us))
                return
            except DamagedBlockError as damage:
                from_us = damage.stop_us

    def _save(self) -> None:
        self._store.remember(_MEMO, msgspec.msgpack.encode((self._links, self._sensors)))
