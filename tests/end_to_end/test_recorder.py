"""The simulated recorder, over a pty, through the real daemon."""

import asyncio
import signal
import sqlite3

import pytest

from agewatch_drivers.recorder import wire
from agewatch_drivers.times import now_us, to_iso
from agewatch_simulators.links import Pty
from agewatch_simulators.recorder import KORI, kori, plant, true_aged_h
from agewatch_simulators.recorder_device import Recorder, Wiring
from tests.harness import DAY, HOUR, cli, wait_for

CABLE = 'kind = "cable"\nactivation_energy_kj_mol = 94.39\nreference_c = 30\nlife_years = 30\n'
START = now_us() // DAY * DAY - 760 * DAY


def site(rig, *assets, source='protocol = "recorder"\npoll = "50ms"\nbaud = 115200', influx=None):
    tables = "".join(f"[assets.{name}]\n{CABLE}" for name in assets)
    rig.configure(f'[[sources]]\nkind = "serial"\nport = "{rig.folder / "tty"}"\n{source}\n{tables}', influx=influx)


@pytest.fixture
def line(rig):
    with Pty(rig.folder / "tty") as line:
        yield line


def dump(line, unit, **faults):
    wiring = Wiring(line, **faults)
    unit.confirmed = 0
    asyncio.run(asyncio.wait_for(wiring.serve(unit), 120))
    return wiring


def serve_until(line, unit, condition):
    async def both():
        serving = asyncio.create_task(Wiring(line).serve(unit, until_confirmed=False))
        try:
            return await asyncio.to_thread(condition)
        finally:
            serving.cancel()

    return asyncio.run(both())


def busy(name, **settings):
    return Recorder(name, plant(1), START, 60 * 86_400, 1800, 0.2, **settings)


def test_kori_cycle_is_10648_hours_and_reaches_influxdb_at_its_own_times(rig, influx):
    site(rig, "c1", source='protocol = "recorder"', influx=influx)
    rig.start(connected=False)
    played = cli("simulate", "recorder", "--pty", rig.folder / "tty", "--start", to_iso(START))
    assert "10,648.1 h" in played.out, played
    found = rig.settled("c1", 8)
    assert round(found["aged_h"]) == 10_648
    assert (found["observed_h"], found["unobserved_h"], found["quarantined"]) == (9480, 0, 0)
    rows = influx.by_asset("cable")["c1"]
    assert [(row["time"] - START) / DAY for row in rows] == [0, 148, 194, 278, 300, 307, 365, 395]
    assert [row["temperature_c"] for row in rows] == [*(celsius for celsius, _ in KORI), 25]
    assert rows[-1]["aged_h"] == found["aged_h"]


def test_faults_of_the_line_and_repeats_change_no_age(rig, line):
    site(rig, "clean", "noisy", "pulled")
    rig.start()
    unit = busy("clean", drift_ppm=300)
    blocks = dump(line, unit).blocks
    noisy = dump(line, busy("noisy", drift_ppm=300), bit_errors=4e-4, seed=1)
    assert noisy.flipped > 0
    assert noisy.blocks > blocks
    assert dump(line, busy("pulled", drift_ppm=300), pull_in_block=blocks).blocks < 2 * blocks
    clean = rig.settled("clean", len(unit.records) + (unit.records[-1].tick < unit.samples - 1))
    assert clean["aged_h"] == pytest.approx(true_aged_h(unit), rel=0.002)
    for name in "noisy", "pulled":
        found = rig.settled(name, clean["readings"])
        assert found["aged_h"] == pytest.approx(clean["aged_h"], rel=1e-7)
        assert found["unobserved_h"] == found["quarantined"] == 0

    rig.stop(signal.SIGKILL)
    rig.start()
    assert dump(line, unit).blocks == 0
    assert rig.settled("clean", clean["readings"]) == clean


def test_late_dump_fills_the_gap_that_live_readings_left(rig, line):
    site(rig, "c1")
    hours = [*range(100 * 24), *range(320 * 24, 395 * 24 + 1)]
    rows = "".join(f"{to_iso(START + hour * HOUR)},{kori(hour * 3600)}\n" for hour in hours)
    assert rig.import_text(f"time,temperature_c\n{rows}", "c1").code == 0
    rig.start()
    assert rig.settled("c1", len(hours))["unobserved_h"] == 220 * 24 - 1
    dump(line, Recorder("c1", kori, START, 395 * 86_400, 3600))
    found = rig.settled("c1", len(hours) + 5)
    assert (round(found["aged_h"]), found["unobserved_h"], found["quarantined"]) == (10_648, 0, 0)


def test_nothing_is_confirmed_before_it_is_committed(rig, line):
    site(rig, "c1")
    rig.start()
    unit = Recorder("c1", kori, START, 395 * 86_400, 3600)
    answer, confirmed_while_locked = unit.answer, []
    store = sqlite3.connect(rig.folder / "data" / "agewatch.db", isolation_level=None, timeout=60)

    def locking(message, time_us):
        if isinstance(message, wire.Fetch) and not store.in_transaction:
            store.execute("BEGIN IMMEDIATE")
            asyncio.get_running_loop().call_later(0.7, store.rollback)
        if isinstance(message, wire.Confirm):
            confirmed_while_locked.append(store.in_transaction)
            rig.stop(signal.SIGKILL)
        return answer(message, time_us)

    unit.answer = locking
    dump(line, unit)
    store.close()
    assert confirmed_while_locked == [False]
    assert round(rig.status()["assets"]["c1"]["aged_h"]) == 10_648


def test_recorder_that_was_not_in_the_map_loses_nothing(rig, line):
    site(rig, "c1")
    rig.start()
    units = [Recorder(name, kori, START, 395 * 86_400, 3600) for name in ("KR-7", "c2")]
    for unit in Recorder("c2", kori, START, 148 * 86_400, 3600), *units:
        rig.wait(lambda status: not status["sources"][0]["problem"])
        serve_until(
            line, unit, lambda: rig.wait(lambda status: "names no asset" in (status["sources"][0]["problem"] or ""))
        )
        assert not unit.confirmed
    rig.wait(lambda status: status["quarantined_by_reason"] == {"unknown_asset": 16})
    rig.stop()
    site(rig, "c1", "c2", source='protocol = "recorder"\nassets = { KR-7 = "c1" }')
    rig.start()
    dump(line, units[0])
    assert [round(rig.settled(name, 8)["aged_h"]) for name in ("c1", "c2")] == [10_648, 10_648]


def test_recorder_with_a_wrong_clock_is_reported_and_not_confirmed(rig, line):
    site(rig, "c1")
    rig.start()
    unit = Recorder("c1", kori, START, 86_400, set_wrong_s=-(10**8))
    status = serve_until(line, unit, lambda: rig.wait(lambda s: s["quarantined"] and s["sources"][0]["problem"]))
    assert "The recorder c1 has a clock 1,157 days behind" in status["sources"][0]["problem"]
    assert unit.confirmed == status["assets"]["c1"]["readings"] == 0


def test_recorder_that_stays_plugged_in_is_followed(rig, line):
    site(rig, "c1")
    rig.start()
    unit = Recorder("c1", lambda _: 30, now_us() // 10**6 * 10**6 - HOUR, period_s=1)
    serve_until(line, unit, lambda: wait_for(lambda: rig.status()["assets"]["c1"]["readings"] >= 4))
    found = rig.status()["assets"]["c1"]
    assert found["aged_h"] == found["observed_h"] > 1
    assert found["quarantined"] == 0


def test_text_dump_gives_the_same_age_over_serial_and_from_a_file(rig, line):
    site(rig, "c1", "c2", "c3", source='protocol = "text-dump"\nasset = "c3"\nassets = { KR-7 = "c1" }\npause = "1s"')
    text = Recorder("KR-7", kori, START, 395 * 86_400, 3600).as_text(now_us())
    bare = "".join(text.splitlines(keepends=True)[2:-1]) + f"{to_iso(START + 395 * DAY)} 25\r\n"
    rig.start()
    asyncio.run(line.write((text + text + bare).encode()))
    assert rig.import_text(text, "c2").code == 0
    for name in "c1", "c2", "c3":
        found = rig.settled(name, 8)
        assert (round(found["aged_h"]), found["unobserved_h"], found["quarantined"]) == (10_648, 0, 0)


def test_text_dump_that_is_cut_off_keeps_its_whole_lines(rig, line):
    site(rig, "c1", source='protocol = "text-dump"\npause = "1h"')
    rig.start()
    asyncio.run(line.write(b"RECORDER DUMP c1\n2025-01-01 00:00,30\n2025-02-10 00:00,25\n2025-03-01 00:00,3"))
    asyncio.run(line.drained())
    line.unplug()
    found = rig.settled("c1", 2)
    assert (found["aged_h"], found["quarantined"]) == (40 * 24, 1)


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ('protocol = "recorder"\nassets = { KR-7 = "c2" }', "sources[0].assets.KR-7 names c2"),
        ('protocol = "recorder"\ndata_bits = 7', "data_bits must be 8"),
        ('protocol = "recorder"\nflow_control = "xonxoff"', "flow_control"),
        ('protocol = "text-dump"\nasset = "c2"', "sources[0].asset names c2"),
        ('protocol = "text-dump"\nunit = "bar"', "unit is wrong"),
    ],
)
def test_check_refuses_a_source_that_cannot_work(rig, source, words):
    site(rig, "c1", source=source)
    result = rig.cli("check")
    assert result.code == 2
    assert words in result.err
