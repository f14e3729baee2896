"""A site with every kind of asset, and seeded readings for it."""

import math

from agewatch_drivers.times import to_iso
from agewatch_simulators.transformer import Transformer
from tests.harness import DAY, HOUR, MINUTE, T0, TRANSFORMER

KINDS = ("transformer", "cable", "stator", "switchgear")
ASSETS = f"""
[assets.t1]{TRANSFORMER}limits.top_oil_c.max_change_per_h = 200
[assets.t2]{TRANSFORMER}
[assets.c1]
kind = "cable"
activation_energy_kj_mol = 94.39
reference_c = 30
life_years = 30
[assets.g1]
kind = "stator"
bars = 16
groups = {{ collector = ["top", "out"] }}
[assets.s1]
kind = "switchgear"
rated_voltage_kv = 25.8
fill_pressure_kpa = 250
lockout_pressure_kpa = 200
"""


def messages(chance, count):
    """Return about 3 · `count` MQTT messages, each asset's in order of time, with a few wild values among them."""
    ordered = []
    start_us = T0 - count * HOUR
    unit = Transformer(peak_pu=1.3, dropouts_a_week=0, seed=chance.randrange(2**32))
    for number, sample in enumerate(unit.samples(range(start_us, start_us + count * 10 * MINUTE, 10 * MINUTE))):
        spike = {"top_oil_c": chance.choice([850, 175])} if number % 97 == 96 else {}
        gas_c, time_us = 15 + 10 * math.sin(number * math.pi / 12), start_us + number * HOUR
        pressure = 250 * (1 - 2e-6 * number) * (273.15 + gas_c) / 293.15 + chance.gauss(0, 0.2)
        ordered += [
            ("t1", {"time": sample.time_us, **sample.values, **spike}),
            ("c1", {"time": time_us, "temperature_c": round(chance.uniform(20, 45), 1)}),
            ("s1", {"time": time_us, "pressure_kpa": round(pressure, 1), "gas_c": round(gas_c, 1), "voltage_kv": 22.9}),
        ]
    surveys = []
    for survey in range(5):
        for bar in range(1, 17):
            leak = 40 * (1 - math.exp(-0.3 * survey**0.75)) if bar == 7 else 0
            values = {f"bar{bar}.{point}": round(chance.gauss(300 + leak, 2), 1) for point in ("top", "out")}
            surveys.append(("g1", {"time": T0 - (5 - survey) * 365 * DAY + bar * MINUTE, **values}))
    for others in surveys, _gas(chance, start_us, count), _taps(chance, start_us, count):
        for number, message in enumerate(others):
            ordered.insert(number * len(ordered) // len(others), message)
    return [(f"agewatch/{asset}", payload) for asset, payload in ordered]


def _gas(chance, start_us, count):
    """Return a monitor's readings of a growing hot spot every 8 hours, and a laboratory's sample at every tenth."""
    found = []
    for number in range(count // 48):
        ppm = {"h2": 30 + number, "ch4": 20 + 2 * number, "c2h6": 15, "c2h4": 10 + 3 * number, "c2h2": 0.5, "co": 300}
        values = {f"{gas}_ppm": round(level * chance.uniform(0.97, 1.03), 1) for gas, level in ppm.items()}
        found.append(("t1", {"time": start_us + number * 8 * HOUR, **values}))
        if number % 10 == 0:
            sample = {f"lab_{name}": value for name, value in values.items()} | {"lab_breakdown_kv": 60 - number / 10}
            found.append(("t1", {"time": start_us + (number * 8 + 1) * HOUR, **sample}))
    return found


def _taps(chance, start_us, count):
    found, position = [], 0
    for number in range(count // 24):
        position += chance.choice([step for step in (-1, 1) if abs(position + step) <= 8])
        found.append(
            ("t1", {"time": start_us + number * 4 * HOUR, "tap_position": position, "tap_count": 500 + number})
        )
    return found


def logbook_entries(chance, messages):
    """Return the arguments for an entry of each kind that changes results, at times of these messages."""

    def span(asset):
        time_us = chance.choice([payload["time"] for topic, payload in messages if topic == f"agewatch/{asset}"])
        return [asset, "--since", to_iso(time_us), "--until", to_iso(time_us + 6 * HOUR)]

    def event(asset, name):
        return ["event", asset, name, "--at", span(asset)[2]]

    return [
        ["exclude", *span("t1"), "--channel", "top_oil_c"],
        ["correct", *span("c1"), "--channel", "temperature_c", "--gain", "1.1", "--offset", "2"],
        ["confirm", *span("t1")],
        ["outage", *span("c1")],
        event("t1", "oil-treatment"),
        event("t1", "tap-overhaul"),
        event("s1", "refill"),
        ["exclude", *span("c1")],
    ]


def serial_lines(chance, first, count):
    return [
        f"t2,load_a,{T0 + n * MINUTE},{chance.uniform(500, 1400):.1f}\r\n".encode() for n in range(first, first + count)
    ]


def logger_file(chance, number, rows):
    """Return a cable logger's export from before everything else, so that importing it rewinds the whole history."""
    start_us = T0 - (4000 + 50 * number) * DAY
    return "time,temperature_c\n" + "".join(
        f"{start_us + n * MINUTE},{chance.uniform(20, 45):.1f}\n" for n in range(rows)
    )
