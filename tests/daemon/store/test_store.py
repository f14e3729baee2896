import shutil
import sqlite3

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from agewatch.store import codec, schema
from agewatch.store.database import FILE_NAME, DamageError, Store
from agewatch_drivers.readings import Series
from tests.harness import HOUR, ROOT, T0, TRANSFORMER

TIMES = st.integers(0, 9 * 10**15)
VALUES = st.floats() | st.integers(-(10**6), 10**6).map(lambda n: n / 100)


@given(st.dictionaries(TIMES, st.tuples(VALUES, TIMES), min_size=1), st.booleans())
def test_blocks_give_back_what_was_put_in(readings, sealed):
    times = sorted(readings)
    series = Series.of(times, *zip(*(readings[time] for time in times), strict=True))
    for found, expected in zip(codec.unpack(codec.pack({"c": series}, sealed=sealed))["c"], series, strict=True):
        np.testing.assert_array_equal(found, expected)


@given(st.integers(0, 10**6), st.booleans())
def test_a_flipped_bit_is_noticed(bit, sealed):
    blob = bytearray(codec.pack({"c": Series.of([1, 2], [3.5, 4.5])}, sealed=sealed))
    blob[bit // 8 % len(blob)] ^= 1 << bit % 8
    with pytest.raises(DamageError):
        codec.unpack(bytes(blob))


def newer(path):
    with sqlite3.connect(path) as sql:
        sql.execute(f"PRAGMA user_version = {schema.FORMAT_VERSION + 1}")
    sql.close()


def foreign(path):
    path.unlink()
    with sqlite3.connect(path) as sql:
        sql.execute("CREATE TABLE invoices (id)")
    sql.close()


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (newer, "newer agewatch"),
        (foreign, "not an agewatch store"),
        (lambda path: path.write_bytes(b"garbage " * 1000), "is damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:10_000]), "is damaged"),
    ],
)
@pytest.mark.parametrize("command", ["status", "run"])
def test_an_unusable_store_is_refused_with_advice_and_left_as_it_is(rig, spoil, words, command):
    rig.configure(f"[assets.t1]{TRANSFORMER}").import_text(f"time,load_a\n{T0},1\n{T0 + HOUR},2\n", "t1")
    path = rig.folder / "data" / FILE_NAME
    spoil(path)
    before, result = path.read_bytes(), rig.cli(command)
    assert (result.code, path.read_bytes()) == (1, before)
    assert words in result.err
    assert "backup" in result.err


def test_commits_are_synced_to_a_write_ahead_log(tmp_path):
    with Store(tmp_path) as store:
        assert [store.sql.execute(f"PRAGMA {name}").fetchone()[0] for name in ("journal_mode", "synchronous")] == [
            "wal",
            2,
        ]


def test_an_older_format_is_migrated_step_by_step(tmp_path, monkeypatch):
    with Store(tmp_path) as store, store.writing():
        store.remember("kept", b"yes")
    monkeypatch.setitem(schema.MIGRATIONS, schema.FORMAT_VERSION, "ALTER TABLE memos ADD COLUMN extra DEFAULT 7;")
    monkeypatch.setattr(schema, "FORMAT_VERSION", schema.FORMAT_VERSION + 1)
    for _ in range(2):
        with Store(tmp_path) as store:
            assert store.sql.execute("SELECT key, value, extra FROM memos").fetchall() == [("kept", b"yes", 7)]


def test_only_work_that_would_be_done_again_goes_without_a_sync(tmp_path):
    with Store(tmp_path) as store:
        levels = []
        for options in ({}, {"sync": False}, {}):
            with store.writing(**options) as sql:
                levels += sql.execute("PRAGMA synchronous").fetchone()
    # SQLite's numbers for FULL and NORMAL.
    assert levels == [2, 1, 2]


def test_a_backup_of_a_store_with_large_pages_has_small_ones(tmp_path):
    shutil.copy(ROOT / "tests" / "released" / "format2" / "agewatch.db", tmp_path)
    with Store(tmp_path) as store:
        store.copy_to(tmp_path / "copy.db")
    # The header has the page size at this place.
    assert [int.from_bytes((tmp_path / name).read_bytes()[16:18]) for name in ("agewatch.db", "copy.db")] == [
        4096,
        1024,
    ]
