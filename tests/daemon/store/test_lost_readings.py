"""Damage that hides sound readings, in an index, a key or the write-ahead log, is mended or said."""

import contextlib
import random
import shutil
import sqlite3
from unittest import mock

import pytest

from agewatch.ledger import patrol
from agewatch.ledger.keeper import Ledger
from agewatch.status import site_status
from agewatch.store import blocks, inbox
from agewatch.store.backup import verify
from agewatch.store.database import FILE_NAME, Store, StoreError
from agewatch_drivers.readings import Batch, Reading, Series
from agewatch_drivers.times import now_us
from tests.harness import HOUR, ROOT, T0, TRANSFORMER, site_of

NAMES = ("t1", "t2", "t3")
SITE = "".join(f"[assets.{name}]{TRANSFORMER}" for name in NAMES)
CHANGED = SITE.replace("loss_ratio = 6", "loss_ratio = 5")
PAGE = 1024
FLIPS = 6


def send(store, hours, names=NAMES):
    """At 110 °C, upgraded paper ages an hour an hour."""
    readings = [Reading(name, "hot_spot_c", T0 + int(hour * HOUR), 110) for name in names for hour in hours]
    inbox.append(store, Batch(readings), now_us())


def settled(store, text=CHANGED):
    Ledger(store, site := site_of(text)).settle()
    return site_status(store, site, None, wait=True)


def figures(status):
    return [(asset["readings"], round(asset.get("aged_h") or 0, 6)) for asset in status["assets"].values()]


def levels(status):
    return {fault["id"]: fault["level"] for fault in status["faults"]}


@pytest.fixture
def data(rig):
    """Three assets with 100 readings in six blocks each, and a backup."""
    with Store(rig.folder / "data") as store, mock.patch.multiple(blocks, SEAL_AT=7, BLOCK_READINGS=20):
        send(store, range(100))
        settled(store, SITE)
        store.copy_to(rig.folder / "backup.db")
    return rig.configure(CHANGED).folder / "data"


def outside(data, statement, *values):
    with contextlib.closing(sqlite3.connect(data / FILE_NAME)) as sql, sql:
        return sql.execute(statement, values).fetchall()


def cells(data, name):
    """Return where in the file each entry of a small table or index starts."""
    [(number,)] = outside(data, "SELECT rootpage FROM sqlite_master WHERE name = ?", name)
    page = (data / FILE_NAME).read_bytes()[(start := (number - 1) * PAGE) :]
    return [start + int.from_bytes(page[8 + 2 * i : 10 + 2 * i]) for i in range(int.from_bytes(page[3:5]))]


def flip(path, offset, bit=0):
    raw = bytearray(path.read_bytes())
    raw[offset] ^= 1 << bit
    path.write_bytes(raw)


def spoil_index(data, name):
    """Change the last byte of the second entry, which is its rowid."""
    start = cells(data, name)[1]
    flip(data / FILE_NAME, start + (data / FILE_NAME).read_bytes()[start])
    assert outside(data, "PRAGMA quick_check") == [("ok",)] != outside(data, "PRAGMA integrity_check")


@pytest.mark.parametrize("index", ["sqlite_autoindex_assets_1", "blocks_by_time"])
@pytest.mark.parametrize("command", ["status", "repair", "backup", "restore"])
def test_a_wrong_index_is_rebuilt_and_shown(rig, data, index, command):
    spoil_index(data, index)
    copy = shutil.copy(data / FILE_NAME, rig.folder / "copy.db")
    assert rig.cli(command, *([copy, "--force"] if command in ("backup", "restore") else [])).code in (0, 1)
    assert outside(data, "PRAGMA integrity_check") == [("ok",)]
    status = rig.status()
    assert (figures(status), levels(status)) == ([(100, 99)] * 3, {"store": "warning"})
    assert "index" in status["faults"][0]["message"]


@pytest.mark.parametrize(
    "tree", ["assets", "sqlite_autoindex_assets_1", "blocks", "blocks_by_time", "checkpoints_by_time"]
)
def test_a_flipped_bit_in_the_file_gives_no_wrong_figure_even_if_readings_come_before_the_patrol(data, tmp_path, tree):
    chance, starts = random.Random(tree), cells(data, tree)
    for attempt in range(FLIPS):
        shutil.copytree(data, folder := tmp_path / str(attempt))
        flip(folder / FILE_NAME, chance.choice(starts) + chance.randrange(14), chance.randrange(8))
        with contextlib.suppress(StoreError), Store(folder) as store:
            send(store, [30.5, 100])
            with mock.patch.object(patrol.Patrol, "step", return_value=False):
                early = settled(store)
            final = settled(store)
            for status in (early, final):
                for asset, found in zip(status["assets"].values(), figures(status), strict=True):
                    assert found == (102, 100) or asset["problem"] or asset["quarantined"], (attempt, status["faults"])
            assert figures(final) == [(102, 100)] * 3 or "critical" in levels(final).values(), attempt


@pytest.mark.parametrize(
    "change",
    [
        "UPDATE assets SET id = 5 WHERE id = 1",
        "UPDATE assets SET name = 't5' WHERE id = 1",
        "UPDATE assets SET name = CAST(name AS BLOB) WHERE id = 1",
        "UPDATE blocks SET asset_id = 3 WHERE rowid = 1",
        "UPDATE blocks SET asset_id = 3 WHERE rowid = 2",
        "UPDATE blocks SET asset_id = 9 WHERE rowid = 6",
        "UPDATE blocks SET start_us = start_us + 1 WHERE rowid = 3",
    ],
)
def test_one_wrong_bit_in_a_key_is_put_right_with_all_that_came_meanwhile(data, change):
    outside(data, change)
    with Store(data) as store:
        send(store, [30.5, 100])
        with mock.patch.object(patrol.Patrol, "step", return_value=False):
            Ledger(store, site_of(SITE)).step()
        status = settled(store)
        verify(store)
    assert (figures(status), levels(status)) == ([(102, 100)] * 3, {"store": "warning"})


@pytest.mark.parametrize(
    "change",
    [
        "UPDATE assets SET id = 14 WHERE id = 1",
        "UPDATE blocks SET asset_id = 2, start_us = start_us + 5 WHERE rowid = 2",
        *(f"DELETE FROM blocks WHERE rowid = {rowid}" for rowid in (1, 3, 6)),
    ],
)
def test_a_lost_block_stops_its_own_asset_until_a_backup_brings_it_back(rig, data, change):
    outside(data, change)
    status = rig.status()
    first, *others = status["assets"].values()
    assert (first["up_to_date"], "readings of t1" in first["problem"]) == (False, True)
    assert (figures(status)[1:], [asset["problem"] for asset in others]) == ([(100, 99)] * 2, [None, None])
    assert (rig.cli("repair").code, rig.cli("backup", rig.folder / "new.db").code) == (1, 1)
    assert rig.cli("repair", "--from", rig.folder / "backup.db").code == 0
    status = rig.status()
    assert (figures(status), "critical" in levels(status).values()) == ([(100, 99)] * 3, False)


def test_readings_whose_owner_cannot_be_told_put_every_asset_in_doubt_until_repaired(rig, data):
    outside(data, "UPDATE assets SET name = '1x', first_us = 7 WHERE id = 1")
    status = rig.status()
    assert (levels(status)["readings"], all(asset["problem"] for asset in status["assets"].values())) == (
        "critical",
        True,
    )
    assert rig.cli("repair", "--from", rig.folder / "backup.db").code == 0
    status = rig.status()
    assert (figures(status), levels(status)) == ([(100, 99)] * 3, {"store": "warning"})


def test_blocks_that_overlap_are_joined(rig, data):
    with Store(data) as store:
        with store.writing() as sql:
            late = {"hot_spot_c": Series.of([T0 + HOUR // 2, T0 + 100 * HOUR], [110, 110])}
            sql.execute(
                "INSERT INTO blocks (asset_id, start_us, data) VALUES (1, -1, ?)", [blocks.pack(late, sealed=False)]
            )
        assert levels(settled(store))["store"] == "warning"
    assert rig.cli("repair").code == 0
    assert figures(rig.status()) == [(102, 100), (100, 99), (100, 99)]


@pytest.mark.parametrize(
    "change", ["UPDATE assets SET id = 64 WHERE name = 't1'", "UPDATE blocks SET asset_id = 64 WHERE rowid = 1"]
)
def test_blocks_without_an_asset_are_reported_after_an_upgrade(rig, change):
    released = ROOT / "tests" / "released" / "format1"
    (data := rig.folder / "data").mkdir()
    shutil.copyfile(released / FILE_NAME, data / FILE_NAME)
    expected = figures(rig.configure((released / "site.toml").read_text()).status())
    shutil.copyfile(released / FILE_NAME, data / FILE_NAME)
    outside(data, change)
    assert [level for name, level in levels(rig.status()).items() if name.startswith("readings ")] == ["critical"]
    assert rig.cli("repair", "--from", released / FILE_NAME).code == 0
    assert figures(rig.status()) == expected


@pytest.mark.parametrize("share", [None, 0.001, 0.5, 0.99])
def test_acknowledged_readings_that_a_damaged_log_drops_are_reported(rig, data, tmp_path, share):
    with Store(data) as store:
        for hour in range(100, 105):
            settled(store)
            send(store, [hour])
        # The files as a crash would leave them.
        shutil.copytree(data, crashed := tmp_path / "crashed", ignore=shutil.ignore_patterns("*-shm"))
    if share:
        flip(log := crashed / f"{FILE_NAME}-wal", int(log.stat().st_size * share))
    with Store(crashed) as store:
        status = settled(store)
    assert (figures(status)[0] == (105, 104), levels(status)) == (
        (False, {"inbox": "critical"}) if share else (True, {})
    )


def test_a_restore_or_a_fresh_start_is_not_taken_for_a_loss(rig, data):
    for start_again in (lambda: rig.cli("restore", rig.folder / "backup.db", "--force"), (data / FILE_NAME).unlink):
        with Store(data) as store:
            send(store, [100])
        start_again()
        with Store(data) as store:
            assert levels(settled(store)) == {}
