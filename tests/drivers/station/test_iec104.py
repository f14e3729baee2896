"""The IEC 104 source, against c104's outstation and our simulator."""

import asyncio
import sys
import tomllib
from datetime import UTC

import pytest

from agewatch_drivers.iec104.asdu import Item
from agewatch_drivers.iec104.link import Link
from agewatch_drivers.settings import SettingError
from agewatch_drivers.source import Context
from agewatch_drivers.times import SECOND_US, now_us, parse_time, zone_named
from agewatch_simulators.devices.iec104 import Rtu, play
from agewatch_simulators.links import Sample, paced
from agewatch_simulators.servers import free_port
from tests.drivers.devices.bench import Bench, source_of
from tests.harness import HOUR, ROOT, T0, TRANSFORMER, site_of
from tests.station_rig import Peer, check_station

SOURCE = """
[[sources]]
kind = "iec104"
url = "tcp://127.0.0.1:{port}"
refresh = "500ms"
timeout = "1s"
[[sources.devices]]
asset = "t1"
map = [{ address = 100, channel = "load_a" }, { address = 101, channel = "top_oil_c" }]
"""
# What tests/drivers/station/c104_outstation.py has at 200 and on, and with times at 300 and on.
FIXED = [1, 0, -9, -0.5, -615, 61.3, 123456]


def outstation(*arguments):
    return Peer(sys.executable, ROOT / "tests/drivers/station/c104_outstation.py", *arguments)


@pytest.fixture(scope="module")
def peer():
    with outstation() as running:
        yield running


def source(port, addresses, device="", refresh="1h"):
    entries = ", ".join(f'{{ address = {address}, channel = "c{address}" }}' for address in addresses)
    keys = f'kind = "iec104"\nurl = "tcp://127.0.0.1:{port}"\nrefresh = "{refresh}"'
    return source_of(f'{keys}\n[[devices]]\nasset = "a"\nmap = [{entries}]\n{device}')


def test_a_day_gives_the_same_age_as_through_mqtt_despite_faults(rig):
    with outstation(rig.folder / "has run") as fresh:
        check_station(rig, fresh, SOURCE, buffers=False)


def test_every_kind_of_value_is_read_with_and_without_a_time_and_other_types_are_skipped(peer):
    bench, when_us = Bench(), parse_time("2026-07-01T12:00:00.123+09:00", UTC)
    bench.context = Context(bench, bench.health, "site", zone_named("Asia/Seoul"))

    def dated():
        return {it.channel: it.value for it in bench.batch.readings if it.time_us == when_us}

    async def read():
        async with bench.running(source(peer.port, [*range(200, 207), *range(300, 307)])):
            await bench.until(lambda: bench.health.connected)
            assert bench.health.problem is None
            assert dict(bench.values) == {f"c{at + n}": value for at in (200, 300) for n, value in enumerate(FIXED)}
            peer.send("timed", 0, 0)
            await bench.until(lambda: len(dated()) == len(FIXED))

    asyncio.run(read())
    assert dated() == {f"c{300 + n}": value for n, value in enumerate(FIXED)}


@pytest.mark.parametrize(
    ("address", "device", "problem"),
    [
        (100, "", "its quality is invalid"),
        (999, "", "does not give address 999"),
        (205, "common_address = 9", "9 refuses"),
    ],
)
def test_a_point_that_gives_nothing_is_named(peer, address, device, problem):
    bench = Bench()

    async def read():
        async with bench.running(source(peer.port, [address], device)):
            await bench.until(lambda: bench.health.connected)
            assert problem in bench.health.problem

    asyncio.run(read())
    assert not bench.values


def test_probe_lists_the_points_ready_to_paste(rig, peer):
    rig.configure(f'[[sources]]\nkind = "iec104"\nurl = "tcp://127.0.0.1:{peer.port}"\n[assets.t1]{TRANSFORMER}')
    out = rig.cli("probe", "--seconds", "1").out
    (device,) = tomllib.loads(out[out.index("[[sources.devices]]") : out.rindex("]\n") + 1])["sources"]["devices"]
    assert device["common_address"] == 1
    assert {entry["address"] for entry in device["map"]} == {100, 101, *range(200, 207), *range(300, 307)}
    assert "float 61.3" in out


def with_simulator(rtu, story):
    async def run():
        async with await asyncio.start_server(rtu.serve, "127.0.0.1", 0) as server:
            await story(server.sockets[0].getsockname()[1])

    asyncio.run(run())


def show(rtu, count):
    start_us = now_us() // SECOND_US * SECOND_US - HOUR
    for n in range(count):
        rtu.show(Sample(start_us + n * SECOND_US, {"top_oil_c": n, "load_a": 500, "ambient_c": 20}))
    return [(start_us + n * SECOND_US, n) for n in range(count)]


def test_events_stay_in_the_device_until_they_are_on_disk_and_only_reads_are_sent(monkeypatch):
    rtu, bench, on_disk, waiting, sent = Rtu(), Bench(), asyncio.Event(), [], []
    show(rtu, 10)

    async def commit(batch):
        waiting.append(batch)
        await on_disk.wait()

    def send(link, message, send=Link.send):
        sent.append((link._master, message))
        send(link, message)

    async def story(port):
        async with bench.running(source(port, [4001, 77])):
            await bench.until(lambda: waiting)
            await asyncio.sleep(0.1)
            assert len(rtu.events) == 31
            on_disk.set()
            await bench.until(lambda: not rtu.events and bench.health.connected)

    bench.commit = commit
    monkeypatch.setattr(Link, "send", send)
    with_simulator(rtu, story)
    assert [message.hex() for ours, message in sent if ours] == ["64010600010000000014", "65010600010000000005"]


def test_dropped_connections_lose_no_event_of_a_device_that_sends_them_again():
    rtu, bench = Rtu(faults=0.03, seed=0), Bench()
    shown = show(rtu, 20)

    async def story(port):
        async with bench.running(source(port, [4001])):
            await bench.until(lambda: not rtu.events)

    with_simulator(rtu, story)
    assert bench.health.drops or bench.health.problem
    assert {(it.time_us, it.value) for it in bench.batch.readings if it.time_us <= shown[-1][0]} == set(shown)


def test_the_example_site_reads_the_simulator():
    bench, port = Bench(), free_port()
    (example,) = site_of((ROOT / "deploy/examples/iec104.toml").read_text().replace("2404", str(port))).sources
    values = {"top_oil_c": 61.3, "load_a": 840, "ambient_c": -12.5}

    async def read():
        async with bench.running(example):
            await play(port, paced([Sample(T0, values)], 0))

    asyncio.run(read())
    assert {it.channel: it.value for it in bench.batch.readings if it.time_us == T0} == values


def test_the_devices_overflow_point_records_one_gap():
    rtu, bench = Rtu(), Bench()
    show(rtu, 1)
    rtu._points[9] = Item(9, "single", 1)

    async def story(port):
        async with bench.running(source(port, [4001], "overflow_address = 9", "100ms")):
            await bench.until(lambda: len(bench.values) > 4)

    with_simulator(rtu, story)
    assert bench.reasons == ["gap"]


@pytest.mark.parametrize(
    ("old", "new", "key"),
    [
        ("timeout", "t2 = '20s'\ntimeout", "t2"),
        ("timeout", "w = 13\ntimeout", "w"),
        ("timeout", "common_address = 1\ntimeout", "common_address"),
        ("address = 100", "address = 16777216", "address"),
        ("top_oil_c", "top_oil", "channel"),
    ],
)
def test_a_wrong_setting_is_named(old, new, key):
    with pytest.raises(SettingError) as refused:
        site_of(f"{SOURCE.replace('{port}', '2404').replace(old, new)}[assets.t1]{TRANSFORMER}")
    assert refused.value.key.endswith(f".{key}")
