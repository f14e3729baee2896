"""Which values a lost sensor spoils, and which sensors an asset is taken to have."""

import pytest
from structlog.testing import capture_logs

from agewatch.site.loading import load_site
from agewatch.status import open_settled
from agewatch.store import alarms
from agewatch_drivers.times import now_us, to_iso
from tests.daemon.scada.test_points import GOOD, STALE, served
from tests.harness import HOUR, MINUTE, TRANSFORMER

SWITCH = '\nkind = "switchgear"\nrated_voltage_kv = 25.8\nfill_pressure_kpa = 250\nlockout_pressure_kpa = 200\n'
THREE_WINDINGS = """
kind = "transformer"
rated_mva = 100
rated_current_a = 1000
windings.mv = { rated_mva = 80, hot_spot_gradient_k = 24 }
windings.lv = { rated_mva = 30, hot_spot_gradient_k = 30 }
windings.no_load_loss_kw = 50
windings.hv_mv_loss_kw = 228
windings.hv_lv_loss_kw = 58
windings.mv_lv_loss_kw = 54
"""
THERMAL = {"load_a": 500, "top_oil_c": 50, "ambient_c": 20}
GAS = {"pressure_kpa": 250, "gas_c": 20, "seal_c": 25, "voltage_kv": 23}
RATING = "ratings.load_2h_pu"


def send(rig, ago_us, readings, asset="t1"):
    text = f"time,{','.join(readings)}\n{to_iso(now_us() - ago_us)},{','.join(map(str, readings.values()))}"
    assert rig.import_text(text, asset).code == 0


def lose(rig, readings, channel):
    send(rig, 100 * HOUR, readings)
    for ago in 20, 10:
        send(rig, ago * MINUTE, {name: value for name, value in readings.items() if name != channel})


@pytest.mark.parametrize(
    ("table", "readings", "channel", "spoilt", "sound"),
    [
        (TRANSFORMER, THERMAL, "top_oil_c", f"{RATING} aged_h alarms alarms.top_oil", "load_pu readings"),
        (TRANSFORMER, THERMAL, "ambient_c", f"{RATING} top_oil_model_c", "hot_spot_c alarms.hot_spot top_oil_c"),
        (TRANSFORMER, THERMAL | {"hot_spot_c": 62}, "hot_spot_c", f"{RATING} hot_spot_c", "alarms.top_oil"),
        (TRANSFORMER, THERMAL | {"hot_spot_c": 62}, "top_oil_c", RATING, "hot_spot_c"),
        (TRANSFORMER, THERMAL | {"load_l2_a": 520}, "load_l2_a", f"{RATING} load_pu hot_spot_c", "top_oil_c"),
        (TRANSFORMER, THERMAL | {"load_pu": 0.5}, "load_pu", "", f"{RATING} load_pu"),
        (TRANSFORMER, THERMAL | {"h2_ppm": 20, "c2h2_ppm": 1}, "c2h2_ppm", "gas.status health.score", RATING),
        (TRANSFORMER, THERMAL | {"water_ppm": 9}, "water_ppm", "oil.water_ppm", RATING),
        (TRANSFORMER + "moisture = {}", THERMAL | {"water_ppm": 9}, "water_ppm", f"{RATING} alarms.bubbling", "faa"),
        (THREE_WINDINGS, THERMAL | {"mv_load_pu": 0.4, "lv_load_pu": 0.6}, "lv_load_pu", "hot_spot_c", "top_oil_c"),
        (SWITCH, GAS, "seal_c", "seal_aged_h life_used_pct", "pressure_20c_kpa insulation_aged_h"),
        (SWITCH, GAS, "pressure_kpa", "alarms.lockout", "seal_aged_h gas_c"),
        (SWITCH, GAS, "voltage_kv", "insulation_aged_h", "alarms.gas_pressure"),
    ],
    ids=lambda value: value if isinstance(value, str) and value.isidentifier() else "",
)
def test_a_lost_sensor_spoils_what_rested_on_it_and_nothing_else(rig, table, readings, channel, spoilt, sound):
    rig.configure(f"[assets.t1]{table}")
    lose(rig, readings, channel)
    expected = dict.fromkeys(spoilt.split(), STALE) | dict.fromkeys(sound.split(), GOOD)
    assert {key: served(rig, key)[1] for key in expected} == expected


def test_an_old_import_is_no_sensor_of_a_live_asset_unless_a_map_names_it(rig):
    rig.configure(f"[assets.t1]{TRANSFORMER}")
    lose(rig, THERMAL, "top_oil_c")
    with open_settled(load_site(rig.config)) as store:
        alarms.add_sensors(store, [("t1", "load_a")])
    assert served(rig, "hot_spot_c")[1] == GOOD
    source = '[[sources]]\nkind = "iec104"\nurl = "tcp://127.0.0.1"\n'
    source += 'devices = [{ asset = "t1", map = [{ address = 1, channel = "top_oil_c" }] }]\n'
    rig.configure(f"{source}[assets.t1]{TRANSFORMER}")
    with capture_logs() as logged:
        assert served(rig, "hot_spot_c")[1] == STALE
    assert [line["lost"] for line in logged if "lost" in line] == [["top_oil_c"]]


@pytest.mark.parametrize(
    ("setting", "quality"),
    [("silent = false", STALE), ("enabled = false", STALE), ('silent = { ignore = ["ambient_c"] }', GOOD)],
)
def test_only_retiring_a_shared_sensor_frees_the_ratings_of_all_that_used_it(rig, setting, quality):
    rig.configure(f'[assets.t1]{TRANSFORMER}[assets.t2]{TRANSFORMER}ambient_from = "t1"\n[alarms.assets.t1]\n{setting}')
    for ago in 101 * HOUR, 10 * MINUTE:
        send(rig, ago, {"load_a": 500}, "t2")
    lose(rig, THERMAL, "ambient_c")
    with open_settled(load_site(rig.config)) as store:
        alarms.add_sensors(store, [("t2", "load_a")])
    assert served(rig, RATING)[1] == served(rig, RATING, asset="t2")[1] == quality


def test_samples_are_served_once_they_follow_a_retired_monitor(rig):
    site = f"[assets.t1]{TRANSFORMER}[alarms]\n"
    rig.configure(site + 'silent = { ignore = ["h2_ppm"] }')
    send(rig, 500 * HOUR, {"h2_ppm": 20})
    assert served(rig, "gas.status")[1] == STALE
    send(rig, HOUR, {"lab_h2_ppm": 20})
    assert served(rig, "gas.status")[1] == GOOD
    rig.configure(site)
    assert served(rig, "gas.status")[1] == STALE
