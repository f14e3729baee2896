"""The fold's saved states and results: a cache, which can always be made again. Call these within a transaction."""

from itertools import zip_longest

from agewatch.store import cursors
from agewatch.store.blocks import Asset
from agewatch.store.checksums import SOUND, checksum_sql
from agewatch.store.codec import if_intact, with_checksum
from agewatch.store.database import Store
from agewatch.store.schema import BEGINNING_US

_LATEST = f"""
    SELECT start_us, data, checksum IS {checksum_sql("checkpoints")} FROM checkpoints
    WHERE asset_id = ? AND start_us <= ? ORDER BY start_us DESC LIMIT 1"""


def latest(store: Store, asset_id: int, time_us: int) -> tuple[int, memoryview] | None:
    """Return the last sound checkpoint that is not after a time, with its own time."""
    while row := store.sql.execute(_LATEST, (asset_id, time_us)).fetchone():
        start_us, blob, in_its_place = row
        if data := if_intact(store, blob if in_its_place else b""):
            return start_us, data
        time_us = start_us - 1
    return None


def save(store: Store, asset_id: int, start_us: int, data: bytes, outline: bytes) -> None:
    store.sql.execute(
        "INSERT OR REPLACE INTO checkpoints (asset_id, start_us, data, outline) VALUES (?, ?, ?, ?)",
        (asset_id, start_us, with_checksum(data), with_checksum(outline)),
    )


def are_sound(store: Store, asset_id: int, start_us: int, stop_us: int) -> bool:
    query = f"SELECT 1 FROM checkpoints WHERE asset_id = ? AND start_us BETWEEN ? AND ? AND NOT {SOUND['checkpoints']}"
    return not store.sql.execute(query, (asset_id, start_us, stop_us)).fetchall()


def keep_last(store: Store, asset_id: int, start_us: int, stop_us: int, outline: bytes) -> None:
    """Drop the checkpoints within a block that has been joined from several, and give the one after it its outline."""
    span = {"id": asset_id, "start": start_us, "stop": stop_us, "outline": with_checksum(outline)}
    store.sql.execute("DELETE FROM checkpoints WHERE asset_id = :id AND start_us > :start AND start_us < :stop", span)
    store.sql.execute("UPDATE checkpoints SET outline = :outline WHERE asset_id = :id AND start_us = :stop", span)


def outlines(store: Store, asset_id: int, from_us: int, until_us: int) -> list[tuple[int, memoryview | None]]:
    """Return the start and the outline of each block in a span of time, and of the block before them."""
    rows = store.sql.execute(
        """SELECT start_us, outline FROM blocks LEFT JOIN checkpoints USING (asset_id, start_us)
           WHERE asset_id = :id AND start_us >= coalesce((
               SELECT start_us FROM blocks WHERE asset_id = :id AND start_us <= :from
               ORDER BY start_us DESC LIMIT 1 OFFSET 1), :beginning)
           ORDER BY start_us""",
        {"id": asset_id, "from": from_us, "beginning": BEGINNING_US},
    ).fetchall()
    # A block's outline is kept with the checkpoint after it.
    return [
        (start_us, outline and if_intact(store, outline))
        for start_us, outline in zip_longest((row[0] for row in rows), (row[1] for row in rows[1:]))
        if start_us <= until_us
    ]


def result(store: Store, asset_id: int) -> tuple[memoryview, memoryview] | None:
    """Return the head of the fold and the report, as they were when the asset was last up to date, if sound."""
    row = store.sql.execute("SELECT head, report FROM results WHERE asset_id = ?", (asset_id,)).fetchone()
    head, report = (if_intact(store, blob) for blob in row) if row else (None, None)
    return (head, report) if head and report else None


def save_result(store: Store, asset_id: int, head: bytes, report: bytes) -> None:
    store.sql.execute(
        "INSERT OR REPLACE INTO results VALUES (?, ?, ?)", (asset_id, with_checksum(head), with_checksum(report))
    )


def mark_folded(store: Store, asset: Asset, until_us: int | None) -> bool:
    """Record how far the fold has come. Return False, with nothing done, if the asset changed since it was read."""
    return bool(
        store.sql.execute(
            "UPDATE assets SET dirty_from_us = ? WHERE id = ? AND version = ?", (until_us, asset.id, asset.version)
        ).rowcount
    )


def start_over(store: Store, asset: Asset, fingerprint: str) -> None:
    """Drop everything that was computed under other settings."""
    store.sql.execute("DELETE FROM checkpoints WHERE asset_id = ?", (asset.id,))
    store.sql.execute("DELETE FROM results WHERE asset_id = ?", (asset.id,))
    store.sql.execute("DELETE FROM quarantine WHERE screened AND owner = ?", (asset.name,))
    store.sql.execute(
        "UPDATE assets SET version = version + 1, fingerprint = ?, dirty_from_us = ? WHERE id = ?",
        (fingerprint, BEGINNING_US, asset.id),
    )
    if asset.fingerprint is not None:
        cursors.erase_from(store, asset.id, BEGINNING_US)
