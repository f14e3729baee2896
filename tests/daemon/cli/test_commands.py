import csv
import io

import pytest

from tests.harness import TRANSFORMER, cli

DAY_CSV = "time,hot_spot_c\n" + "".join(f"2026-01-01T{hour:02}:00Z,110\n" for hour in range(24))


@pytest.fixture
def site(rig):
    return rig.configure(f'[assets.t1]{TRANSFORMER}name = "[bold]North[/bold]"\n[assets.t2]{TRANSFORMER}')


def test_status_before_any_reading_knows_nothing_and_writes_nothing(site):
    asset = site.status()["assets"]["t1"]
    assert (asset["readings"], asset["as_of"], asset["remaining_life_years"]) == (0, None, None)
    assert "no readings" in site.cli("status").out
    assert not (site.folder / "data").exists()


def test_status_shows_names_as_text_and_caps_a_long_life(site):
    site.import_text(DAY_CSV.replace("110", "67"), "t1")
    shown = site.cli("status", "t1").out
    assert "[bold]North[/bold]" in shown
    assert "over 100 years" in shown


def test_importing_twice_changes_nothing(site):
    counts = [site.import_text(DAY_CSV, "t1", "--json").json() for _ in range(2)]
    assert [(count["stored"], count["repeated"]) for count in counts] == [(24, 0), (0, 24)]
    assert site.status()["assets"]["t1"]["aged_h"] == pytest.approx(23)


def test_a_dry_run_counts_and_stores_nothing(site):
    site.import_text(DAY_CSV[:100].rpartition("\n")[0], "t1")
    before = site.status()
    counts = site.import_text(DAY_CSV, "t1", "--dry-run", "--json").json()
    assert (counts["stored"], counts["repeated"], site.status()) == (21, 3, before)


def test_other_values_conflict_unless_they_replace(site):
    site.import_text(DAY_CSV.replace("110", "90"), "t1")
    assert "--replace" in site.import_text(DAY_CSV, "t1").out
    assert site.status()["assets"]["t1"]["hot_spot_c"] == 90
    assert site.import_text(DAY_CSV, "t1", "--replace", "--json").json()["replaced"] == 24
    assert site.status()["assets"]["t1"]["aged_h"] == pytest.approx(23)


def test_quarantine_lists_each_bad_row_with_its_reason(site):
    site.import_text(DAY_CSV + "2026-01-02T00:00Z,850\n2026-01-02T01:00Z,oops\n2200-01-01T00:00Z,90\n", "t1")
    listed = site.cli("quarantine", "--json").json()
    assert listed["counts"] == {"out_of_range": 1, "not_a_number": 1, "future": 1}
    assert [e["value"] for e in site.cli("quarantine", "--reason", "out_of_range", "--json").json()["entries"]] == [850]
    assert "outside -70 to 220" in site.cli("quarantine").out


def test_exported_readings_import_to_the_same_results(site):
    site.import_text("time,load_a,top_oil_c\n2026-01-01T00:00Z,900.25,\n2026-01-01T00:30:00.5Z,1100,61.5\n", "t1")
    site.import_text(site.cli("export", "t1").out, "t2")
    first, second = site.status()["assets"].values()
    assert first["readings"] == 3
    assert first | {"name": None} == second


def test_exported_results_keep_to_the_span(site):
    site.import_text(DAY_CSV, "t1")
    text = site.cli("export", "t1", "--results", "--since", "2026-01-01T03:00", "--until", "2026-01-01T05:00").out
    assert [float(row["aged_h"]) for row in csv.DictReader(io.StringIO(text))] == pytest.approx([3, 4])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["status", "t11"], "Did you mean t1?"),
        (["export", "t1", "--since", "soon"], "--since"),
        (["import", "absent.csv", "--asset", "t1"], "absent.csv"),
        (["import", "absent.csv", "--asset", "t1", "--map", "top_oil=OT"], "Did you mean top_oil_c?"),
        (["import", "absent.csv", "--asset", "t1", "--timezone", "Mars"], "--timezone"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(site, arguments, words):
    result = site.cli(*arguments)
    assert (result.code, result.err.count("\n")) == (2, 1)
    assert words in result.err


def test_help_lists_the_commands_of_all_packages():
    listed = cli("--help").out
    assert all(f" {command} " in listed for command in ("run", "import", "quarantine", "demo", "simulate"))
