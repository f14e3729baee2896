"""Axes and shapes."""

import math
import re
from datetime import UTC
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from agewatch.assets.display import Curve
from agewatch.web import axes
from agewatch.web.drawing import draw, line_of
from agewatch_drivers.times import parse_time
from tests.harness import DAY, HOUR, T0

NUMBERS = st.floats(-1e12, 1e12)


def places(path):
    return [(float(x), float(y)) for x, y in re.findall(r"([-\d.]+),([-\d.]+)", path)]


def drawn(hours, values, span=(0, 10), **line):
    curve = Curve("a", [T0 + hour * HOUR for hour in hours], values)
    return draw("A", "°C", [line_of(curve, 0)._replace(**line)], tuple(T0 + hour * HOUR for hour in span), UTC)


@given(NUMBERS, NUMBERS | st.floats(0, 1e-6), st.booleans())
def test_any_values_fit_on_an_axis_with_distinct_and_true_labels(first, second, close):
    low, high = sorted((first, first + second if close else second))
    bottom, top = axes.value_range(low, high)
    ticks = axes.value_ticks(bottom, top)
    assert bottom <= low <= high < top
    assert 2 <= len(ticks) == len({label for _, label in ticks}) <= 8
    for value, label in ticks:
        assert float(label.replace("−", "-").replace(",", "")) == pytest.approx(value, abs=(top - bottom) / 1000)


@given(st.integers(0, 2 * T0), st.floats(7, 15.9), st.sampled_from(["UTC", "Europe/Berlin", "Australia/Lord_Howe"]))
def test_any_period_gets_a_few_ticks(start_us, magnitude, zone):
    stop_us = start_us + int(10**magnitude)
    ticks = axes.time_ticks(start_us, stop_us, ZoneInfo(zone))
    assert 1 <= len(ticks) <= 9
    assert all(start_us <= time_us <= stop_us for time_us, _ in ticks)


def test_ticks_follow_the_sites_clock_through_daylight_saving():
    start_us = parse_time("2026-03-28T23:00Z", UTC)
    ticks = axes.time_ticks(start_us, start_us + 4 * HOUR, ZoneInfo("Europe/Berlin"))
    hours = {(time_us - start_us) / HOUR: label for time_us, label in ticks}
    assert [hours[hour] for hour in range(5)] == ["29 Mar", "01:00", "03:00", "04:00", "05:00"]
    assert axes.time_ticks(T0, T0 + 7 * DAY, ZoneInfo("Asia/Seoul"))[0] == (T0 + 15 * HOUR, "2 Jan")


def test_a_point_is_drawn_level_with_its_label_on_the_axis():
    drawing = drawn([0, 5, 10], [20, 60, 40])
    height = {label: y for y, label in drawing.y_ticks}
    assert places(drawing.shapes[0].path) == [(0, height["20"]), (50, height["60"]), (100, height["40"])]


def test_an_unknown_value_breaks_the_line_and_a_lone_one_is_a_dot():
    shape = drawn(range(41), [1, 2, math.nan, 3, math.inf, *range(36)], span=(0, 100)).shapes[0]
    assert [[x for x, _ in places(run)] for run in shape.path.split("M")[1:]] == [[0, 1], list(range(5, 41))]
    assert [x for x, _ in places(shape.dots)] == [3]


def test_few_points_are_marked_but_not_where_a_line_leaves_the_chart():
    shape = drawn([-10, 2, 5, 20], [0, 12, 15, 30]).shapes[0]
    assert [x for x, _ in places(shape.dots)] == [x for x, _, _ in shape.readout] == [20, 50]


def test_a_line_is_cut_at_the_edges_and_a_held_value_steps():
    assert np.array_equal(drawn([-10, 20], [0, 30]).shapes[0].line.values, [10, 20])
    (x0, y0), (x1, y1), (x2, y2) = places(drawn([-10, 5], [0, 30], held_after_us=2 * HOUR).shapes[0].path)
    assert (x0, x1, x2) == (0, 50, 50)
    assert y0 == y1 > y2
