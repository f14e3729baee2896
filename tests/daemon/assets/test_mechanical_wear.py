"""Contact wear, through-faults and tap changes, as relays and counters tell of them."""

import random
from collections import defaultdict
from functools import partial

import numpy as np
import pytest

from agewatch.assets import showing
from agewatch.assets.logbook import Event, Logbook
from agewatch.assets.model import Limits
from agewatch.assets.transformer.model import Transformer
from agewatch_drivers.times import to_iso
from agewatch_simulators.operations import Breaker, CounterFault, FaultRecorder, TapChanger
from agewatch_simulators.servers import open_local
from agewatch_simulators.switchgear import NAMEPLATE
from tests.any_order import assert_any_order
from tests.harness import DAY, HOUR, MINUTE, T0, TRANSFORMER, cli, fold, model_of

SECOND = MINUTE // 60
BREAKER = f"{NAMEPLATE}contacts.curve = [[1.2, 10000], [8, 150], [20, 12]]\n"
FED = f"{TRANSFORMER}through_faults.impedance_pct = 10\n"
# At the curve's middle point.
ONE_AT_8_KA = 100 / 150


def every(step_us, *values, start_us=T0):
    return start_us + step_us * np.arange(len(values)), values


def at(*pairs):
    return [T0 + time_us for time_us, _ in pairs], [value for _, value in pairs]


def result(key, table, **channels):
    return fold(model_of(table), **channels)[0][key]


def contacts(more="", **channels):
    return result("contacts", BREAKER + more, **channels)


def channels_of(*samples):
    columns = defaultdict(list)
    for time_us, values in (sample for part in samples for sample in part):
        for channel, value in values.items():
            columns[channel].append((time_us, value))
    return {channel: tuple(zip(*pairs, strict=True)) for channel, pairs in columns.items()}


def test_the_relay_manuals_openings_give_its_wear():
    currents = [7] * 20 + [2.5] * 290 + [12] * 11 + [1.5] * 3000
    report, (rows,) = fold(model_of(BREAKER), interrupted_ka=every(HOUR, *currents))
    assert rows.fields["wear_at_least_pct"][[19, 309, 320, -1]] == pytest.approx([9.92, 24.65, 47.07, 96.23], abs=0.005)
    assert (report["contacts"]["wear_pct"], report["contacts"]["operations"]) == (pytest.approx(96.23, abs=0.005), 3321)


@pytest.mark.parametrize(("ka", "pct"), [(0, 0.01), (0.3, 0.01), (20, 100 / 12), (20.1, 100)])
def test_the_curve_is_flat_below_its_first_point_and_ends_at_its_last(ka, pct):
    assert contacts(interrupted_ka=at((0, ka)))["wear_pct"] == pytest.approx(pct)


def test_poles_in_separate_messages_are_one_opening_and_a_second_shot_is_another():
    found = contacts(
        "contacts.initial_wear_pct = [1, 2, 3]",
        interrupted_l1_ka=at((0, 8), (2 * SECOND, 8)),
        interrupted_l2_ka=at((1000, 20), (2 * SECOND + 1000, 0.2)),
    )
    assert found["operations"] == 2
    assert [found[f"wear_l{n}_pct"] for n in (1, 2, 3)] == pytest.approx([1 + 2 * ONE_AT_8_KA, 2.01 + 100 / 12, 3.02])


@pytest.mark.parametrize("delay", [-3 * MINUTE, -SECOND, 0, SECOND, DAY])
def test_an_opening_that_the_counter_also_saw_counts_once(delay):
    found = contacts(interrupted_ka=at((HOUR, 8)), operations_count=at((0, 700), (HOUR + delay, 701)))
    assert (found["operations"], found["unmeasured_operations"], found["wear_pct"]) == (
        1,
        0,
        pytest.approx(ONE_AT_8_KA),
    )


def test_openings_that_only_the_counter_saw_make_the_wear_unknown():
    found = contacts(interrupted_ka=at((0, 8), (2 * HOUR, 8), (2 * DAY, 8)), operations_count=at((HOUR, 7), (DAY, 11)))
    assert (found["operations"], found["unmeasured_operations"], found["wear_pct"]) == (6, 3, None)
    assert found["wear_at_least_pct"] == pytest.approx(3 * ONE_AT_8_KA + 0.03)
    assert "unknown current" in found["notes"][0]
    bare = result("contacts", NAMEPLATE, operations_count=every(DAY, 7, 11))
    assert (bare["operations"], bare["wear_pct"], bare["wear_at_least_pct"]) == (4, None, None)


def test_the_relays_own_sum_gives_the_wear_and_is_not_added_to_the_curves():
    channels = {"i2t_l2_ka2s": every(DAY, 500, 520, 0, 530), "operations_count": every(DAY, 1, 2, 2, 3)}
    found = contacts("contacts.i2t_limit_ka2s = 1000", interrupted_ka=at((HOUR, 8)), **channels)
    assert (found["i2t_sum_ka2s"], found["wear_pct"], found["wear_l1_pct"]) == pytest.approx(
        (30, 3, ONE_AT_8_KA + 0.01)
    )
    assert contacts(**channels)["wear_pct"] is None


@pytest.mark.parametrize(
    ("setting", "step", "openings"),
    [("", 10 * SECOND, 2), ("", 15 * MINUTE, 2), ("contacts.polled = true", DAY, 2), ("contacts.polled = false", 1, 7)],
)
def test_a_polled_register_counts_once_for_each_new_current(setting, step, openings):
    found = contacts(setting, interrupted_ka=every(step, 8, 8, 0, 8, 8, 5, 5))
    assert found["operations"] == openings
    assert any("polled" in note for note in found["notes"]) == (not setting)


def test_a_message_sent_twice_does_not_hide_later_openings_of_the_same_current():
    sent = [(day * DAY + again, 7) for day in range(20) for again in (0, SECOND)]
    assert contacts(interrupted_ka=at(*sent))["wear_pct"] == pytest.approx(9.92, abs=0.005)


def test_a_vacuum_breaker_needs_no_pressures_and_shows_no_gas(rig):
    rig.configure('[assets.s1]\nkind = "switchgear"\nrated_voltage_kv = 12\nsf6 = false\n')
    rig.import_text("time,operations_count,voltage_kv\n2025-01-01T00:00Z,5,11\n2025-01-01T01:00Z,8,11\n", "s1")
    assert rig.cli("status", "--json").json()["assets"]["s1"]["contacts"]["operations"] == 3
    text = rig.cli("status", "s1").out.lower()
    assert [word for word in ("pressure", "seal", "leak") if word in text] == []


def test_a_poll_after_an_outage_is_still_a_poll():
    assert contacts(interrupted_ka=at((0, 8), (MINUTE, 8), (DAY, 8)))["operations"] == 1


@pytest.mark.parametrize("curve", ["[[8, 150]]", "[[8, 150], [1.2, 10000]]", "[[1200, 10000], [8000, 150]]"])
def test_a_curve_that_cannot_be_the_makers_is_refused(rig, curve):
    code, _, error = rig.configure(f"[assets.s1]\n{NAMEPLATE}contacts.curve = {curve}").cli("check")
    assert (code, "assets.s1.contacts.curve" in error) == (2, True)


@pytest.mark.parametrize("delay", [-SECOND, 0, 20 * SECOND])
@pytest.mark.parametrize(("ka", "seconds", "pct"), [(1.99, 19.983, 36.17), (3.28, 1.663, 51.11), (1.9, 10, 0)])
def test_the_relay_manuals_faults_give_its_duty_in_one_message_or_two(ka, seconds, pct, delay):
    table = FED + "through_faults.base_current_a = 418.4"
    found = result("through_faults", table, fault_current_l2_ka=at((0, ka)), fault_duration_s=at((delay, seconds)))
    # The worked values rest on a base that is rounded to four digits.
    assert (found["duty_pct"], found["duty_l1_pct"]) == (pytest.approx(pct, abs=0.011), 0)
    assert (found["faults"], found["i2t_sum_ka2s"]) == (1, pytest.approx(ka**2 * seconds))


def test_a_fault_without_a_duration_or_that_only_the_counter_saw_makes_the_duty_unknown():
    found = result(
        "through_faults",
        FED,
        fault_current_ka=at((HOUR, 8), (2 * HOUR, 6), (3 * HOUR, 8000)),
        fault_duration_s=at((HOUR, 0.5)),
        fault_count=every(DAY, 0, 3),
    )
    assert (found["faults"], found["unmeasured_faults"], found["duty_pct"]) == (3, 2, None)
    assert found["duty_at_least_pct"] == pytest.approx(100 * 8**2 * 0.5 / 200)


def test_wear_is_drawn_month_by_month_and_falls_at_an_overhaul():
    model = model_of(f"{TRANSFORMER}taps = {{ overhaul_operations = 1000, initial_operations = 500 }}")
    model = model.with_logbook(Logbook(events=(Event("tap-overhaul", T0 + 70 * DAY),)))
    found, _ = fold(model, tap_count=every(DAY, *range(0, 1010, 10)))
    (plot,) = showing.plots(model, found)
    points = [((us - T0) // DAY, pct) for us, pct in zip(plot.curves[0].times_us, plot.curves[0].values, strict=True)]
    assert (plot.unit, plot.thresholds) == ("%", {"Limit": 100})
    # Each day adds 1 %, and spans of 30 days from 1970 end on days 5, 35, 65 and 95.
    assert points == [(0, 50), (5, 55), (35, 85), (65, 115), (70, 120), (70, 0), (95, 25), (100, 30)]
    uncounted = model_of(TRANSFORMER)
    (plot,) = showing.plots(uncounted, fold(uncounted, tap_count=every(DAY, 7, 12))[0])
    assert (plot.title, plot.curves[0].values) == ("Tap operations", [0, 5])


def test_faults_and_taps_change_no_thermal_figure():
    load = every(HOUR, 900, 1100, 1000)
    alone = fold(model_of(FED), load_a=load)[0]
    events = {"fault_current_ka": at((MINUTE, 2)), "fault_duration_s": at((MINUTE, 9)), "tap_count": at((9 * DAY, 1))}
    beside = fold(model_of(FED), load_a=load, **events)[0]
    assert {key for key in alone if alone[key] != beside[key]} == {"readings", "notes", "taps", "through_faults"}
    assert alone["taps"] is alone["through_faults"] is None


def test_positions_give_a_lower_bound_without_a_wild_one():
    found = result("taps", TRANSFORMER, tap_position=every(6 * HOUR, 9, 11, 0, 11, 5, 5, 11, 10, 10))
    assert (found["operations"], found["per_day"], found["counted_by"]) == (15, 7.5, "position")


@pytest.mark.parametrize("counted", [1, 40])
def test_the_tap_counter_takes_the_place_of_the_positions_while_it_is_read(counted):
    table = TRANSFORMER + "taps = { overhaul_operations = 1000, initial_operations = 100 }"
    positions, counter = every(DAY, 9, 10, 12, 13, 15), at((DAY, 500), (3 * DAY, 500 + counted))
    found = result("taps", table, tap_position=positions, tap_count=counter)
    assert (found["operations"], found["per_day"]) == (100 + 1 + counted + 2, counted / 2)
    assert found["interval_used_pct"] == found["operations"] / 10


def test_a_channel_that_the_model_lists_too_reaches_both():
    class ByTap(Transformer):
        def default_limits(self):
            return super().default_limits() | {"tap_position": Limits(-40, 40)}

    report, rows = fold(ByTap(model_of(TRANSFORMER).settings), tap_position=every(HOUR, 9, 10))
    assert (report["taps"]["operations"], [list(part.fields["tap_position"]) for part in rows]) == (1, [[9, 10]] * 2)


@pytest.mark.parametrize("fault", CounterFault)
def test_the_simulators_operations_are_all_found_whatever_their_counters_do(fault):
    for device, table, key, count in (
        (Breaker(8, fault, 0.3), BREAKER, "contacts", "operations"),
        (FaultRecorder(8, fault, 0.3), FED, "through_faults", "faults"),
        (TapChanger(20, fault, 0.3), TRANSFORMER, "taps", "operations"),
    ):
        found = result(key, table, **channels_of(device.samples(10, T0)))[count]
        # A counter that is reset or replaced takes its last hour's operations with it.
        assert 0 <= device.count - found <= (3 if fault in ("reset", "replaced") else 0) < found / 10


@pytest.mark.parametrize("fault", CounterFault)
def test_order_batching_repeats_and_restarts_change_neither_status_nor_points(fault):
    chance = random.Random(fault)
    breaker = channels_of(Breaker(20, fault, 0.2).samples(3, T0)) | {"i2t_ka2s": every(HOUR, 5, 9, 0, 9, 12)}
    assert assert_any_order(BREAKER, breaker, chance)["contacts"]["wear_at_least_pct"] > 0
    both = channels_of(FaultRecorder(10, fault, 0.2).samples(2, T0), TapChanger(30, fault, 0.2).samples(2, T0))
    found = assert_any_order(FED, both, chance)
    assert found["through_faults"]["duty_at_least_pct"] * found["taps"]["per_day"] > 0


def test_an_overhaul_clears_a_worn_breaker_at_once_and_can_be_undone(rig):
    def state():
        status = rig.status()
        found = status["assets"]["s1"]
        alarms = [(alarm["name"], alarm["level"]) for alarm in status["alarms"]]
        return found["contacts"]["wear_pct"], found["contacts"]["operations"], model_of(table).urgency(found), alarms

    table = f"{BREAKER}contacts.initial_wear_pct = 80\ncontacts.initial_operations = 500"
    rig.configure(f"[assets.s1]\n{table}")
    assert rig.cli("logbook", "event", "s1", "contact-overhaul", "--at", to_iso(T0 - DAY)).code == 0
    rig.import_text(f"time,Interrupted (A)\n{T0},20000\n", "s1")
    rig.import_text(f"time,gas_c\n{T0 + 9 * DAY},20\n", "s1")
    worn = pytest.approx(80 + 100 / 12), 501, pytest.approx(0.8 + 1 / 12), [("contact_wear", "warning")]
    assert state() == worn
    entry = rig.cli("logbook", "event", "s1", "overhaul", "--at", to_iso(T0 + DAY), "--json").json()["entry"]
    assert state() == (0, 0, pytest.approx(0, abs=0.01), [])
    rig.import_text(f"time,interrupted_ka\n{T0 + 2 * DAY},8\n", "s1")
    assert state()[:2] == (pytest.approx(ONE_AT_8_KA), 1)
    assert rig.cli("logbook", "undo", entry).code == 0
    assert state()[:2] == (pytest.approx(80 + 100 / 12 + ONE_AT_8_KA), 502)


def test_a_tap_overhaul_spares_the_faults_and_a_confirmed_jump_counts(rig):
    rig.configure(f"[assets.t1]{FED}taps.overhaul_operations = 3000")
    rig.import_text(f"time,tap_count\n{T0},100\n{T0 + DAY},130\n{T0 + 2 * DAY},3130\n", "t1")
    rig.import_text(f"time,Fault current (A),Fault duration (ms)\n{T0},8000,500\n", "t1")
    assert rig.cli("logbook", "event", "t1", "tap-overhaul", "--at", to_iso(T0 + DAY)).code == 0
    found = rig.status()["assets"]["t1"]
    assert (found["taps"]["operations"], found["through_faults"]["duty_pct"]) == (0, pytest.approx(16))
    assert any("confirm that reading" in note for note in found["notes"])
    span = "--since", to_iso(T0 + 2 * DAY), "--until", to_iso(T0 + 2 * DAY)
    assert rig.cli("logbook", "confirm", "t1", "--channel", "tap_count", *span).code == 0
    assert [(alarm["name"], alarm["level"]) for alarm in rig.status()["alarms"]] == [("tap_overhaul", "critical")]
    assert rig.cli("logbook", "event", "t1", "overhaul", "--at", to_iso(T0 + 3 * DAY)).code == 0
    faults = rig.status()["assets"]["t1"]["through_faults"]
    assert (faults["faults"], faults["earlier_faults"], faults["duty_pct"]) == (0, 1, 0)


def has_published(asset, key, field, value, status):
    return (status["assets"][asset][key] or {}).get(field) == value and status["influxdb"]["caught_up"]


def test_the_simulators_reach_the_status_the_page_and_influxdb(rig, broker, influx):
    rig.configure(f"[assets.s1]\n{BREAKER}[assets.t1]{FED}", broker, influx).start()
    for name, asset, measurement, key, field, label in (
        ("breaker", "s1", "switchgear", "contacts", "operations", "Contact wear, at least"),
        ("through-faults", "t1", "transformer", "through_faults", "faults", "Through-fault duty"),
        ("tap-changer", "t1", "transformer", "taps", "operations", "Taps a day"),
    ):
        made = int(cli("simulate", name, "--mqtt", broker.url, "--days=2", "--per-day=9", "--lost=0.2").out.split()[2])
        rig.wait(partial(has_published, asset, key, field, made))
        assert influx.last(measurement, asset, field) == made > 0
        assert label in open_local(f"{rig.url}/asset?id={asset}").decode()
        assert label in rig.cli("status", asset).out
