"""Which values are served as good, and which settings are refused."""

import time

import pytest
from structlog.testing import capture_logs

from agewatch.extension import STALLED_S
from agewatch.ledger import faults
from agewatch.scada.board import Board, Quality, Value
from agewatch.scada.modbus import ModbusServer
from agewatch.scada.results import Results
from agewatch.scada.settings import ModbusSettings, Point
from agewatch.site.loading import load_site
from agewatch.status import open_settled
from agewatch_drivers.times import now_us, to_iso
from tests.harness import HOUR, MINUTE, ROOT, TRANSFORMER, cli

GOOD, UNKNOWN, STALE, DOUBTED = Quality.GOOD, Quality.UNKNOWN, Quality.STALE, Quality.DOUBTED


def given(rig, rows):
    """Import (minutes ago, load, top oil) into a transformer whose readings hold for an hour."""
    rig.configure(f'[assets.t1]{TRANSFORMER}max_gap = "1h"')
    lines = [f"{to_iso(now_us() - ago * MINUTE)},{load},{oil}" for ago, load, oil in rows]
    assert rig.import_text("\n".join(["time,load_a,top_oil_c", *lines]), "t1").code == 0


def served(rig, key, present=(), idle_s=0, asset="t1", **options):
    site, point, board = load_site(rig.config), Point(asset=asset, key=key, **options), Board()
    with open_settled(site) as store:
        board.values = Results(site, [point], ()).read({}, present, store)
    board.current_at = time.monotonic() - idle_s
    return board.read(point, (-1e9, 1e9), whole=False)


def test_a_value_is_good_only_while_its_readings_hold_and_the_daemon_keeps_up(rig, monkeypatch):
    given(rig, [(40, 500, 50), (10, 500, 51)])
    assert served(rig, "top_oil_c") == (51, GOOD)
    assert served(rig, "evidence_h.measured_top_oil") == (pytest.approx(0.5, abs=0.001), GOOD)
    assert served(rig, "alarms.hot_spot") == (0, GOOD)
    assert served(rig, "ambient_c") == served(rig, "doubts.0.weighs") == (0, UNKNOWN)
    assert served(rig, "top_oil_c", max_age="5min") == served(rig, "top_oil_c", idle_s=STALLED_S + 1) == (0, STALE)
    assert served(rig, "top_oil_c", [faults.damaged_logbook("t1")]) == (0, UNKNOWN)
    assert served(rig, "alarms", [faults.crashed("alarms", None, KeyError())]) == (0, UNKNOWN)
    monkeypatch.setattr("agewatch.scada.results.now_us", lambda: now_us() - 24 * HOUR)
    assert served(rig, "top_oil_c") == (0, STALE)


def test_one_silent_sensor_spoils_a_result_even_once_the_model_has_done_without_it(rig):
    given(rig, [(70, 500, 50), (20, 500, "")])
    assert served(rig, "hot_spot_c") == served(rig, "ratings.load_2h_pu") == served(rig, "alarms") == (0, STALE)
    assert served(rig, "aged_h", max_age="30d")[1] == GOOD
    given(rig, [(1, 500, "")])
    assert (served(rig, "hot_spot_c")[1], served(rig, "top_oil_c")[1]) == (STALE, UNKNOWN)
    assert served(rig, "hot_spot_c", max_age="1d")[1] == served(rig, "hot_spot_c", despite_doubts=True)[1] == STALE
    assert served(rig, "hot_spot_c", despite_silence=True)[1] == GOOD


def test_no_alarm_is_not_claimed_for_a_figure_that_is_unknown(rig):
    given(rig, [(20, "", 50), (10, "", 51)])
    assert served(rig, "hot_spot_high_c") == served(rig, "alarms.hot_spot") == (0, UNKNOWN)
    assert served(rig, "alarms.top_oil") == (0, GOOD)


def test_a_result_that_is_behind_at_the_start_is_stale(rig):
    given(rig, [(20, 500, 50), (10, 500, 51)])
    site, point = load_site(rig.config), Point(asset="t1", key="top_oil_c")
    with open_settled(site) as store:
        store.sql.execute("UPDATE assets SET dirty_from_us = ?", (now_us(),))
        assert Results(site, [point], ()).read({}, (), store)[point].good_until_us == 0


def test_a_wrong_name_that_check_cannot_see_is_logged(rig):
    given(rig, [(10, 500, 50)])
    rig.import_text(f"time,lab_h2_ppm\n{to_iso(now_us() - HOUR)},20", "t1")
    with capture_logs() as logged:
        assert (served(rig, "gas.statsu")[1], served(rig, "gas.status")[1]) == (UNKNOWN, GOOD)
    assert [line["hint"] for line in logged if "hint" in line] == ["Did you mean status?"]


def test_gases_go_by_their_own_readings_and_not_by_the_load(rig):
    given(rig, [(600, 500, 50)])
    for channel, days_ago, quality in ("lab_h2_ppm", 200, GOOD), ("h2_ppm", 10, STALE), ("h2_ppm", 1, GOOD):
        rig.import_text(f"time,{channel}\n{to_iso(now_us() - days_ago * 24 * HOUR)},20", "t1")
        assert (served(rig, "gas.status")[1], served(rig, "hot_spot_c")[1]) == (quality, STALE)


def test_a_health_score_by_samples_alone_is_good_for_a_year_unless_its_monitor_is_in_doubt(rig):
    rig.configure(f"[assets.t1]{TRANSFORMER}")
    for days_ago, expected in ((400, (0, STALE)), (300, (pytest.approx(800 / 220), GOOD))):
        rig.import_text(f"time,lab_h2_ppm\n{to_iso(now_us() - days_ago * 24 * HOUR)},300", "t1")
        assert served(rig, "health.score") == expected
    rows = [f"{to_iso(now_us() - days_ago * 24 * HOUR)},{30 * (days_ago > 10)}" for days_ago in range(20, -1, -1)]
    rig.import_text("\n".join(["time,h2_ppm", *rows]), "t1")
    assert served(rig, "health.score") == (0, DOUBTED)


def test_a_doubted_value_is_withheld_unless_the_point_asks_for_it(rig):
    # The thermometer stays put for four days while the load swings.
    given(rig, [(30 * n, 1000 if n // 16 % 2 else 300 + n % 3, 55) for n in range(192, -1, -1)])
    status = rig.status()["assets"]["t1"]
    assert status["doubts"]
    assert served(rig, "hot_spot_c") == served(rig, "aged_h") == (0, DOUBTED)
    assert served(rig, "hot_spot_high_c", despite_doubts=True) == (status["hot_spot_high_c"], GOOD)


def test_registers_follow_the_word_order_and_a_value_that_equals_the_marker_is_no_value():
    marked = {"address": 2, "key": "a", "type": "int16", "marker": 61, "quality_address": 3}
    settings, board = ModbusSettings(word_order="low-first", points=[{"address": 0, "key": "a"}, marked]), Board()
    board.values = dict.fromkeys(settings.points, Value(61.25, GOOD))
    # 61.25 is 0x42750000 in IEEE 754.
    reply = ModbusServer(settings, board).answer(bytes.fromhex("03 0000 0004"))
    assert reply == bytes.fromhex("0308 0000 4275 003d 0004")


@pytest.mark.parametrize(
    ("keys", "point", "message"),
    [
        ("", 'key = "hotspot_c"', "Did you mean hot_spot_c?"),
        ("", 'key = "as_of"', "not a number"),
        ("", 'key = "evidence_h"', "not a number"),
        ("", 'key = "aged_h.x"', "not a number"),
        ("", 'key = "ratings.load_3h_pu"', "Did you mean ratings.load_2h_pu?"),
        ("", 'key = "alarms.hotspot"', "Did you mean alarms.hot_spot?"),
        ("", 'key = "faa", quality_address = 1', "uses 1, and so does points[0].address"),
        ("", 'key = "faa", type = "uint16", marker = -1', "marker does not fit"),
        ('listen = "0.0.0.0:1502"', 'key = "faa"', "scada.modbus.allow is missing"),
        ('listen = "1502"', 'key = "faa"', "listen must be an IP address and a port"),
        ('allow = ["scada.example"]', 'key = "faa"', "allow[0] must be an address or a network"),
    ],
)
def test_check_names_a_wrong_setting(rig, keys, point, message):
    points = f'points = [{{ address = 0, asset = "t1", {point} }}]'
    rig.configure(f"[scada.modbus]\n{keys}\n{points}\n[assets.t1]{TRANSFORMER}")
    result = rig.cli("check")
    assert (result.code, result.err.count("\n")) == (2, 1)
    assert message in result.err


def test_max_age_needs_an_asset(rig):
    points = 'points = [{ address = 0, key = "alarms", max_age = "1h" }]'
    rig.configure(f"[scada.modbus]\n{points}\n[assets.t1]{TRANSFORMER}")
    assert "max_age counts from an asset's latest reading" in rig.cli("check").err


def test_the_point_list_gives_addresses_types_and_markers():
    example = ROOT / "deploy/examples/scada.toml"
    listed = cli("points", "-c", example, "--json").json()
    assert [(it["address"], it["marker"]) for it in listed["modbus"]["points"]] == [(0, "NaN"), (3, -32768), (4, 65535)]
    assert [it["type_id"] for it in listed["iec104"]["points"]] == [13, 13, 13, 1]
    assert "ratings.load_2h_pu" in cli("points", "-c", example).out
