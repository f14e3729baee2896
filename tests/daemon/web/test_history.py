"""What the charts are drawn from."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agewatch.assets.display import Chart
from agewatch.ledger import filing
from agewatch.ledger.history import COLUMNS, history
from agewatch.ledger.keeper import Ledger
from agewatch.store import blocks
from agewatch.store.database import Store
from agewatch_drivers.readings import Series
from tests.harness import DAY, HOUR, MINUTE, T0, TRANSFORMER, site_of

SITE = site_of(f"[assets.t1]{TRANSFORMER}")
MODEL = SITE.assets["t1"]


def stored(store=None, settle=True, site=SITE, **channels):
    store = store or Store(None)
    filing.file_series(
        store, site, "t1", {name: Series.of(*columns) for name, columns in channels.items()}, [], source=""
    )
    if settle:
        Ledger(store, site).settle()
    return store


def steady(value, *spans, step=MINUTE):
    times = np.concatenate([np.arange(T0 + start, T0 + stop + 1, step) for start, stop in spans])
    return times, np.full(len(times), float(value))


def lines(trace):
    """Return the first and last hour of each unbroken line."""
    hours = np.split((trace.times - T0) / HOUR, np.flatnonzero(~trace.joined)[1:])
    return [(round(run[0]), round(run[-1])) for run in hours]


def test_a_long_period_keeps_a_peak_of_one_minute_and_folds_almost_nothing():
    times, values = steady(80, (0, 300 * DAY))
    values[123_456], values[234_567] = 140, 20
    store = stored(hot_spot_c=(times, values))
    with mock.patch.object(MODEL, "fold", wraps=MODEL.fold) as folding:
        trace = history(store, "t1", MODEL, T0, T0 + 300 * DAY).traces["hot_spot_c"]
    assert folding.call_count == 1
    assert len(trace.times) <= COLUMNS + 1
    assert (trace.high.max(), trace.low.min()) == (140, 20)
    assert abs(trace.times[trace.high.argmax()] - times[123_456]) < DAY
    assert store.sql.execute("SELECT sum(length(outline)) FROM checkpoints").fetchone()[0] < 0.52 * len(times)


def test_no_line_crosses_a_silence():
    store = stored(load_a=steady(800, (0, 10 * HOUR), (20 * HOUR, 30 * HOUR)))
    found = history(store, "t1", MODEL, T0, T0 + 30 * HOUR)
    assert [lines(trace) for trace in found.traces.values()] == [[(0, 10), (20, 30)]] * 4
    assert found.unobserved == [(T0 + 10 * HOUR, T0 + 20 * HOUR)]


def test_no_line_crosses_a_silence_of_a_switch():
    site = site_of(
        '[assets.t1]\nkind = "switchgear"\nrated_voltage_kv = 25.8\nfill_pressure_kpa = 250\nlockout_pressure_kpa = 200'
    )
    spans = (0, 10 * HOUR), (20 * HOUR, 30 * HOUR)
    store = stored(site=site, pressure_kpa=steady(250, *spans), gas_c=steady(20, *spans))
    found = history(store, "t1", site.assets["t1"], T0, T0 + 30 * HOUR)
    assert {"pressure_kpa", "pressure_20c_kpa", "seal_life_used_pct"} <= found.traces.keys()
    assert all(lines(trace) == [(0, 10), (20, 30)] for trace in found.traces.values())
    assert found.unobserved == [(T0 + 10 * HOUR, T0 + 20 * HOUR)]


def test_each_sensor_has_its_own_gaps_however_seldom_it_reports():
    store = stored(
        load_a=steady(800, (0, 30 * HOUR), (40 * HOUR, 48 * HOUR)),
        ambient_c=steady(20, (0, 5 * HOUR), (15 * HOUR, 48 * HOUR), step=HOUR),
    )
    traces = history(store, "t1", MODEL, T0, T0 + 48 * HOUR).traces
    assert lines(traces["ambient_c"]) == [(0, 5), (15, 48)]
    assert lines(traces["hot_spot_c"]) == [(0, 31), (40, 48)]


def test_days_between_the_records_of_a_dump_are_no_gap_and_its_line_reaches_the_edge():
    times, values = steady(80, (0, 30 * DAY), step=5 * DAY)
    store = stored(hot_spot_c=(times, values, np.full(len(times), times[-1])))
    found = history(store, "t1", MODEL, T0 + 23 * DAY, T0 + 30 * DAY)
    assert (lines(found.traces["hot_spot_c"]), found.unobserved) == ([(20 * 24, 30 * 24)], [])


def test_a_history_that_waits_for_the_ledger_is_not_folded_for_the_page():
    store = stored(hot_spot_c=steady(80, (100 * DAY, 101 * DAY)))
    stored(store, settle=False, hot_spot_c=steady(80, (0, 99 * DAY)))
    assert history(store, "t1", MODEL, T0, T0 + 101 * DAY).traces["hot_spot_c"].times[-1] < T0 + 10 * DAY
    other = site_of(f'[assets.t1]{TRANSFORMER}paper = "kraft"').assets["t1"]
    assert history(store, "t1", other, T0, T0 + 101 * DAY).traces == {}


def test_outlines_of_other_fields_are_not_misread():
    store = stored(hot_spot_c=steady(110, (0, 60 * DAY)))
    with mock.patch.object(type(MODEL), "charts", [Chart("Rate", "", {"faa": "Rate"})]):
        trace = history(store, "t1", MODEL, T0, T0 + 60 * DAY).traces["faa"]
    assert (trace.low, trace.high) == (pytest.approx(1), pytest.approx(1))


@settings(max_examples=20)
@given(st.integers(0, 2**32))
def test_extremes_and_wide_gaps_survive_any_period_and_order_of_arrival(seed):
    chance = np.random.default_rng(seed)
    times = T0 + np.cumsum(chance.choice([MINUTE, 3 * HOUR, 3 * DAY], 3000, p=[0.995, 0.003, 0.002]))
    values = chance.integers(40, 150, len(times)) + np.arange(len(times)) / 128
    with mock.patch.multiple(blocks, SEAL_AT=50, BLOCK_READINGS=int(chance.choice([60, 400]))):
        late = chance.random(len(times)) < 0.01
        store = stored(hot_spot_c=(times[~late], values[~late]))
        stored(store, hot_spot_c=(times[late], values[late]))
    first = chance.integers(0, len(times) - 1)
    start_us, stop_us = int(times[first]), int(times[-1])
    found = history(store, "t1", MODEL, start_us, stop_us)
    trace = found.traces["hot_spot_c"]
    inside = trace.times >= start_us
    assert (trace.low[inside].min(), trace.high[inside].max()) == (values[first:].min(), values[first:].max())
    for at in first + np.flatnonzero(np.diff(times[first:]) > 2 * HOUR):
        assert any(start <= times[at] and times[at + 1] <= stop for start, stop in found.unobserved)
        if times[at + 1] - times[at] > found.column_us:
            assert not trace.joined[trace.times.searchsorted(times[at + 1])]
