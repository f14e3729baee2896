import asyncio
import json
import resource
import signal
import socket
import ssl
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import pytest
import serial
import serial.rfc2217
import trustme

from agewatch_simulators.links import Pty
from agewatch_simulators.servers import Mosquitto, find_program
from tests.harness import HOUR, T0, TRANSFORMER, publish, wait_for

SITE = f"[assets.t1]{TRANSFORMER}"


def message(hour, value=110):
    return "agewatch/t1/hot_spot_c", {"time": T0 + hour * HOUR, "value": value}


def line(hour):
    return f"t1,hot_spot_c,{T0 + hour * HOUR},110\n".encode()


def serial_source(port, more=""):
    return f'[[sources]]\nkind = "serial"\nport = "{port}"\n{more}\n'


def test_sigterm_ends_it_cleanly_and_a_second_daemon_is_refused(rig, broker):
    rig.configure(SITE, broker).start(cold=True)
    second = subprocess.run([sys.executable, "-m", "agewatch", "run", "-c", rig.config], capture_output=True, text=True)
    assert (second.returncode, "already running" in second.stderr) == (1, True)
    assert rig.cli("status", "--json").json()["daemon"]["running"]
    assert rig.stop() == 0
    assert [json.loads(entry)["event"] for entry in rig.log.splitlines()][-1] == "stopped"
    publish(broker, [message(0), message(1)])
    rig.start()
    assert rig.settled("t1", 2)["aged_h"] == pytest.approx(1)


def test_bad_messages_are_acknowledged_counted_and_logged_sparingly(rig, broker):
    publish(broker, [("agewatch/t1/load_a", "500")], retain=True)
    rig.configure(SITE, broker).start()
    bad = [("agewatch/t1", b"\xff{%d" % number) for number in range(300)]
    publish(broker, [*bad, ("agewatch/t9/load_a", "1"), message(0), message(1, 850), message(2)])
    assert rig.settled("t1", 2)["aged_h"] == pytest.approx(2)
    assert rig.status()["quarantined_by_reason"] == {"unparsable": 300, "unknown_asset": 1, "out_of_range": 1}
    assert rig.log.count('"set aside"') == 3


def test_subscriptions_of_earlier_settings_are_given_up(rig, tmp_path):
    with Mosquitto(tmp_path / "mosquitto", "allow_anonymous true\nlog_type unsubscribe") as broker:
        for prefix in ("old", "new"):
            rig.configure(f'{SITE}[[sources]]\nkind = "mqtt"\nurl = "{broker.url}"\ntopic_prefix = "{prefix}"').start()
            rig.stop()
    given_up = (broker.folder / "server.log").read_text()
    assert ("old/#" in given_up, "new/#" in given_up) == (True, False)


def allow_more_memory(rig, megabytes):
    size = int(Path(f"/proc/{rig.process.pid}/statm").read_text().split()[5]) * resource.getpagesize()
    resource.prlimit(rig.process.pid, resource.RLIMIT_DATA, (size + megabytes * 2**20,) * 2)


def test_a_line_without_end_is_refused_without_being_held_in_memory(rig):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        rig.configure(SITE + serial_source(f"socket://127.0.0.1:{listener.getsockname()[1]}")).start()
        allow_more_memory(rig, 50)
        with listener.accept()[0] as link:
            link.sendall(b"7" * 150_000_000 + b"\n" + line(0))
            rig.settled("t1", 1)
    assert "longer than 65,536 bytes" in rig.cli("quarantine").out


def test_huge_and_deeply_nested_messages_are_refused_without_being_held_in_memory(rig, broker):
    rig.configure(SITE, broker).start()
    rig.settled("t1", 0)
    allow_more_memory(rig, 100)
    flood = b"[" + b"0," * 2_000_000 + b"0]"
    publish(broker, [("agewatch/t1", bad) for bad in (b"[" * 200_000_000, b"[" * 1_000_000, flood)] + [message(0)])
    assert rig.settled("t1", 1)["quarantined"] == 3
    details = [entry["detail"] for entry in rig.cli("quarantine", "--json").json()["entries"]]
    assert details[::-1] == [
        "it is longer than 4,194,304 bytes",
        "it is nested too deeply",
        "it holds more than 200,000 values",
    ]


def test_tls_with_a_client_certificate_and_a_password(rig, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(ca := rig.folder / "ca.pem")
    trustme.CA().cert_pem.write_to_path(rig.folder / "other-ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(server := tmp_path / "server.pem")
    authority.issue_cert("gateway").private_key_and_cert_chain_pem.write_to_path(client := rig.folder / "client.pem")
    subprocess.run([find_program("mosquitto_passwd"), "-c", "-b", tmp_path / "users", "me", "right-secret"], check=True)
    settings = (
        f"cafile {ca}\ncertfile {server}\nkeyfile {server}\nrequire_certificate true\npassword_file {tmp_path}/users"
    )

    def secure(publisher):
        context = ssl.create_default_context(cafile=ca)
        context.load_cert_chain(client)
        publisher.tls_set_context(context)
        publisher.username_pw_set("me", "right-secret")

    with Mosquitto(tmp_path / "mosquitto", settings) as broker:
        sources = "".join(
            f'[[sources]]\nkind = "mqtt"\nname = "{name}"\nurl = "mqtts://me:{password}@127.0.0.1:{broker.port}"\n'
            f'ca_file = "{trusted}.pem"\ncert_file = "client.pem"\n'
            for name, password, trusted in [
                ("a", "wrong-secret", "ca"),
                ("b", "right-secret", "other-ca"),
                ("c", "right-secret", "ca"),
            ]
        )
        rig.configure(SITE + sources).start(connected=False)
        status = rig.wait(lambda status: all(source["connected"] or source["problem"] for source in status["sources"]))
        assert "Not authorized" in status["sources"][0]["problem"]
        assert "CERTIFICATE_VERIFY_FAILED" in status["sources"][1]["problem"]
        large = [{"time": T0 + hour * HOUR, "hot_spot_c": 110} for hour in range(500, 3000)]
        publish(broker, [*map(message, range(500)), ("agewatch/t1", large)], prepare=secure)
        assert rig.settled("t1", 3000)["aged_h"] == pytest.approx(2999)
    assert "-secret" not in rig.log + json.dumps(status)


def test_a_serial_line_that_is_absent_and_then_pulled_recovers_and_stops_no_other_source(rig, broker):
    device = Pty(rig.folder / "tty")
    rig.configure(SITE + serial_source(device.path, "baud = 19200"), broker).start(connected=False)
    rig.wait(lambda status: status["sources"][0]["problem"] and status["sources"][1]["connected"])
    publish(broker, [message(0)])
    with device:
        asyncio.run(device.write(line(1) + line(2)[:-2]))
        rig.settled("t1", 2)
    rig.wait(lambda status: not status["sources"][0]["connected"])
    with device:
        asyncio.run(device.write(line(2)))
        found = rig.settled("t1", 3)
    # The line that was cut to "11" must not have become a reading.
    assert (found["aged_h"], rig.status()["quarantined_by_reason"]) == (pytest.approx(2), {"unparsable": 1})


@pytest.mark.parametrize("scheme", ["socket", "rfc2217"])
def test_a_terminal_server_that_hangs_up_loses_no_line(rig, scheme):
    listener, far_port = socket.create_server(("127.0.0.1", 0)), serial.serial_for_url("loop://")

    def serve():
        for hour in range(2):
            with listener.accept()[0] as link:
                if scheme == "rfc2217":
                    manager = serial.rfc2217.PortManager(far_port, SimpleNamespace(write=link.sendall))
                    link.settimeout(1.5)
                    try:
                        while data := link.recv(1024):
                            list(manager.filter(data))
                    except TimeoutError:
                        pass
                link.sendall(line(hour))

    with listener:
        threading.Thread(target=serve, daemon=True).start()
        port = f"{scheme}://127.0.0.1:{listener.getsockname()[1]}"
        rig.configure(SITE + serial_source(port, 'baud = 2400\nparity = "even"')).start(connected=False)
        assert rig.settled("t1", 2)["aged_h"] == pytest.approx(1)
    assert (far_port.baudrate, far_port.parity) == ((2400, "E") if scheme == "rfc2217" else (9600, "N"))


def test_sighup_takes_a_good_file_and_keeps_running_on_a_bad_one(rig, broker):
    rig.configure(SITE, broker).start()
    publish(broker, [message(0), message(1), ("agewatch/t2", {"time": T0, "load_pu": 1})])
    rig.settled("t1", 2)
    rig.configure(SITE + "papre = 1", broker).process.send_signal(signal.SIGHUP)
    wait_for(lambda: "Did you mean paper?" in rig.log)
    publish(broker, [message(2)])
    assert rig.settled("t1", 3)["aged_h"] == pytest.approx(2)
    rig.configure(f'{SITE}paper = "kraft"\n[assets.t2]{TRANSFORMER}', broker).process.send_signal(signal.SIGHUP)
    assets = rig.wait(lambda status: "t2" in status["assets"])["assets"]
    assert (assets["t1"]["aged_h"], assets["t2"]["readings"]) == (pytest.approx(8), 1)
    assert rig.log.count(f'"{broker.url}"') == 1


def test_a_port_that_is_taken_is_bad_input(rig):
    with socket.create_server(("127.0.0.1", rig.port)):
        rig.configure(SITE).launch()
        assert rig.process.wait(60) == 2
    assert "http.listen" in rig.log


@pytest.mark.parametrize("link", ["mqtt", "pty"])
def test_the_simulator_feeds_the_daemon(rig, broker, link):
    tty = rig.folder / "tty"
    rig.configure(SITE + serial_source(tty), broker).start(connected=False)
    rig.wait(lambda status: status["sources"][1]["connected"])
    options = [f"--{link}", broker.url if link == "mqtt" else tty, "--days=2", "--speed=0", "--dropouts=0"]
    command = [sys.executable, "-m", "agewatch", "simulate", "transformer", *options]
    truth = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()[-2]
    # Noise, and holding the top oil between samples, leave a few per cent.
    assert rig.settled("t1", 3 * (2 * 288 + 1))["aged_h"] == pytest.approx(float(truth), rel=0.05, abs=0.001)


def test_a_broker_that_starts_late_is_found(rig, tmp_path):
    broker = Mosquitto(tmp_path / "mosquitto")
    rig.configure(SITE, broker).start(connected=False)
    rig.wait(lambda status: status["sources"][0]["problem"])
    with broker:
        rig.wait(lambda status: status["sources"][0]["connected"])
        publish(broker, [message(0)])
        assert rig.settled("t1", 1)["hot_spot_c"] == 110
