"""The DNP3 source against opendnp3, and against the simulator where an outstation must misbehave."""

import asyncio
import contextlib
import importlib.util
import struct
import subprocess
import sys
from pathlib import Path

import pytest

from agewatch_simulators.devices import dnp3
from agewatch_simulators.links import Sample, paced
from agewatch_simulators.servers import free_port
from tests.drivers.devices.bench import Bench, source_of
from tests.harness import HOUR, MINUTE, ROOT, T0, TRANSFORMER, site_of
from tests.station_rig import Peer, check_station

KEYS = 'kind = "dnp3"\nurl = "tcp://127.0.0.1:{port}"\ninterval = "50ms"\nrefresh = "500ms"\ntimeout = "1500ms"\n'
MAP = 'asset = "t1"\nmap = [{ index = 0, channel = "load_a" }, { index = 1, channel = "top_oil_c" }]\n'
VALUES = {"load_a": 800.0, "top_oil_c": 61.3, "ambient_c": 20.0}


@pytest.fixture
def opendnp3():
    if not importlib.util.find_spec("opendnp3"):
        pytest.skip("yadnp3 has wheels for x86-64 only")
    with Peer(sys.executable, Path(__file__).with_name("opendnp3_outstation.py")) as peer:
        yield peer


def source_at(port, more=""):
    return source_of(f"{KEYS.format(port=port)}{more}\n[[devices]]\n{MAP}")


def dated(bench, channel="top_oil_c"):
    """Return the events that were stored. The daemon's own times are never whole milliseconds."""
    found = [one for one in bench.batch.readings if one.channel == channel and one.time_us < T0 + 24 * HOUR]
    return [(one.time_us, one.value) for one in found if one.time_us % 1000 == 0]


def first_refresh(source):
    bench = Bench(["t1"])

    async def run():
        async with bench.running(source):
            await bench.until(lambda: bench.health.connected)

    asyncio.run(run())
    return bench


class Recording(dnp3.Outstation):
    def __init__(self):
        super().__init__()
        self.requests = []
        self.show(Sample(T0, VALUES))

    def answer(self, request):
        self.requests.append(request[1:])
        return super().answer(request)


def watch(outstation, until, more="", bench=None):
    """Run the source against an outstation in this process until a condition on the bench holds."""
    bench, port = bench or Bench(["t1"]), free_port()

    async def run():
        with contextlib.closing(await asyncio.start_server(outstation.serve, "127.0.0.1", port)):
            async with bench.running(source_at(port, more)):
                await bench.until(lambda: until(bench))

    asyncio.run(run())
    return bench


def test_day_through_faults_gives_the_age_of_mqtt(rig, opendnp3):
    check_station(rig, opendnp3, f"[[sources]]\n{KEYS}[[sources.devices]]\n{MAP}")


def test_probe_lists_points_and_leaves_the_events_and_the_overflow_to_the_daemon(rig, opendnp3):
    sent = [(T0 + n * MINUTE, 50.25 + n) for n in range(60)]
    for time_us, value in sent:
        opendnp3.send(1, value, time_us)
    site = f"[assets.t1]{TRANSFORMER}[[sources]]\n{KEYS.format(port=opendnp3.port)}"
    result = rig.configure(site).cli("probe", "--seconds", 1)
    assert '{ index = 0, channel = "?" },  # 0 (RESTART)\n    { index = 1, channel = "?" },  # 109.25\n' in result.out
    table = result.out[result.out.index("[[sources.devices]]") : result.out.index("# Keep")]
    kept = [line for line in table.splitlines() if '"?" }' not in line or "109.25" in line]
    pasted = site_of(site + "\n".join(kept).replace("?", "t1", 1).replace("?", "top_oil_c"))
    bench = first_refresh(pasted.sources[0])
    assert (dated(bench), bench.reasons) == (sent[10:], ["gap"])
    assert "buffer overflowed" in bench.health.problem


def test_counter_and_binary_input_come_with_their_times(opendnp3):
    opendnp3.send("counter", 4_000_000_001, T0)
    opendnp3.send("binary", 1, T0 + MINUTE)
    entries = ", ".join(f'{{ index = 0, type = "{name}", channel = "{name}" }}' for name in ("counter", "binary"))
    source = source_of(f'{KEYS.format(port=opendnp3.port)}[[devices]]\nasset = "t1"\nmap = [{entries}]')
    bench = first_refresh(source)
    assert (dated(bench, "counter"), dated(bench, "binary")) == ([(T0, 4_000_000_001)], [(T0 + MINUTE, 1)])
    assert (sorted(bench.values[2:4]), bench.health.problem) == ([("binary", 1), ("counter", 4_000_000_001)], None)


def test_example_reads_the_simulator_through_dropped_connections(monkeypatch):
    for name in ("FIRST_RETRY_S", "LAST_RETRY_S"):
        monkeypatch.setattr(f"agewatch_drivers.source.{name}", 0.01)
    port, bench = free_port(), Bench(["t1"])
    text = (ROOT / "deploy/examples/dnp3.toml").read_text().replace(":20000", f":{port}")
    samples = [Sample(T0 + n * MINUTE, VALUES | {"top_oil_c": 60 + n / 10}) for n in range(40)]

    async def run():
        async with bench.running(site_of(text).sources[0]):
            await dnp3.play(port, paced(samples, 0), faults=0.1, seed=1)

    asyncio.run(run())
    assert sorted(set(dated(bench))) == [(sample.time_us, sample.values["top_oil_c"]) for sample in samples]


def test_outstation_that_asks_for_the_time_gets_only_the_documented_requests():
    outstation = Recording()
    watch(outstation, lambda _: len(outstation.requests) > 12)
    others = {request.hex(" ") for request in outstation.requests if request[0] != 1}
    assert others == {"00", "15 3c 02 06 3c 03 06 3c 04 06", "02 50 01 00 07 07 00"}


def test_nothing_is_confirmed_before_the_commit():
    outstation, seen = Recording(), []

    class Slow(Bench):
        async def commit(self, batch):
            await asyncio.sleep(0.05)
            seen.append(len(outstation.events))
            self.submit(batch)

    watch(outstation, lambda _: not outstation.events, bench=Slow())
    assert seen[0] == 3


def test_fragment_with_an_unknown_object_is_not_confirmed():
    class Strange(Recording):
        def _read(self, asked):
            if bytes([60, 2]) not in asked:
                return super()._read(asked)
            self.show(Sample(T0 + MINUTE, VALUES))
            return bytes([99, 1, 0x17, 1, 0, 0]) + super()._read(asked)[0], 0

    bench = watch(Strange(), lambda bench: len(dated(bench)) == 2)
    assert bench.health.problem == "events of group 99, variation 1 cannot be read"


def test_plain_outstation_is_read_by_class_and_its_losses_are_shown():
    class Plain(Recording):
        def _read(self, asked):
            if any(header[0] != 60 for header in asked):
                return b"", 0x200
            body, _ = super()._read(asked)
            return struct.pack("<BBBBBBi", 32, 1, 0x17, 1, 1, 1, 61) if self._unconfirmed else body, 0

    bench = watch(Plain(), lambda bench: bench.health.connected)
    assert (bench.values[:2], bench.reasons) == ([("load_a", 800), ("top_oil_c", 61.3)], ["too_old"])
    assert bench.health.problem.startswith("analog 1 has fractions, but also comes as a whole number")


def test_unsolicited_event_and_link_frames_are_answered():
    heard = bytearray()

    class Talker(Recording):
        async def serve(self, reader, writer):
            self.writer, feed = writer, reader.feed_data
            reader.feed_data = lambda data: (heard.extend(data), feed(data))
            await super().serve(reader, writer)

        def answer(self, request):
            if request[1] == 2:
                event = struct.pack("<BBBBBBf", 32, 7, 0x17, 1, 1, 1, 70.5) + (T0 // 1000 + 1).to_bytes(6, "little")
                self.writer.write(dnp3.frame(b"", 0x49) + 2 * dnp3.frame(b"\xc0\xf5\x82\0\0" + event, 0x73))
            return super().answer(request)

    bench = watch(Talker(), lambda _: b"\xd5\x00" in heard)
    assert dated(bench) == [(T0, 61.3), (T0 + 1000, 70.5)]
    # A link status, and an acknowledgement for each copy of the frame.
    assert (heard.count(b"\x05\x64\x05\x8b"), heard.count(b"\x05\x64\x05\x80")) == (1, 2)


def test_times_are_local_only_if_the_source_says_so():
    bench = watch(Recording(), dated, 'timezone = "Asia/Seoul"')
    assert dated(bench) == [(T0 - 9 * HOUR, 61.3)]


def test_library_is_not_loaded_by_reading_the_site():
    script = "import sys, pathlib, agewatch.site.loading as s; s.load_site(pathlib.Path(sys.argv[1]))"
    command = [sys.executable, "-c", f"{script}; sys.exit('dnp3' in sys.modules)", ROOT / "deploy/examples/dnp3.toml"]
    assert subprocess.run(command).returncode == 0


def test_check_gives_the_command_for_a_missing_library(rig, monkeypatch):
    monkeypatch.setitem(sys.modules, "dnp3", None)
    result = rig.configure((ROOT / "deploy/examples/dnp3.toml").read_text()).cli("check")
    assert (result.code, "sources[0].kind needs the extra dnp3" in result.err) == (2, True)
    assert f"-c {ROOT}/constraints.txt -e '{ROOT}[dnp3]'" in result.err
