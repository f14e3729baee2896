"""The example sites, their simulators, `check` and `probe`."""

import asyncio
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import serial

from agewatch.cli.probe import _Health
from agewatch_drivers.mqtt.subscriber import Subscriber
from agewatch_simulators.devices import gateway, instrument, modbus, sparkplug
from agewatch_simulators.devices.sparkplug import EdgeNode
from agewatch_simulators.links import Pty, Sample, paced
from agewatch_simulators.recorder_device import Recorder, Wiring
from agewatch_simulators.servers import free_port
from agewatch_simulators.transformer import Transformer
from tests.drivers.devices.bench import background
from tests.harness import DAY, HOUR, MINUTE, ROOT, T0, TRANSFORMER, publish, wait_for

EXAMPLES = ("mqtt", "sparkplug", "modbus-tcp", "modbus-rtu", "instrument")


def example(name, broker=None, folder=None, port=5020):
    """Return an example site, with its addresses moved to the test's own."""
    text = (ROOT / "deploy" / "examples" / f"{name}.toml").read_text(encoding="utf-8")
    if broker:
        text = text.replace("mqtt://127.0.0.1:1883", broker.url)
    return text.replace('"/tmp/', f'"{folder}/').replace(":5020", f":{port}").replace('"5s"', '"1ms"\ntimeout = "2s"')


def test_one_day_gives_the_same_age_through_every_protocol(rig, broker):
    unit, port = Transformer(peak_pu=1.5, dropouts_a_week=0, mean_ambient_c=25), free_port()
    samples = list(unit.samples(range(T0, T0 + DAY + 1, 5 * MINUTE)))
    sites = [re.sub(r"\bt1\b", name, example(name, broker, rig.folder, port)) for name in EXAMPLES]
    rig.configure("".join(sites) + f"[assets.own]{TRANSFORMER}").start(connected=False)
    rig.wait(lambda status: all(source["connected"] for source in status["sources"][:2]))
    publish(broker, [("agewatch/own", {"time": sample.time_us, **sample.values}) for sample in samples])

    async def play():
        await asyncio.gather(
            gateway.play(broker.url, paced(samples, 0)),
            sparkplug.play(broker.url, paced(samples, 0)),
            modbus.play(port, paced(samples, 0)),
            modbus.play(rig.folder / "monitor.tty", paced(samples, 0)),
            instrument.play(rig.folder / "instrument.tty", paced(samples, 0), faults=0.2),
        )

    asyncio.run(play())
    assets = rig.wait(lambda status: all((it["observed_h"] or 0) > 23.999 for it in status["assets"].values()))[
        "assets"
    ]
    own = assets.pop("own")["aged_h"]
    # Noise, and holding the top oil between samples, leave a few per cent.
    assert own == pytest.approx(unit.aged_h, rel=0.05)
    for name, found in assets.items():
        # The Sparkplug node lives on for a moment after its last sample.
        assert found["aged_h"] == pytest.approx(own, rel=1e-3 if name == "sparkplug" else 1e-12), name
        assert found["unobserved_h"] == 0
        assert name == "sparkplug" or found["readings"] == 3 * len(samples)


def test_sparkplug_aliases_and_a_steady_value_outlast_a_restart_of_the_daemon(rig, broker):
    node, values = EdgeNode(), {"load_a": 1000, "top_oil_c": 84, "ambient_c": 20}
    rig.configure(example("sparkplug", broker)).start()
    publish(broker, node.births(Sample(T0, values)))
    rig.settled("t1", 3)
    assert rig.stop() == 0
    rig.start()
    publish(broker, node.data(Sample(T0 + 10 * HOUR, values | {"ambient_c": -5})))
    found = rig.wait(lambda status: status["assets"]["t1"]["as_of"] >= "2026-01-01T10")["assets"]["t1"]
    # 84 °C of oil and the rated gradient of 26 K are 110 °C, at which an hour ages an hour.
    assert (found["aged_h"], found["unobserved_h"], found["quarantined"]) == (pytest.approx(10), 0, 0)


@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.parametrize(
    ("right", "wrong", "key", "mend"),
    [
        ('"t1"', '"t11"', r"(assets\.TR-01|asset)", "Did you mean t1?"),
        ('"top_oil_c"', '"topoil_c"', r"map\[1\]\.channel", "Did you mean top_oil_c?"),
        ('"ambient_c"(, unit = "K")?', '"ambient_c", unit = "kPa"', r"map\[2\]\.unit", "Use one of: °C, °F, K."),
    ],
)
def test_check_refuses_an_unknown_asset_channel_or_unit(rig, name, right, wrong, key, mend):
    result = rig.configure(re.sub(right, wrong, example(name))).cli("check")
    assert (result.code, mend in result.err) == (2, True), result
    assert re.search(rf"sources\[0\]\.((routes|devices)\[0\]\.)?{key} ", result.err)


@pytest.mark.parametrize(
    ("name", "right", "wrong", "message"),
    [
        ("mqtt", "{asset}/", "tr-{asset}/", "routes[0].topic cannot have the level 'tr-{asset}'"),
        ("mqtt", "{asset}/", "x/", "routes[0].assets needs {asset}"),
        (
            "mqtt",
            '"air.K"',
            '"air[*]"',
            "map[2].path is not a path from '[*]' on. Name an array with the route's key each",
        ),
        ("mqtt", "%d.%m.%Y ", "", "time_format must give the year"),
        ("mqtt", 'good = ["GOOD"]', "", "routes[0].good is missing"),
        ("mqtt", '"ambient_c"', '"top_oil_c"', "map[2].channel is top_oil_c, as in map[1]"),
        ("mqtt", '"ambient_c"', '"ambient"', "map[2].channel is ambient, which does not end in a unit"),
        ("mqtt", '"K",', '"K", atmosphere_kpa = 90,', "atmosphere_kpa is for gauge pressure"),
        ("sparkplug", '"Gateway1"', '"+"', "devices[0].node must be one level"),
        ("sparkplug", 'asset = "t1"', "", "devices[0].asset is missing"),
        ("modbus-tcp", "address = 4", "address = 3", "map[1].address overlaps the value at map[0].address"),
        ("modbus-tcp", "max_skip = 1", "", "time_address needs all of the device's values in one request"),
        ("modbus-tcp", 'url = "tcp://127.0.0.1:5020"', 'host = "a"', 'Write url = "tcp://host:502"'),
        ("modbus-tcp", "interval =", "baud = 9600\ninterval =", "baud is for RTU"),
        ("modbus-rtu", "unit_id = 1", "unit_id = 0", "unit_id cannot be 0"),
        (
            "instrument",
            'field = "oil"',
            'field = "oill"',
            "map[1].field names oill, which is not in fields. Did you mean oil?",
        ),
        ("instrument", '"nmea"', '"crc16"', "checksum cannot be 'crc16'"),
    ],
)
def test_check_explains_other_mistakes_in_a_mapping(rig, name, right, wrong, message):
    result = rig.configure(example(name).replace(right, wrong)).cli("check")
    assert (result.code, message in result.err) == (2, True), result


def test_check_refuses_a_channel_that_no_asset_has_where_the_topic_names_the_asset(rig):
    site = example("mqtt").replace('assets = { "TR-01" = "t1" }', "")
    assert rig.configure(site).cli("check").code == 0
    result = rig.configure(site.replace('"top_oil_c"', '"topoil_c"')).cli("check")
    assert "routes[0].map[1].channel names topoil_c, which no asset has. Did you mean top_oil_c?" in result.err


def test_the_daemon_finds_its_own_line_behind_boot_chatter(rig):
    with Pty(rig.folder / "tty") as line:
        rig.configure(f'[[sources]]\nkind = "serial"\nport = "{line.path}"\n[assets.t1]{TRANSFORMER}').start()
        asyncio.run(line.write(b"\xff\0Booting...t1,hot_spot_c,1767225600,110\r\n"))
        assert rig.settled("t1", 1)["hot_spot_c"] == 110


def probe_during(rig, act, *options):
    """Probe an MQTT source, and do something once it has subscribed."""
    with ThreadPoolExecutor(1) as pool, pytest.MonkeyPatch.context() as patch:
        up, acts = _Health.up, []
        patch.setattr(_Health, "up", lambda health: up(health) or acts or acts.append(pool.submit(act)))
        result = rig.cli("probe", *options)
    acts[0].result()
    return result


@pytest.mark.parametrize("name", ["mqtt", "sparkplug", "modbus", "instrument"])
def test_probe_shows_the_readings_of_each_simulator_command_and_stores_nothing(rig, broker, name):
    tty = rig.folder / ("monitor.tty" if name == "modbus" else "instrument.tty")
    rig.configure(example("modbus-rtu" if name == "modbus" else name, broker, rig.folder))
    command = [sys.executable, "-m", "agewatch", "simulate", name, "--days=0.01"]
    if name in ("mqtt", "sparkplug"):
        result = probe_during(
            rig, lambda: subprocess.run([*command, "--mqtt", broker.url], check=True), "--count=3", "--json"
        )
    else:
        with subprocess.Popen([*command, "--pty", tty]) as device:
            try:
                wait_for(tty.exists)
                result = rig.cli("probe", "--count=3", "--json")
            finally:
                device.terminate()
    arrivals = result.json()["arrivals"]
    assert {it["channel"] for arrival in arrivals for it in arrival["readings"]} == {"load_a", "top_oil_c", "ambient_c"}
    assert (len(arrivals), (rig.folder / "data").exists()) == (3, False)


def test_probe_says_why_there_is_no_reading_and_leaves_a_running_daemon_alone(rig, broker):
    good = gateway.document(Sample(T0, {"load_a": 840, "top_oil_c": 61.5, "ambient_c": 20}))
    messages = [
        (gateway.TOPIC, good | {"air": {"K": -999}, "windings": [{"kA": 84, "q": "GOOD"}]}),
        ("substation/TR-02/telemetry", good),
        ("agewatch/t2/load_a", "5"),
        ("elsewhere", b"\x1b[2J\xff"),
    ]
    with Pty(rig.folder / "tty") as line:
        rig.configure(f'{example("mqtt", broker)}[[sources]]\nkind = "serial"\nport = "{line.path}"\n').start()
        result = probe_during(rig, lambda: publish(broker, messages), "0", "--count=4", "--topic=elsewhere")
        held = rig.cli("probe", "1")
    for expected in [
        "reading    t1 top_oil_c = 61.5 at 2026-01-01T00:00:00Z",
        "t1 load_a = 84000 at 2026-01-01T00:00:00Z out_of_range",
        "t1 ambient_c: -999 means no reading",
        "TR-02 is not in the route's assets",
        "unknown_asset: t2 is not in the site file",
        "elsewhere \\x1b[2J\\xff\n  note       no route has this topic",
        "Arrived: 4. Readings: 1. Set aside: 2.",
    ]:
        assert expected in result.out
    assert (held.code, f"The daemon holds {line.path}" in held.err) == (1, True)
    assert rig.settled("t1", 1)["quarantined"] == 1
    assert not [entry for entry in rig.log.splitlines() if "unavailable" in entry and broker.url in entry]
    assert re.search(r"as agewatch-probe-\w+ \(p2, c1", (broker.folder / "server.log").read_text())


def test_probe_asks_for_no_rebirth_and_ends_on_time(rig, broker, monkeypatch):
    published = []
    monkeypatch.setattr(Subscriber, "publish", lambda *message: published.append(message))
    monkeypatch.setattr("agewatch_drivers.sparkplug.source._TICK_S", 0.01)
    result = rig.configure(example("sparkplug", broker)).cli("probe", "--seconds=1")
    assert (result.code, published) == (1, [])
    assert "Substation/Gateway1 has sent no birth yet" in result.err


def test_probe_shows_the_start_of_a_recorders_dump_and_does_not_confirm_it(rig):
    unit = Recorder("t1", lambda seconds: 30 + seconds // 3600, T0, 86_400, 600, 0.5)

    async def probe(line):
        async with background(Wiring(line).serve(unit, until_confirmed=False)):
            return await asyncio.to_thread(rig.cli, "probe")

    with Pty(rig.folder / "tty") as line:
        source = f'kind = "serial"\nprotocol = "recorder"\nport = "{line.path}"\nchannel = "top_oil_c"'
        rig.configure(f"[[sources]]\n{source}\n[assets.t1]{TRANSFORMER}")
        result = asyncio.run(probe(line))
    assert (result.code, "t1 top_oil_c = 30 at 2026-01-01T00:00:00Z" in result.out, unit.confirmed) == (0, True, 0), (
        result
    )


def test_probe_explains_a_wrong_name_and_a_port_that_is_absent_or_taken(rig):
    rig.configure(example("instrument", folder=rig.folder) + '[[sources]]\nkind = "serial"\nport = "x"\nname = "spare"')
    for arguments, code, message in [
        ([], 2, "has several sources: 0 ("),
        (["spar"], 2, "has no source spar. Did you mean spare?"),
        (["spare", "--topic=#"], 2, "--topic is for MQTT"),
        (["0"], 1, "No such file"),
    ]:
        result = rig.cli("probe", *arguments)
        assert (result.code, message in result.err) == (code, True), result
    with Pty(rig.folder / "instrument.tty") as line, serial.Serial(str(line.path), exclusive=True):
        assert "holds the port" in rig.cli("probe", "0").err
