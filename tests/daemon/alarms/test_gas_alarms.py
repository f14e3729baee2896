"""An aspect's alarms and sensors, on a clock that the test moves."""

from agewatch_drivers.readings import Reading
from tests.daemon.alarms.test_judging import T1, control  # noqa: F401
from tests.harness import DAY, T0

MQTT = '[[sources]]\nkind = "mqtt"\nurl = "mqtt://127.0.0.1"\n'


def test_a_monitor_alone_raises_one_rise_that_people_hear_of_and_can_fall_silent(control):  # noqa: F811
    control.start(T1 + MQTT)
    control.stream(range(0, 30 * 1440, 1440), c2h2_ppm=lambda minute: 0.1 + min(max(minute / 1440 - 10, 0) * 0.3, 1.7))
    assert [event[:2] for event in control.told] == [("gas_rise", 1)]
    assert control.rig.status()["alarms"][0]["notified"]
    control.turn(T0 + 31 * DAY)
    assert len(control.told) == 1
    control.turn(T0 + 33 * DAY)
    assert control.events[-1].message == "No reading of c2h2_ppm within max_gap."


def test_a_laboratory_is_never_silent_and_an_old_sample_wakes_nobody(control):  # noqa: F811
    control.start(T1 + MQTT).receive([Reading("t1", "lab_h2_ppm", T0 - 200 * DAY, 500)], T0)
    control.turn(T0 + 400 * DAY)
    assert [(alarm["name"], alarm["notified"]) for alarm in control.rig.status()["alarms"]] == [("gas_level", False)]
