import pytest

from tests.harness import cli

SITE = """
[assets.s1]
kind = "switchgear"
rated_voltage_kv = 25.8
fill_pressure_kpa = 250
lockout_pressure_kpa = 200
[assets.g1]
kind = "stator"
"""


def seal(new, compressed, released):
    return "compression-set", "--new-mm", new, "--compressed-mm", compressed, "--released-mm", released


def test_the_papers_first_seal_needs_no_site():
    assert "71.7 %" in cli(*seal(2.46, 2.0, 2.13)).out


def test_thicknesses_reach_the_status_and_the_alarm_and_can_be_corrected_or_taken_back(rig):
    at = "--asset", "s1", "--at", "2026-01-05"
    assert rig.configure(SITE).cli(*seal(3.58, 2.65, 3.1), *at).code == 0
    assert rig.status()["assets"]["s1"]["compression_set_pct"] == pytest.approx(51.6, abs=0.05)
    assert "--replace" in rig.cli(*seal(3.0, 2.0, 2.2), *at).err
    entry = rig.cli(*seal(3.0, 2.0, 2.2), *at, "--replace", "--json").json()["entry"]
    assert [(alarm["name"], alarm["level"]) for alarm in rig.status()["alarms"]] == [("compression_set", "critical")]
    assert "2.2 mm" in rig.cli("logbook").out
    assert rig.cli("logbook", "undo", entry).code == 0
    assert rig.status()["assets"]["s1"]["compression_set_pct"] == pytest.approx(51.6, abs=0.05)


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (seal(2, 2, 2), "below --new-mm"),
        (seal("inf", 2, 2), "below --new-mm"),
        (seal(2.46, 2, 0.33), "must be from 2 to 2.46"),
        (seal(2.46, 2, "nan"), "must be from 2 to 2.46"),
        ((*seal(3, 2, 2.5), "--at", "2026-01-05"), "--asset ID"),
        ((*seal(3, 2, 2.5), "--asset", "g1"), "Name an SF6 switch"),
        ((*seal(3, 2, 2.5), "--asset", "s1", "--at", "2099-01-05"), "future"),
    ],
)
def test_thicknesses_that_cannot_be_are_refused(rig, words, said):
    result = rig.configure(SITE).cli(*words)
    assert (result.code, said in result.err) == (2, True), result.err
