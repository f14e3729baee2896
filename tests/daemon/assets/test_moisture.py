"""Water in paper, ageing with water and air, and bubbling. Expected values were worked out apart from the code."""

import random

import numpy as np
import pytest

from agewatch.assets.logbook import Event, Logbook
from agewatch.ledger.replay import Progress, advance
from agewatch.physics import moisture
from agewatch.rating.case import case_of, ratings
from agewatch.rating.settings import Terms
from agewatch_drivers.readings import Series
from agewatch_simulators.oil import Oil
from tests.any_order import assert_any_order
from tests.harness import DAY, HOUR, Rig, fold, model_of

START = 1_700_006_400_000_000
PLAIN = 'kind = "transformer"\npaper = "kraft"\nsealed = true\ncross_checks = false\nmax_gap = "2h"\n'
UNIT = PLAIN + "moisture = {initial_dp = 1000}\n"


def steady(days, first_day=0, **values):
    times = START + first_day * DAY + np.arange(days * 24 + 1) * HOUR
    return {channel: (times, np.full(len(times), float(value))) for channel, value in values.items()}


@pytest.mark.parametrize(
    ("paper", "years"), [("kraft", [97.3, 26.6, 8.9, 14.7]), ("upgraded", [151.9, 81.0, 39.8, 19.4])]
)
def test_lives_at_80_degrees(paper, years):
    found = []
    for water, sealed in ((0.5, "true"), (1.5, "true"), (3.5, "true"), (0.5, "false")):
        table = f'kind = "transformer"\npaper = "{paper}"\nsealed = {sealed}\nmax_gap = "2h"\ncross_checks = false\n'
        model = model_of(f"{table}moisture = {{initial_dp = 1000, paper_water_pct = {water}}}")
        found.append(fold(model, **steady(1, hot_spot_c=80))[0]["dp_200_est_years"])
    assert found == pytest.approx(years, rel=0.001, abs=0.06)


def test_solubility_isotherm_and_bubbles():
    assert [moisture.saturation_ppm(c, 7.0895, 1567) for c in (20, 80)] == pytest.approx([55.5, 449.0], abs=0.05)
    found = [moisture.paper_water_pct(moisture.vapour_atm(0.1, c), c) for c in (20, 40, 60, 80)]
    assert found == pytest.approx([3.76, 2.90, 2.27, 1.82], abs=0.006)
    found = [moisture.bubbling_c(water, 926, gas) for gas in (1, 8) for water in (0.5, 2, 4)]
    assert found == pytest.approx([205.6, 147.7, 123.6, 204.5, 145.5, 117.8], abs=0.06)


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


def test_order_batches_and_restarts_change_nothing():
    readings = steady(9, load_pu=0.8) | steady(0, 3, lab_water_ppm=9, lab_oil_c=55)
    for channel, (times, values) in steady(10, water_ppm=20, water_sensor_c=55).items():
        readings[channel] = times[::5] + HOUR // 3, values[::5] + np.sin(np.arange(len(times[::5])))
    assert assert_any_order(UNIT, readings, random.Random(1))["paper_water_source"] == "monitor"


def test_the_simulated_water_is_found():
    times = range(START, START + 10 * DAY, 4 * HOUR)
    samples = [Oil(paper_water_pct=2.5).monitor(time_us) for time_us in times]
    readings = {name: (times, [one.get(name, np.nan) for one in samples]) for name in ("water_ppm", "water_sensor_c")}
    assert fold(model_of(UNIT), **readings)[0]["paper_water_est_pct"] == pytest.approx(2.5, abs=0.1)


def test_a_wet_sample_shows_in_the_status_and_the_rating(tmp_path):
    with Rig(tmp_path) as rig:
        rig.configure(f"[assets.t1]\n{UNIT}")
        rig.import_text("Sample date,Oil temp (°C),Water (ppm)\n2025-03-01,60,56\n", "t1", "--lab")
        hours = "".join(f"2025-03-02T{hour:02}:00:00Z,1,116\n" for hour in range(6))
        rig.import_text(f"time,load_pu,hot_spot_c\n{hours}", "t1")
        found = rig.cli("status", "--json").json()["assets"]["t1"]
        assert found["paper_water_source"] == "laboratory"
        assert 0 < found["bubbling_margin_est_k"] < 10
        assert model_of(UNIT).alarm_rules()[-1].level(found["bubbling_margin_est_k"], 0) == 1
        assert "Bubbling temperature (estimate)" in rig.cli("status", "t1").out
        assert "bubbling" in rig.cli("rating", "t1").out


def test_estimates_that_start_with_a_change_are_unknown_before_it(tmp_path):
    with Rig(tmp_path) as rig:
        rig.configure(f"[assets.t1]\n{PLAIN}[[assets.t1.changes]]\nsince = 2025-06-01\nmoisture = {{}}\n")
        for day, shown in (("03-02", False), ("06-02", True)):
            assert rig.import_text(f"time,load_pu\n2025-{day}T00:00:00Z,1\n2025-{day}T01:00:00Z,1\n", "t1").code == 0
            status = rig.cli("status", "t1")
            assert (status.code, "% is assumed" in " ".join(status.out.split())) == (0, shown)
