"""Gas and oil results, from a laboratory and from a monitor."""

import csv
import random
from datetime import UTC, datetime

import numpy as np
import pytest

from agewatch.assets.logbook import Event, Logbook
from agewatch.ledger.replay import Progress, advance, encode_progress
from agewatch_drivers.readings import Series
from tests.any_order import assert_any_batches, assert_any_order
from tests.harness import DAY, HOUR, fold, model_of, shared_data

UNIT = 'kind = "transformer"\n'
START = 1_700_006_400_000_000  # A midnight.
MODEL = model_of(UNIT)
QUIET = {"h2": 20, "ch4": 8, "c2h6": 5, "c2h4": 6, "c2h2": 0.3}
HOT = {"h2": 120, "ch4": 554, "c2h6": 199, "c2h4": 839, "c2h2": 9}


def channels(days, prefix="", **gases):
    times = START + np.rint(np.asarray(days) * DAY).astype(np.int64)
    return {f"{prefix}{gas}_ppm": (times, np.broadcast_to(ppm, len(times)).astype(float)) for gas, ppm in gases.items()}


def gas_of(readings, model=MODEL):
    return fold(model, **readings)[0]["gas"]


def treated(day):
    return MODEL.with_logbook(Logbook(events=[Event("oil-treatment", START + round(day * DAY))]))


def rising(readings, until_day, model=MODEL):
    cut = {
        name: (t[t <= START + until_day * DAY], v[t <= START + until_day * DAY]) for name, (t, v) in readings.items()
    }
    return gas_of(cut, model)["monitor"]["rising"]


def test_the_guides_worked_series_with_its_stray_sample():
    days, ppm = [0, 14, 27, 40, 96, 150, 275, 399, 524, 651, 672], [5, 9, 7, 8, 9, 7, 5, 6, 5, 38, 6]
    model = model_of(f"{UNIT}sealed = true\ncommissioned = 2021-11-01")
    found = [gas_of(channels(days[:n], "lab_", c2h4=ppm[:n]), model) for n in range(1, 12)]
    assert [gas["status"] for gas in found] == [1] * 9 + [3, 1]
    rates = [gas["laboratory"]["rates_ppm_per_year"].get("c2h4") for gas in found]
    assert rates[:5] == [None] * 5
    assert rates[5:] == pytest.approx([2.15, -4.36, -2.46, -2.64, 13.45, -1.58], abs=0.005)


def test_the_470_laboratory_samples():
    with shared_data("oil/lab_oil_samples.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 470
    for row in rows:
        ppm = {gas: float(row[gas]) for gas in (*QUIET, "co", "co2", "o2", "n2")}
        gas = gas_of(channels([0], "lab_", **ppm))
        expected = int(row["expected_status"]), row["expected_triangle1"] or None, row["expected_pentagon1"] or None
        assert (gas["status"], gas["triangle1"], gas["pentagon1"]) == expected, row


@pytest.fixture(scope="module")
def real_monitor():
    with shared_data("oil/uk_online_dga_excerpt.csv").open() as file:
        rows = list(csv.reader(file))[:0:-1]
    times = [round(datetime.strptime(row[0], "%d/%m/%Y %H:%M").replace(tzinfo=UTC).timestamp() * 1e6) for row in rows]
    columns = np.array([row[1:8] for row in rows], float).T
    gases = dict(zip(("h2", "ch4", "c2h2", "c2h4", "c2h6", "co", "co2"), columns, strict=True))
    return (np.array(times) - times[0]) / DAY, gases


def test_a_real_monitor_never_seems_to_rise(real_monitor):
    days, gases = real_monitor
    readings = channels(days, **gases)
    assert not any(rising(readings, day) for day in range(6, 80, 7))  # A rise stands for 14 days.
    report = fold(MODEL, **readings)[0]
    assert report["quarantined_by_reason"] == {"out_of_range": 7}
    assert [report["gas"][key] for key in ("status", "family", "triangle1", "pentagon1", "iec")] == [
        3,
        "thermal",
        "T2",
        "S",
        None,
    ]
    assert gas_of(readings, model_of(f"{UNIT}sealed = true"))["status"] == 2


@pytest.mark.parametrize(("gas", "per_day"), [("c2h2", 0.3), ("h2", 3)])
def test_a_fault_added_to_it_shows_within_14_days_from_any_day(real_monitor, gas, per_day):
    days, gases = real_monitor
    good = gases["co2"] > 0
    for start in range(66):
        faulty = gases[gas] + per_day * np.maximum(days - start, 0)
        assert gas in rising(channels(days[good], **{gas: faulty[good]}), start + 14), start


def noisy(days, level, sigma, seed=0):
    return np.maximum(level + np.random.default_rng(seed).normal(0, sigma, len(days)), 0).round(1)


@pytest.mark.parametrize("step_h", [1 / 12, 4, 24])
def test_hydrogen_alone_at_any_pace(step_h):
    days = np.arange(0, 60, step_h / 24)
    readings = channels(days, h2=noisy(days, 25 + 3 * np.maximum(days - 40, 0), 3))
    assert [rising(readings, day) for day in (14, 27, 40)] == [{}] * 3
    assert "h2" in rising(readings, 54)
    assert gas_of(readings)["triangle1"] is None


def test_a_slow_rise_shows_over_months():
    days = np.arange(240)
    assert "h2" in rising(channels(days, h2=noisy(days, 20 + 0.5 * days, 2)), 239)


def test_stray_values_and_zeros_in_separate_messages_raise_nothing():
    days, readings = np.arange(60), {}
    for index, (gas, ppm) in enumerate((QUIET | {"h2": 35, "co2": 3000}).items()):
        values = np.full(60, float(ppm))
        values[20:26], values[40] = 0, 50 * ppm
        readings |= channels(days + index / 1440, **{gas: values})
    report, (rows,) = fold(MODEL, **readings)
    assert set(rows.fields["gas_status"]) == {1}
    assert report["gas"]["monitor"]["ppm"]["h2"] == 35


def test_a_logged_treatment_starts_afresh_and_an_unlogged_one_brings_no_calm():
    days = np.arange(70)
    readings = channels(days, h2=noisy(days, np.where(days < 40, 100 + 5 * days, 10), 2))
    assert rising(readings, 39)
    assert not rising(readings, 41, treated(39.5))
    assert rising(readings, 48)
    assert "fell suddenly" in " ".join(gas_of(readings)["notes"])
    assert not rising(readings, 69)
    again = channels(days, h2=noisy(days, np.where(days < 40, 300, 10 + 3 * (days - 40)), 2))
    assert rising(again, 54)


def test_a_gap_neither_ends_a_rise_nor_hides_one():
    days = np.r_[0:30, 90:100]
    assert rising(channels(days, h2=noisy(days, 30 + 4 * np.minimum(days, 29), 2)), 99)
    assert rising(channels(days, h2=noisy(days, np.where(days < 30, 30, 80), 2)), 93)


def test_the_worse_source_decides_until_it_is_outdated_or_the_oil_is_treated():
    sample = channels([0], "lab_", **HOT)
    gas = gas_of(sample | channels(range(300, 310), **QUIET))
    assert (gas["status"], gas["source"], gas["monitor"]["status"], gas["triangle1"]) == (3, "laboratory", 1, "T3")
    assert "3 by the laboratory on 2023-11-15 and 1 by the monitor on 2024-09-19" in " ".join(gas["notes"])
    for gas in gas_of(sample | channels(range(800, 810), **QUIET)), gas_of(sample | channels([9], **QUIET), treated(5)):
        assert (gas["status"], gas["triangle1"], gas["laboratory"]["counts"]) == (1, None, False)
    # A monitor that cannot see the gases in question never outdates the sample.
    assert gas_of(sample | channels(range(800, 810), h2=10))["status"] == 3


def raised(report):
    return {rule.name: level for rule in MODEL.aspects[0].alarm_rules() if (level := rule.value(report))}


@pytest.mark.parametrize("step_h", [0.25, 1, 24])
def test_an_arc_alarms_at_its_second_reading(step_h):
    days = np.arange(50) * step_h / 24
    first, second, stray = (
        fold(MODEL, **channels(days[: 48 + len(last)], c2h2=[0] * 48 + last))[0] for last in ([50], [50, 51], [50, 0])
    )
    assert (raised(first), raised(stray)) == ({}, {})
    assert "leapt to 50 ppm" in " ".join(first["gas"]["notes"])
    assert (raised(second), second["gas"]["monitor"]["ppm"]) == ({"gas_level": 2, "gas_rise": 2}, {"c2h2": 50})


def test_polls_of_one_stray_analysis_confirm_no_leap():
    assert gas_of(channels(np.arange(130) / 240, c2h2=[0] * 121 + [50] * 9))["status"] == 1


@pytest.mark.parametrize(
    ("stuck", "words"), [(("h2", "ch4", "co"), "same values since 2023-11-25"), (("h2",), "read 0")]
)
def test_a_monitor_that_freezes_or_loses_a_gas_raises_an_alarm(stuck, words):
    days = np.arange(20)
    gases = {gas: noisy(days, level, 1) for gas, level in {"h2": 30, "ch4": 10, "co": 200}.items()}
    assert raised(fold(MODEL, **channels(days, **gases))[0]) == {}
    for gas in stuck:
        gases[gas][10:] = gases[gas][10] * (len(stuck) > 1)
    report = fold(MODEL, **channels(days, **gases))[0]
    assert raised(report) == {"gas_monitor": 1}
    assert words in report["gas"]["monitor"]["problems"][0]


def test_a_recalibrations_step_is_no_rise_but_a_later_fault_is():
    days = np.arange(70)
    readings = channels(days, c2h4=noisy(days, 5 + 20 * (days >= 20) + 2 * np.maximum(days - 55, 0), 0.3))
    model = MODEL.with_logbook(Logbook(events=[Event("gas-recalibration", START + round(19.5 * DAY))]))
    assert rising(readings, 30)
    assert [bool(rising(readings, day, model)) for day in (30, 44, 55, 69)] == [False, False, False, True]


@pytest.mark.parametrize(("ppm", "status"), [([0, 0, 1], 1), ([0.2, 0.2, 0.3], 1), ([0, 0, 1.5], 3)])
def test_acetylene_rises_only_above_the_limit_of_detection(ppm, status):
    gas = gas_of(channels([0, 180, 360], "lab_", c2h2=ppm))
    assert gas["status"] == status
    assert ("limit of detection" in " ".join(gas["notes"])) == (status == 1)


def test_a_new_arc_is_typed_by_its_rise_beside_an_old_hot_spot():
    gas = gas_of(channels([0, 365], "lab_", ch4=[500, 510], c2h4=[800, 820], c2h2=[0, 60]))
    # Of the 90 ppm gained, 22 % is ethylene and 67 % acetylene.
    assert (gas["triangle1"], gas["laboratory"]["triangle1_of_rise"]) == ("T3", "D1")
    assert "another fault, of the discharge family" in " ".join(gas["notes"])


def test_a_clean_sample_after_a_bad_one_is_questioned_and_an_untested_one_set_aside():
    bad = channels([0], "lab_", **HOT, co2=3000)
    for co2, status in (2500, 1), (0, 3):
        later = channels([90], "lab_", **dict.fromkeys(HOT, 0), co2=co2)
        gas = gas_of({name: np.concatenate([bad[name], later[name]], axis=1) for name in bad})
        assert (gas["status"], "fell by over half" in " ".join(gas["notes"])) == (status, status == 1)


@pytest.mark.parametrize(
    ("ppm", "years", "due"), [(QUIET, 2, False), (QUIET, 5, True), (HOT, 1, False), (HOT, 2, True)]
)
def test_an_old_sample_beside_fresh_readings_is_overdue(ppm, years, due):
    report = fold(MODEL, top_oil_c=([START + years * 365 * DAY], [40]), **channels([0], "lab_", **ppm))[0]
    assert ("gas_overdue" in raised(report)) == due


def test_batches_and_restarts_change_nothing_with_events_and_a_leap():
    days = np.arange(0, 50, 0.4)
    readings = channels(days, h2=noisy(days, 30 + 3 * days, 2), c2h2=noisy(days, 1 + 40 * (days > 45), 0.2))
    readings |= channels([1, 9, 20, 33], "lab_", h2=[30, 90, 31, 60])
    events = [Event("oil-treatment", START + 12 * DAY + HOUR), Event("gas-recalibration", START + 30 * DAY)]
    model = MODEL.with_logbook(Logbook(events=events))
    for seed in range(2):
        assert assert_any_batches(model, readings, random.Random(seed))["gas"]["monitor"]["rising"]["c2h2"] == 3


def test_a_gassing_unit_is_more_urgent():
    cool = {"top_oil_c": ([START, START + HOUR], [40, 40])}
    quiet, gassing = (fold(MODEL, **cool, **channels([0], "lab_", **ppm))[0] for ppm in (QUIET, HOT))
    assert MODEL.urgency(fold(MODEL, **cool)[0]) == MODEL.urgency(quiet) < 0.8 < MODEL.urgency(gassing)
    assert quiet["aged_h"] == gassing["aged_h"] == fold(MODEL, **cool)[0]["aged_h"]


def test_treating_the_oil_does_not_make_the_paper_young():
    oil = fold(treated(5), **channels([0, 10], "lab_", furan=[2, 0.1]))[0]["oil"]
    assert (oil["furan_ppm"], round(oil["furan_dp"])) == (0.1, 345)


def test_the_state_stays_small_and_gives_the_year_before():
    days = np.arange(0, 500, 0.25)
    readings = channels(days, **{gas: noisy(days, 100 + days / 50, 1) for gas in (*QUIET, "co", "co2", "o2", "water")})
    progress = advance(MODEL, Progress(MODEL.state_type()), {name: Series.of(*c) for name, c in readings.items()})[0]
    assert len(encode_progress(progress.aspects)) < 3500
    gas = gas_of({"h2_ppm": readings["h2_ppm"]})
    assert gas["monitor"]["year_before_ppm"]["h2"] == pytest.approx(102.7, abs=1)


@pytest.mark.parametrize("seed", range(2))
def test_order_batches_and_restarts_change_nothing(seed):
    chance = random.Random(seed)
    days = np.sort(chance.sample(range(40 * 24), 70)) / 24
    level = np.where(days < 25, 30 + 6 * days, 12) * (np.arange(70) % 17 > 0)
    readings = channels(days, h2=level, ch4=level / 2, c2h4=level / 3, water=level / 10)
    readings |= channels(days[::3] + 0.001, c2h2=noisy(days[::3], 2, 1, seed))
    readings |= channels([1, 9, 20, 33], "lab_", h2=[30, 90, 31, 60], ch4=8, c2h4=5, furan=[1, 2, 0.5, 0.6])
    assert assert_any_order(UNIT, readings, chance)["gas"]["status"] > 1
