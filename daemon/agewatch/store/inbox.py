"""The inbox: the one cheap, durable write that stands between a message and its acknowledgement."""

from collections.abc import Iterator

import msgspec

from agewatch.store.codec import checked, with_checksum
from agewatch.store.database import Store
from agewatch_drivers.readings import Batch, Reading, Rejected

_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(tuple[list[Reading], list[Rejected]]).decode


def append(store: Store, batch: Batch, arrival_us: int) -> None:
    data = with_checksum(_encode((batch.readings, batch.rejected)))
    with store.writing() as sql:
        if batch.readings or batch.rejected:
            sql.execute("INSERT INTO inbox (arrival_us, data) VALUES (?, ?)", (arrival_us, data))
        for key, value in batch.memos.items():
            store.remember(key, value)


def is_empty(store: Store) -> bool:
    with store.reading() as sql:
        return sql.execute("SELECT 1 FROM inbox LIMIT 1").fetchone() is None


def oldest(store: Store, limit_bytes: int) -> Iterator[tuple[int, int, list[Reading], list[Rejected]]]:
    """Yield the id, arrival time, readings and rejects of the oldest batches."""
    cursor = store.sql.execute("SELECT id, arrival_us, data FROM inbox ORDER BY id")
    for number, arrival_us, data in cursor:
        yield number, arrival_us, *_decode(checked(data))
        if (limit_bytes := limit_bytes - len(data)) <= 0:
            break
    cursor.close()


def remove_through(store: Store, number: int) -> None:
    store.sql.execute("DELETE FROM inbox WHERE id <= ?", (number,))
