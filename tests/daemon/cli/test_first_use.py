"""Slips that a newcomer makes after the tutorials, and what the commands say to them."""

from agewatch.store import quarantine
from agewatch.store.database import Store
from agewatch_drivers.readings import Reason, Rejected
from tests.harness import T0, TRANSFORMER, cli

SITE = f"[assets.t1]{TRANSFORMER}"
TABLE = "time,Load (MVA),top_oil_c\n2026-01-01 00:00,40,80\n2026-01-01 01:00,40,80\n2026-01-01 02:00,40,-999\n"


def assess(folder, *options):
    (file := folder / "logger.csv").write_text(TABLE)
    return cli("assess", file, "--kind=transformer", "--set=cooling=ONAF", *options).out


def test_a_column_that_lacks_only_its_rating_says_so(tmp_path):
    assert 'to read "Load (MVA)", set rated_mva' in assess(tmp_path, "--set=rated_current_a=1000")
    assert "to read" not in assess(tmp_path, "--set=rated_mva=40")


def test_assess_points_to_no_site_file_and_no_store(tmp_path):
    out = assess(tmp_path)
    assert "in UTC (assumed)" in out
    assert "1 out of range" in out
    assert "quarantine" not in out


def test_a_zone_that_the_site_file_names_is_not_assumed(rig):
    out = rig.configure(f'[daemon]\ntimezone = "UTC"\n{SITE}').import_text(TABLE, "t1").out
    assert "in UTC (from the site file)" in out


def test_a_backup_to_a_missing_folder_writes_no_file_of_that_name(rig, tmp_path):
    rig.configure(SITE).import_text(TABLE, "t1")
    refused = rig.cli("backup", f"{tmp_path}/usb/")
    assert (refused.code, (tmp_path / "usb").exists()) == (2, False)
    assert "no such folder" in refused.err


def test_an_empty_span_is_not_called_free_of_alarms(rig):
    refused = rig.configure(SITE).cli("alarms", "--since=2026-01-01", "--until=2026-01-01")
    assert (refused.code, refused.out) == (2, "")
    assert "give the next" in refused.err


def test_a_name_that_the_site_lacks_does_not_get_the_sites_counts(rig):
    rig.configure(SITE).import_text(TABLE, "t1")
    assert "Did you mean t1?" in rig.cli("quarantine", "--asset=T1").err
    with Store(rig.folder / "data") as store, store.writing():
        quarantine.add(store, [Rejected(Reason.UNKNOWN_ASSET, "", "T1", "load_a", T0, 700.0)], ["t1"], T0)
    assert rig.cli("quarantine", "--asset=T1", "--json").json()["counts"] == {"unknown_asset": 1}
