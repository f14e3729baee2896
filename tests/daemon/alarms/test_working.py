"""Acknowledging and shelving, and alarms whose readings the logbook takes back, with a judge and without."""

import random

import pytest

from agewatch.alarms import working
from agewatch.site.loading import load_site
from agewatch_drivers.errors import InputError
from agewatch_drivers.readings import Reading
from agewatch_drivers.times import now_us, to_iso
from tests.daemon.alarms.test_judging import ONLY_HEAT, STATOR, SWITCH, control  # noqa: F401
from tests.harness import DAY, HOUR, MINUTE, T0

# ruff: noqa: F811

HEAT, GAS = "t1/hot_spot", "s1/gas_pressure"
ONLY_GAS = f"[alarms]\ngas_leak = false\nlockout = false\nsilent = false\n{SWITCH}cross_checks = false\n"


def do(rig, *arguments):
    return rig.cli(*arguments, "--json").json()


def only_alarm(rig):
    (alarm,) = rig.status()["alarms"]
    return alarm


def import_gas(rig, hour, kpa):
    """The warning is at 225 kPa, and lockout at 200."""
    text = f"time,pressure_kpa,gas_c\n{to_iso(T0 + hour * HOUR)},{kpa},20\n"
    return rig.import_text(text, "s1", "--json").json()["entry"]


def levels(control):
    return [level for _, level, _ in control.told]


@pytest.fixture
def later(monkeypatch):
    """Return a function that sets the clock by which shelves run out."""

    def move(ahead_us):
        for module in ("book", "live"):
            monkeypatch.setattr(f"agewatch.alarms.{module}.now_us", lambda: now_us() + ahead_us)

    return move


def test_without_a_daemon_marks_show_who_and_why_until_the_level_rises(rig):
    import_gas(rig.configure(ONLY_GAS), 0, 220)
    do(rig, "alarms", "ack", GAS, "--by", "day shift")
    shelf = do(rig, "alarms", "shelve", GAS, "--for", "7d", "--reason", "[b]gas ordered", "--by", "stores")
    alarm = only_alarm(rig)
    assert (alarm["acknowledged"], alarm["acknowledged_by"]) == (True, "day shift")
    assert (alarm["shelved_by"], alarm["shelved_reason"]) == ("stores", "[b]gas ordered")
    assert to_iso(now_us() + 7 * DAY - MINUTE) < alarm["shelved_until"] == shelf["until"] < to_iso(now_us() + 7 * DAY)
    assert "by stores: [b]gas ordered" in rig.cli("status").out
    assert do(rig, "alarms")["alarms"] == [alarm]
    import_gas(rig, 1, 195)
    alarm = only_alarm(rig)
    assert (alarm["level"], alarm["acknowledged"], alarm["shelved_until"]) == ("critical", False, None)


@pytest.mark.parametrize("live", [False, True])
def test_a_further_faulty_bar_ends_the_marks_and_one_fewer_does_not(request, rig, live):
    control = request.getfixturevalue("control") if live else None

    def marks_after(day, wet):
        chance, bars = random.Random(0), range(1, 43)
        values = {f"bar{n}.{p}": chance.gauss(100, 1) + 30 * (n in wet) for n in bars for p in ("top", "out", "in")}
        if live:
            control.receive([Reading("g1", channel, T0 + day * DAY, pf) for channel, pf in values.items()])
        else:
            rig.import_text(f"time,{','.join(values)}\n{to_iso(T0 + day * DAY)},{str([*values.values()])[1:-1]}", "g1")
        alarm = only_alarm(rig)
        do(rig, "alarms", "ack", "g1/bar_grade")
        do(rig, "alarms", "shelve", "g1/bar_grade", "--for", "7d", "--reason", "bar ordered")
        return alarm["acknowledged"], alarm["shelved_until"] is not None

    (control.start if live else rig.configure)(f"{STATOR}\ncross_checks = false\npaths = 200")
    found = [marks_after(50 * number, wet) for number, wet in enumerate([(7,), (7,), (7, 9), (9,), (7, 9)])]
    assert found == [(kept, kept) for kept in (False, True, False, True, False)]
    if live:
        assert [event.message[:9] for event in control.events] == ["Bar 7 is ", "Bars 7, 9", "Bars 7, 9"]


def test_marks_outlast_a_backup_and_the_first_start_and_can_be_undone(control, rig):
    import_gas(rig.configure(ONLY_GAS), 0, 220)
    seen = do(rig, "alarms", "ack", GAS)["entry"]
    do(rig, "alarms", "shelve", GAS, "--for", "1h", "--reason", "refill")
    assert rig.cli("backup", rig.folder / "copy.db").code == 0
    (rig.folder / "data").rename(rig.folder / "lost")
    assert rig.cli("restore", rig.folder / "copy.db").code == 0
    control.start(ONLY_GAS)
    assert only_alarm(rig)["acknowledged"]
    do(rig, "logbook", "undo", seen)
    assert (only_alarm(rig)["acknowledged"], only_alarm(rig)["shelved_reason"]) == (False, "refill")
    assert control.told == []


def test_a_warning_comes_and_goes_on_its_shelf_and_is_told_once_when_that_ends(control, rig, later):
    control.start(ONLY_HEAT).stream(range(10), hot_spot_c=125)
    do(rig, "alarms", "ack", HEAT)
    do(rig, "alarms", "shelve", HEAT, "--for", "1h", "--reason", "overload agreed")
    control.stream(range(10, 30), hot_spot_c=lambda minute: 100 if minute < 20 else 125)
    control.start()
    alarm = only_alarm(rig)
    assert (levels(control), alarm["notified"], alarm["acknowledged"], alarm["shelved_by"] is None) == (
        [1],
        *[False] * 3,
    )
    later(HOUR)
    control.turn()
    control.start().turn()
    assert levels(control) == [1, 1]
    assert (only_alarm(rig)["notified"], only_alarm(rig)["shelved_until"]) == (True, None)
    lines = do(rig, "alarms", "--since", "2026-01-01")["history"]
    assert [line.get("action", line["level"]) for line in lines] == [
        *("shelve", "acknowledge", "warning", "cleared", "warning")
    ]
    span = "--since", to_iso(T0 + 15 * MINUTE), "--until", to_iso(T0 + 25 * MINUTE)
    assert [(line["time"], line["level"]) for line in do(rig, "alarms", *span)["history"]] == [(span[1], "cleared")]


def test_a_shelf_that_began_and_ended_while_the_daemon_was_stopped_is_told(control, rig, later):
    control.start(ONLY_HEAT).stream(range(10), hot_spot_c=125)
    do(rig, "alarms", "shelve", HEAT, "--for", "1h", "--reason", "test")
    later(HOUR)
    assert levels(control.start()) == [1, 1]


@pytest.mark.parametrize("seed", range(4))
def test_people_hear_nothing_on_a_shelf_and_the_true_level_off_it(control, seed):
    chance, site = random.Random(seed), load_site(control.start(ONLY_HEAT).rig.config)
    level, shelved, seen = 0, False, False
    for step in range(25):
        action, heard = chance.choice(["level", "level", "ack", "shelve", "unshelve"]), len(control.told)
        if action == "level":
            before, level = level, chance.randrange(3)
            control.stream([step * 10, step * 10 + 6], hot_spot_c=(100, 125, 145)[level])
            seen, shelved = seen and 0 < level <= before, shelved and not before < level == 2
        elif action == "ack" and level:
            seen = bool(working.acknowledge(control.store, site, HEAT, "me"))
        elif action == "shelve" and level:
            shelved = bool(working.shelve(control.store, site, HEAT, DAY, "me", "why"))
        elif action == "unshelve" and shelved:
            shelved = not working.unshelve(control.store, site, HEAT, "me")
        control.turn()
        assert len(control.told) == heard if shelved else [0, *levels(control)][-1] == level
        found = [(a["acknowledged"], a["shelved_until"] is not None) for a in working.active(control.store, site)]
        assert found == [(seen, shelved)] * bool(level)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (("ack", "s1/gas_presure"), "Did you mean s1/gas_pressure?"),
        (("ack", GAS, "--note", "x" * 2001), "Shorten it"),
        (("shelve", GAS, "--for", "7d"), "--reason: is missing"),
        (("shelve", GAS, "--for", "7", "--reason", "x"), "with a unit"),
        (("shelve", GAS, "--for", "0s", "--reason", "x"), "at most 366 days"),
        (("shelve", GAS, "--for", "2y", "--reason", "x"), "at most 366 days"),
        (("unshelve", GAS), "is not shelved"),
        (("--since", "2026-02-01", "--until", "2026-01-01"), "Swap them"),
        (("test",), "has no target"),
    ],
)
def test_bad_input_gets_one_message_and_makes_no_entry(rig, arguments, said):
    import_gas(rig.configure(ONLY_GAS), 0, 220)
    code, _, error = rig.cli("alarms", *arguments)
    assert (code, error.count("\n"), said in error) == (2, 1, True), error
    assert len(do(rig, "logbook")["entries"]) == 1


def test_the_page_cannot_shelve_without_a_name_and_a_reason(control, rig):
    control.start(ONLY_HEAT).stream(range(10), hot_spot_c=125)
    for by, reason in (("me", " "), ("", "why")):
        with pytest.raises(InputError):
            working.shelve(control.store, load_site(rig.config), HEAT, DAY, by, reason)


def test_undoing_an_assets_only_import_clears_its_alarm(control, rig):
    entry = import_gas(control.start(ONLY_GAS).rig, 0, 195)
    control.turn(changed=["s1"])
    do(rig, "logbook", "undo", entry)
    assert control.active() == []
    control.turn(changed=["s1"])
    assert [line["level"] for line in working.history(control.store, None, None)] == ["cleared", "critical"]


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize(("from_minute", "left"), [(0, 0), (10, 0), (20, 1)])
def test_excluding_the_readings_that_raised_an_alarm_lowers_it_and_says_so(control, rig, from_minute, left, restart):
    control.start(ONLY_HEAT).stream(range(30), hot_spot_c=lambda minute: (100, 125, 145)[minute // 10])
    do(rig, "logbook", "exclude", "t1", "--since", to_iso(T0 + from_minute * MINUTE), "--until", to_iso(T0 + HOUR))
    assert control.active() == [(HEAT, "warning")] * left
    control.start() if restart else control.turn(changed=["t1"])
    control.turn(T0 + HOUR)
    assert levels(control) == [1, 2, left]


def test_excluding_other_readings_leaves_an_alarm_whose_sensor_has_died(control, rig):
    control.start(ONLY_HEAT).stream(range(10), hot_spot_c=145, ambient_c=20)
    control.stream([300, 301], ambient_c=20)
    do(rig, "logbook", "exclude", "t1", "--channel", "ambient_c", "--since", to_iso(T0), "--until", to_iso(T0 + HOUR))
    control.turn(changed=["t1"])
    assert rig.status()["assets"]["t1"]["hot_spot_c"] is None
    assert (control.active(), levels(control)) == ([(HEAT, "critical")], [2])


def test_an_exclusion_does_not_tell_of_a_past_excursion_again(control, rig):
    control.start(ONLY_HEAT.replace("[alarms]", "[alarms]\nnotify_imports = true"))
    control.stream(range(30), hot_spot_c=lambda minute: 125 if minute < 10 else 100)
    do(rig, "logbook", "exclude", "t1", "--since", to_iso(T0 + 20 * MINUTE), "--until", to_iso(T0 + 22 * MINUTE))
    control.turn(changed=["t1"])
    assert levels(control) == [1, 0]


def test_a_new_nameplates_thresholds_apply_from_its_date(control, rig):
    control.start(f"{ONLY_GAS}[[assets.s1.changes]]\nsince = 2026-01-02\nlockout_pressure_kpa = 240\n")
    control.stream([0], "s1", pressure_kpa=235, gas_c=20)
    assert (control.active(), control.told) == ([], [])
    control.stream([24 * 60], "s1", pressure_kpa=235, gas_c=20)
    assert (control.active(), levels(control)) == ([(GAS, "critical")], [2])


def test_a_new_unit_does_not_inherit_an_alarm_whose_value_it_lacks(control):
    control.start(f"{ONLY_GAS}[[assets.s1.changes]]\nsince = 2026-01-02\nnew_unit = true\n")
    control.stream([0], "s1", pressure_kpa=195, gas_c=20)
    control.stream([24 * 60], "s1", gas_c=20)
    assert (control.active(), levels(control)) == ([], [2, 0])
