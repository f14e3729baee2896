"""`python dying.py MOMENT COUNT ARGUMENT...` is agewatch, killed by SIGKILL the COUNTth time that it reaches MOMENT."""

import importlib
import os
import signal
import sys
import time

from agewatch.store import entries

_STARTED_US = time.time_ns() // 1000
_DAY_US = 86_400_000_000


def _has_dated_readings(_store, batch, _arrival_us):
    """Pass over a station's answers and end marks, which come first at each start and are not acknowledged."""
    return any(reading.time_us < _STARTED_US - _DAY_US for reading in batch.readings)


def _has_new_entry(store, asset_id, *_):
    (name,) = store.sql.execute("SELECT name FROM assets WHERE id = ?", [asset_id]).fetchone()
    return any(entry.made_us > _STARTED_US for entry in entries.of_asset(store, name))


# For each moment, the function after which it dies, and which of its calls count.
MOMENTS = {
    "committed but not acknowledged": ("agewatch.store.inbox", "append", _has_dated_readings),
    "sealing": ("agewatch.store.blocks", "pack", lambda *_, sealed: sealed),
    "rewinding": (
        "agewatch.store.blocks",
        "_mark_changed",
        lambda _store, _id, first, last: first < (last or 0),
    ),
    "saving a checkpoint": ("agewatch.store.checkpoints", "save", lambda *_, **__: True),
    "written but the cursor not moved": ("agewatch.store.cursors", "advance", lambda *_: True),
}
LOGBOOK_MOMENTS = {
    "making an entry": ("agewatch.store.blocks", "rewind", lambda *_: True),
    "following an entry": ("agewatch.store.checkpoints", "save_result", _has_new_entry),
}
DYING = "dying at the chosen moment"


def main(moment, count):
    module_name, name, counts = (MOMENTS | LOGBOOK_MOMENTS)[moment]
    module = importlib.import_module(module_name)
    original, left = getattr(module, name), [int(count)]

    def wrapped(*arguments, **keywords):
        result = original(*arguments, **keywords)
        left[0] -= counts(*arguments, **keywords)
        if not left[0]:
            os.write(2, f"{DYING}\n".encode())
            os.kill(os.getpid(), signal.SIGKILL)
        return result

    setattr(module, name, wrapped)
    del sys.argv[1:3]
    importlib.import_module("agewatch.cli").main()


if __name__ == "__main__":
    main(*sys.argv[1:3])
