"""A sensor that reads the same before and after a silence has not been seen to stand still."""

import numpy as np
import pytest

import agewatch
from tests.harness import HOUR, T0

STEP = HOUR // 4
SETTINGS = {
    "transformer": {"cooling": "ONAF", "rated_current_a": 1000},
    "cable": {"material": "neoprene"},
    "switchgear": {"fill_pressure_kpa": 600, "lockout_pressure_kpa": 500, "rated_voltage_kv": 24},
}


def month_of(kind):
    chance, count = np.random.default_rng(1), 30 * 96
    day = np.sin(2 * np.pi * np.arange(count) / 96)
    columns = {
        "transformer": {
            "load_a": 700 + 60 * day,
            "ambient_c": 15 + 3 * day,
            "top_oil_c": 48 + 6 * day,
            "hot_spot_c": 64 + 8 * day,
        },
        "cable": {"temperature_c": 50 + 6 * day},
        "switchgear": {"gas_c": 20 + 5 * day, "pressure_kpa": 600 + 12 * day, "voltage_kv": 23 + day / 2},
    }[kind]
    noisy = {channel: (values + chance.normal(0, 0.1, count)).round(2) for channel, values in columns.items()}
    return noisy | {"time": (T0 + STEP * np.arange(count)).astype("datetime64[us]")}


def doubts(kind, columns):
    found = agewatch.assess(columns, kind=kind, **SETTINGS[kind]).summary["doubts"]
    return [(doubt["channel"], doubt["check"]) for doubt in found]


@pytest.mark.parametrize("hours", [7, 48, 8 * 24])
@pytest.mark.parametrize("alone", [False, True])
@pytest.mark.parametrize(
    ("kind", "channel"), [(kind, channel) for kind in SETTINGS for channel in month_of(kind) if channel != "time"]
)
def test_equal_readings_around_a_silence_raise_no_doubt(kind, channel, alone, hours):
    columns = month_of(kind)
    # A peak of the day's swing lies midway, so the truth is the same at both ends.
    last = 18 * 96 + 24 - 2 * hours
    back = last + 4 * hours
    columns[channel][back] = columns[channel][last]
    for name in [channel] if alone else columns.keys() - {"time"}:
        columns[name][last + 1 : back] = np.nan
    assert [doubt for doubt in doubts(kind, columns) if doubt[1] in ("frozen", "unchanging")] == []


def test_a_frozen_probe_on_a_link_that_keeps_failing_is_still_found():
    columns = month_of("transformer")
    columns["top_oil_c"][20 * 96 :] = 48.0
    columns["top_oil_c"][20 * 96 :][np.arange(10 * 96) % 16 >= 4] = np.nan
    assert ("top_oil_c", "frozen") in doubts("transformer", columns)
