"""A scratch copy of one asset, on which a change can be tried without holding up the real store."""

import contextlib
from collections.abc import Iterator

from agewatch.store.database import Store

_OF_ASSET = "asset_id = (SELECT id FROM assets WHERE name = :name)"
_ROWS = {
    "assets": "name = :name",
    # All of it, so that the next entry gets the id that it would really get.
    "logbook": "1",
    "memos": "1",
    **dict.fromkeys(("blocks", "checkpoints", "results", "claims"), _OF_ASSET),
}


@contextlib.contextmanager
def copy_of_asset(store: Store, name: str) -> Iterator[Store]:
    with Store(None) as scratch:
        with store.reading(), scratch.writing():
            for table, condition in _ROWS.items():
                with contextlib.closing(
                    store.sql.execute(f"SELECT * FROM {table} WHERE {condition}", {"name": name})
                ) as rows:
                    columns = [column[0] for column in rows.description]
                    insert = f"INSERT INTO {table} ({', '.join(columns)}) VALUES ({', '.join('?' * len(columns))})"
                    scratch.sql.executemany(insert, rows)
        yield scratch
