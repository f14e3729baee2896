"""A damaged record costs its own asset at most, is said, and can be put right."""

import random
import shutil
import sqlite3
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agewatch.ledger import patrol
from agewatch.ledger.keeper import Ledger
from agewatch.status import site_status
from agewatch.store import blocks, checksums, database, inbox
from agewatch.store.database import Store, StoreUnavailableError
from agewatch.store.results import results_of
from agewatch_drivers.readings import Batch, Reading
from agewatch_drivers.times import now_us
from agewatch_simulators.servers import open_local
from tests.faults.damage import TABLES, damage
from tests.harness import HOUR, ROOT, T0, TRANSFORMER, Rig, assert_alike, site_of

SITE = f"[assets.t1]{TRANSFORMER}[assets.t2]{TRANSFORMER}"
T1 = "asset_id = (SELECT id FROM assets WHERE name = 't1')"
# At 110 °C, upgraded paper ages an hour an hour.
HOURS = 299


def hours(first, stop):
    return "time,hot_spot_c\n" + "".join(f"{T0 + hour * HOUR},110\n" for hour in range(first, stop))


@pytest.fixture
def data(rig):
    """Two assets of six blocks each, and a backup of them."""
    rig.configure(SITE)
    with mock.patch.multiple(blocks, SEAL_AT=7, BLOCK_READINGS=60):
        for asset in ("t1", "t2"):
            rig.import_text(hours(0, HOURS + 1), asset)
    assert rig.cli("backup", rig.folder / "backup.db").code == 0
    return rig.folder / "data"


def third_block(data):
    return damage(data, "blocks", random.Random(1), f"{T1} AND start_us = {T0 + 120 * HOUR}", "data")


def forget_imports(data):
    """Make the readings like those from a source, of which the blocks hold the only copy."""
    with Store(data) as store, store.writing() as sql:
        sql.execute("DELETE FROM claims")


def aged(rig):
    return [asset["aged_h"] for asset in rig.status()["assets"].values()]


@pytest.mark.parametrize(("table", "column"), [("results", "head"), ("results", "report"), ("checkpoints", "data")])
def test_a_damaged_cache_is_computed_again(rig, data, table, column):
    damage(data, table, random.Random(1), T1, column)
    assert rig.cli("backup", rig.folder / "again.db").code == 0
    status = rig.status()
    assert [asset["aged_h"] for asset in status["assets"].values()] == pytest.approx([HOURS, HOURS])
    assert [(alarm["name"], alarm["level"]) for alarm in status["alarms"]] == [("fault", "warning")]
    assert "computed again" in status["faults"][0]["message"]
    assert rig.cli("restore", rig.folder / "again.db", "--force").code == 0
    assert aged(rig) == pytest.approx([HOURS, HOURS])


def test_a_damaged_old_block_is_reported_while_the_account_goes_on_from_its_checkpoint(rig, data):
    third_block(data)
    rig.import_text(hours(300, 310), "t1")
    status = rig.status()
    assert status["assets"]["t1"]["aged_h"] == pytest.approx(309)
    assert "t1 from 2026-01-06T00:00:00Z to 2026-01-08T12:00:00Z are damaged" in status["assets"]["t1"]["problem"]
    assert [alarm["level"] for alarm in status["alarms"]] == ["critical"]
    assert status["assets"]["t2"]["problem"] is None
    assert "agewatch repair" in rig.cli("export", "t1").err
    assert len(rig.cli("export", "t1", "--until", "2026-01-06").out.splitlines()) == 121
    assert rig.cli("repair").code == 1


def test_a_recomputation_stops_at_a_damaged_block_until_a_backup_mends_it(rig, data):
    third_block(data)
    rig.import_text(hours(300, 310), "t1")
    rig.configure(SITE.replace("loss_ratio = 6", "loss_ratio = 5"))
    first, second = rig.status()["assets"].values()
    assert (first["up_to_date"], first["aged_h"], second["aged_h"]) == (False, pytest.approx(119), pytest.approx(HOURS))
    assert first["ratings"]["load_2h_pu"] is None
    assert "cannot be computed any further" in rig.cli("status").out
    assert "60 readings put back" in rig.cli("repair", "--from", rig.folder / "backup.db").out
    assert (aged(rig), rig.status()["alarms"]) == (pytest.approx([309, HOURS]), [])


def test_influxdb_gets_all_but_the_damaged_block_and_that_after_the_repair(rig, data, influx):
    third_block(data)
    rig.configure(SITE, influx=influx).start()
    status = rig.wait(lambda status: status["influxdb"]["caught_up"] and status["alarms"])
    assert [len(rows) for rows in influx.by_asset("transformer").values()] == [240, 300]
    assert [fault["id"] for fault in status["faults"]] == ["readings t1"]
    assert b"Damaged readings" in open_local(f"{rig.url}/asset?id=t1&period=all")
    assert rig.cli("repair", "--from", rig.folder / "backup.db").code == 0
    rig.wait(lambda status: status["influxdb"]["caught_up"] and not status["alarms"])
    assert [len(rows) for rows in influx.by_asset("transformer").values()] == [300, 300]


def test_a_damaged_entry_is_its_assets_problem_before_the_next_reading(rig, data):
    damage(data, "logbook", random.Random(1), "asset = 't1'", "data")
    first, second = rig.status()["assets"].values()
    assert ("logbook of t1 is damaged" in first["problem"], second["problem"]) == (True, None)


def test_without_a_backup_the_damaged_span_can_be_given_up_and_is_then_unobserved(rig, data):
    forget_imports(data)
    third_block(data)
    assert "given up" in rig.cli("repair", "--give-up").out
    status = rig.status()["assets"]["t1"]
    # The reading before the span holds for two of its 61 hours.
    assert (status["aged_h"], status["unobserved_h"]) == pytest.approx((HOURS - 59, 59))
    assert len(rig.cli("export", "t1").out.splitlines()) == 241
    rig.import_text(hours(0, 300), "t1")
    assert aged(rig) == pytest.approx([HOURS, HOURS])


def test_readings_that_come_for_a_damaged_block_are_kept_for_after_the_repair(rig, data):
    damage(data, "blocks", random.Random(1), f"{T1} AND start_us = {T0 + HOURS * HOUR}", "data")
    third_block(data)
    late, new = (Reading("t1", "hot_spot_c", T0 + int(hour * HOUR), 110) for hour in (130.5, 300))
    with Store(data) as store:
        inbox.append(store, Batch([late, new, Reading("t2", "hot_spot_c", T0 + 300 * HOUR, 110)]), now_us())
    first, second = rig.status()["assets"].values()
    assert (first["quarantined_by_reason"], second["readings"]) == ({"damaged_store": 1}, 301)
    assert rig.cli("repair", "--from", rig.folder / "backup.db").code == 0
    first = rig.status()["assets"]["t1"]
    assert (first["readings"], first["quarantined"], first["aged_h"]) == (302, 0, pytest.approx(300))


def test_a_backup_that_ends_too_early_changes_nothing_unless_asked(rig, data, tmp_path):
    old = Rig(tmp_path / "old").configure(SITE)
    old.import_text(hours(0, 150), "t1")
    old.cli("backup", backup := tmp_path / "old.db")
    forget_imports(data)
    third_block(data)
    refusal = rig.cli("repair", "--from", backup)
    assert (refusal.code, "only up to 2026-01-07T05:00:00Z" in refusal.err, rig.cli("repair").code) == (2, True, 1)
    assert "30 readings put back" in rig.cli("repair", "--from", backup, "--give-up").out


def test_a_backup_of_damaged_readings_is_made_but_replaces_no_good_one(rig, data):
    good = (backup := rig.folder / "backup.db").read_bytes()
    third_block(data)
    result = rig.cli("backup", backup, "--force")
    assert (result.code, "damaged" in result.err, backup.read_bytes()) == (1, True, good)
    assert rig.cli("restore", f"{backup}.damaged", "--force").code == 2
    assert rig.cli("restore", f"{backup}.damaged", "--force", "--with-damage").code == 0


def settled_status(folder, site):
    with Store(folder) as store:
        Ledger(store, site).settle()
        return site_status(store, site, None, wait=True)


@pytest.fixture(scope="module")
def every_table(tmp_path_factory):
    """A store with records in every table and results by the present models, its site, and its status."""
    released, folder = ROOT / "tests" / "released" / "format2", tmp_path_factory.mktemp("sound")
    site = site_of((released / "site.toml").read_text())
    shutil.copy(released / "agewatch.db", folder)
    with Store(folder) as store:
        (ledger := Ledger(store, site)).adopt()
        while ledger.fold(site.assets).more:
            pass
        with store.writing() as sql:
            sql.execute("INSERT INTO sensors (asset, channel) VALUES ('t1', 'load_a')")
    copy = shutil.copytree(folder, tmp_path_factory.mktemp("settled") / "data")
    return folder, site, settled_status(copy, site)


@settings(max_examples=60)
@given(seed=st.integers(0, 2**32), table=st.sampled_from(TABLES))
def test_a_flipped_bit_in_any_table_is_said_and_changes_no_other_assets_figures(every_table, seed, table):
    sound, site, expected = every_table
    with tempfile.TemporaryDirectory() as scratch:
        folder = shutil.copytree(sound, Path(scratch) / "damaged")
        owner, found = damage(folder, table, random.Random(seed)), settled_status(folder, site)
    assert (expected["faults"], bool(found["faults"])) == ([], True)
    assert any(alarm["name"] == "fault" for alarm in found["alarms"])
    # The fixture's inbox holds all of t2's readings.
    lost = {"blocks": owner, "logbook": owner, "inbox": "t2"}.get(table)
    for name in site.assets.keys() - {lost}:
        if not found["assets"][name]["problem"]:
            keys = expected["assets"][name].keys() - {"quarantined", "quarantined_by_reason"}
            assert_alike(*({key: one["assets"][name][key] for key in keys} for one in (found, expected)))


def test_an_error_amid_a_query_leaves_the_connection_able_to_write(data):
    with Store(data) as store, Store(data) as other:
        with store.reading():
            unfinished = results_of(store, ["t1", "t2"])
            next(unfinished)
        for connection in (other, store):
            with connection.writing():
                connection.remember("written", b"yes")
        assert other.recall("written") == b"yes"


def test_no_other_process_writes_until_a_commit_and_its_checkpoint_are_over(tmp_path):
    """SQLite's own lock ends before the checkpoint, so here it is let go early, while ours is still held."""
    hold = """
import sys; from pathlib import Path; from agewatch.store.database import Store
store = Store(Path(sys.argv[1]))
with store.writing() as sql:
    sql.execute("COMMIT")
    print(flush=True); input()
    sql.execute("BEGIN")
"""
    with Store(tmp_path) as store, mock.patch.object(database, "_WAIT_FOR_LOCK_S", 0.1):
        with subprocess.Popen([sys.executable, "-c", hold, tmp_path], stdin=-1, stdout=-1) as other:
            other.stdout.readline()
            sqlite3.connect(store.path, timeout=0).executescript("BEGIN IMMEDIATE; COMMIT").connection.close()
            try:
                with pytest.raises(StoreUnavailableError, match="another agewatch"), store.writing():
                    pass
            finally:
                other.communicate(b"\n")
        with store.writing():
            store.remember("written", b"yes")


def test_damage_to_any_table_can_be_told_in_an_operators_words():
    assert patrol._CONTENTS.keys() == checksums.TABLES.keys()
