"""Holding, times and gaps, judged by the signal that the models would see."""

import math
import shlex
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from pydantic import ValidationError

from agewatch.assets.timeline import Held, timeline
from agewatch.store.merging import merge
from agewatch_drivers.mapping.points import Point
from agewatch_drivers.readings import Series
from agewatch_drivers.station.clock import UNUSABLE, LocalClock
from agewatch_drivers.station.feed import feeding
from agewatch_drivers.station.settings import StationDevice, StationSource
from agewatch_drivers.times import parse_time
from tests.drivers.devices.bench import Bench
from tests.harness import HOUR, MINUTE, ROOT, T0


class Numbered(Point):
    index: int


class Device(StationDevice):
    map: list[Numbered] = []

    def key_of(self, point):
        return point.index


class Plain(StationSource):
    default_port = 1
    devices: list[Device] = []

    async def run(self, context):
        raise NotImplementedError


TABLE = {"kind": "plain", "protocol": "plain", "url": "tcp://127.0.0.1", "refresh": "1min"}
SOURCE = Plain(**TABLE, devices=[{"asset": "t1", "map": [{"index": 1, "channel": "top_oil_c", "scale": 0.1}]}])


class Story(Bench):
    """One channel, on a clock that counts minutes from T0."""

    minute = 0

    def connect(self):
        """Return a new feed. The one before is left as a killed daemon leaves it."""
        self.connections = [*getattr(self, "connections", []), feeding(SOURCE, self.context)]
        with pytest.raises(StopIteration) as entered:
            self.connections[-1].__aenter__().send(None)
        self.feed = entered.value.value
        return self.feed

    def refresh(self, minute, value, bad=None):
        self.minute = minute
        self.feed.asking()
        if value is not None:
            self.feed.answer(1, value, bad)
        self.feed.answered()
        self.feed.submit()

    def event(self, dated, value, bad=None, buffered=False):
        self.feed.event(1, value, T0 + round(dated * MINUTE), bad, buffered=buffered)
        self.feed.submit()

    def signal(self, *minutes, max_gap=2 * HOUR):
        readings = [(one.time_us, one.value, one.until_us) for one in self.batch.readings]
        merged = merge(None, Series.of(*zip(*readings, strict=True)))
        assert not len(merged.refused.times)
        line = timeline(Held(), {"c": merged.series}, max_gap)
        values = line.signals["c"][line.times.searchsorted([T0 + m * MINUTE for m in minutes], "right") - 1]
        return [None if math.isnan(value) else value for value in values]


@pytest.fixture
def story(monkeypatch):
    story = Story(["t1"])
    monkeypatch.setattr("agewatch_drivers.station.feed.now_us", lambda: T0 + round(story.minute * MINUTE))
    story.connect()
    story.refresh(0, 600)
    return story


def test_steady_value_holds_whatever_max_gap_is(story):
    story.refresh(1, 600)
    story.refresh(2, 600)
    assert story.signal(0.9, 1.9, max_gap=1000) == [60, 60]


@pytest.mark.parametrize("killed", [False, True])
def test_nothing_holds_through_an_outage_but_what_was_buffered(story, killed):
    story.refresh(1, 600)
    if not killed:
        story.feed.end()
    story.minute = 60
    story.connect()
    for _ in range(2):
        story.event(40, 650, buffered=True)
    story.refresh(60, 660)
    assert story.signal(0.5, 1.1, 39, 41, 59, 60.5) == [60, None, None, 65, 65, 66]


def test_value_from_a_clock_that_is_ahead_ends_too(story):
    story.event(3, 610)
    story.feed.end()
    assert story.signal(1, 4) == [None, None]


def test_bad_flag_from_a_clock_that_is_behind_ends_the_value(story):
    story.minute = 0.5
    story.event(-5, 600, "invalid")
    story.refresh(1, 600, "invalid")
    assert (story.signal(0.4, 0.6), story.reasons) == ([60, None], ["bad_quality"])


def test_bad_flag_from_a_clock_that_is_ahead_ends_the_value_at_once(story):
    story.minute = 0.5
    story.event(5, 600, "invalid")
    assert story.signal(0.4, 0.6) == [60, None]


@pytest.mark.parametrize(
    ("dated", "said"),
    [((-539, -537), "540 min behind"), ((61, 63), "60 min ahead"), ((-1, 1), None), ((-539, -300), None)],
    ids=["behind", "ahead", "nearly right", "backlog"],
)
def test_wrong_clock_is_a_problem_until_it_is_set(story, dated, said):
    for story.minute, time in zip((1, 3), dated, strict=True):
        story.event(time, 610)
    story.refresh(3, 610)
    assert said in story.health.problem if said else story.health.problem is None
    story.event(3, 620)
    story.refresh(4, 620)
    assert story.health.problem is None


def test_broken_sensor_is_listed_once_and_comes_back(story):
    for minute in (1, 2, 3):
        story.refresh(minute, 690, "invalid")
    assert (story.reasons, story.health.problem) == (["bad_quality"], "1: its quality is invalid")
    story.refresh(4, 610)
    assert story.health.problem is None
    story.refresh(5, None)
    assert story.health.problem == "the device does not give 1"
    assert story.signal(0.5, 1.5, 3.5, 4.5, 5.5) == [60, None, None, 61, None]


def test_broken_sensor_whose_value_keeps_changing_is_listed_once_each_time_it_breaks(story):
    for second, bad in enumerate(["invalid"] * 3 + [None] + ["invalid"] * 3, 1):
        story.minute = (second + 0.1) / 60
        story.event(second / 60, 600 + second, bad)
    assert story.reasons == ["bad_quality"] * 2
    assert story.signal(3.5 / 60, 4.5 / 60, 7.5 / 60) == [None, 60.4, None]


def test_slow_answer_does_not_overrule_a_change_made_on_its_way(story):
    story.minute = 1
    story.feed.asking()
    story.minute = 1.2
    story.feed.answer(1, 600)
    story.event(1.1, 700)
    assert story.signal(1.05, 1.3) == [60, 70]


def test_overflow_is_a_gap_on_both_sides_of_what_was_kept(story):
    story.minute = 60
    story.feed.lost("the buffer overflowed")
    story.event(20, 610, buffered=True)
    story.event(30, 620, buffered=True)
    story.refresh(60, 700)
    assert story.signal(10, 25, 35, 60.5) == [None, 61, None, 70]
    [gap] = story.batch.rejected
    assert (gap.reason, gap.asset) == ("gap", "t1")
    assert gap.detail == "the buffer overflowed, so changes after 2026-01-01T00:00:00Z may be missing"
    story.connect()
    story.refresh(61, 700)
    assert "overflowed" in story.health.problem
    story.refresh(121, 700)
    assert story.health.problem is None


def test_unset_clock_dates_live_events_by_arrival_and_buffered_ones_not_at_all(story):
    story.minute = 0.5
    story.feed.event(1, 990, 86_400_000_000, buffered=True)
    story.feed.event(1, 610, UNUSABLE)
    story.feed.event(1, 620, None)
    story.refresh(1, 620)
    assert (story.reasons, story.signal(0.4, 0.6)) == (["too_old"], [60, 62])
    assert "clock" in story.health.problem


def test_repeated_hour_is_settled_by_the_summer_bit_or_the_arrival():
    clock, local = LocalClock(ZoneInfo("Europe/Berlin")), datetime.fromisoformat("2026-10-25T02:30")
    first, second = (parse_time(f"2026-10-25T0{hour}:30Z", None) for hour in (0, 1))
    assert [clock.time_us(local, at) for at in (first, second, second + HOUR)] == [first, second, UNUSABLE]
    assert [clock.time_us(local, second + HOUR, summer=bit) for bit in (True, False)] == [first, second]
    assert clock.time_us(datetime.fromisoformat("2026-03-29T02:30"), first) == UNUSABLE


def test_missing_extra_gives_the_command_for_this_checkout():
    class Needy(Plain):
        extra = "needy", "no_such_library"

    with pytest.raises(ValidationError) as refused:
        Needy(**TABLE)
    command = shlex.split(refused.value.errors()[0]["msg"].partition("Run: ")[2])
    assert command[3:] == ["install", "-c", str(ROOT / "constraints.txt"), "-e", f"{ROOT}[needy]"]
