"""Opening the store, and transactions on it."""

import contextlib
import fcntl
import os
import sqlite3
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Self

from agewatch.store import checksums, receipt, schema

FILE_NAME = "agewatch.db"
ADVICE = "Nothing was overwritten. Keep a copy of the data folder, then restore a backup, or set another data_dir."

_WAIT_FOR_LOCK_S = 30
# A live reading changes a few bytes in each of some twenty pages, and whole pages are written. SQLite's own is 4096.
_PAGE_BYTES = 1024
_SPARE_BYTES = 256 * 1024
# No write of ours breaks a constraint, unless an index has misled it.
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CONSTRAINT)
_PASSING = (
    sqlite3.SQLITE_BUSY,
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_READONLY,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_PERM,
)
# SQLite polls for a busy lock with sleeps; threads of one process can hand over at once.
_WRITERS: defaultdict[Path, threading.Lock] = defaultdict(threading.Lock)
_DAMAGE_SEEN: defaultdict[Path, threading.Event] = defaultdict(threading.Event)


class StoreError(Exception):
    """The store cannot be used. The message says why, and what to do."""


class StoreUnavailableError(StoreError):
    """The store cannot be written for now, as on a full disk. Trying again later may work."""


class DamagedStoreError(StoreError):
    """The file's pages or indexes are damaged, or a record that cannot be done without."""


class DamageError(Exception):
    """Raised inside a transaction for stored bytes that fail their check."""


def give_to_folder_owner(path: Path, folder: Path) -> None:
    """Keep a file that root makes in the service's folder writable for the service."""
    if os.geteuid() == 0:
        with contextlib.suppress(OSError):
            os.chown(path, folder.stat().st_uid, folder.stat().st_gid)


def _lock_patiently(descriptor: int) -> None:
    deadline = time.monotonic() + _WAIT_FOR_LOCK_S
    while True:
        try:
            return fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.002)


class Store:
    """One connection, for use by one thread at a time.

    Fetch a query's rows before working on them. A cursor that an error leaves half read keeps its snapshot of the file,
    and the connection can then never write again.
    """

    def __init__(self, folder: Path | None) -> None:
        """Open the store in `folder`, creating it if there is none. With None, open an empty one in memory."""
        self.path = folder.resolve() / FILE_NAME if folder else Path(":memory:")
        self.damage_seen = _DAMAGE_SEEN[self.path] if folder else threading.Event()
        """Set by whichever connection of this process meets a damaged record."""
        self.folder = folder and self.path.parent
        self._writer = _WRITERS[self.path]
        self._syncs = True
        try:
            if folder:
                folder.mkdir(parents=True, exist_ok=True)
                if not self.path.exists():
                    receipt.discard(folder)
        except OSError as error:
            raise StoreUnavailableError(f"{folder}: cannot be created: {error.strerror}. Check data_dir.") from None
        with self._explained():
            self.sql = sqlite3.connect(self.path, _WAIT_FOR_LOCK_S, isolation_level=None, check_same_thread=False)
            try:
                self.sql.text_factory = lambda text: text.decode(errors="replace")
                checksums.add_functions(self.sql)
                self._prepare()
                checksums.add_triggers(self.sql)
            except BaseException:
                self.sql.close()
                raise

    @classmethod
    def if_present(cls, folder: Path) -> Self:
        """Open the store in `folder`, or an empty one in memory, so that a report leaves no files behind."""
        return cls(folder if (folder / FILE_NAME).exists() else None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.sql.close()

    @contextlib.contextmanager
    def writing(self, *, keep: bool = True, sync: bool = True) -> Iterator[sqlite3.Connection]:
        """A transaction that is on disk when the block ends, or did not happen. Without `keep` it is a rehearsal.

        Without `sync`, a power cut may undo it whole, until the next transaction that syncs. That spares the disk, and
        is for work that would then simply be done again.
        """
        if sync != self._syncs:
            with self._explained():
                self.sql.execute(f"PRAGMA synchronous = {'FULL' if sync else 'NORMAL'}")
            self._syncs = sync
        with self._only_writer(), self._transaction("BEGIN IMMEDIATE", "COMMIT" if keep else "ROLLBACK"):
            yield self.sql

    @contextlib.contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        """One consistent view, which holds up no writer. It may be nested in another transaction."""
        with contextlib.nullcontext() if self.sql.in_transaction else self._transaction("BEGIN"):
            yield self.sql

    def recall(self, key: str) -> bytes | None:
        """Return a memo, or None if there is none or it is damaged."""
        with self.reading() as sql:
            row = sql.execute(
                f"SELECT CAST(value AS BLOB), {checksums.SOUND['memos']} FROM memos WHERE key = ?", (key,)
            ).fetchone()
        if row and not row[1]:
            self.damage_seen.set()
        return row[0] if row and row[1] else None

    def remember(self, key: str, value: bytes) -> None:
        """Save a memo, within `writing`."""
        self.sql.execute("INSERT OR REPLACE INTO memos (key, value) VALUES (?, ?)", (key, value))

    def check_pages(self) -> None:
        """Read the whole file, and raise StoreError if its pages are damaged or an index is wrong."""
        with self.reading() as sql:
            if (verdict := sql.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
                raise DamageError(" ".join(verdict.split()))

    def copy_to(self, path: Path) -> None:
        """Write a compact copy of one instant, which holds up no writer."""
        with self._explained():
            self.sql.execute("VACUUM INTO ?", (str(path),))

    def give_back_space(self) -> None:
        """Shrink the file once a backlog has left much of it empty."""
        with self._explained():
            if self.sql.execute("PRAGMA freelist_count").fetchone()[0] * _PAGE_BYTES > _SPARE_BYTES:
                with self._only_writer():
                    self.sql.executescript("PRAGMA incremental_vacuum(8192)")

    @contextlib.contextmanager
    def _only_writer(self) -> Iterator[None]:
        """Keep every other thread and process of ours from writing, by a lock on the folder.

        SQLite's own lock ends before the checkpoint that a commit may run. Up to 3.51.2, another connection's commit
        at that instant can corrupt the file (the "WAL-reset bug" of sqlite.org/wal.html).
        """
        with self._writer, contextlib.ExitStack() as held:
            if self.folder:
                try:
                    held.callback(os.close, folder := os.open(self.folder, os.O_RDONLY))
                    _lock_patiently(folder)
                except OSError as error:
                    why = "another agewatch is writing to it" if isinstance(error, BlockingIOError) else error.strerror
                    raise StoreUnavailableError(f"{self.path}: cannot be written ({why}). Try again.") from None
            yield

    def _prepare(self) -> None:
        version = self._version()
        self.sql.execute("PRAGMA synchronous = FULL")
        self.sql.execute("PRAGMA journal_size_limit = 4194304")
        # This holds for a new file, and for any copy that `copy_to` makes.
        self.sql.execute(f"PRAGMA page_size = {_PAGE_BYTES}")
        # The system caches the file too.
        self.sql.execute("PRAGMA cache_size = -512")
        if not version:
            give_to_folder_owner(self.path, self.path.parent)
            self.sql.execute("PRAGMA auto_vacuum = INCREMENTAL")
        # A restored backup comes without a write-ahead log.
        self.sql.execute("PRAGMA journal_mode = WAL")
        if version == schema.FORMAT_VERSION:
            return
        with self.writing() as sql:
            # Another process may have done this while we waited for the lock.
            version = self._version()
            if (verdict := sql.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                raise DamageError(" ".join(verdict.split()))
            steps = [schema.MIGRATIONS[old] for old in range(version or schema.FORMAT_VERSION, schema.FORMAT_VERSION)]
            statement = ""
            for line in "\n".join(steps if version else [schema.TABLES]).splitlines(keepends=True):
                if sqlite3.complete_statement(statement := statement + line):
                    sql.execute(statement)
                    statement = ""
            sql.execute(f"PRAGMA application_id = {schema.APPLICATION_ID}")
            sql.execute(f"PRAGMA user_version = {schema.FORMAT_VERSION}")

    def _version(self) -> int:
        """Return the file's format version, which is 0 for a new file."""
        application, version, tables = self.sql.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if tables and (application != schema.APPLICATION_ID or version < 1):
            raise StoreError(f"{self.path}: is not an agewatch store. {ADVICE}")
        if version > schema.FORMAT_VERSION:
            raise StoreError(
                f"{self.path}: has format {version}, from a newer agewatch; this one reads up to format "
                f"{schema.FORMAT_VERSION}. Nothing was changed. Upgrade agewatch, or restore an older backup."
            )
        return int(version) if tables else 0

    @contextlib.contextmanager
    def _transaction(self, begin: str, end: str = "COMMIT") -> Iterator[None]:
        with self._explained():
            self.sql.execute(begin)
            try:
                yield
                self.sql.execute(end)
            finally:
                if self.sql.in_transaction:
                    self.sql.execute("ROLLBACK")

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, DamageError) as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if code in _DAMAGE or isinstance(error, DamageError):
                raise DamagedStoreError(f"{self.path}: is damaged ({error}). {ADVICE}") from None
            if code in _PASSING:
                mend = "Check the disk's free space and the folder's permissions."
                raise StoreUnavailableError(f"{self.path}: cannot be written ({error}). {mend}") from None
            raise
