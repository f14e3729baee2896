"""A daemon's results, as two independent masters see them: c104 and modbus-tk."""

import contextlib
import json
import math
import signal
import socket
import subprocess
import sys

import pytest
from modbus_tk.exceptions import ModbusError
from modbus_tk.modbus_tcp import TcpMaster

from agewatch_drivers.times import now_us, to_iso
from agewatch_simulators.servers import free_port
from tests.harness import ROOT, TRANSFORMER, Rig, publish, wait_for
from tests.station_rig import Peer

SITE = """
[scada.modbus]
listen = "127.0.0.1:{modbus}"
max_connections = 3
idle_timeout = "{idle}"
allow = ["127.0.0.1"]
points = [
    {{ address = 0, asset = "t1", key = "hot_spot_c", quality_address = 2 }},
    {{ address = 3, asset = "t1", key = "ratings.load_2h_pu", type = "int16", scale = 0.01 }},
    {{ address = 4, asset = "t1", key = "hot_spot_c", type = "int16", scale = 0.001, quality_address = 5 }},
    {{ address = 6, asset = "t1", key = "alarms.life_used", type = "uint16" }},
]
[scada.iec104]
listen = "127.0.0.1:{iec104}"
common_address = 7
points = [
    {{ address = 1, asset = "t1", key = "hot_spot_c" }},
    {{ address = 2, asset = "t1", key = "ratings.load_2h_pu" }},
    {{ address = 3, asset = "t1", key = "hot_spot_c", type = "scaled", scale = 0.001 }},
    {{ address = 4, asset = "t1", key = "alarms", type = "single" }},
    {{ address = 5, asset = "t1", key = "load_pu", type = "normalised", scale = 2 }},
    {{ address = 6, key = "quarantined", type = "scaled" }},
]
[assets.t1]
max_gap = "5s"
initial_aged_h = 150000
"""
INVALID, NOT_TOPICAL, OVERFLOW = 0x80, 0x40, 0x01
STARTDT, TESTFR = bytes.fromhex("680407000000"), bytes.fromhex("680443000000")
READ = bytes.fromhex("000100000006010300000007")


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    """It starts with the Modbus port in use."""
    with Rig(tmp_path_factory.mktemp("scada")) as rig:
        rig.ports = {"modbus": free_port(), "iec104": free_port()}
        rig.configure(SITE.format(**rig.ports, idle="5min") + TRANSFORMER)
        with socket.create_server(("127.0.0.1", rig.ports["modbus"])):
            rig.start()
            rig.first_faults = rig.wait(lambda status: status["faults"])["faults"]
        rig.wait(lambda status: not status["faults"])
        yield rig


@contextlib.contextmanager
def c104_master(daemon):
    peer = Peer(sys.executable, ROOT / "tests/daemon/scada/c104_master.py")
    peer.port = daemon.ports["iec104"]

    def ask(what="values"):
        print(what, file=peer.process.stdin, flush=True)
        return json.loads(peer.process.stdout.readline())

    with peer:
        wait_for(lambda: len(ask()) == 6)
        yield ask


@pytest.fixture(scope="module")
def master(daemon):
    with c104_master(daemon) as ask:
        yield ask


def modbus(daemon, *request, **options):
    with contextlib.closing(TcpMaster("127.0.0.1", daemon.ports["modbus"])) as client:
        return client.execute(1, *request, **options)


def registers(daemon, function=3):
    return modbus(daemon, function, 0, 7, data_format=">fHhhHH")


def connect(daemon, server, **options):
    return socket.create_connection(("127.0.0.1", daemon.ports[server]), timeout=10, **options)


def is_served(link):
    with contextlib.suppress(ConnectionError):
        link.sendall(READ)
        return bool(link.recv(100))
    return False


def test_a_port_in_use_is_a_fault_until_it_is_free(daemon):
    (fault,) = daemon.first_faults
    assert f"127.0.0.1:{daemon.ports['modbus']}: Address already in use" in fault["message"]


def test_masters_read_the_hot_spot_and_rating_and_see_them_turn_invalid_when_the_sensor_falls_silent(daemon, master):
    assert master()["1"] == master()["2"] == [0, INVALID]
    assert registers(daemon)[1:3] == (1, -32768)

    def while_fed():
        daemon.import_text(f"time,load_a,top_oil_c\n{to_iso(now_us())},750,70\n", "t1")
        status = daemon.wait(lambda status: True)["assets"]["t1"]
        seen, words = master(), registers(daemon, 4)
        return not (seen["2"][1] or seen["4"] != [1, 0] or words[1] or words[5] != 1) and (status, seen, words)

    status, seen, words = wait_for(while_fed)
    # The top oil, and the gradient at 0.75 of the rated load.
    assert seen["1"][0] == words[0] == pytest.approx(70 + 26 * 0.75**1.3, abs=0.01)
    assert seen["2"][0] == pytest.approx(status["ratings"]["load_2h_pu"], abs=0.002)
    assert words[2] == math.floor(100 * seen["2"][0] + 1e-4)
    assert (seen["3"], seen["5"], seen["6"]) == ([0, INVALID | OVERFLOW], [0.375, 0], [0, 0])
    assert words[3:5] == (-32768, 4)

    wait_for(lambda: master()["1"] == master()["2"] == [0, INVALID | NOT_TOPICAL])
    hot_spot, quality, rating, *_, alarm = registers(daemon)
    assert math.isnan(hot_spot)
    assert (quality, rating, alarm) == (2, -32768, 1)


def test_a_lost_thermometer_keeps_the_hot_spot_and_rating_invalid_until_it_returns_or_is_retired(rig, broker):
    rig.ports = {"modbus": free_port(), "iec104": free_port()}
    site = SITE.format(**rig.ports, idle="5min").replace('"5s"', '"3s"')
    site = site.replace('type = "scaled", scale = 0.001', "despite_silence = true") + TRANSFORMER
    rig.configure(site, broker).start()

    def fed(**more):
        publish(broker, [("agewatch/t1", {"time": to_iso(now_us()), "load_a": 750, "ambient_c": 20, **more})])
        with contextlib.suppress(OSError):
            return registers(rig)[:3]

    def is_good(**more):
        return (words := fed(**more)) and words[1] == 0 and words[2] > 0 and words

    with c104_master(rig) as ask:
        # It runs 22 K above its nameplate.
        assert wait_for(lambda: is_good(top_oil_c=80) and registers(rig)[0] > 90)
        seen = wait_for(lambda: fed() and 0 < (seen := ask())["3"][0] < 80 and seen)
    assert seen["1"] == seen["2"] == [0, INVALID | NOT_TOPICAL]
    assert (seen["3"][1], seen["5"]) == (0, [0.375, 0])
    rig.wait(lambda status: "t1/silent" in [alarm["id"] for alarm in status["alarms"]])
    assert rig.cli("alarms", "ack", "t1/silent").code == 0
    assert rig.cli("alarms", "shelve", "t1/silent", "--for", "1d", "--reason", "on order").code == 0
    rig.stop(signal.SIGKILL)
    rig.start()
    with c104_master(rig) as ask:
        seen = wait_for(lambda: fed() and 0 < (seen := ask())["3"][0] < 80 and seen)
    assert (seen["1"], fed()[1:]) == ([0, INVALID | NOT_TOPICAL], (2, -32768))
    assert wait_for(lambda: is_good(top_oil_c=80))[0] > 90
    wait_for(lambda: fed()[1] == 2)
    rig.configure(site + '[alarms]\nsilent = { ignore = ["top_oil_c"] }', broker).process.send_signal(signal.SIGHUP)
    assert wait_for(is_good)[0] < 80


def test_every_command_and_write_is_refused(daemon, master):
    assert master("command") == [False, False, False, True]
    for function, address, value, code in [(5, 0, 1, 1), (6, 0, 1, 1), (15, 0, [1], 1), (16, 0, [1], 1), (3, 7, 0, 2)]:
        with pytest.raises(ModbusError) as refused:
            modbus(daemon, function, address, 1, output_value=value)
        assert refused.value.get_exception_code() == code


def test_only_allowed_peers_are_served_and_only_so_many(daemon):
    with connect(daemon, "modbus", source_address=("127.0.0.2", 0)) as stranger:
        assert not is_served(stranger)
    with contextlib.ExitStack() as links:
        assert [is_served(links.enter_context(connect(daemon, "modbus"))) for _ in range(4)] == [True] * 3 + [False]


def test_an_iec104_master_that_asks_and_never_acknowledges_is_dropped_and_others_go_on(daemon, master):
    interrogations = (bytes.fromhex(f"680e {2 * n:02x}000000 640106000700 00000014") for n in range(99))
    with connect(daemon, "iec104") as link, contextlib.suppress(ConnectionError):
        link.sendall(STARTDT + b"".join(interrogations))
        while link.recv(4096):
            pass
    assert master("command")[-1]


def test_a_reload_brings_new_settings_and_a_modbus_master_that_never_reads_is_dropped(daemon):
    text = SITE.format(**daemon.ports, idle="500ms").replace('"alarms.life_used"', '"quarantined"')
    daemon.configure(text + TRANSFORMER)
    daemon.process.send_signal(signal.SIGHUP)
    wait_for(lambda: daemon.log.count("serving results") == 4)
    assert registers(daemon)[-1] != 1
    assert not daemon.status()["faults"]
    with connect(daemon, "modbus") as link, pytest.raises(ConnectionError):
        link.sendall(READ * 2_000_000)
    assert "does not read" in daemon.log


def test_a_site_without_these_tables_imports_none_of_it(rig):
    rig.configure(f"[assets.t1]{TRANSFORMER}")
    program = (
        "import sys, pathlib, agewatch.service.daemon as d; d.load_site(pathlib.Path(sys.argv[1])); print(*sys.modules)"
    )
    loaded = subprocess.run([sys.executable, "-c", program, rig.config], capture_output=True, text=True).stdout
    assert "agewatch.rating.live" in loaded
    assert not [word for word in ("scada", "iec104") if word in loaded]


def test_a_value_from_before_a_kill_is_never_served_after_it(rig):
    rig.ports, rtu_port = {"modbus": free_port()}, free_port()
    site = (ROOT / "deploy/examples/iec104.toml").read_text().replace(":2404", f":{rtu_port}")
    point = '{ address = 0, asset = "t1", key = "hot_spot_c", quality_address = 2 }'
    rig.configure(f'{site}[scada.modbus]\nlisten = "127.0.0.1:{rig.ports["modbus"]}"\npoints = [{point}]')

    def quality():
        with contextlib.suppress(OSError):
            return modbus(rig, 3, 2, 1)

    with subprocess.Popen([sys.executable, "-m", "agewatch", "simulate", "iec104", "--tcp", str(rtu_port)]) as rtu:
        try:
            rig.start()
            wait_for(lambda: quality() == (0,))
            rig.stop(signal.SIGKILL)
        finally:
            rtu.kill()
    rig.launch()
    assert wait_for(quality) != (0,)
