"""Copies of the store: taking one while the daemon runs, checking one, and putting one back."""

import os
import shutil
import tempfile
import time
from pathlib import Path

from agewatch.store import codec, cursors
from agewatch.store.database import FILE_NAME, Store, StoreError, give_to_folder_owner
from agewatch.store.lock import daemon_lock
from agewatch_drivers.errors import InputError

_CHECKED_COLUMNS = (
    "inbox.data",
    "blocks.data",
    "checkpoints.data",
    "results.head",
    "results.report",
    "alarms.data",
    "alarm_events.data",
)


def verify(store: Store) -> None:
    """Read everything, and raise StoreError if the structure or any record is damaged."""
    with store.reading() as sql:
        store.check_pages()
        for column in _CHECKED_COLUMNS:
            for (blob,) in sql.execute(f"SELECT {column} FROM {column.partition('.')[0]}"):
                codec.checked(blob)


def back_up(store: Store, target: Path) -> None:
    """Write the store as it is at one instant. `target` appears only once it is whole, checked and on disk."""
    try:
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".agewatch-backup-") as scratch:
            verify(store)
            store.copy_to(copy := Path(scratch) / FILE_NAME)
            _move_durably(copy, target)
    except OSError as error:
        raise InputError(f"{target}: cannot be written: {error.strerror}.") from None


def restore(source: Path, folder: Path, *, force: bool) -> Path | None:
    """Make a backup the store of `folder`. Return where the store that was there has been moved, if there was one."""
    if not source.is_file() or not source.stat().st_size:
        raise InputError(f"{source}: is not a backup. Name a file that agewatch backup wrote.")
    with daemon_lock(folder):
        present = sorted(folder.glob(f"{FILE_NAME}*"))
        if present and not force:
            raise InputError(
                f"{folder}: already holds a store. Pass --force to move it aside, or set another data_dir."
            )
        try:
            with tempfile.TemporaryDirectory(dir=folder, prefix=".restore-") as scratch:
                copy = shutil.copyfile(source, Path(scratch) / FILE_NAME)
                try:
                    with Store(copy.parent) as store:
                        verify(store)
                        with store.writing():
                            cursors.forget_destination(store)
                except StoreError as error:
                    problem = str(error).removeprefix(f"{copy.resolve()}: ").partition(". ")[0]
                    raise InputError(f"{source}: {problem}. Nothing was restored.") from None
                give_to_folder_owner(copy, folder)
                aside = _move_aside(present, folder) if present else None
                _move_durably(copy, folder / FILE_NAME)
        except OSError as error:
            raise StoreError(f"{folder}: the restore failed: {error.strerror}.") from None
    return aside


def _move_aside(files: list[Path], folder: Path) -> Path:
    aside = Path(tempfile.mkdtemp(dir=folder, prefix=time.strftime("replaced-%Y%m%d-%H%M%S-")))
    for file in files:
        file.rename(aside / file.name)
    return aside


def _move_durably(source: Path, target: Path) -> None:
    _sync(source)
    source.replace(target)
    _sync(target.parent)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
