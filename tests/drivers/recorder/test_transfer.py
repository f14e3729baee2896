import contextlib
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from agewatch_drivers.recorder import wire
from agewatch_drivers.recorder.transfer import RecorderError, Transfer
from agewatch_simulators.recorder import kori, plant, true_aged_h
from agewatch_simulators.recorder_device import Recorder
from tests.harness import DAY, HOUR, T0, fold, model_of

CABLE = model_of('kind = "cable"\nmaterial = "neoprene"')


class Gateway:
    """Keeps readings as the store does, and fails if one is given a second value."""

    def __init__(self, clock="both"):
        self.clock, self.bookmark, self.stored = clock, None, {}

    def fetch(self, unit, time_us, *, blocks=10**6, overlap=0, clock_error_us=0, **changes):
        status = replace(unit.status(0, time_us), **changes)
        transfer = Transfer(status, time_us + clock_error_us, self.bookmark, self.clock, 5000)
        while transfer.wanted is not None and (blocks := blocks - 1) >= 0:
            block = unit.answer(wire.Fetch(unit.status(0, time_us).tag, max(transfer.wanted - overlap, 0)), time_us)
            self.keep(transfer.take(block))
        if transfer.wanted is None:
            self.keep(transfer.close())
        self.bookmark = transfer.bookmark
        return self

    def keep(self, series):
        for time_us, value, until_us in zip(*series, strict=True):
            before = self.stored.get(time_us, (value, 0))
            assert before[0] == pytest.approx(value, nan_ok=True)
            self.stored[time_us] = value, max(until_us, before[1])

    def report(self):
        times = sorted(self.stored)
        return fold(CABLE, temperature_c=(times, *zip(*map(self.stored.get, times), strict=True)))[0]


def recorder(temperature=kori, days=395, **settings):
    return Recorder("R", temperature, T0, days * 86_400, **({"period_s": 3600} | settings))


@given(
    st.integers(-4000, 4000),
    st.lists(st.tuples(st.integers(0, 400 * HOUR), st.integers(0, 3), st.integers(0, 20)), max_size=6),
    st.sampled_from([0, 365 * DAY]),
)
def test_repeated_overlapping_interrupted_and_late_dumps_give_the_age_of_a_clean_one(drift_ppm, visits, late_us):
    clean, unit = (recorder(plant(0), 30, dead_band_k=0.1, drift_ppm=drift_ppm) for _ in range(2))
    expected = Gateway().fetch(clean, T0 + 30 * DAY).report()
    gateway, time_us = Gateway(), T0
    for wait_us, blocks, overlap in visits:
        gateway.fetch(unit, time_us := time_us + wait_us, blocks=blocks, overlap=overlap)
    found = gateway.fetch(unit, time_us := max(time_us, T0 + 30 * DAY) + late_us).report()
    # Each dump may leave up to five seconds of drift uncorrected.
    assert found["aged_h"] == pytest.approx(expected["aged_h"], abs=10 / 3600)
    assert found["unobserved_h"] == 0
    stored = dict(gateway.stored)
    assert gateway.fetch(unit, time_us + 9 * DAY, clock_error_us=60_000_000).stored == stored


@pytest.mark.parametrize("drift_ppm", [-900, 50])
def test_dump_a_year_late_lands_at_the_true_times(drift_ppm):
    unit = recorder(drift_ppm=drift_ppm)
    times = sorted(Gateway().fetch(unit, T0 + 760 * DAY).stored)
    ticks = [*(record.tick for record in unit.records), unit.samples - 1]
    assert times == pytest.approx([T0 + unit.true_s(tick) * 1e6 for tick in ticks], abs=2000)


def test_dead_band_costs_little_of_the_true_age():
    unit = recorder(plant(2), period_s=1800)
    found = Gateway().fetch(unit, T0 + 395 * DAY).report()
    assert len(unit.records) < unit.samples / 4
    assert found["aged_h"] == pytest.approx(true_aged_h(unit), rel=0.005)


def test_full_memory_ends_the_span_before_the_change_that_did_not_fit():
    unit = recorder(memory=2)
    found = Gateway().fetch(unit, T0 + 395 * DAY).report()
    assert unit.flags & wire.Flags.FULL
    assert found["observed_h"] == 24 * (148 + 46) - 1


@pytest.mark.parametrize(("fault", "unobserved_h"), [(math.nan, 240), (-270, 239)])
def test_broken_sensor_leaves_a_gap(fault, unobserved_h):
    unit = recorder(lambda seconds: fault if 10 <= seconds / 86_400 < 20 else 30 + (seconds >= 239 * 3600), 40)
    assert Gateway().fetch(unit, T0 + 50 * DAY).report()["unobserved_h"] == unobserved_h


@pytest.mark.parametrize(
    ("clock", "set_wrong_s", "gateway_error_us"),
    [("gateway", 9 * 3600, 0), ("recorder", 0, 400 * DAY), ("gateway", -(10**9), 0)],
)
def test_clocks_that_disagree_are_refused_until_one_is_chosen(clock, set_wrong_s, gateway_error_us):
    unit = recorder(days=10, set_wrong_s=set_wrong_s)
    with pytest.raises(RecorderError, match='clock = "gateway"'):
        Gateway().fetch(unit, T0 + 11 * DAY, clock_error_us=gateway_error_us)
    assert sorted(Gateway(clock).fetch(unit, T0 + 11 * DAY, clock_error_us=gateway_error_us).stored) == [
        T0,
        T0 + 10 * DAY,
    ]


def test_one_clock_is_enough():
    never_set = recorder(days=10, set_wrong_s=-T0 // 10**6)
    assert min(Gateway().fetch(never_set, T0 + 11 * DAY).stored) == T0
    flat = {"flags": wire.Flags.CLOCK_LOST, "elapsed_ms": 0}
    assert max(Gateway().fetch(recorder(days=10), T0 + 400 * DAY, **flat).stored) == T0 + 10 * DAY
    with pytest.raises(RecorderError, match="cannot be dated"):
        Gateway().fetch(never_set, T0 + 11 * DAY, **flat)
    with pytest.raises(RecorderError, match="in the future"):
        Gateway().fetch(recorder(days=10), T0 + 11 * DAY, clock_error_us=-5 * DAY, **flat)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"records": 2**31, "samples": 2**31}, "limit of 10,000,000 records"),
        ({"elapsed_ms": 2**63}, "50 years"),
        ({"period_s": 0}, "do not fit"),
        ({"elapsed_ms": 5}, "do not fit"),
        ({"records": 1}, "must start a new run"),
        ({"samples": 24 * 200 + 5}, "after its last sample"),
    ],
)
def test_status_that_cannot_be_true_is_refused(changes, words):
    unit = recorder()
    gateway = Gateway().fetch(unit, T0 + 200 * DAY)
    with pytest.raises(RecorderError, match=words):
        gateway.fetch(unit, T0 + 395 * DAY, **changes)


@given(st.data(), st.sampled_from(["both", "gateway", "recorder"]))
def test_any_status_gives_rising_times_or_a_refusal(data, clock):
    unit = recorder(days=300)
    gateway = Gateway(clock).fetch(unit, T0 + 150 * DAY, blocks=data.draw(st.integers(0, 1)))
    name = data.draw(st.sampled_from(["start_s", "elapsed_ms", "period_s", "samples", "flags"]))
    bits = data.draw(st.sampled_from([4, 16, 32, 64 if name in ("start_s", "elapsed_ms") else 8]))
    with contextlib.suppress(RecorderError):
        gateway.fetch(unit, T0 + 300 * DAY, **{name: data.draw(st.integers(0, 2**bits - 1))})
    assert list(gateway.stored) == sorted(gateway.stored)
