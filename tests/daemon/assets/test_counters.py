"""A device's counter becomes a total that no wrap, reset, replacement or glitch inflates."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agewatch.assets.operations.counter import Pace, read
from tests.harness import DAY, HOUR, T0


def last_mark(values, step_us=HOUR, **pace):
    counter = None
    for index, value in enumerate(values):
        counter = read(counter, T0 + index * step_us, value, Pace(500, **pace))
    return counter.latest


@pytest.mark.parametrize(
    ("values", "total", "breaks"),
    [
        ([41_000, 41_003], 3, 0),
        ([65_530, 4], 10, 0),
        ([2**32 - 2, 1, 2], 4, 0),
        ([99_998, 99_999, 0, 0, 3], 5, 0),
        ([1234, 0, 1235], 1, 0),
        ([1234, 0, 0, 0, 1234, 1236], 2, 0),
        ([30, 0, 31], 1, 0),
        ([65_530, 0, 65_531], 1, 0),
        ([1234, 65_535, 0, 1235], 1, 0),
        ([1234, 1274, 1235], 1, 0),
        ([1234, 1233, 1236], 2, 0),
        ([0, 41_000, 41_002], 2, 1),
        ([1234, 1240, 0, 3], 9, 1),
        ([60_000, 2, 5], 5, 1),
        ([9200, 0, 1], 1, 1),
        ([1234, 41_000, 41_002], 2, 1),
        ([41_000, 7000, 7002], 2, 1),
    ],
)
def test_hourly_readings(values, total, breaks):
    mark = last_mark(values)
    assert (mark.total, mark.breaks) == (total, breaks)


def test_a_counter_of_an_unusual_width_wraps_where_it_is_said_to():
    assert (last_mark([4090, 4], wraps_at=4096).total, last_mark([4090, 4]).total) == (10, 4)


@pytest.mark.parametrize(("later", "added"), [(61_800, 300), (70_500, 0), (250, 250), (9000, 0)])
def test_a_counter_that_is_read_monthly_is_judged_by_its_own_past(later, added):
    assert last_mark([*range(60_000, 61_501, 300), later], 30 * DAY).total == 1500 + added


@given(st.lists(st.tuples(st.integers(0, 20), st.booleans()), max_size=60), st.sampled_from([2**16, 2**32, 10**5]))
def test_wraps_and_glitches_to_zero_leave_the_true_total(steps, size):
    true, values = size - 200, [size - 200]
    for step, glitches in steps:
        values += [0] * (glitches and (true + step) % size > 50) + [true % size, (true + step) % size]
        true += step
    assert last_mark(values).total == true - (size - 200)
