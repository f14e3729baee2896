"""Three windings, load loss by tap and thermostats, against published figures and the simulator's small steps."""

import csv
import random

import numpy as np
import pytest

from agewatch.physics import losses
from agewatch_drivers.settings import SettingError
from agewatch_drivers.times import now_us, to_iso
from agewatch_simulators.three_winding import NAMEPLATE, ThreeWinding
from tests.any_order import assert_any_batches, assert_any_order
from tests.daemon.alarms.test_judging import control  # noqa: F401
from tests.harness import DAY, HOUR, MINUTE, ROOT, T0, TRANSFORMER, fold, model_of

ALLIANDER = """
kind = "transformer"
cooling = "ONAF"
rated_mva = 100
rated_current_a = 384.9
top_oil_rise_k = 51.4
hot_spot_gradient_k = 22.88
windings.mv = { rated_mva = 80, rated_current_a = 879.8, hot_spot_gradient_k = 24.18 }
windings.lv = { rated_mva = 30, rated_current_a = 1649.6, hot_spot_gradient_k = 33.02 }
windings.no_load_loss_kw = 51.74
windings.hv_mv_loss_kw = 278.1
windings.hv_lv_loss_kw = 63.13051
windings.mv_lv_loss_kw = 54.96049
windings.total_loss_kw = 329.8
"""
BY_HOT_SPOT = NAMEPLATE.replace("on_c = 65, off_c = 55", "on_c = 88, off_c = 80") + 'thermostat.follows = "hot_spot"\n'
TAPPED = TRANSFORMER + "tap_losses = { principal = 9, load_loss_kw = [[1, 330], [9, 300], [17, 290]] }\n"
FANS = TRANSFORMER + "stages.0.rated_current_a = 700\nthermostat.stages.1 = { on_c = 65, off_c = 55 }\n"
WINDINGS = ("hv", "mv", "lv")


def steady(table, **values):
    return fold(model_of(table), **{name: (T0 + HOUR * np.arange(3), [value] * 3) for name, value in values.items()})[0]


def simulated(unit, days, step_us, without=()):
    times = T0 + np.arange(0, days * DAY + 1, step_us)
    samples = [values for _, values in unit.samples(times.tolist())]
    return {name: (times, np.array([one[name] for one in samples], float)) for name in samples[0].keys() - {*without}}


def each(status, key):
    return [status["windings"][name][key] for name in WINDINGS]


def imported(rig, table, channels):
    rig.configure(f"[assets.a]\n{table}")
    rows = zip(map(to_iso, channels["load_mva"][0].tolist()), *(values for _, values in channels.values()), strict=True)
    text = "\n".join(",".join(map(str, row)) for row in [["time", *channels], *rows])
    assert (result := rig.import_text(text, "a")).code == 0, result.err


def test_the_worked_example_of_three_windings():
    assert losses.winding_losses((100, 80, 30), 278_100, 63_130.51, 54_960.49) == pytest.approx(
        (262_655, 110_001, 39_492), abs=0.5
    )
    status = steady(ALLIANDER, load_a=1.2 * 384.9, mv_load_mva=96, lv_load_pu=1.2, ambient_c=25)
    assert status["top_oil_model_c"] == pytest.approx(112.93, abs=0.005)
    assert each(status, "hot_spot_c") == pytest.approx([141.93, 143.58, 154.78], abs=0.005)
    assert (status["worst_winding"], status["aged_h"]) == ("lv", status["windings"]["lv"]["aged_h"])
    assert (status["hot_spot_high_c"], status["load_pu"]) == pytest.approx((154.78, 1.2), abs=0.005)


def test_the_course_of_three_windings_is_allianders():
    with (ROOT / "tests/reference/three_windings/three_winding_validation_data.csv").open() as file:
        rows = [row for row in csv.reader(file, delimiter=";") if row[0][0].isdigit()]
    oil, *hot_spots = np.array([row[1:] for row in rows], float).T
    times = T0 + 15 * MINUTE * np.arange(-1, len(rows))
    # It starts cold, as a unit that was switched off does. A row's load acts on the time before it.
    load = times, 1.2 * ((times >= T0) & (times < T0 + 11.75 * HOUR))
    channels = {"load_pu": load, "mv_load_pu": load, "lv_load_pu": load, "energised": (times[:2], [0, 1])}
    _, (found,) = fold(model_of(ALLIANDER + "default_ambient_c = 25"), **channels)
    assert found.fields["top_oil_model_c"][1:] == pytest.approx(oil, abs=0.06)  # It is printed to 0.1 K.
    for name, expected in zip(WINDINGS, hot_spots, strict=True):
        assert found.fields[f"{name}_hot_spot_c"][1:] == pytest.approx(expected, abs=0.003)  # Its currents are rounded.


@pytest.mark.parametrize(
    ("values", "setting", "loads"),
    [
        ({"load_mva": 50, "mv_load_mva": 48}, "", [0.5, 0.6, 0.6]),
        ({"load_mva": 50, "mv_load_mva": 20}, "", [0.5, 0.25, 1.0]),
        ({"mv_load_mva": 40, "lv_load_mva": 30}, "", [0.7, 0.5, 1.0]),
        ({"load_mva": 50}, "", [0.5, 0.5, 0.5]),
        ({"load_mva": 50}, ", default_load_pu = 0", [0.5, 0.625, 0]),
    ],
)
def test_a_winding_that_is_not_measured_is_not_unloaded(values, setting, loads):
    status = steady(ALLIANDER.replace("= 33.02", "= 33.02" + setting), **values)
    assert each(status, "load_pu") == pytest.approx(loads)
    assert each(status, "assumed_load_h") == [2 * (f"{name}load_mva" not in values) for name in ("", "mv_", "lv_")]
    assert any("was not measured" in note for note in status["notes"])


def test_a_fibre_belongs_to_its_winding_and_the_top_oil_to_all():
    status = steady(ALLIANDER, load_pu=1, mv_load_pu=1, lv_load_pu=0, top_oil_c=70, mv_hot_spot_c=99)
    assert each(status, "hot_spot_c") == pytest.approx([92.88, 99, 70])
    assert (status["worst_winding"], status["evidence"]) == ("mv", "measured_hot_spot")


@pytest.mark.parametrize(("position", "loss_kw"), [(9, 300), (5, 315), (17, 290), (None, 330), (30, 330)])
def test_the_load_loss_follows_the_tap_and_an_unknown_one_has_the_highest(position, loss_kw):
    status = steady(TAPPED, load_a=1000, **({"tap_position": position} if position else {}))
    assert status["hot_spot_c"] == pytest.approx(20 + 52 * ((1 + 6 * loss_kw / 300) / 7) ** 0.8 + 26)
    assert status["assumed_tap_h"] == 2 * (position in (None, 30))


@pytest.mark.parametrize(("table", "thresholds"), [(NAMEPLATE, (65, 55, False)), (BY_HOT_SPOT, (88, 80, True))])
def test_fans_switch_within_long_steps_as_in_a_fine_integration(table, thresholds):
    unit = ThreeWinding(0.9, 0, 0, *thresholds, substep_s=2)
    channels = simulated(unit, 1, 2 * HOUR, without=["top_oil_c"])
    status, (rows, _) = fold(model_of(table), **channels)
    assert set(rows.fields["stage_in_force"]) == {0, 1}
    # The simulator switches up to two seconds late, and rounds its readings.
    assert each(status, "aged_h") == pytest.approx(unit.aged_h, rel=2e-3)
    often = T0 + np.arange(0, DAY + 1, 5 * MINUTE)
    resampled = {name: (often, values[(often - T0) // (2 * HOUR)]) for name, (_, values) in channels.items()}
    assert each(fold(model_of(table), **resampled)[0], "aged_h") == pytest.approx(each(status, "aged_h"), rel=1e-6)


def test_stages_follow_the_measured_oil_with_hysteresis_unless_one_is_read():
    times = T0 + MINUTE * np.arange(7)
    channels = {"load_a": (times, [550] * 7), "top_oil_c": (times, [54, 60, 65, 60, 55, 60, 70])}
    status, (rows,) = fold(model_of(FANS), **channels, cooling_stage=(times[-1:], [0]))
    assert rows.fields["stage_in_force"].tolist() == [0, 0, 1, 1, 0, 0, 0]
    assert (status["stage_in_force"], status["stage_from"], status["assumed_stage_h"]) == (0, "reading", 0)


@pytest.mark.parametrize(("peak_pu", "step_us"), [(0.7, HOUR), (0.8, 15 * MINUTE), (1.15, HOUR)])
def test_a_sound_unit_raises_no_doubt_even_when_a_winding_falls_silent(peak_pu, step_us):
    unit = ThreeWinding(peak_pu, substep_s=120)
    channels = simulated(unit, 12, step_us)
    status, (rows, _) = fold(model_of(NAMEPLATE), **channels)
    assert (status["doubts"], np.nanmax(rows.fields["oil_excess_k"]) < 10) == ([], True)
    assert each(status, "aged_h") == pytest.approx(unit.aged_h, rel=0.15)  # A reading of the oil holds for an hour.
    channels["lv_load_mva"] = tuple(column[: 8 * DAY // step_us] for column in channels["lv_load_mva"])
    assert fold(model_of(NAMEPLATE), **channels)[0]["doubts"] == []


def test_the_range_holds_the_true_ageing_where_the_oil_does_not_show_the_fans():
    unit = ThreeWinding(0.75, substep_s=120)
    channels, model = simulated(unit, 2, 10 * MINUTE), model_of(NAMEPLATE.replace("rise_k = 52", "rise_k = 59"))
    status, (rows, _) = fold(model, **channels)
    assert status["aged_low_h"] < status["aged_h"] < 0.9 * unit.aged_h[2] < unit.aged_h[2] < status["aged_high_h"]
    assert rows.fields["aged_high_h"][-1] == pytest.approx(status["aged_high_h"])
    assert any("does not show whether the fans run" in note for note in status["notes"])
    status, _ = fold(model, **channels, cooling_stage=([T0], [1]))
    assert status["aged_low_h"] == status["aged_high_h"]


def test_a_rating_does_not_count_on_fans_that_the_oil_does_not_show(rig):
    times = T0 + MINUTE * np.arange(3)
    values = {"load_mva": [66] * 3, "mv_load_mva": [46] * 3, "lv_load_mva": [20] * 3, "top_oil_c": [65, 63, 60]}
    imported(rig, NAMEPLATE, {name: (times, column) for name, column in values.items()})
    unseen, running = (rig.cli("rating", "a", "--json", "--hours", 0.5, *more).json() for more in ([], ["--stage", 1]))
    assert unseen["load_pu"] < running["load_pu"]
    assert "The top oil does not show the cooling stage; it starts from 0." in unseen["notes"]


def with_fallen_probe(unit):
    channels = simulated(unit, 2, HOUR // 2)
    times, oil = channels["top_oil_c"]
    return channels | {"top_oil_c": (times, np.where(times > T0 + 1.6 * DAY, channels["ambient_c"][1], oil))}


def test_fans_do_not_follow_a_probe_that_is_set_aside():
    unit = ThreeWinding(1.1, substep_s=120)
    status, _ = fold(model_of(NAMEPLATE), **with_fallen_probe(unit))
    assert {doubt["channel"] for doubt in status["doubts"]} == {"top_oil_c"}
    assert status["aged_h"] == pytest.approx(unit.aged_h[2], rel=0.15)


def test_a_dead_fibre_is_doubted_under_its_own_name():
    channels = simulated(ThreeWinding(substep_s=120), 2, HOUR)
    status, _ = fold(model_of(NAMEPLATE), **channels, lv_hot_spot_c=channels["ambient_c"])
    assert {doubt["channel"] for doubt in status["doubts"]} == {"lv_hot_spot_c"}
    assert status["windings"]["lv"]["evidence"] == "measured_top_oil"


@pytest.mark.parametrize(("seed", "table"), [(0, BY_HOT_SPOT + 'standard = "ieee"'), (1, NAMEPLATE)])
def test_order_batches_and_restarts_change_nothing(seed, table):
    chance, channels = random.Random(seed), with_fallen_probe(ThreeWinding(0.9, seed=seed, substep_s=300))
    for name, (times, values) in channels.items():
        kept = np.array([chance.random() < 0.6 for _ in times]) & (abs(times - T0 - DAY) > 3 * HOUR)
        channels[name] = times[kept], values[kept]
    if seed:
        assert_any_order(table, channels, chance)
    del channels["tap_position"]
    assert_any_batches(model_of(table), channels, chance)


@pytest.mark.parametrize(("table", "thresholds"), [(NAMEPLATE, (65, 55, False)), (BY_HOT_SPOT, (88, 80, True))])
def test_a_rating_counts_on_the_fans_and_is_bound_by_the_hottest_winding(rig, table, thresholds):
    loads, times = np.array([40.0, 26, 14]), T0 + HOUR * np.arange(3)
    values = dict(zip(("load_mva", "mv_load_mva", "lv_load_mva"), loads, strict=True))
    values |= {"tap_position": -4, "ambient_c": 20}
    imported(rig, table, {name: (times, [value] * 3) for name, value in values.items()})
    found = rig.cli("rating", "a", "--json", "--hours", 4, "--load", 1.1).json()
    unit, peak_c = ThreeWinding(1, 0, 0, *thresholds, substep_s=3), 0
    unit.settle(loads, -4, 20)
    assert not unit.fans
    for _ in range(480):
        unit.run((loads / 40 * found["load_mva"]).tolist(), -4, 20, seconds=30)
        peak_c = max(peak_c, *unit.hot_spots_c)
    assert (found["limited_by"], peak_c, unit.fans) == ("hot_spot", pytest.approx(120, abs=0.1), True)
    assert found["aged_h"] == pytest.approx(max(unit.aged_h), rel=0.005)
    assert 0 < found["at_load"]["time_to_limit_h"] < 4
    assert rig.cli("rating", "a", "--json", "--hours", 4, "--stage", 0).json()["load_pu"] < found["load_pu"]


def test_fit_finds_the_rise_under_the_thermostats_stages(rig):
    channels = simulated(ThreeWinding(0.95, substep_s=300), 14, 15 * MINUTE)
    imported(rig, NAMEPLATE.replace("top_oil_rise_k = 52", "top_oil_rise_k = 48"), channels)
    assert rig.cli("fit", "a", "--json").json()["settings"]["top_oil_rise_k"] == pytest.approx(52, abs=1.5)
    assert "Most aged winding" in rig.cli("status", "a").out


def test_windings_that_are_added_from_a_date_start_as_old_as_the_unit():
    plain, added = ALLIANDER.split("windings.mv", 1)
    table = f"{plain}[[assets.a.changes]]\nsince = {to_iso(T0 + DAY)}\nwindings.mv{added}"
    times = T0 + HOUR * np.arange(49)
    status, _ = fold(model_of(table), load_pu=(times, [1] * 49), mv_load_pu=(times[24:], [0.1] * 25))
    assert each(status, "aged_h")[1] > 24 * steady(plain, load_pu=1)["faa"]
    assert (status["observed_h"], status["forecast"]["winding"]) == (pytest.approx(48), "lv")


@pytest.mark.parametrize(
    ("table", "key"),
    [
        (ALLIANDER + "loss_ratio = 6", "loss_ratio"),
        (ALLIANDER.replace("rated_mva = 100", "rated_mva = 50"), "windings"),
        (ALLIANDER + "hot_spot_curve = [[0, 40], [1, 98]]", "windings"),
        (TAPPED.replace("principal = 9", "principal = 0"), "principal"),
        (FANS.replace("off_c = 55", "off_c = 65"), "off_c"),
        (FANS.replace("stages.0.rated_current_a = 700", ""), "stages.0"),
    ],
)
def test_settings_that_cannot_hold_are_refused(table, key):
    with pytest.raises(SettingError) as error:
        model_of(table)
    assert error.value.key.endswith(key)


def test_the_standing_ratings_keep_the_current_of_the_most_loaded_winding(rig):
    times = now_us() // HOUR * HOUR + HOUR * np.arange(-3, 1)
    values = {"load_mva": 70, "mv_load_mva": 28, "lv_load_mva": 42, "ambient_c": 24}
    imported(rig, NAMEPLATE, {name: (times, [value] * 4) for name, value in values.items()})
    ratings = rig.cli("status", "--json").json()["assets"]["a"]["ratings"]
    assert (ratings["load_30min_pu"], ratings["limited_by_30min"]) == (pytest.approx(1.5 * 0.7 / 1.4), "current")


def test_a_hot_winding_and_a_silent_one_raise_alarms(control):  # noqa: F811
    control.start(f"[assets.t1]\n{ALLIANDER}").stream([0, 10], load_pu=0.7, mv_load_pu=0.3, lv_load_pu=1.6)
    control.stream(range(20, 150, 20), load_pu=0.7, lv_load_pu=1.6)
    assert {"hot_spot", "silent"} <= {name for name, level, _ in control.told if level}
    assert "No reading of mv_load_pu within max_gap." in [event.message for event in control.events]
