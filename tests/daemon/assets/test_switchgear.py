import math
import random
import re
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from CoolProp.CoolProp import PropsSI
from hypothesis import given, settings
from hypothesis import strategies as st

from agewatch.ledger.keeper import Ledger
from agewatch.outputs.influxdb.feed import AssetFeed
from agewatch.status import site_status
from agewatch.store import blocks
from agewatch.store.database import Store
from agewatch_drivers.readings import Reading
from agewatch_simulators.switchgear import NAMEPLATE
from tests.daemon.test_ledger import deliver, drain
from tests.harness import DAY, HOUR, MINUTE, T0, assert_alike, cli, fold, model_of, site_of

HOURLY = T0 + HOUR * np.arange(25)
B10_H = 20 * 8760


def steady(extra="", nameplate=NAMEPLATE, **values):
    channels = {channel: (HOURLY, np.full(25, value)) for channel, value in values.items()}
    return fold(model_of(nameplate + extra), **channels)[0]


@pytest.mark.parametrize(
    ("extra", "values", "rate"),
    [
        ("", {"gas_c": 20}, 1),
        ("", {"gas_c": 0}, 0.25),
        ("", {"gas_c": 20, "seal_c": 100}, 256),
        ("seal_halving_k = 5\nseal_reference_c = 30", {"gas_c": 40}, 4),
        (
            "seal_activation_energy_kj_mol = 80",
            {"gas_c": 50},
            math.exp(80_000 / 8.314462618 * (1 / 293.15 - 1 / 323.15)),
        ),
    ],
)
def test_seals_age_by_their_own_temperature_or_else_the_gas(extra, values, rate):
    report = steady(extra, **values)
    assert report["seal_aged_h"] == report["aged_h"] == pytest.approx(24 * rate)
    assert report["life_used_pct"] == pytest.approx(100 * 24 * rate / B10_H)
    assert report["remaining_life_years"] == pytest.approx((B10_H - 24 * rate) / rate / 8760)


@pytest.mark.parametrize(("voltage_kv", "rate"), [(25.8, 1), (1.4 * 25.8, 111.12), (0, 0)])
def test_insulation_ages_by_the_14th_power_of_the_voltage(voltage_kv, rate):
    assert steady(voltage_kv=voltage_kv)["insulation_aged_h"] == pytest.approx(24 * rate, rel=1e-5)


@pytest.mark.parametrize("glitch_kv", [38.6, 51.6, 258, 25_800])
def test_a_voltage_glitch_does_not_spend_the_insulations_life(glitch_kv):
    report, _ = fold(model_of(NAMEPLATE), voltage_kv=(HOURLY, [25.8] * 12 + [glitch_kv] + [25.8] * 12))
    assert report["insulation_life_used_pct"] < 0.2
    assert report["quarantined_by_reason"] or any("times rated" in note for note in report["notes"])


def test_a_part_without_readings_has_no_figures_and_says_why():
    report = steady(gas_c=20)
    assert report["insulation_life_used_pct"] is report["insulation_failure_probability"] is None
    assert any("needs voltage_kv" in note for note in report["notes"])
    assert [part.part for part in model_of(NAMEPLATE).wear(report)] == ["seal"]


def test_a_voltage_to_earth_is_pointed_out():
    assert any("line to line" in note for note in steady(voltage_kv=13.2)["notes"])


def test_a_tenth_have_failed_at_the_b10_life_and_each_part_has_its_own_shape():
    extra = f"initial_aged_h = {B10_H - 24}\ninitial_insulation_aged_h = {B10_H / 2 - 24}"
    report = steady(extra, gas_c=20, voltage_kv=25.8)
    assert (report["life_used_pct"], report["insulation_life_used_pct"]) == pytest.approx((100, 50))
    assert report["seal_failure_probability"] == pytest.approx(0.1)
    assert report["insulation_failure_probability"] == pytest.approx(1 - 0.9 ** (0.5**3.9))
    assert [(part.used_h, part.weibull) for part in model_of(NAMEPLATE + extra).wear(report)] == [
        (pytest.approx(B10_H), (1.1, 0.1)),
        (pytest.approx(B10_H / 2), (3.9, 0.1)),
    ]


def test_a_gap_adds_no_age_but_counts_in_the_life_used():
    report, _ = fold(model_of(NAMEPLATE), gas_c=([T0, T0 + 10 * HOUR], [30, 30]))
    assert (report["observed_h"], report["unobserved_h"], report["aged_h"]) == (2, 8, 4)
    assert report["seal_life_used_pct"] == pytest.approx(100 * 20 / B10_H)


def test_a_compression_set_stands_until_the_next_and_is_judged_against_80_pct():
    model = model_of(NAMEPLATE)
    report, _ = fold(model, compression_set_pct=([T0, T0 + DAY], [50, 84]), gas_c=([T0 + 90 * DAY], [20]))
    assert (report["compression_set_pct"], model.urgency(report)) == (84, 84 / 80)
    assert any("replace the seals" in note for note in report["notes"])


@pytest.mark.parametrize("gas_c", [-25, 20, 60])
def test_pressure_is_normalised_as_a_real_gas(gas_c):
    density = PropsSI("D", "T", 293.15, "P", 600_000, "SF6")
    pressure_kpa = PropsSI("P", "T", gas_c + 273.15, "D", density, "SF6") / 1000
    report = steady(nameplate=NAMEPLATE.replace("250", "600"), pressure_kpa=pressure_kpa, gas_c=gas_c)
    assert (report["pressure_20c_kpa"], report["liquefied"]) == (pytest.approx(600, rel=2e-4), False)


@pytest.mark.parametrize("sensor_high_k", [0, 3])
def test_a_cold_spell_that_liquefies_the_gas_is_no_leak(sensor_high_k):
    hours = np.arange(0, 24 * 70, 2)
    gas_c = np.interp(hours, [24 * 50, 24 * 55, 24 * 60, 24 * 65], [0, -42, -42, 0])
    pressure = PropsSI("P", "T", gas_c + 273.15, "D", PropsSI("D", "T", 293.15, "P", 700_000, "SF6"), "SF6") / 1000
    model = model_of(NAMEPLATE.replace("250", "700").replace("200", "600"))
    for days, liquefied in ((60, True), (70, False)):
        so_far = slice(12 * days)
        times = T0 + HOUR * hours[so_far]
        report, (rows,) = fold(
            model, pressure_kpa=(times, pressure[so_far]), gas_c=(times, gas_c[so_far] + sensor_high_k)
        )
        assert (report["liquefied"], report["pressure_20c_kpa"] is None) == (liquefied, liquefied)
        assert (report["leak_excessive"] or None, report["lockout_at"], report["refills"]) == (None, None, [])
        assert np.nanmin(rows.fields["pressure_20c_kpa"]) > 0.97 * 700 - 1


def test_gas_below_the_lockout_pressure_needs_no_trend_to_be_urgent():
    report = steady(pressure_kpa=190, gas_c=20)
    assert (report["lockout_at"], model_of(NAMEPLATE).urgency(report)) == (report["as_of"], 1)


def test_a_switch_without_readings_has_a_status(rig):
    rig.configure(f"[assets.s1]\n{NAMEPLATE}")
    status = rig.status()["assets"]["s1"]
    assert status["pressure_20c_kpa"] is status["liquefied"] is status["life_used_pct"] is None
    assert rig.cli("status", "s1").code == 0


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (NAMEPLATE.replace("250", "2.5"), "fill_pressure_kpa .*absolute"),
        (NAMEPLATE.replace("200", "260"), "lockout_pressure_kpa must be below"),
        (NAMEPLATE.replace("25.8", "25800"), "rated_voltage_kv"),
        (NAMEPLATE + "seal_halving_k = 8\nseal_activation_energy_kj_mol = 80", "Keep one"),
    ],
)
def test_a_nameplate_that_cannot_be_is_refused(rig, table, message):
    result = rig.configure(f"[assets.s1]\n{table}").cli("check")
    assert result.code == 2
    assert re.search(message, result.err)


def random_readings(chance):
    """Return weeks of a leak with refills, sudden losses, wild values, gaps and channels that are out of step."""
    readings, time_us, pressure = [], T0 - 9 * 365 * DAY, 250.0
    for _ in range(chance.randint(5, 200)):
        step_us = chance.choice([1, 20 * MINUTE, HOUR, 5 * HOUR, 13 * HOUR, DAY])
        time_us += step_us
        pressure = chance.choices([pressure - 0.3 * step_us / DAY, 250, 0.9 * pressure], [100, 1, 1])[0]
        values = {"pressure_kpa": pressure, "gas_c": 20, "seal_c": 30, "voltage_kv": 23, "compression_set_pct": 50}
        for (channel, value), share in zip(values.items(), (0.9, 0.9, 0.2, 0.3, 0.05), strict=True):
            if chance.random() < share:
                value = chance.choices([chance.gauss(value, 0.2), 0.8 * value, 8500.0, math.nan], [60, 1, 1, 1])[0]
                until_us = time_us + chance.choice([0, 0, 0, 9 * HOUR])
                readings.append(
                    Reading("s1", channel, time_us + chance.choice([0, 0, 7 * MINUTE + 2**20]), value, until_us)
                )
    return readings


def results(store, site, points):
    ledger = Ledger(store, site)
    ledger.settle()
    drain(AssetFeed(ledger), points)
    return site_status(store, site, None, wait=False)["assets"]["s1"]


@settings(max_examples=15)
@given(st.integers(0, 2**32))
def test_order_batching_repeats_and_restarts_change_neither_status_nor_points(seed):
    chance, site = random.Random(seed), site_of(f"[assets.s1]\n{NAMEPLATE}")
    readings = random_readings(chance)
    clean, expected_points, points = Store(None), {}, {}
    deliver(clean, readings)
    expected = results(clean, site, expected_points)
    assert expected["up_to_date"]
    last = expected_points[max(expected_points)]
    assert (last["aged_h"], last.get("leak_pct_per_year")) == (expected["aged_h"], expected["leak_pct_per_year"])

    arriving = readings + chance.choices(readings, k=len(readings) // 4)
    lateness = chance.choice([0, 3 * HOUR, 20 * DAY])
    arriving.sort(key=lambda reading: reading.time_us + chance.uniform(0, lateness))
    with tempfile.TemporaryDirectory() as folder, mock.patch.multiple(blocks, SEAL_AT=7, BLOCK_READINGS=16):
        while arriving:
            with Store(Path(folder)) as store:
                size = chance.choice([1, 10, 100])
                deliver(store, arriving[:size])
                del arriving[:size]
                found = results(store, site, points)
    assert_alike(found, expected)
    assert_alike(points, expected_points)


def test_the_simulator_reaches_status_and_influxdb_through_a_broker(rig, broker, influx):
    rig.configure(f"[assets.s1]\n{NAMEPLATE}", broker, influx).start()
    options = ["--days", "60", "--step", "4h", "--leak", "50", "--refill-day", "30"]
    assert cli("simulate", "switchgear", "--mqtt", broker.url, *options).code == 0
    status = rig.settled("s1", 3 * 361)
    assert (status["leak_pct_per_year"], len(status["refills"])) == (pytest.approx(50, abs=5), 1)
    for field in ("aged_h", "insulation_aged_h", "pressure_20c_kpa", "leak_pct_per_year", "life_used_pct"):
        assert influx.last("switchgear", "s1", field) == pytest.approx(status[field])
