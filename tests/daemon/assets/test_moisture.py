"""Water in paper, ageing with water and air, and bubbling. Expected values were worked out apart from the code."""

import random

import numpy as np
import pytest

from agewatch.assets.logbook import Event, Logbook
from agewatch.ledger.replay import Progress, advance
from agewatch.rating.case import case_of, ratings
from agewatch.rating.settings import Terms
from agewatch_drivers.readings import Series
from agewatch_drivers.times import to_iso
from agewatch_simulators.oil import Oil
from tests.any_order import assert_any_order
from tests.daemon.alarms.test_judging import control  # noqa: F401
from tests.harness import DAY, HOUR, Rig, fold, model_of

START = 1_700_006_400_000_000
PLAIN = 'kind = "transformer"\npaper = "kraft"\nsealed = true\ncross_checks = false\nmax_gap = "2h"\n'
UNIT = PLAIN + "moisture = {initial_dp = 1000}\n"


def steady(days, first_day=0, **values):
    times = START + first_day * DAY + np.arange(days * 24 + 1) * HOUR
    return {channel: (times, np.full(len(times), float(value))) for channel, value in values.items()}


def test_an_old_unit_is_not_new():
    table = PLAIN + "moisture = {paper_water_pct = 1.5}\n"
    assert fold(model_of(table), **steady(1, hot_spot_c=80))[0]["dp_est"] is None
    found = fold(model_of(table + "commissioned = 2013-11-18"), **steady(1, hot_spot_c=80))[0]
    assert found["dp_est"] == pytest.approx(399.3, abs=0.2)


def test_water_needs_a_week_of_warm_oil_and_does_not_last():
    def water(readings, model=None):
        found = fold(model or model_of(UNIT), **readings)[0]
        return found["paper_water_source"], round(found["paper_water_est_pct"], 2)

    week = steady(8, water_ppm=12.16, water_sensor_c=60)
    assert water(week) == water(steady(8, water_saturation_pct=5, top_oil_c=60)) == ("monitor", 1.43)
    assert water(steady(0, lab_water_ppm=12.16, lab_oil_c=60)) == ("laboratory", 1.43)
    assert water(week | steady(0, lab_paper_water_pct=1)) == ("measured", 1)
    assert water(steady(5, water_ppm=12, water_sensor_c=60)) == ("assumed", 3)
    assert water(steady(0, lab_water_ppm=2, lab_oil_c=15)) == ("assumed", 3)
    assert water(week | steady(0, 60, load_pu=1)) == ("assumed", 3)
    treated = model_of(UNIT).with_logbook(Logbook(events=[Event("oil-treatment", START + 7 * DAY + HOUR)]))
    assert water(week, treated) == ("assumed", 3)


def test_a_later_sample_changes_no_thermal_figure():
    load = steady(2, load_pu=0.8)
    plain = fold(model_of(PLAIN), **load)[0]
    found = fold(model_of(UNIT), **load, **steady(0, 300, lab_water_ppm=12, lab_oil_c=60))[0]
    assert "dp_est" not in plain
    for key in ("as_of", "aged_h", "unobserved_h", "hot_spot_c"):
        assert found[key] == plain[key]


def test_wet_paper_lowers_the_rating():
    def rating(water):
        model = model_of(PLAIN + f"moisture = {{paper_water_pct = {water}}}")
        block = {name: Series.of(*columns) for name, columns in steady(1, load_pu=0.5).items()}
        state = advance(model, Progress(model.state_type()), block)[0].state
        return ratings([case_of(model, state, Terms())], 4)[0]

    dry, wet = rating(1), rating(4)
    assert (dry.limited_by, wet.limited_by) == ("hot_spot", "bubbling")
    assert wet.load_pu < dry.load_pu


def with_daily_load(days):
    """Paper with 2.0 % of water in a sound unit."""
    times = START + np.arange(days * 24 + 1) * HOUR
    hours = np.arange(len(times))
    load, lagged = (0.9 + 0.1 * np.sin((hours - lag) / 3.82) for lag in (0, 1.5))
    oil = 20 + 52 * ((1 + 6 * lagged**2) / 7) ** 0.8
    columns = {"load_pu": load, "top_oil_c": oil, "ambient_c": 20 + hours % 4 / 10, "water_ppm": 25 + hours % 3 / 10}
    return {name: (times, values) for name, values in columns.items()}


CHECKED = UNIT.replace("cross_checks = false\n", "")


def test_a_top_oil_in_doubt_does_not_dry_the_paper():
    readings = with_daily_load(20)
    sound = fold(model_of(CHECKED), **readings)[0]
    readings["top_oil_c"][1][9 * 24 :] = 110
    found = fold(model_of(CHECKED), **readings)[0]
    assert found["paper_water_est_pct"] == pytest.approx(sound["paper_water_est_pct"], rel=0.1)
    assert {"is in doubt", "readings up to"} == {
        words for words in ("is in doubt", "readings up to") for note in found["notes"] if words in note
    }


@pytest.mark.parametrize(("ppm", "why"), [(0.3, "drier than new"), (6, "has stayed at 6")])
def test_a_dead_water_sensor_does_not_dry_the_paper(ppm, why):
    readings = with_daily_load(9)
    times, _ = readings["water_ppm"]
    readings["water_ppm"] = times, ppm + np.arange(len(times)) % 2 * 0.01 * (ppm < 1)
    found = fold(model_of(CHECKED), **readings)[0]
    assert (found["paper_water_source"], found["paper_water_est_pct"]) == ("assumed", 3)
    assert any(why in note for note in found["notes"])


def test_silent_water_sensors_raise_the_alarm(control):  # noqa: F811
    control.start(f"[assets.t1]\n{UNIT}").stream([0, 10], load_pu=0.7, water_saturation_pct=5, water_sensor_c=60)
    control.stream(range(100, 4600, 100), load_pu=0.7)
    assert [event.message for event in control.events if event.name == "silent"] == [
        "No reading of water_saturation_pct, water_sensor_c within max_gap."
    ]


def test_an_assumption_gives_a_range_and_no_dp():
    table = 'kind = "transformer"\ncross_checks = false\ncommissioned = 1988-11-23\nmoisture = {}'
    found = fold(model_of(table), **steady(1, hot_spot_c=80))[0]
    assert (found["dp_est"], found["dp_200_est_years"]) == (None, None)
    # In 35 years: the lives are 19.4 years with air, and 151.9 dry and sealed.
    expected = [1000 / (1 + 4 * 35 / life) for life in (19.4, 151.9)]
    assert [found["dp_est_low"], found["dp_est_high"]] == pytest.approx(expected, rel=0.005)
    assert any("may be anything from 122 to 520" in note for note in found["notes"])


def test_a_late_test_for_air_holds_for_the_time_before_it():
    table, load = UNIT.replace("1000", "1000, paper_water_pct = 0.5"), steady(3, hot_spot_c=110)
    found = fold(model_of(table.replace("sealed = true", "")), **load, **steady(0, 2, lab_o2_ppm=1, lab_n2_ppm=50))[0]
    assert found["dp_est"] == pytest.approx(fold(model_of(table), **load)[0]["dp_est"])


def changed(change):
    table = f"{PLAIN}commissioned = 2013-11-18\nmoisture.paper_water_pct = 1.5\n"
    table += f"[[assets.a.changes]]\nsince = {to_iso(START + 2 * DAY)}\n{change}"
    return fold(model_of(table), **steady(4, hot_spot_c=80))[0]


def test_changes_from_a_date():
    # Ten years of a life of 81.0.
    assert changed('paper = "upgraded"')["dp_est"] == pytest.approx(1000 / (1 + 40 / 81), abs=1)
    assert changed("moisture.initial_dp = 600")["dp_est"] == pytest.approx(599.7, abs=0.02)
    assert changed("new_unit = true")["paper_water_source"] == "assumed"


@pytest.mark.parametrize("seed", range(3))
def test_order_batches_and_restarts_change_nothing(seed):
    chance, readings = random.Random(seed), with_daily_load(11) | steady(0, 3, lab_water_ppm=9, lab_oil_c=55)
    readings["top_oil_c"][1][chance.randrange(200, 250) :] = 110
    for channel, (times, values) in readings.items():
        if len(times) > 1:
            kept = np.array([chance.random() < 0.7 for _ in times])
            readings[channel] = times[kept] + HOUR // 3 * (channel == "water_ppm"), values[kept]
    readings |= steady(0, chance.randrange(10), lab_o2_ppm=chance.choice([1, 20]), lab_n2_ppm=50)
    table = CHECKED.replace("sealed = true", "")
    if seed % 2:
        table += "stages.0.cooling = 'ONAN'\nthermostat.stages.1 = { on_c = 65, off_c = 58 }\n"
    assert assert_any_order(table, readings, chance)["paper_water_source"] == "monitor"


def test_the_simulated_water_is_found():
    times = range(START, START + 10 * DAY, 4 * HOUR)
    samples = [Oil(paper_water_pct=2.5).monitor(time_us) for time_us in times]
    readings = {name: (times, [one.get(name, np.nan) for one in samples]) for name in ("water_ppm", "water_sensor_c")}
    assert fold(model_of(UNIT), **readings)[0]["paper_water_est_pct"] == pytest.approx(2.5, abs=0.1)


def test_a_wet_sample_shows_in_the_status_and_the_rating(tmp_path):
    with Rig(tmp_path) as rig:
        rig.configure(f"[assets.t1]\n{UNIT}")
        rig.import_text("Sample date,Oil temp (°C),Water (ppm),Furan (ppm)\n2025-03-01,60,56,1\n", "t1", "--lab")
        hours = "".join(f"2025-03-02T{hour:02}:00:00Z,1,116\n" for hour in range(6))
        rig.import_text(f"time,load_pu,hot_spot_c\n{hours}", "t1")
        found = rig.cli("status", "--json").json()["assets"]["t1"]
        assert found["paper_water_source"] == "laboratory"
        assert 0 < found["bubbling_margin_est_k"] < 10
        assert model_of(UNIT).alarm_rules()[-1].level(found["bubbling_margin_est_k"], 0) == 1
        assert "Bubbling temperature (estimate)" in (shown := rig.cli("status", "t1").out)
        assert "Temperature, since monitoring began" in shown
        assert "bubbling" in rig.cli("rating", "t1").out


def test_estimates_that_start_with_a_change_are_unknown_before_it(tmp_path):
    with Rig(tmp_path) as rig:
        rig.configure(f"[assets.t1]\n{PLAIN}[[assets.t1.changes]]\nsince = 2025-06-01\nmoisture = {{}}\n")
        for day, shown in (("03-02", False), ("06-02", True)):
            assert rig.import_text(f"time,load_pu\n2025-{day}T00:00:00Z,1\n2025-{day}T01:00:00Z,1\n", "t1").code == 0
            status = rig.cli("status", "t1")
            assert (status.code, "% is assumed" in " ".join(status.out.split())) == (0, shown)


def test_top_oil_without_a_load_gives_no_margin_to_bubbling():
    model = model_of(UNIT.replace("cross_checks = false", ""))
    for channels, is_known in (({"top_oil_c": 90}, False), ({"top_oil_c": 90, "load_pu": 1}, True)):
        found, (rows,) = fold(model, **steady(0, **channels))
        margins = found["bubbling_margin_est_k"] or np.nan, rows.fields["bubbling_margin_est_k"][-1]
        assert np.isfinite(margins).tolist() == [is_known] * 2
