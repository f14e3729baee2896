"""An asset that shares another's ambient sensor has the results that it would have with such a sensor of its own."""

import random

import pytest

from agewatch.store.database import Store
from agewatch_drivers.readings import Reading
from agewatch_drivers.times import to_iso
from tests.daemon.alarms.test_judging import control  # noqa: F401
from tests.daemon.test_ledger import deliver, hourly, settled
from tests.harness import HOUR, T0, TRANSFORMER, assert_alike

ALONE = f"[assets.roof]{TRANSFORMER}[assets.t1]{TRANSFORMER}"
SHARING = f'{ALONE}ambient_from = "roof"\n'
AIR = [30 + hour % 7 for hour in range(40)]
LOAD = hourly([900 + 9 * hour for hour in range(30)], "load_a", start=T0 + 10 * HOUR)


def with_own_sensor(air=AIR):
    with Store(None) as store:
        deliver(store, LOAD + hourly(air, "ambient_c")[10:])
        return settled(store, ALONE)


@pytest.mark.parametrize("seed", range(6))
def test_order_restarts_and_when_it_was_set_up_make_no_difference(seed):
    chance = random.Random(seed)
    readings = (LOAD + hourly(AIR, "ambient_c", "roof")) * 2
    chance.shuffle(readings)
    with Store(None) as store:
        for first in range(0, len(readings), 20):
            deliver(store, readings[first : first + 20])
            settled(store, chance.choice([SHARING, SHARING, ALONE]))
        assert_alike(settled(store, SHARING), with_own_sensor())
        assert_alike(settled(store, ALONE), with_own_sensor([]))


def test_an_old_oil_sample_does_not_bring_the_ambient_of_its_time():
    with Store(None) as store:
        deliver(store, [Reading("t1", "lab_h2_ppm", T0, 20), *LOAD, *hourly(AIR, "ambient_c", "roof")])
        assert settled(store, SHARING)["readings"] == 1 + 2 * len(LOAD)


def test_replacing_and_undoing_an_import_reach_the_asset_that_shares_it(rig):
    def imported(readings, *options):
        rows = [f"time,{readings[0].channel}", *(f"{to_iso(one.time_us)},{one.value}" for one in readings), ""]
        return rig.import_text("\n".join(rows), readings[0].asset, "--json", *options).json()["entry"]

    rig.configure(SHARING)
    imported(hourly(AIR, "ambient_c", "roof"))
    assert rig.status()["assets"]["t1"]["readings"] == 0
    load, cooler = imported(LOAD), [value - 9 for value in AIR]
    replacing = imported(hourly(cooler, "ambient_c", "roof"), "--replace")
    assert_alike(rig.status()["assets"]["t1"], with_own_sensor(cooler))
    rig.cli("logbook", "undo", replacing)
    assert_alike(rig.status()["assets"]["t1"], with_own_sensor())
    rig.cli("logbook", "undo", load)
    assert rig.status()["assets"]["t1"]["readings"] == 0


def test_a_correction_of_the_sensor_reaches_the_asset_that_shares_it_and_so_does_its_undoing(rig):
    rig.configure(SHARING)
    with Store(rig.folder / "data") as store:
        deliver(store, LOAD + hourly(AIR, "ambient_c", "roof"))
    assert_alike(rig.status()["assets"]["t1"], with_own_sensor())
    options = "--channel", "ambient_c", "--since", to_iso(T0), "--gain", 1, "--offset", 5
    assert rig.cli("logbook", "correct", "roof", *options).code == 0
    assert_alike(rig.status()["assets"]["t1"], with_own_sensor([value + 5 for value in AIR]))
    rig.cli("logbook", "undo", 1)
    assert_alike(rig.status()["assets"]["t1"], with_own_sensor())
    rig.cli("logbook", "exclude", "roof", "--since", to_iso(T0), "--until", to_iso(T0 + 99 * HOUR))
    assert rig.status()["assets"]["t1"]["aged_h"] == pytest.approx(with_own_sensor([])["aged_h"])


def test_what_its_own_sensor_gave_stays_and_what_it_gives_waits():
    own, roof = hourly(AIR, "ambient_c"), hourly([5] * 40, "ambient_c", "roof")
    with Store(None) as store:
        deliver(store, LOAD + own[10:20] + roof)
        settled(store, ALONE)
        deliver(store, own[20:])
        sharing = settled(store, SHARING)
        assert sharing["aged_h"] == pytest.approx(with_own_sensor(AIR[:20] + [5] * 20)["aged_h"])
        assert sharing["quarantined_by_reason"] == {"unknown_channel": 20}
        assert_alike(settled(store, ALONE), with_own_sensor())


@pytest.mark.parametrize(("stops", "alarm"), [("roof", "roof/silent"), ("t1", "t1/silent")])
def test_a_silent_sensor_is_one_alarm_and_a_shared_one_hides_no_silence(control, stops, alarm):  # noqa: F811
    control.start(SHARING)
    for hour in range(8):
        readings = [Reading("roof", "ambient_c", T0 + hour * HOUR, 20), Reading("t1", "load_a", T0 + hour * HOUR, 500)]
        control.receive([one for one in readings if hour < 3 or one.asset != stops])
    assert control.active() == [(alarm, "warning")]
