"""Sharing out a fleet's histories among the machine's cores, for a command that would wait long for them.

The other processes only fold, and the command afterwards does whatever they have left. So none of them has to succeed.
"""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator

import msgspec

from agewatch.site.model import Site
from agewatch.store import blocks
from agewatch.store.blocks import Asset
from agewatch.store.database import Store
from agewatch_drivers.times import HOUR_US

# About three seconds of folding, where starting a process takes one.
_HOURS_A_PROCESS = 100_000
# Each takes some 70 MB.
_MOST_PROCESSES = 4


@contextlib.contextmanager
def shared_out(store: Store, site: Site) -> Iterator[set[str]]:
    """Have other processes fold most assets, yield the rest's names, then wait. For little work, yield no name."""
    with store.reading():
        dirty = blocks.assets_where(store, "dirty_from_us IS NOT NULL")
    waiting = [asset for asset in dirty if asset.name in site.assets]
    hours = sum(map(_hours_to_fold, waiting))
    count = min(hours // _HOURS_A_PROCESS, len(waiting), len(os.sched_getaffinity(0)), _MOST_PROCESSES)
    if count < 2 or not store.folder or not site.path.is_file():
        yield set()
        return
    names = [asset.name for asset in sorted(waiting, key=_hours_to_fold)]
    with contextlib.ExitStack() as running:
        for index in range(1, count):
            with contextlib.suppress(OSError):
                command = [sys.executable, "-P", "-m", "agewatch.ledger.share", str(site.path), str(store.folder)]
                process = subprocess.Popen(
                    command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, bufsize=0
                )
                running.enter_context(process)
                running.push(lambda failure, *_, process=process: process.kill() if failure else None)
                assert process.stdin
                process.stdin.write(msgspec.json.encode(names[index::count]))
                process.stdin.close()
        yield set(names[::count])


def _hours_to_fold(asset: Asset) -> int:
    return max((asset.last_us or 0) - max(asset.dirty_from_us or 0, asset.first_us or 0), 0) // HOUR_US
