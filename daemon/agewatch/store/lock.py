"""The lock that keeps a second daemon off the same data. The kernel frees it however its holder ends."""

import contextlib
import fcntl
import time
from collections.abc import Iterator
from pathlib import Path

from agewatch.store.database import StoreError, give_to_folder_owner

_NAME = "daemon.lock"


@contextlib.contextmanager
def daemon_lock(folder: Path) -> Iterator[None]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        file = (folder / _NAME).open("a")
        give_to_folder_owner(folder / _NAME, folder)
    except OSError as error:
        raise StoreError(f"{folder}: cannot be written: {error.strerror}. Check data_dir.") from None
    with file:
        # `daemon_running` holds the lock for an instant, so one failure proves nothing.
        for _ in range(20):
            with contextlib.suppress(BlockingIOError):
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            time.sleep(0.025)
        else:
            raise StoreError(f"{folder}: another agewatch is already running on this data. Stop it first.")
        yield


def daemon_running(folder: Path) -> bool:
    try:
        with (folder / _NAME).open() as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
