"""A fleet in which no bad or stale unit may look sound, in the terminal or in the report."""

import shlex

import pytest

from agewatch.web import fleet
from agewatch.web.condition import conditions
from agewatch_drivers.times import now_us, to_iso
from tests.daemon.reporting.test_report import sheets
from tests.harness import DAY, HOUR, TRANSFORMER, Rig, site_of

NOW = now_us()
OLD = "commissioned = 1992-06-01\n"
YOUNG = f"commissioned = {to_iso(NOW - 5500 * DAY)[:10]}\n"
UNITS = {
    "sound": YOUNG,
    "stopped": f'{YOUNG}ambient_from = "sound"\n',
    "sampled_long_ago": OLD,
    "sampled_lately": OLD,
    "overridden": f"{OLD}initial_aged_h = 0\n",
    "undated": "",
    "furan": YOUNG,
    "faulted": f"{YOUNG}through_faults = {{ impedance_pct = 10, initial_duty_pct = 60 }}\n",
    "tapped": f"{YOUNG}taps = {{ overhaul_operations = 100, initial_operations = 150 }}\n",
}
SITE = "".join(f"[assets.{name}]{TRANSFORMER}cross_checks = false\n{more}" for name, more in UNITS.items())


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    rows = ["time,asset,channel,value"]
    for hours in range(72):
        loaded = [name for name in UNITS if not name.startswith("sampled") and (name != "stopped" or hours > 24)]
        rows += [f"{to_iso(NOW - hours * HOUR)},{name},load_pu,0.3" for name in loaded]
        rows.append(f"{to_iso(NOW - hours * HOUR)},sound,ambient_c,20")
    for days, sample in (
        (2500, "sampled_long_ago,lab_h2_ppm,10"),
        (300, "sampled_lately,lab_h2_ppm,10"),
        (30, "furan,lab_furan_ppm,5.2"),
        (1, "faulted,fault_count,3"),
        (1, "tapped,tap_count,3"),
    ):
        rows.append(f"{to_iso(NOW - days * DAY)},{sample}")
    rig = Rig(tmp_path_factory.mktemp("fleet")).configure(SITE)
    (rig.folder / "all.csv").write_text("\n".join(rows) + "\n", encoding="utf-8")
    assert rig.cli("import", rig.folder / "all.csv", "--all", "--json").json()
    return rig


@pytest.fixture(scope="module")
def book(rig):
    assert rig.cli("report", "-o", rig.folder / "r.xlsx").code == 0
    return sheets(rig.folder / "r.xlsx")


def why(book, name):
    return " ".join(row["Why"] for row in book["Attention"] if row["Asset"] == name and row["Of"] == "now")


def fleet_row(book, name):
    return next(row for row in book["Fleet"] if row["Asset"] == name)


@pytest.mark.parametrize(
    ("name", "words"), [("stopped", "do not give the hot spot"), ("sampled_long_ago", "Take a sample")]
)
def test_what_has_gone_unmeasured_is_said_everywhere(rig, book, name, words):
    assert fleet_row(book, name)["State now"] == "Not known"
    assert words in why(book, name)
    assert words in rig.cli("status", name).out
    assert words in rig.cli("forecast", name).out


@pytest.mark.parametrize("name", ["sound", "sampled_lately"])
def test_a_unit_that_is_up_to_date_needs_no_attention(book, name):
    assert (fleet_row(book, name)["State now"], why(book, name)) == ("No alarm", "")


def test_an_old_sample_does_not_stretch_the_reports_period(book):
    assert fleet_row(book, "sound")["Coverage of the period (%)"] == pytest.approx(100)


def test_a_zero_that_overrides_commissioned_holds_and_is_pointed_out(rig, book):
    (caution,) = rig.cli("check", "--json").json()["cautions"]
    assert caution.startswith("assets.overridden.initial_aged_h = 0")
    assert "initial_aged_h = 0" in why(book, "overridden")
    assert "if new when monitoring began" in fleet_row(book, "overridden")["Forecast"]
    assert rig.status()["assets"]["overridden"]["initial_aged_h"] == 0


def test_the_forecast_names_the_furan_that_contradicts_it(rig, book):
    # Chendong gives DP 227, which is (1/227 - 1/1000) / (1/200 - 1/1000) of the life.
    words = "despite furan that shows 85 % of the life used"
    assert words in fleet_row(book, "furan")["Forecast"]
    assert words in rig.cli("forecast", "furan").out
    assert "critical" in rig.cli("status", "furan").out


def test_an_unknown_age_and_through_faults_rank_above_a_young_unit(book):
    assert max(fleet_row(book, name)["Rank"] for name in ("undated", "faulted")) < fleet_row(book, "sound")["Rank"]


def test_a_low_health_score_does_not_hide_an_overdue_tap_changer(rig):
    assert rig.status()["assets"]["tapped"]["health"]["despite"] == ["an overdue tap overhaul"]


def test_among_long_lives_the_one_that_may_end_soon_is_shortest(rig):
    status = rig.status()
    status["assets"]["sound"]["forecast"]["remaining_life_years"]["p05"] = 3.0
    assets = conditions(site_of(SITE), status, (), NOW).values()
    assert fleet.Choice.of({"sort": "life"}).applied_to(assets)[0].id == "sound"


def test_the_forecast_gives_the_command_that_settles_its_doubt(tmp_path):
    rig = Rig(tmp_path).configure(f"[assets.t1]{TRANSFORMER}")
    rows = [f"{to_iso(NOW - hours * HOUR)},{0.4 + hours % 24 / 40},55\n" for hours in range(1, 90)]
    rig.import_text("".join(["time,load_pu,top_oil_c\n", *rows]), "t1")
    assert len(rig.cli("forecast", "t1", "--json").json()["unsettled_doubts"]) == 1
    command = rig.cli("forecast", "t1").out.partition("If the readings were right")[2]
    assert rig.cli(*shlex.split(command)[1:]).code == 0
    assert rig.cli("forecast", "t1", "--json").json()["unsettled_doubts"] == []
