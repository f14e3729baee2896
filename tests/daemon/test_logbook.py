"""The logbook: every result is a function of the readings, the site file and the entries that are in force."""

import csv
import random
import signal
import sqlite3
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from agewatch.ledger.keeper import Ledger
from agewatch.outputs.influxdb.feed import AssetFeed
from agewatch.site.loading import load_site
from agewatch.store import blocks, inbox
from agewatch.store.database import Store
from agewatch_drivers.readings import Batch, Reading
from agewatch_drivers.times import now_us, to_iso
from tests.daemon.test_ledger import drain
from tests.faults.damage import damage
from tests.harness import HOUR, MINUTE, ROOT, T0, TRANSFORMER, Rig, assert_alike, publish

SITE = f"[assets.t1]{TRANSFORMER}"


def table(values, channel="hot_spot_c", first=0):
    return f"time,{channel}\n" + "".join(f"{T0 + hour * HOUR},{value}\n" for hour, value in enumerate(values, first))


def span(first, stop):
    return "--since", to_iso(T0 + first * HOUR), "--until", to_iso(T0 + stop * HOUR)


def t1(rig):
    return rig.status()["assets"]["t1"]


@pytest.fixture
def kept(rig):
    """192 hours at 110 °C, at which upgraded paper ages an hour an hour."""
    rig.configure(SITE).import_text(table([110] * 193), "t1")
    return rig


def test_a_file_that_went_to_the_wrong_asset_can_be_taken_back_and_put_in_force_again(kept):
    wrong = kept.import_text(table([134] * 130, first=180), "t1", "--replace", "--json", "--by", "Kim").json()
    wrong_h = t1(kept)["aged_h"]
    assert wrong_h > 1400
    undone = kept.cli("logbook", "undo", wrong["entry"], "--json").json()
    assert (undone["before"]["aged_h"], undone["after"]["aged_h"]) == pytest.approx((wrong_h, 192))
    assert (t1(kept)["aged_h"], t1(kept)["readings"], t1(kept)["quarantined"]) == (pytest.approx(192), 193, 0)
    _, entry, _ = kept.cli("logbook", "--json").json()["entries"]
    assert (entry["kind"], entry["by"], entry["file"], entry["undone"]) == ("import", "Kim", "import.csv", True)
    assert (entry["options"], len(entry["sha256"])) == ({"replace": True}, 64)
    assert "already undone" in kept.cli("logbook", "undo", wrong["entry"]).err
    kept.cli("logbook", "undo", undone["entry"])
    assert t1(kept)["aged_h"] == pytest.approx(wrong_h)


def test_readings_that_repeated_or_lost_to_an_import_stand_once_it_is_undone(rig):
    entry = rig.configure(SITE).import_text(table([110] * 3), "t1", "--json").json()["entry"]
    with Store(rig.folder / "data") as store:
        live = [Reading("t1", "hot_spot_c", T0, 110), Reading("t1", "hot_spot_c", T0 + HOUR, 90)]
        inbox.append(store, Batch(live), now_us())
    assert t1(rig)["quarantined_by_reason"] == {"conflict": 1}
    rig.cli("logbook", "undo", entry)
    assert [row["hot_spot_c"] for row in csv.DictReader(rig.cli("export", "t1").out.splitlines())] == ["110.0", "90.0"]
    assert t1(rig)["quarantined"] == 0


def test_a_dry_run_shows_the_figures_and_changes_nothing(kept):
    before = kept.status()
    for words in (("exclude", "t1", *span(0, 92)), ("undo", 1)):
        shown = kept.cli("logbook", *words, "--dry-run").out
        assert ("192.00 h" in shown, "100.00 h" in shown or "0.00 h" in shown, "dry run" in shown) == (True,) * 3
    assert (kept.status(), len(kept.cli("logbook", "--json").json()["entries"])) == (before, 1)


def test_a_correction_comes_before_the_limits_and_so_brings_readings_back(rig):
    rig.configure(SITE).import_text(table([110, 230, 230.5, 110]), "t1")
    assert t1(rig)["quarantined"] == 2
    rig.cli("logbook", "correct", "t1", "--channel", "hot_spot_c", *span(1, 3), "--gain", 5 / 9, "--offset", -160 / 9)
    assert (t1(rig)["quarantined"], t1(rig)["aged_h"]) == (0, pytest.approx(3, rel=0.01))


@pytest.mark.parametrize("how", ["exclude", "confirm"])
def test_a_doubt_that_is_settled_ends_its_alarm(rig, how):
    oil = [175 if hour in (20, 21) else 72 for hour in range(49)]
    rig.configure(SITE).import_text(table([1000] * 49, "load_a"), "t1")
    assert "top_oil_c leapt" in rig.import_text(table(oil, "top_oil_c"), "t1", "--dry-run").out
    assert rig.import_text(table(oil, "top_oil_c"), "t1", "--json").json()["doubts"] == t1(rig)["doubts"]
    ((doubt,), alarms) = t1(rig)["doubts"], rig.status()["alarms"]
    assert [alarm["id"] for alarm in alarms] == ["t1/sensor"]
    rig.cli("logbook", how, "t1", "--channel", doubt["channel"], "--since", doubt["since"], "--until", doubt["until"])
    assert (t1(rig)["doubts"], rig.status()["alarms"]) == ([], [])
    # The hot spot is 26 K above the oil: at 98 °C the paper ages at 0.2817, and at 201 °C at 1,843.
    assert t1(rig)["aged_h"] == pytest.approx(48 * 0.2817 if how == "exclude" else 46 * 0.2817 + 2 * 1843, rel=1e-3)


def test_an_outage_is_not_charged_at_the_mean_rate(kept):
    kept.import_text(table([110], first=5192), "t1")
    assert t1(kept)["life_used_pct"] == pytest.approx(5192 / 1800)
    for hours in (span(150, 3000), span(2000, 5092)):
        assert kept.cli("logbook", "outage", "t1", *hours).code == 0
    found = t1(kept)
    assert (found["aged_h"], found["outage_h"], found["life_used_pct"]) == pytest.approx((194, 4898, 294 / 1800))


def steady_rate(load_pu):
    hot_spot_c = 20 + 52 * ((1 + 6 * load_pu**2) / 7) ** 0.8 + 26 * load_pu**1.3
    return 2.718281828459045 ** (15000 / 383 - 15000 / (hot_spot_c + 273))


def test_an_uprating_holds_from_its_date_and_leaves_the_past_alone(rig):
    rig.configure(f"{SITE}[[assets.t1.changes]]\nsince = 2026-02-01T00:30:00Z\nrated_current_a = 1250\n")
    rig.import_text(table([1100] * 1489, "load_a"), "t1")
    # The oil takes an hour or two to cool, which is less than 0.2 % of the whole.
    assert t1(rig)["aged_h"] == pytest.approx(744.5 * steady_rate(1.1) + 743.5 * steady_rate(0.88), rel=2e-3)
    assert t1(rig)["load_pu"] == pytest.approx(0.88)


def test_a_new_unit_starts_a_new_account_and_the_old_ones_stays_to_be_seen(kept):
    kept.configure(f"{SITE}initial_aged_h = 90000\n[[assets.t1.changes]]\nsince = 2026-01-06\nnew_unit = true\n")
    found = t1(kept)
    (old,) = found["previous_units"]
    assert (found["since"], found["aged_h"], found["initial_aged_h"]) == ("2026-01-06T00:00:00Z", pytest.approx(72), 0)
    assert (old["aged_h"], old["life_used_pct"]) == pytest.approx((120, 90120 / 1800))
    assert "Replaced 2026-01-06" in kept.cli("status", "t1").out


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("rated_current_a = 5", "changes[0].since is missing"),
        ("since = 5", "changes[0].since must be a date"),
        ("since = 2026-01-01\nrated_curent_a = 5", "changes[0].rated_curent_a is not a setting. Did you mean"),
        ('since = 2026-01-01\nkind = "cable"', "kind cannot change"),
        ('since = 2026-01-01\nunset = ["paper"]', "names paper, which is not set"),
        ("since = 2026-01-01\n[[assets.t1.changes]]\nsince = 2026-01-01", "is also another change's"),
    ],
)
def test_a_wrong_change_is_refused_with_its_place(rig, change, words):
    result = rig.configure(f"{SITE}[[assets.t1.changes]]\n{change}\n").cli("check")
    assert (result.code, words in result.err) == (2, True), result.err


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (("exclude", "t2", *span(0, 1)), "has no asset t2"),
        (("exclude", "t1", *span(1, 0)), "is before --since"),
        (("exclude", "t1", *span(0, 1), "--channel", "top_oil"), "Did you mean top_oil_c"),
        (("correct", "t1", *span(0, 1), "--channel", "load_a"), "change the reading"),
        (("correct", "t1", *span(0, 1), "--channel", "load_a", "--gain", "nan"), "finite"),
        (("event", "t1", "refill"), "is not an event of a transformer"),
        (("event", "t1"), "oil-treatment"),
        (("note", "t1", " "), "is empty"),
        (("undo", 7), "has no entry 7"),
    ],
)
def test_an_entry_that_cannot_be_right_is_refused(kept, words, said):
    result = kept.cli("logbook", *words)
    assert (result.code, said in result.err, len(kept.cli("logbook", "--json").json()["entries"])) == (2, True, 1)


def test_backup_restore_and_export_carry_the_logbook_and_a_note_stays_text(kept, tmp_path):
    kept.cli("logbook", "note", "t1", "=HYPERLINK(1) [bold]x", "--by", "Kim")
    kept.cli("logbook", "exclude", "t1", *span(0, 92))
    kept.cli("backup", backup := tmp_path / "backup.db")
    other = Rig(tmp_path / "other").configure(SITE)
    other.cli("restore", backup)
    assert other.cli("logbook", "--json").out == kept.cli("logbook", "--json").out
    assert "=HYPERLINK(1) [bold]x" in other.cli("logbook").out
    rows = list(csv.DictReader(other.cli("export", "t1", "--logbook").out.splitlines()))
    assert [(row["kind"], row["note"]) for row in rows[1:]] == [("note", "'=HYPERLINK(1) [bold]x"), ("exclude", "")]
    assert other.cli("logbook", "undo", 1, "--json").json()["after"]["readings"] == 0


def test_a_damaged_entry_stops_its_asset_until_a_backup_mends_it(kept):
    kept.cli("logbook", "exclude", "t1", *span(0, 92))
    kept.cli("backup", backup := kept.folder / "backup.db")
    damage(kept.folder / "data", "logbook", random.Random(1), "id = 2", "data")
    kept.import_text(table([110], first=193), "t1")
    assert (t1(kept)["up_to_date"], "logbook of t1 is damaged" in t1(kept)["problem"]) == (False, True)
    kept.cli("repair", "--from", backup)
    assert (t1(kept)["aged_h"], kept.status()["faults"]) == (pytest.approx(101), [])


def test_influxdb_and_the_alarms_follow_an_undoing_beside_a_running_daemon(rig, broker, influx):
    rig.configure(f"{SITE}normal_life_h = 1000", broker, influx).start()
    publish(broker, [("agewatch/t1", {"time": T0 + hour * HOUR, "hot_spot_c": 110}) for hour in range(10)])
    rig.settled("t1", 10)
    right = influx.query("SELECT * FROM transformer")
    entry = rig.import_text(table([170] * 20, first=5), "t1", "--replace", "--json").json()["entry"]
    rig.wait(lambda status: status["alarms"] and status["influxdb"]["caught_up"])
    assert len(influx.query("SELECT * FROM transformer")) == 25
    rig.cli("logbook", "undo", entry)
    rig.wait(lambda status: not status["alarms"] and status["influxdb"]["caught_up"])
    assert_alike(influx.query("SELECT * FROM transformer"), right)


def random_step(chance):
    """Return readings that come live, an import, or the words of an entry."""
    first = chance.randrange(30)
    channel = chance.choice(["hot_spot_c", "hot_spot_c", "load_a", "top_oil_c"])
    pool = [400, 900, 1200] if channel == "load_a" else [60, 61, 110, 175, 900]
    values = chance.choices(pool, k=chance.randint(1, 12))
    hours = span(first, first + chance.randint(0, 12))
    return chance.choice(
        [
            ("live", [Reading("t1", channel, T0 + hour * HOUR, value) for hour, value in enumerate(values, first)]),
            *[
                (
                    "import",
                    table([*values, pool[0]], channel, first) + f"{T0 - chance.randrange(9) * MINUTE},oops\n",
                    *options,
                )
                for options in ([], [], ["--replace"])
            ],
            ("logbook", "exclude", "t1", *hours),
            ("logbook", "correct", "t1", *hours, "--channel", channel, "--gain", 0.5),
            ("logbook", chance.choice(["outage", "confirm"]), "t1", *hours),
        ]
    )


class Replica:
    def __init__(self, folder):
        changes = "[[assets.t1.changes]]\nsince = 2026-01-01T20:30:00Z\nrated_current_a = 1250\n"
        self.rig, self.points = Rig(folder).configure(SITE + changes), {}
        self.site = load_site(self.rig.config)

    def do(self, kind, *words):
        """Return the id of the entry that a step makes, 0 for live readings, and None if it is refused."""
        if kind == "live":
            with Store(self.site.daemon.data_dir) as store:
                inbox.append(store, Batch(words[0]), now_us())
            return 0
        result = (
            self.rig.import_text(words[0], "t1", *words[1:], "--json")
            if kind == "import"
            else self.rig.cli(kind, *words, "--json")
        )
        return None if result.code else result.json()["entry"]

    def publish(self):
        with Store(self.site.daemon.data_dir) as store:
            (ledger := Ledger(store, self.site)).settle()
            drain(AssetFeed(ledger), self.points)


@settings(max_examples=15)
@given(st.integers(0, 2**32))
@example(571)  # An import in two parts, of which only one meets an earlier import.
def test_imports_entries_and_undoings_leave_what_a_fresh_store_would_have_from_what_remains(seed):
    chance = random.Random(seed)
    with tempfile.TemporaryDirectory() as folder, mock.patch.multiple(blocks, SEAL_AT=7, BLOCK_READINGS=12):
        lived, fresh, steps, latest = Replica(Path(folder) / "lived"), Replica(Path(folder) / "fresh"), [], {}
        for _ in range(chance.randint(4, 12)):
            if latest and chance.random() < 0.35:
                index = chance.choice(list(latest))
                latest[index] = lived.do("logbook", "undo", latest[index])
                steps[index][1] = not steps[index][1]
            elif (entry := lived.do(*(step := random_step(chance)))) is not None:
                latest |= {len(steps): entry} if entry else {}
                steps.append([step, True])
            lived.publish()
        for step, remains in steps:
            if remains:
                # Whether a file is refused for bringing nothing new depends on what came before it.
                with mock.patch("agewatch.importing._refuse_fruitless"):
                    assert fresh.do(*step) is not None
            fresh.publish()
        assert_alike(*(t1(one.rig) for one in (lived, fresh)))
        assert_alike(lived.points, fresh.points)
        assert lived.rig.cli("export", "t1").out == fresh.rig.cli("export", "t1").out


@pytest.mark.parametrize("statement", [1, 10, 21])
def test_a_store_of_format_1_survives_a_kill_in_the_middle_of_its_migration(rig, statement):
    released, path = ROOT / "tests" / "released" / "format1", rig.folder / "data" / "agewatch.db"
    path.parent.mkdir()
    path.write_bytes((released / "agewatch.db").read_bytes())
    rig.configure((released / "site.toml").read_text())

    def rows(columns=None):
        """Return every row of format 1's tables, and their columns."""
        sql = sqlite3.connect(path)
        tables = [name for (name,) in sql.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
        columns = columns or {name: [c[1] for c in sql.execute(f"PRAGMA table_info({name})")] for name in tables}
        found = {
            name: sql.execute(f"SELECT {', '.join(names)} FROM {name}").fetchall() for name, names in columns.items()
        }
        version = sql.execute("PRAGMA user_version").fetchone()[0]
        sql.close()
        return version, found, columns

    _, before, columns = rows()
    dying = f"""
import os, sqlite3, sys; from pathlib import Path; from agewatch.store.database import Store
left, complete = [{statement}], sqlite3.complete_statement
def count(text):
    left[0] -= complete(text)
    return os.kill(os.getpid(), 9) if left[0] < 0 else complete(text)
sqlite3.complete_statement = count
Store(Path(sys.argv[1]))
"""
    assert subprocess.run([sys.executable, "-c", dying, path.parent]).returncode == -signal.SIGKILL
    assert rows(columns)[:2] == (1, before)
    Store(path.parent).sql.close()
    assert rows(columns)[:2] == (2, before)
    assert all(before[name] for name in ("blocks", "inbox", "alarms", "alarm_events"))
    assert rig.status()["faults"] == []


def test_a_probe_that_is_still_out_when_its_exclusion_ends_is_doubted_at_once(rig):
    rows = "".join(
        f"{T0 + hour * HOUR},1000,{30 + hour % 2},{82 + hour % 2 if hour < 10 else 31}\n" for hour in range(21)
    )
    rig.configure(SITE).import_text("time,load_a,ambient_c,top_oil_c\n" + rows, "t1")
    rig.cli("logbook", "exclude", "t1", "--channel", "top_oil_c", *span(10, 20))
    assert ([doubt["check"] for doubt in t1(rig)["doubts"]], t1(rig)["hot_spot_c"]) == (
        ["detached"],
        pytest.approx(108, abs=2),
    )
