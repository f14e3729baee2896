"""When alarms are raised and who hears of them: the real store, ledger and judge, on a clock that the test moves."""

import random
from datetime import timedelta
from itertools import pairwise
from urllib.parse import unquote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agewatch.alarms.book import Book
from agewatch.alarms.feed import AlarmFeed
from agewatch.alarms.judge import Judge
from agewatch.alarms.rule import Rule
from agewatch.alarms.track import Track
from agewatch.ledger.keeper import Ledger
from agewatch.outputs.mqtt import topic_level
from agewatch.site.loading import load_site
from agewatch.store import alarms, inbox
from agewatch.store.database import Store
from agewatch_drivers.readings import Batch, Reading, end_of_signal
from agewatch_drivers.times import to_iso
from tests.faults.damage import damage
from tests.harness import DAY, HOUR, MINUTE, T0, TRANSFORMER, site_of

T1 = f"[assets.t1]\n{TRANSFORMER}"
ONLY_HEAT = f"[alarms]\nageing_rate = false\nsilent = false\n{T1}"
CABLE = '[assets.c1]\nkind = "cable"\nmaterial = "neoprene"\n'
STATOR = '[assets.g1]\nkind = "stator"\nbars = 42\ngroups = { collector = ["top", "out", "in"] }\n'
SWITCH = """[assets.s1]
kind = "switchgear"
rated_voltage_kv = 25.8
fill_pressure_kpa = 250
lockout_pressure_kpa = 200
"""


class Control:
    """A daemon's alarms without its tasks. `told` holds (name, level, minutes after T0)."""

    def __init__(self, rig):
        self.rig, self.store, self.events, self.now = rig, None, [], T0
        self.source = {"name": "broker", "connected": True, "problem": None}

    def start(self, toml=None):
        if self.store:
            self.store.sql.close()
        site = load_site(
            (self.rig.configure(f"{toml}\n[alarms.disk_low]\nenabled = false") if toml else self.rig).config
        )
        self.store = Store(site.daemon.data_dir)
        self.ledger = Ledger(self.store, site)
        self.ledger.settle()
        book = Book(self.store, self.events.append, webhook=False)
        self.judge = Judge(self.store, site.extensions["alarms"].plans, book, self.ledger.arrived)
        self.turn()
        return self

    def turn(self, now=None, changed=()):
        self.now = now or self.now
        health = {
            "sources": [self.source],
            "store": self.source | {"connected": True},
            "influxdb": None,
            "webhook": None,
        }
        while (turn := self.ledger.step()).more:
            self.judge.turn(turn.changed, health, self.now)
        self.judge.turn([*turn.changed, *changed], health, self.now)

    def receive(self, readings, now=None):
        inbox.append(self.store, Batch(readings), newest := max(reading.time_us for reading in readings))
        self.turn(now or newest)

    def stream(self, minutes, asset="t1", **channels):
        for minute in minutes:
            values = {name: value(minute) if callable(value) else value for name, value in channels.items()}
            self.receive([Reading(asset, name, T0 + round(minute * MINUTE), value) for name, value in values.items()])

    def import_rows(self, asset, channel, rows):
        text = "\n".join([f"time,{channel}", *(f"{to_iso(time)},{value}" for time, value in rows)])
        assert self.rig.import_text(text, asset).code == 0
        self.turn(changed=[asset])

    @property
    def told(self):
        return [(event.name, event.level, round((event.time_us - T0) / MINUTE)) for event in self.events]

    def active(self):
        return [(alarm["id"], alarm["level"]) for alarm in self.rig.status()["alarms"]]


@pytest.fixture
def control(rig):
    control = Control(rig)
    yield control
    control.store.sql.close()


@pytest.mark.parametrize("step", [0.5, 15])
def test_a_value_that_hovers_at_a_threshold_makes_one_alarm(control, step):
    chance = random.Random(1)
    control.start(ONLY_HEAT).stream([n * step for n in range(100)], hot_spot_c=lambda _: chance.uniform(118, 122))
    assert [event[:2] for event in control.told] == [("hot_spot", 1)]


@pytest.mark.parametrize("at_once", [1, 7, 200])
def test_alarms_do_not_depend_on_how_many_readings_a_turn_has(control, at_once):
    def hot_spot(minute):
        return 150 if minute in (10, 11, 12) or 50 <= minute < 70 else 125 if 30 <= minute < 90 else 90

    control.start(ONLY_HEAT)
    readings = [Reading("t1", "hot_spot_c", T0 + minute * MINUTE, hot_spot(minute)) for minute in range(120)]
    for first in range(0, len(readings), at_once):
        control.receive(readings[first : first + at_once])
    assert control.told == [("hot_spot", 1, 35), ("hot_spot", 2, 55), ("hot_spot", 1, 75), ("hot_spot", 0, 95)]


def late_heat(value_c=160):
    return [
        Reading("t1", "hot_spot_c", T0 + minute * MINUTE, value_c if 30 <= minute < 60 else 90)
        for minute in range(20, 100)
    ]


@pytest.mark.parametrize("at_once", [1, 25, 200])
def test_heat_that_comes_late_is_told_once_although_another_channel_kept_reporting(control, at_once):
    control.start(ONLY_HEAT).stream(range(20), hot_spot_c=90, ambient_c=20)
    control.stream(range(20, 100), ambient_c=20)
    readings = late_heat()
    for first in range(0, len(readings), at_once):
        inbox.append(control.store, Batch(readings[first : first + at_once]), control.now)
        control.turn()
    control.stream(range(100, 110), hot_spot_c=90, ambient_c=20)
    assert control.told[0] == ("hot_spot", 2, 35)
    assert [event[:2] for event in control.told] == [("hot_spot", 2), ("hot_spot", 0)]


def test_a_late_reading_does_not_repeat_an_alarm_that_was_told(control):
    control.start(ONLY_HEAT)
    for reading in late_heat():
        control.receive([reading])
    inbox.append(control.start().store, Batch([Reading("t1", "ambient_c", T0 + 25 * MINUTE, 20)]), control.now)
    control.turn()
    assert control.told == [("hot_spot", 2, 35), ("hot_spot", 0, 65)]


def test_a_late_peak_is_told_beneath_a_warning_that_stands(control):
    control.start(ONLY_HEAT).stream([0, 19, 100, 110], hot_spot_c=125)
    peak = [reading for reading in late_heat() if reading.value == 160] + [Reading("t1", "hot_spot_c", T0 + HOUR, 125)]
    inbox.append(control.store, Batch(peak), control.now)
    control.turn()
    assert [level for _, level, _ in control.told] == [1, 2, 1]


def test_a_connected_source_with_a_problem_alarms(control):
    control.start(ONLY_HEAT).source["problem"] = "the broker had lost the session."
    for minute in (1, 3):
        control.turn(T0 + minute * MINUTE)
    assert control.told == [("source_impaired", 1, 2)]


def test_the_delay_runs_out_without_another_reading_and_through_a_restart(control):
    control.start(ONLY_HEAT).stream([0, 1, 2, 3], hot_spot_c=lambda minute: 145 if minute else 90)
    control.start().turn(T0 + 5 * MINUTE)
    assert control.told == []
    control.turn(T0 + 6 * MINUTE)
    assert control.told == [("hot_spot", 2, 6)]


def test_a_restart_neither_repeats_nor_forgets(control):
    control.start(f"{ONLY_HEAT}initial_aged_h = 150000").stream(range(10), hot_spot_c=125)
    control.start().stream(range(10, 20), hot_spot_c=117)
    assert control.told == [("life_used", 1, 0), ("hot_spot", 1, 5)]
    assert control.active() == [("t1/life_used", "warning"), ("t1/hot_spot", "warning")]
    assert control.rig.status()["alarms"][1]["value"] == 117
    control.start().stream(range(20, 30), hot_spot_c=100)
    control.start().stream(range(30, 40), hot_spot_c=100)
    assert control.told[2:] == [("hot_spot", 0, 25)]


def test_the_store_is_written_only_on_a_change(control):
    control.start(f"{T1}initial_aged_h = 150000").stream(range(10), hot_spot_c=125)
    statements = []
    control.store.sql.set_trace_callback(statements.append)
    control.stream(range(10, 20), hot_spot_c=lambda minute: 110 + minute)
    assert statements
    assert not [text for text in statements if "alarm" in text or "sensors" in text]


@pytest.mark.parametrize("ago", [0, 30 * DAY])
def test_an_import_notifies_nobody_but_its_wear_shows(control, ago):
    control.start(f"{T1}initial_aged_h = 179990")
    control.import_rows("t1", "hot_spot_c", [(T0 - ago - n * MINUTE, 150) for n in range(300)])
    control.import_rows("t1", "hot_spot_c", [(T0 - ago + MINUTE, 150)])
    control.start().turn(T0 + DAY)
    assert control.told == []
    assert control.active() == [("t1/life_used", "critical")]
    control.stream([1441], hot_spot_c=60)
    assert control.told == [("life_used", 2, 1441)]


def test_recent_imports_notify_if_asked_to(control):
    control.start(f"[alarms]\nnotify_imports = true\n{T1}")
    control.import_rows("t1", "hot_spot_c", [(T0 - 2 * DAY - n * MINUTE, 150) for n in range(30)])
    control.import_rows("t1", "hot_spot_c", [(T0 - n * MINUTE, 150) for n in range(30)])
    assert control.told == [("hot_spot", 2, -24)]


def test_old_history_from_a_source_notifies_nobody(control):
    control.start(f"{T1}initial_aged_h = 179990")
    control.receive([Reading("t1", "hot_spot_c", T0 - 2 * DAY + n * MINUTE, 150) for n in range(300)], T0)
    control.turn(T0 + DAY)
    assert control.told == []


def test_wear_shows_where_no_daemon_has_ever_run(rig):
    rig.configure(f"{T1}initial_aged_h = 150000").import_text("time,hot_spot_c\n2026-01-01T00:00Z,150", "t1")
    (alarm,) = rig.status()["alarms"]
    assert (alarm["id"], alarm["since"], alarm["notified"]) == ("t1/life_used", "2026-01-01T00:00:00Z", False)
    assert "83.3 % of the life is used (warning at 80)." in rig.cli("status").out


@pytest.mark.parametrize(("ambient", "oil_c", "level"), [(20, 85, 1), (20, 95, 2), (None, 95, 0), (None, 105 - 1, 1)])
def test_oil_above_the_model_means_failed_cooling(control, ambient, oil_c, level):
    # At rated load and 20 °C the model's top oil is 72 °C. Each channel has its own times.
    control.start(f"[alarms]\nhot_spot = false\nageing_rate = false\n{T1}")
    channels = [("ambient_c", ambient), ("load_pu", 1), ("top_oil_c", oil_c)][ambient is None :]
    times = range(T0, T0 + 90 * MINUTE, 10 * MINUTE)
    control.receive([Reading("t1", c, time + n, value) for time in times for n, (c, value) in enumerate(channels)])
    assert control.told == [("cooling", level, 60)] * bool(level)


def test_an_overload_raises_each_thermal_alarm(control):
    control.start(T1).stream(range(0, 90, 15), load_pu=1.3, ambient_c=30)
    assert control.told == [("hot_spot", 2, 5), ("top_oil", 1, 5), ("ageing_rate", 2, 60)]
    assert [level for _, level in control.active()] == ["critical", "critical", "warning"]


def test_one_silent_channel_of_several_alarms_once_and_clears(control):
    control.start(T1).stream([0], load_pu=0.5, top_oil_c=40)
    control.receive([end_of_signal("t1", "top_oil_c", T0 + HOUR)])
    control.stream(range(90, 200, 10), load_pu=0.5)
    control.start().stream(range(200, 240, 10), load_pu=0.5)
    assert control.told == [("silent", 1, 120)]
    assert control.events[0].message == "No reading of top_oil_c within max_gap."
    control.stream([240], top_oil_c=40)
    control.turn(T0 + 7 * HOUR)
    assert control.told[1:] == [("silent", 0, 240), ("silent", 1, 420)]
    control.start(f"[alarms.assets.t1]\nsilent = {{ ignore = ['top_oil_c'] }}\n{T1}")
    assert control.events[-1].message == "No reading of load_pu within max_gap."


@pytest.mark.parametrize("column", ["asset", "channel"])
def test_a_silent_sensor_whose_record_is_damaged_stays_silent_until_it_speaks(control, column):
    control.start(T1).stream([0], load_pu=0.5, top_oil_c=40)
    control.stream(range(10, 200, 10), load_pu=0.5)
    damage(control.store.folder, "sensors", random.Random(0), "channel = 'top_oil_c'", column)
    assert sorted(alarms.sensors(control.store)) == [("t1", "load_pu"), ("t1", "top_oil_c")]
    for minutes in (range(200, 240, 10), range(240, 280, 10)):
        control.start().stream(minutes, load_pu=0.5)
        assert ("t1/silent", "warning") in control.active()
    control.stream([280], top_oil_c=40)
    assert ("t1/silent", "warning") not in control.active()


def test_no_sensor_is_blamed_for_an_outage_or_a_backlog(control):
    control.start(T1).stream([0], load_pu=0.5)
    control.source |= {"connected": False, "problem": "refused"}
    for minute in (1, 2, 600):
        control.turn(T0 + minute * MINUTE)
    control.start()
    assert control.active() == [("$daemon/source_down/broker", "warning")]
    control.source |= {"connected": True, "problem": None}
    for hour in range(1, 11):
        control.receive([Reading("t1", "load_pu", T0 + hour * HOUR, 0.5)], T0 + (600 + hour) * MINUTE)
    assert [event[:2] for event in control.told] == [("source_down", 1), ("source_down", 0)]


def test_dumps_and_tests_promise_no_next_reading_until_they_come_without_gaps(control):
    def dump(start, stop):
        control.receive([Reading("c1", "temperature_c", time, 30, stop) for time in (start, stop - 1)])

    control.start(CABLE)
    for year in range(2):
        dump(T0 + (year - 1) * 365 * DAY, T0 + year * 365 * DAY)
        control.stream([year * 365 * 1440 + 1], "c1", elongation_pct=300)
        control.turn(control.now + 30 * DAY)
    assert control.told == []
    for start, stop in pairwise(range(control.now, control.now + 6 * HOUR, HOUR)):
        dump(start, stop)
    control.turn(control.now + 3 * HOUR)
    assert [event[:2] for event in control.told] == [("silent", 1)]


def test_a_hot_cable_alarms(control):
    control.start(CABLE).stream([0, 10], "c1", temperature_c=95)
    assert control.told == [("temperature", 1, 5)]


def test_each_newly_wet_bar_is_told_even_from_an_incomplete_survey(control):
    def survey(day, wet, bars=42):
        chance, points = random.Random(day), ("top", "out", "in")
        shifts = {(n, p): chance.gauss(0, 1) + 30 * (n in wet) for n in range(1, bars + 1) for p in points}
        control.receive([Reading("g1", f"bar{n}.{p}", T0 + day * DAY, 100 + s) for (n, p), s in shifts.items()])

    control.start(STATOR)
    for day, wet, bars in ((0, (), 42), (100, (7,), 42), (200, (7,), 42), (300, (7, 9), 41)):
        survey(day, wet, bars)
    control.turn(T0 + 900 * DAY)
    told = [(event.name, event.level, event.message) for event in control.events]
    assert told == [("bar_grade", 2, "Bar 7 is graded faulty."), ("bar_grade", 2, "Bars 7, 9 are graded faulty.")]


def test_a_leaking_switch_warns_of_its_lockout_and_a_refill_clears_that(control):
    def leak(days):
        hours = range(days[0] * 24, days[1] * 24)
        values = [(h, c, v) for h in hours for c, v in (("pressure_kpa", 250 - h / 96), ("gas_c", 20))]
        control.receive([Reading("s1", channel, T0 + hour * HOUR, value) for hour, channel, value in values])

    control.start(SWITCH)
    leak((0, 110))
    assert sorted(control.active()) == [
        ("s1/gas_leak", "critical"),
        ("s1/gas_pressure", "warning"),
        ("s1/lockout", "warning"),
    ]
    leak((110, 201))
    assert {level for _, level in control.active()} == {"critical"}
    control.stream([201 * 1440], "s1", pressure_kpa=250, gas_c=20, compression_set_pct=75)
    assert ("gas_pressure", 0, 201 * 1440) in control.told
    assert ("s1/compression_set", "warning") in control.active()


def test_liquid_gas_warns(control):
    control.start(SWITCH.replace("250", "700")).stream([0], "s1", pressure_kpa=345, gas_c=-40)
    assert control.told == [("liquefied", 1, 0)]


def test_an_assets_thresholds_win_and_an_alarm_that_is_turned_off_clears(control):
    site = f"[alarms]\nhot_spot = {{ warning = 100, delay = '0s' }}\n{T1}[assets.t2]\n{TRANSFORMER}"
    control.start(f"{site}[alarms.assets.t2]\nhot_spot = {{ critical = 105 }}")
    for asset in ("t1", "t2"):
        control.stream([0], asset, hot_spot_c=106)
    assert control.active() == [("t2/hot_spot", "critical"), ("t1/hot_spot", "warning")]
    control.start(f"{site}[alarms.assets.t2]\nenabled = false")
    assert control.active() == [("t1/hot_spot", "warning")]
    assert (control.events[-1].asset, control.events[-1].level) == ("t2", 0)


def test_the_history_is_bounded_and_offered_until_it_is_delivered(control, monkeypatch):
    monkeypatch.setattr(alarms, "KEPT_EVENTS", 4)
    control.start(ONLY_HEAT).stream(range(0, 70, 10), hot_spot_c=lambda minute: 90 if minute % 20 else 130)
    feed = AlarmFeed(control.store, "north")
    lines = feed.take().lines
    assert (len(control.told), len(lines)) == (6, 4)
    assert lines[-1].startswith(b'alarm,asset=t1,name=hot_spot,site=north level=0.0,value=90.0,state="cleared"')
    feed.take().delivered()
    assert feed.take() is None
    with control.store.writing():
        feed.rewind()
    assert feed.take().lines == lines


@given(st.lists(st.sampled_from([0, 8, 10, 18, 20]), min_size=1, max_size=60), st.integers(0, 4))
def test_a_level_changes_once_its_crossing_has_lasted_the_delay(values, delay):
    track = Track(Rule("r", "", None, 10, 20, 3, timedelta(microseconds=delay)), 0)
    crossed, active = {10: [False] * (delay + 1), 20: [False] * (delay + 1)}, {10: False, 20: False}
    for time, value in enumerate(values, 100):
        track.see(time, value)
        for threshold, history in crossed.items():
            history.append(value >= threshold - 3 * history[-1])
            window = history[-delay - 1 : -1] if delay else history[-1:]
            if len(set(window)) == 1:
                active[threshold] = window[0]
        assert track.level == sum(active.values())


def test_topics_go_through_the_sources_broker_under_another_id_unless_another_is_named():
    source = '[[sources]]\nkind = "mqtt"\nurl = "mqtts://127.0.0.1"\nusername = "u"\npassword = "p"\nclient_id = "gw"\n'

    def settings(table):
        return site_of(f"[alarms.mqtt]\n{table}\n{source}{T1}").extensions["alarms"].plans.mqtt()

    shared, other = settings(""), settings('url = "mqtt://127.0.0.2"')
    assert (shared.address, shared.login, shared.client_id) == ("mqtts://127.0.0.1:8883", ("u", "p"), "gw-status")
    assert (other.address, other.login) == ("mqtt://127.0.0.2:1883", (None, None))
    assert settings("enabled = false") is None


@given(st.text(st.characters(codec="utf-8")))
def test_any_name_is_one_level_of_a_topic_and_can_be_read_back(name):
    level = topic_level(name)
    assert level.isprintable()
    assert not set(level) & set("/+#$")
    assert unquote(level) == name


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (
            "hotspot = false",
            "alarms.hotspot is neither a setting nor an alarm of this site's assets. Did you mean hot_",
        ),
        ("hot_spot = 110", "alarms.hot_spot must be false, or a table"),
        ("hot_spot = { warn = 1 }", "alarms.hot_spot.warn is not a setting. Did you mean warning?"),
        ("hot_spot = { warning = 150 }", "alarms.hot_spot.warning leaves the warning at 150 and critical at 140"),
        ("disk_low = { critical = 900 }", "Put the warning above it."),
        ("source_down = { warning = 3 }", "has no thresholds"),
        ("silent = { ignore = ['top_oil'] }", "Did you mean top_oil_c?"),
        ("assets.t11.hot_spot = false", "alarms.assets.t11 is not an asset. Did you mean t1?"),
        ("assets.t1.gas_leak = false", "alarms.assets.t1.gas_leak is not an alarm of this asset"),
        ("assets.t1.enabled = 'maybe'", "alarms.assets.t1.enabled must"),
        ("assets.t1.top_oil.delay = 5", "alarms.assets.t1.top_oil.delay"),
        ("mqtt.topic_prefix = 'agewatch/out'", "alarms.mqtt.topic_prefix overlaps agewatch/#"),
        ("mqtt.prefix = 'out'", "alarms.mqtt.prefix is not a setting"),
        ("webhook.url = 'ftp://SECRET'", "alarms.webhook.url must look like"),
        (
            'webhook = { url = "http://127.0.0.1/", headers = { A = "SECRET\\n" } }',
            "webhook.headers.A must be printable",
        ),
    ],
)
def test_check_refuses_what_does_not_fit(rig, table, words):
    source = '[[sources]]\nkind = "mqtt"\nurl = "mqtt://127.0.0.1:1"\n'
    result = rig.configure(f"[alarms]\n{table}\n{source}{T1}").cli("check")
    assert result.code == 2
    assert words in result.err
    assert "SECRET" not in result.err


def test_a_hot_spot_that_nears_the_bubbling_temperature_is_told(control):
    # Paper with 4 % of water bubbles at 117.8 °C.
    control.start(f"{ONLY_HEAT}\nmoisture = {{paper_water_pct = 4}}")
    control.stream(range(60), hot_spot_c=lambda minute: 100 if minute < 10 else 110 if minute < 30 else 119)
    assert control.told == [("bubbling", 1, 15), ("bubbling", 2, 35)]
