"""The IEC 61850 source against libiec61850, and against the simulator where a device must misbehave."""

import asyncio
import math
import re
import socket
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from open61850.data import BoolData, IntData, OctetStringData, UIntData, VisibleStringData
from open61850.mms import MmsClient, OptFlds, TrgOps
from open61850.mms.report import bitstring_of
from open61850.server import protocol

from agewatch_drivers.iec61850.references import block_reference, point_reference
from agewatch_drivers.times import now_us
from agewatch_simulators.devices import iec61850
from agewatch_simulators.links import Sample, paced
from agewatch_simulators.servers import free_port
from tests.drivers.devices.bench import Bench, source_of
from tests.harness import HOUR, MINUTE, ROOT, T0, TRANSFORMER, site_of
from tests.station_rig import Peer, check_station

KEYS = 'kind = "iec61850"\nurl = "tcp://127.0.0.1:{port}"\nrefresh = "300ms"\ntimeout = "1500ms"\n'
MAP = """asset = "t1"
map = [
    { reference = "TR1MON/MMXU1.A.phsA", channel = "load_a" },
    { reference = "TR1MON/STMP1.Tmp.mag.f", channel = "top_oil_c" },
]
"""
BLOCK = "TR1MON/LLN0$BR$brcb01"
EXAMPLE = ROOT / "deploy/examples/iec61850.toml"
VALUES = {"load_a": 800.0, "top_oil_c": 61.3, "ambient_c": 20.0}
# libiec61850's numbers for the bits of a quality.
FLAGS = {2: "invalid", 3: "questionable", 128: "old-data", 1024: "substituted", 2048: "test", 4096: "operator-blocked"}


@pytest.fixture
def peer():
    with Peer(sys.executable, Path(__file__).with_name("libiec61850_server.py")) as peer:
        yield peer


@pytest.fixture
def monitor():
    with iec61850.Monitor(free_port()) as monitor:
        monitor.start()
        monitor.show(Sample(T0, VALUES))
        yield monitor


@pytest.fixture
def writes(monkeypatch):
    """Record every write, and fail on any request but a write or one of the four that only read."""
    found, services = [], set()
    write, request = MmsClient.write_many, MmsClient.request
    monkeypatch.setattr(MmsClient, "write_many", lambda *given: found.extend(map(str, given[1])) or write(*given))
    monkeypatch.setattr(MmsClient, "request", lambda *given: services.add(given[1][0] & 0x1F) or request(*given))
    yield found
    assert services <= {1, 4, 6, 12} | ({5} if found else set())


def source_at(port, block=BLOCK, more="", entries=MAP):
    report = f'report = "{block}"\n' if block else ""
    return source_of(f"{KEYS.format(port=port)}{more}\n[[devices]]\n{report}{entries}")


def watch(source, bench=None, then=lambda: None, until=lambda _: True):
    """Run a source to its first refresh, call `then`, and go on until a condition on the bench holds."""
    bench = bench or Bench(["t1"])
    bench.health.connected = False

    async def run():
        async with bench.running(source):
            await bench.until(lambda: bench.health.connected)
            then()
            await bench.until(lambda: until(bench))

    asyncio.run(run())
    return bench


def dated(bench):
    """Return the oil's events that were stored. The daemon's own times are never whole milliseconds."""
    found = [one for one in bench.batch.readings if one.channel == "top_oil_c" and not math.isnan(one.value)]
    return [(one.time_us, one.value) for one in found if one.time_us % 1000 == 0]


def send(peer, value, time_us, more=""):
    print(1, value, time_us // 1000, more, file=peer.process.stdin, flush=True)
    assert peer.process.stdout.readline()


def details(bench, reason):
    return [item.detail for item in bench.batch.rejected if item.reason == reason]


def test_day_through_faults_gives_the_age_of_mqtt(rig, peer):
    check_station(rig, peer, f'[[sources]]\n{KEYS}[[sources.devices]]\nreport = "{BLOCK}"\n{MAP}')


def test_resuming_gives_each_event_once_and_an_overflow_is_one_gap(peer):
    source, sent = source_at(peer.port), [(T0 + n * MINUTE + 123_000, 50.25 + n / 8) for n in range(1200)]

    def play(start, end):
        for time_us, value in sent[start:end]:
            send(peer, value, time_us)

    bench = watch(source, then=lambda: play(0, 5), until=lambda bench: len(dated(bench)) == 5)
    play(5, 9)
    watch(source, bench)
    assert (dated(bench), details(bench, "gap")) == (sent[:9], [])
    play(9, 1200)
    kept = dated(watch(source, watch(source, bench)))[9:]
    assert 0 < len(kept) < 1191
    assert kept == sent[-len(kept) :]
    assert ["overflowed" in detail for detail in details(bench, "gap")] == [True]


def test_each_flag_of_quality_ends_the_value_even_if_its_time_stands_still(peer):
    def play():
        send(peer, 60, T0)
        for bits in FLAGS:
            send(peer, 60, T0, bits)
        send(peer, 61, T0 + MINUTE)

    began_us = now_us()
    bench = watch(source_at(peer.port), then=play, until=lambda bench: len(dated(bench)) == 2)
    assert dated(bench) == [(T0, 60), (T0 + MINUTE, 61)]
    ended = bench.batch.rejected[-len(FLAGS) :]
    assert [item.detail for item in ended] == [f"its quality is {flag}" for flag in FLAGS.values()]
    assert all(item.time_us >= began_us for item in ended)


def test_unsynchronised_time_counts_from_arrival_and_is_set_aside_if_it_was_buffered(peer):
    source = source_at(peer.port)
    bench = watch(
        source,
        then=lambda: send(peer, 70, T0, "0 unsynchronised"),
        until=lambda bench: "Check its clock" in bench.health.problem,
    )
    send(peer, 71, T0 + MINUTE, "0 unsynchronised")
    send(peer, 72, T0 + 2 * MINUTE)
    watch(source, bench)
    assert (dated(bench), bench.reasons.count("too_old")) == ([(T0 + 2 * MINUTE, 72)], 1)
    assert {value for _, value in bench.values if value > 0} == {70, 72}


def test_writes_are_only_those_needed_and_documented(peer, writes):
    needed = {
        "": [],
        BLOCK: ["ResvTms", "EntryID", "RptEna"],
        "TR1MON/LLN0$BR$bare01": ["ResvTms", "OptFlds", "TrgOps", "EntryID", "RptEna"],
        "TR1MON/LLN0$RP$urcb01": ["Resv", "RptEna"],
    }
    for n, (block, attributes) in enumerate(needed.items()):
        writes.clear()
        bench = watch(
            source_at(peer.port, block),
            then=lambda n=n: send(peer, 60 + n, T0 + n * MINUTE),
            until=lambda bench, n=n: ("top_oil_c", 60 + n) in bench.values,
        )
        assert (writes, details(bench, "gap")) == ([f"{block}${attribute}" for attribute in attributes], [])
        assert dated(bench)[-1:] == ([(T0 + n * MINUTE, 60 + n)] if block else [])
    manual = (ROOT / "docs/reference/iec61850.md").read_text().split("## Writes")[1].split("\n## ")[0]
    assert set(re.findall(r"^\| `(\w+)`", manual, re.M)) == {name for names in needed.values() for name in names}


def test_two_blocks_share_a_connection(peer):
    second = ']\n[[devices]]\nreport = "TR1MON/LLN0.bare01"\nasset = "t1"\nmap = ['
    entries = MAP.replace('"load_a" },', f'"load_a" }}{second}')

    def load(bench):
        return [one.value for one in bench.batch.readings if (one.channel, one.time_us) == ("load_a", T0)]

    bench = watch(
        source_at(peer.port, entries=entries),
        then=lambda: (peer.send(0, 800, T0), peer.send(1, 60, T0)),
        until=lambda bench: load(bench) and dated(bench),
    )
    assert (load(bench), dated(bench), details(bench, "gap")) == ([800], [(T0, 60)], [])


def test_block_of_another_client_is_left_alone_until_it_is_free(peer, writes):
    send(peer, 60, T0)
    with MmsClient.connect("127.0.0.1", peer.port) as other:
        other.write(f"{BLOCK}$ResvTms", IntData(1))
        other.write(f"{BLOCK}$RptEna", BoolData(True))
        writes.clear()
        bench = Bench(["t1"])

        def leave():
            assert bench.health.problem.startswith("only polling, since TR1MON/LLN0.BR.brcb01 is in use by a client")
            assert (writes, bench.values) == ([], [("top_oil_c", 60)])
            other.close()

        watch(source_at(peer.port), bench, leave, lambda bench: "polling" not in bench.health.problem)
    assert writes[-1] == f"{BLOCK}$RptEna"


def test_probe_lists_blocks_and_points_to_paste_and_writes_nothing(rig, peer, writes):
    send(peer, 61.3, T0)
    site = f"[assets.t1]{TRANSFORMER}[[sources]]\n{KEYS.format(port=peer.port)}"
    out = rig.configure(f'{site}[[sources.devices]]\nreport = "{BLOCK}"\n{MAP}').cli("probe", "--seconds", 1).out
    assert writes == []
    assert 'report = "TR1MON/LLN0.RP.urcb01"  # unbuffered, free at present' in out
    assert '{ reference = "TR1MON/MMXU1.A.phsA.cVal.mag.f", channel = "?" },  # 0.0 (invalid)' in out
    assert '{ reference = "TR1MON/LLN0.Beh.stVal", channel = "?" }' in out
    table = next(part for part in out.split("\n\n") if 'brcb01"  # buffered' in part).split("# Keep")[0]
    kept = [line for line in table.splitlines() if '"?" }' not in line or "61.3" in line]
    pasted = site_of(site + "\n".join(kept).replace("?", "t1", 1).replace("?", "top_oil_c"))
    bench = watch(pasted.sources[0])
    assert (dated(bench), bench.health.problem) == ([(T0, 61.3)], None)


@pytest.mark.parametrize(
    ("block", "reference", "problem"),
    [
        ("TR1MON/LLN0.none01", "LLN0.Beh", "only polling, since TR1MON/LLN0.BR.none01 is not on the device"),
        (BLOCK, "LLN0.Beh", "TR1MON/LLN0.Beh is only polled"),
        (BLOCK, "STMP2.Tmp", "the device does not give TR1MON/STMP2.Tmp"),
    ],
)
def test_wrong_name_is_shown_and_costs_no_other_point(peer, block, reference, problem):
    send(peer, 60, T0)
    bench = watch(source_at(peer.port, block, entries=MAP.replace("MMXU1.A.phsA", reference)))
    assert bench.health.problem.startswith(problem)
    assert ("top_oil_c", 60) in bench.values


def test_example_reads_the_simulator_through_dropped_connections(monkeypatch):
    for name in ("FIRST_RETRY_S", "LAST_RETRY_S"):
        monkeypatch.setattr(f"agewatch_drivers.source.{name}", 0.01)
    port, bench = free_port(), Bench(["t1"])
    text = EXAMPLE.read_text().replace(':10102"', f':{port}"\nrefresh = "300ms"')
    samples = [Sample(T0 + n * MINUTE, VALUES | {"top_oil_c": 60 + n / 10}) for n in range(40)]

    async def run():
        async with bench.running(site_of(text).sources[0]):
            await iec61850.play(port, paced(samples, 0), faults=0.1, seed=1)

    asyncio.run(run())
    assert dated(bench) == [(sample.time_us, sample.values["top_oil_c"]) for sample in samples]
    assert "gap" not in bench.reasons


def test_integrity_reports_are_kept_and_dated_when_they_were_made(monitor, writes):
    monitor.model.set(f"{BLOCK}$TrgOps", TrgOps(integrity=True).to_bitstring())
    monitor.model.set(f"{BLOCK}$IntgPd", UIntData(50))
    began_us = now_us()
    bench = watch(source_at(monitor.port), until=lambda bench: len(dated(bench)) > 2)
    assert all(time_us > began_us for time_us, _ in dated(bench)[1:])
    assert [name.rpartition("$")[2] for name in writes] == ["ResvTms", "EntryID", "RptEna"]


@pytest.mark.parametrize("newest", [0, 1])
def test_restart_is_a_gap_though_the_device_takes_any_entry_id(monitor, newest):
    monitor.show(Sample(T0 + MINUTE, VALUES | {"top_oil_c": 62}))
    bench = watch(source_at(monitor.port))
    monitor.stop()
    with iec61850.Monitor(monitor.port) as restarted:
        restarted.start()
        restarted.model.set(f"{BLOCK}$EntryID", OctetStringData(newest.to_bytes(8)))
        watch(source_at(monitor.port), bench)
    assert ["restart" in detail for detail in details(bench, "gap")] == [True]


def test_unreadable_report_and_overflow_flag_are_gaps(monitor):
    def play():
        monitor.broadcast(protocol.information_report([VisibleStringData("meas")], list_name="RPT"))
        next(iter(monitor.reports.controls.values())).overflowed = True
        monitor.show(Sample(T0 + MINUTE, VALUES | {"top_oil_c": 62}))

    bench = watch(source_at(monitor.port), then=play, until=lambda bench: len(dated(bench)) == 2)
    unreadable, overflow = details(bench, "gap")
    assert ("cannot be read" in unreadable, "overflowed" in overflow) == (True, True)


def test_report_that_is_cut_between_its_segments_comes_again(monitor):
    def play():
        fields = OptFlds(entry_id=True, segmentation=True).to_bitstring()
        head = [VisibleStringData("meas"), fields, OctetStringData((2).to_bytes(8)), UIntData(0), BoolData(True)]
        first = [bitstring_of([True, False, False]), monitor.model.get("TR1MON/MMXU1$MX$A")]
        monitor.broadcast(protocol.information_report(head + first, list_name="RPT"))
        monitor.connections[0].close()
        bench.batch.readings.clear()
        monitor.show(Sample(T0 + MINUTE, VALUES | {"top_oil_c": 62}))

    bench = Bench(["t1"])
    watch(source_at(monitor.port), bench, play, dated)
    assert (dated(bench), details(bench, "gap")) == ([(T0 + MINUTE, 62)], [])


def test_times_are_local_only_if_the_source_says_so(monitor):
    assert dated(watch(source_at(monitor.port, more='timezone = "Asia/Seoul"'))) == [(T0 - 9 * HOUR, 61.3)]


def test_stop_does_not_wait_for_a_silent_device():
    before, bench = set(threading.enumerate()), Bench(["t1"])

    async def run(listener):
        keys = KEYS.format(port=listener.getsockname()[1]).replace("1500ms", "1h")
        async with bench.running(source_of(keys)):
            return (await asyncio.get_running_loop().sock_accept(listener))[0]

    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setblocking(False)
        with asyncio.run(run(listener)):
            assert {thread.daemon for thread in set(threading.enumerate()) - before} == {True}


def test_references_may_be_spelled_as_any_tool_does():
    spellings = "LD/MHAI1.HA.har(3).mag.f [MX]", "LD/MHAI1$MX$HA$har[3]$mag$f", "LD/MHAI1.MX.HA.har[3].mag.f"
    assert {str(point_reference(text)) for text in spellings} == {spellings[-1]}
    assert {str(block_reference(text)) for text in ("LD/LLN0.a1", "LD/LLN0.a1[BR]")} == {"LD/LLN0.BR.a1"}


@pytest.mark.parametrize(
    ("good", "bad", "key"),
    [
        ("TR1MON/MMET1.EnvTmp", "MMET1.EnvTmp", "map[2].reference"),
        ("TR1MON/MMET1.EnvTmp", "TR1MON/CSWI1.Pos.SBO[CO]", "map[2].reference"),
        ("LLN0.BR.brcb01", "LLN0.CO.Mod", "devices[0].report"),
    ],
)
def test_check_names_a_bad_reference(rig, good, bad, key):
    result = rig.configure(EXAMPLE.read_text().replace(good, bad)).cli("check")
    assert (result.code, f"{key} must look like TR1MON/" in result.err) == (2, True)


def test_library_is_not_loaded_by_reading_the_site():
    script = "import sys, pathlib, agewatch.site.loading as s; s.load_site(pathlib.Path(sys.argv[1]))"
    assert not subprocess.run(
        [sys.executable, "-c", f"{script}; sys.exit('open61850' in sys.modules)", EXAMPLE]
    ).returncode
