"""Joining the small blocks in which live readings are sealed.

Each block has a checkpoint that is about as large as its readings, and a short block compresses poorly. Readings that
came live therefore end up in blocks as large as imported ones. Only the newest stay small, where late readings fall.
"""

import contextlib
from collections import Counter

from agewatch.ledger import outline
from agewatch.store import blocks, checkpoints
from agewatch.store.blocks import DamagedBlockError, Stored
from agewatch.store.database import Store

_STAY_SMALL = 2
_MOST_LOOKED_AT = 64


class Joiner:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._until_next = Counter[int]()
        """For each asset, how many more blocks are sealed before it is worth looking again."""

    def after_sealing(self, asset_id: int, count: int) -> None:
        """Join what can be joined. Call it within the transaction that has brought the asset up to date."""
        self._until_next[asset_id] -= count
        if self._until_next[asset_id] <= 0:
            self._until_next[asset_id] = blocks.BLOCK_READINGS // blocks.SEAL_AT - 1
            # The patrol reports a damaged block.
            with contextlib.suppress(DamagedBlockError):
                for run in self._runs(asset_id):
                    self._join(asset_id, run)

    def _runs(self, asset_id: int) -> list[list[Stored]]:
        """Return the small blocks since the last large one, oldest first, in runs that each fit one block."""
        small: list[Stored] = []
        for start_us in blocks.latest_starts(self._store, asset_id, _MOST_LOOKED_AT)[1 + _STAY_SMALL :]:
            stored = next(blocks.blocks_from(self._store, asset_id, start_us))
            is_large = blocks.size(stored.block) > blocks.BLOCK_READINGS // 2
            if is_large or (small and stored.stop_us != small[-1].start_us):
                break
            small.append(stored)
        runs: list[list[Stored]] = []
        room = 0
        for stored in reversed(small):
            if not runs or blocks.size(stored.block) > room:
                runs, room = [*runs, []], blocks.BLOCK_READINGS
            runs[-1].append(stored)
            room -= blocks.size(stored.block)
        return [run for run in runs if len(run) > 1]

    def _join(self, asset_id: int, run: list[Stored]) -> None:
        store, start_us, stop_us = self._store, run[0].start_us, run[-1].stop_us
        assert stop_us is not None
        if not checkpoints.are_sound(store, asset_id, start_us, stop_us):
            # Dropping it would hide from the patrol that the disk is failing.
            return
        near = checkpoints.outlines(store, asset_id, start_us, stop_us - 1)
        outlines = [data for block_us, data in near if block_us >= start_us]
        blocks.join(store, asset_id, run)
        checkpoints.keep_last(store, asset_id, start_us, stop_us, outline.joined(outlines))
