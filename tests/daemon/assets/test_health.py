"""The health score of whole assets. Expected values are CNAIM 2.1's worked cases, or its formulas written out here."""

import math
import random

import numpy as np
import openpyxl
import pytest

from agewatch.assets.health_views import spell_health
from agewatch_drivers.settings import SettingError
from agewatch_drivers.times import to_iso
from agewatch_simulators.servers import open_local
from tests.any_order import assert_any_order
from tests.daemon.network.networks import load, row
from tests.daemon.network.test_live_network import site as two_feeders
from tests.harness import DAY, HOUR, T0, TRANSFORMER, fold, model_of, wait_for

# 40 years of 365.25 days before T0.
FORTY = "commissioned = 1986-01-01\n"
COASTAL_TANK = f"{TRANSFORMER}{FORTY}rated_voltage_kv = 33\nhealth = {{coast_km = 3, normal_life_years = 60}}\n"
SWITCH = 'kind = "switchgear"\nfill_pressure_kpa = 250\nlockout_pressure_kpa = 200\n'
CABLE = 'kind = "cable"\nmaterial = "neoprene"\n'
GASES = ("h2", "ch4", "c2h6", "c2h4", "c2h2")
GASSING, CLEAN = (120, 554, 199, 839, 9), (10, 5, 5, 3, 0)


def health_of(table, **channels):
    return fold(model_of(table), **channels)[0]["health"]


def steady(value, days=3):
    times = np.arange(T0 - days * DAY, T0 + 1, HOUR)
    return times, np.full(len(times), float(value))


def samples(*analyses):
    times = T0 - 365 * DAY * np.arange(len(analyses))[::-1]
    return {f"lab_{gas}_ppm": (times, np.array(ppm, float)) for gas, *ppm in zip(GASES, *analyses, strict=True)}


def by_age(years, life):
    return 0.5 * math.exp(math.log(11) * years / life)


def failures(score, k_pct):
    x = 1.087 * max(score, 4)
    return k_pct / 100 * (1 + x + x * x / 2 + x**3 / 6)


def test_the_worked_tank_by_age_and_then_with_gas_and_poor_oil():
    health = health_of(COASTAL_TANK, load_pu=steady(0.5))
    assert (health["band"], health["driven_by"]) == ("HI1", "age")
    found = health["score"], health["future"][2]["score"], health["failures_per_year"]
    assert found == pytest.approx((2.90174, 3.52554, 0.01294), abs=1e-5)

    oil = {"lab_water_ppm": ([T0], [15]), "lab_acidity_mg_g": ([T0], [0.2]), "lab_breakdown_kv": ([T0], [25])}
    health = health_of(COASTAL_TANK, load_pu=steady(0.5), **samples((10, 10, 10, 10, 5), (50, 25, 25, 25, 10)), **oil)
    later = health["future"][2]
    found = health["score"], health["failures_per_year"], later["years"], later["score"], later["failures_per_year"]
    assert found == pytest.approx((5.5, 0.02745, 5, 6.71654, 0.04531), abs=1e-5)
    assert (health["band"], health["driven_by"]) == ("HI3", "oil quality")
    drivers = {one["name"]: (one["factor"], one["collar"]) for one in health["drivers"]}
    assert drivers["dissolved gas"] == pytest.approx((1.5, 1040 / 220))


@pytest.mark.parametrize(
    ("table", "channels", "life", "k_pct"),
    [
        (f"{TRANSFORMER}{FORTY}", {"load_pu": steady(0.8)}, 50 / 1.1, 0.0454),
        (f"{TRANSFORMER}{FORTY}rated_mva = 1", {"load_pu": steady(0.4)}, 60 / 0.9, 0.0078),
        (
            f"{TRANSFORMER}{FORTY}rated_voltage_kv = 11\nhealth.peak_load_pct = 110",
            {"load_pu": steady(0.4)},
            60 / 1.4,
            0.0078,
        ),
        (f"{TRANSFORMER}{FORTY}health.indoors = true", {"hot_spot_c": steady(70)}, 50 / 0.925, 0.0454),
        (f"{SWITCH}{FORTY}rated_voltage_kv = 25.8", {"gas_c": steady(20)}, 55, 0.0067),
        (f"{SWITCH}{FORTY}rated_voltage_kv = 12\nhealth.primary = true", {"gas_c": steady(20)}, 55, 0.0052),
        (
            f"{SWITCH}{FORTY}rated_voltage_kv = 72.5\nhealth.often_operated = true",
            {"gas_c": steady(20)},
            50 / 1.2,
            0.0512,
        ),
        (f"{SWITCH}{FORTY}rated_voltage_kv = 36\nhealth.indoors = true", {"gas_c": steady(20)}, 60 / 0.925, 0.0223),
        (
            f"{CABLE}{FORTY}health = {{rated_voltage_kv = 33, length_km = 2}}",
            {"temperature_c": steady(30)},
            100,
            2 * 0.0658,
        ),
    ],
)
def test_the_curve_and_the_life_follow_kind_voltage_duty_and_place(table, channels, life, k_pct):
    health, score = health_of(table, **channels), by_age(40, life)
    assert (health["score"], health["failures_per_year"]) == pytest.approx((score, failures(score, k_pct)))


def test_a_busy_tap_changer_can_be_the_worse_part():
    times = np.arange(T0 - 5 * DAY, T0 + 1, HOUR // 2)
    table = f"{TRANSFORMER}{FORTY}health.normal_life_years = 60"
    health = health_of(table, tap_position=(times, 5.0 + np.arange(len(times)) % 2))
    assert (health["part"], health["score"]) == ("tap changer", pytest.approx(by_age(40, 60 / 1.3)))


def test_without_an_age_there_is_no_score_or_one_that_says_so_and_is_not_that_of_a_new_unit():
    assert health_of(TRANSFORMER, load_pu=steady(0.5)) is None
    assert health_of(CABLE + FORTY, temperature_c=steady(30)) is None
    report, _ = fold(model_of(TRANSFORMER), **samples(CLEAN))
    assert (report["health"]["age_years"], report["health"]["score"]) == (None, pytest.approx(by_age(1, 2)))
    assert any("Set commissioned" in note and "health" in note for note in report["notes"])
    assert health_of(TRANSFORMER, **samples(GASSING))["score"] == 10


def test_an_old_or_partial_test_can_raise_a_score_and_cannot_lower_it():
    def score(years_ago, **results):
        tests = {f"lab_{name}": ([T0 - years_ago * 365 * DAY], [value]) for name, value in results.items()}
        return health_of(COASTAL_TANK, load_pu=steady(0.5), **tests)["score"] / 2.90174

    good = {"water_ppm": 5, "acidity_mg_g": 0.02, "breakdown_kv": 70}
    found = score(1, **good), score(4, **good), score(1, water_ppm=5), score(4, acidity_mg_g=0.35)
    assert found == pytest.approx((0.9, 1, 1, 1.1), abs=1e-5)
    assert score(9, furan_ppm=5) * 2.90174 == pytest.approx(2.33 * 5**0.68)


def test_a_leak_and_repeated_top_ups_raise_a_switch_even_of_unknown_age():
    times = np.arange(T0 - 120 * DAY, T0 + 1, HOUR)
    days, noise = (times - times[0]) / DAY, np.random.default_rng(0).normal(0, 0.1, (2, len(times)))

    def health(pressure):
        channels = {"pressure_kpa": (times, pressure + noise[0]), "gas_c": (times, 20 + noise[1])}
        return health_of(f"{SWITCH}rated_voltage_kv = 36", **channels)

    assert health(250 + 0 * days) is None
    assert [(one["score"], one["driven_by"]) for one in (health(250 - days / 20), health(250 - days % 45 / 2))] == [
        (3, "SF6"),
        (8, "SF6"),
    ]


@pytest.mark.parametrize("seed", range(3))
def test_order_batches_and_restarts_change_no_score(seed):
    times = np.arange(T0 - 4 * DAY, T0 + 1, 2 * HOUR)
    load = np.random.default_rng(seed).uniform(0.5, 1.1, len(times))
    channels = samples(CLEAN, (50, 25, 25, 25, 10)) | {"load_pu": (times, load), "lab_furan_ppm": ([T0], [0.3])}
    assert assert_any_order(COASTAL_TANK, channels, random.Random(seed))["health"]["score"] >= 1040 / 220


@pytest.mark.parametrize(("spelled", "years"), [("1966-01-01", 60), ('"1966-01-01T09:00+09:00"', 60), ("1986", 39.5)])
def test_a_unit_may_be_older_than_1970_or_dated_by_its_year(spelled, years):
    health = health_of(f"{TRANSFORMER}commissioned = {spelled}", load_pu=steady(0.4))
    assert health["age_years"] == pytest.approx(years, abs=0.01)
    with pytest.raises(SettingError, match="is before 1900"):
        model_of(f"{TRANSFORMER}commissioned = 0986-01-01")


def test_the_most_loaded_winding_sets_the_duty():
    table = f"""kind = "transformer"
    {FORTY}rated_mva = 100
    windings.mv = {{rated_mva = 80, hot_spot_gradient_k = 24}}
    windings.lv = {{rated_mva = 30, hot_spot_gradient_k = 30}}
    windings.no_load_loss_kw = 50
    windings.hv_mv_loss_kw = 228
    windings.hv_lv_loss_kw = 58
    windings.mv_lv_loss_kw = 54"""
    health = health_of(table, load_pu=steady(0.3), mv_load_pu=steady(0.05), lv_load_pu=steady(0.8))
    assert health["score"] == pytest.approx(by_age(40, 50 / 1.1))


@pytest.mark.parametrize(("days", "retest"), [(20, GASES), (20, ["h2"]), (200, ["co"])])
def test_a_confirming_or_partial_sample_keeps_the_factor_of_a_rise(days, retest):
    channels = samples(CLEAN, (15, 5, 5, 3, 4))
    for name in (f"lab_{gas}_ppm" for gas in retest):
        times, ppm = channels.get(name, ([], []))
        channels[name] = [*times, T0 + days * DAY], [*ppm, ppm[-1] if len(ppm) else 100]
    assert health_of(TRANSFORMER + FORTY, **channels)["score"] == pytest.approx(1.5 * by_age(40 + days / 365.25, 50))


def test_the_words_of_a_score_say_what_it_hides_and_when_it_is_doubted_or_old():
    breaker = f'kind = "switchgear"\nsf6 = false\nrated_voltage_kv = 12\n{FORTY}contacts.curve = [[1, 9000], [20, 12]]'
    assert "from age; despite worn contacts" in spell_health(health_of(breaker, interrupted_ka=([T0], [25])))
    assert health_of(f"{TRANSFORMER}{FORTY}initial_aged_h = 170000", load_pu=steady(0.4))["despite"] == [
        "little life left"
    ]
    # At 130 °C new paper lasts three years.
    overloaded = health_of(f"{TRANSFORMER}{FORTY}initial_aged_h = 0", hot_spot_c=steady(130, days=10))
    assert overloaded["despite"] == ["little life left"]
    times, ppm = steady(30, days=20)
    assert "in doubt" in spell_health(health_of(TRANSFORMER, h2_ppm=(times, ppm * (times < T0 - 10 * DAY))))
    assert spell_health(health_of(TRANSFORMER + FORTY, lab_h2_ppm=([T0 - 3000 * DAY], [5]))).endswith("; as of 2017")


def test_order_batches_and_restarts_change_no_score_by_a_monitor():
    times, chance = T0 - DAY * np.arange(420, -1, -7), np.random.default_rng(0)
    hydrogen = np.where(times < T0 - 100 * DAY, 30, 120) + chance.normal(0, 1, len(times))
    channels = {"h2_ppm": (times, hydrogen), "water_ppm": (times, chance.uniform(5, 12, len(times)))}
    health = assert_any_order(COASTAL_TANK, channels, random.Random(0))["health"]
    assert health["score"] == pytest.approx(1.5 * 2.90174, abs=1e-4)


def test_a_treatment_lowers_no_score_until_gas_is_measured_again_in_whatever_order_they_come(rig):
    two_feeders(rig, FORTY, FORTY)

    def sample(name, day, ppm, *options):
        sheet = f"date,{','.join(GASES)}\n{to_iso(T0 + day * DAY)},{','.join(map(str, ppm))}\n"
        assert rig.import_text(sheet, name, *options).code == 0

    def treat(name):
        assert rig.cli("logbook", "event", name, "oil-treatment", "--at", to_iso(T0 + DAY)).code == 0

    sample("t1", 0, GASSING, "--lab")
    treat("t1")
    assert rig.status()["assets"]["t1"]["health"]["score"] == 10
    sample("t1", 2, CLEAN)
    sample("t2", 2, CLEAN)
    sample("t2", 0, GASSING, "--lab")
    treat("t2")
    first, second = (asset["health"] for asset in rig.status()["assets"].values())
    assert first == second
    assert first["score"] == pytest.approx(by_age(40 + 2 / 365.25, 50))
    assert any("mends no fault" in note for note in first["notes"])


def test_a_cable_in_sections_fails_as_often_as_its_whole_length(rig):
    rows = [row("grid", "source"), row("cb", "breaker", "grid"), load("town", "far", 100, 1000)]
    rows += [
        row("near", "line", "cb", 0.01, 0, 1, 50, asset="c"),
        row("far", "line", "near", 0.04, 0, 1, 50, asset="c"),
    ]
    cable = f"[assets.c]\n{CABLE}{FORTY}health = {{rated_voltage_kv = 33, length_km = 2, observed_collar = 8}}"
    two_feeders(rig, network=f'rates_from = "health"\n{cable}', rows=rows)
    assert rig.import_text(f"time,temperature_c\n{to_iso(T0)},20\n", "c").code == 0
    network, rate, new = rig.status()["network"], failures(8, 2 * 0.0658), failures(0.5, 2 * 0.0658)
    (entry,) = network["ranking"]
    found = network["saifi"], entry["failures_per_year"], network["components"]["far"]["failures_per_year"]
    assert found == pytest.approx((rate, rate, 0.8 * rate), rel=1e-3)
    assert entry["customer_hours_saved"] == pytest.approx(100 * 50 * (rate - new), rel=1e-3)


@pytest.mark.parametrize("rates_from", ["wear", "health"])
def test_a_young_unit_with_acetylene_ranks_before_a_sound_older_one(rig, rates_from):
    two_feeders(rig, "commissioned = 2015-01-01", FORTY, f'rates_from = "{rates_from}"')
    for name in ("t1", "t2"):
        rows = "".join(f"{to_iso(time_us)},400\n" for time_us in steady(0, days=8)[0].tolist())
        assert rig.import_text(f"time,load_a\n{rows}", name).code == 0
    assert rig.import_text(f"date,h2,c2h2\n{to_iso(T0)},15,4\n", "t1", "--lab").code == 0
    first, second = rig.status()["network"]["ranking"]
    assert (first["asset"], first["health_score"] < second["health_score"]) == ("t1", True)
    assert "despite gas status 2" in first["health"]


def two_cool_units(rig, settings, network="", **servers):
    """t1 gasses. By the network, t2 matters three times as much."""
    two_feeders(rig, settings, settings, network, **servers)
    for name, ppm in (("t1", GASSING), ("t2", CLEAN)):
        rows = "".join(f"{to_iso(time_us)},400\n" for time_us in steady(0, days=8)[0].tolist())
        assert rig.import_text(f"time,load_a\n{rows}", name).code == 0
        sheet = f"date,{','.join(GASES)}\n{to_iso(T0)},{','.join(map(str, ppm))}\n"
        assert rig.import_text(sheet, name, "--lab").code == 0


@pytest.mark.parametrize("settings", ["", FORTY])
def test_of_two_equally_cool_units_the_one_that_gasses_ranks_first_and_the_report_says_why(rig, settings):
    two_cool_units(rig, settings)
    network = rig.status()["network"]
    assert [entry["asset"] for entry in network["ranking"]] == ["t1", "t2"]
    assert any("In poor health" in note and "t1" in note for note in network["notes"])
    for name in ("r.xlsx", "r.html"):
        assert rig.cli("report", "-o", rig.folder / name).code == 0
    header, *rows = openpyxl.load_workbook(rig.folder / "r.xlsx")["Fleet"].values
    first = dict(zip(header, rows[0], strict=True))
    assert (first["Asset"], first["Health score"], first["Health driven by"]) == ("t1", 10, "dissolved gas")
    assert "Its health score is 10.0 (HI5), from dissolved gas" in (rig.folder / "r.html").read_text()


def test_the_network_can_take_its_rates_from_the_scores_in_place_of_the_files(rig):
    two_cool_units(rig, FORTY, 'rates_from = "health"')
    network = rig.status()["network"]
    rates = [0.55 * failures(score, 0.0454) for score in (10, by_age(40, 50))]
    assert [network["components"][name]["failures_per_year"] for name in ("tx1", "tx2")] == pytest.approx(rates, 1e-3)
    assert network["saifi"] == pytest.approx((100 * rates[0] + 300 * rates[1]) / 400, 1e-3)
    saved = [entry["customer_hours_saved"] for entry in network["ranking"]]
    assert saved == pytest.approx([100 * 100 * (rates[0] - rates[1]), 0], rel=1e-3, abs=1e-9)


def test_the_page_says_why_and_the_score_reaches_and_leaves_influxdb(rig, influx):
    two_cool_units(rig, "", influx=influx)
    rig.start()
    overview, page, metrics = (open_local(rig.url + path).decode() for path in ("/", "/asset?id=t1", "/metrics"))
    assert overview.index("10.0 (HI5), from dissolved gas") < overview.index("1.6 (HI1), from age")
    assert "gases of 2026-01-01 have a weighted sum of 2,420" in page
    assert 'agewatch_asset_health_score{asset="t1",kind="transformer",site="default"} 10.0' in metrics

    def latest():
        rig.wait(lambda status: status["influxdb"]["caught_up"])
        rows = influx.query("SELECT score, band FROM health WHERE asset = 't1' ORDER BY time DESC LIMIT 1")
        return [(row["score"], row["band"]) for row in rows]

    wait_for(lambda: latest() == [(10, "HI5")])
    assert rig.cli("logbook", "undo", 2).code == 0
    wait_for(lambda: latest() == [(None, "none")])
