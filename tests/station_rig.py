"""What every station source must do, checked in one story against an independent server.

A test gives `check_station` a site's source and a `Peer`. See tests/drivers/station/test_dnp3.py.
"""

import csv
import json
import signal
import subprocess
from datetime import UTC

import pytest

from agewatch_drivers.payloads import Message, decode_message
from agewatch_drivers.readings import Batch
from agewatch_drivers.times import SECOND_US, now_us, parse_time, to_iso
from agewatch_simulators.servers import free_port
from tests.faults.relay import Relay
from tests.harness import DAY, HOUR, TRANSFORMER, fold, model_of

CHANNELS = ("load_a", "top_oil_c")
STEP = HOUR // 2


class Peer:
    """A server in another process. It takes its port as its last argument, and prints a line when it is ready.

    Each line of its input is `POINT VALUE UNIX_MS`, where the point is a place in `CHANNELS`; it prints a line when
    the change is made. Until then a point must have bad quality, or a likely value.
    """

    def __init__(self, *command):
        self.command = command
        self.port = free_port()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

    def start(self):
        command = [*map(str, self.command), str(self.port)]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        assert self.process.stdout.readline()

    def kill(self):
        self.process.kill()
        self.process.communicate()

    def send(self, point, value, time_us):
        print(point, value, time_us // 1000, file=self.process.stdin, flush=True)
        assert self.process.stdout.readline()


def day_of_samples(end_us):
    """Return (time, load, top oil) for the day up to `end_us`. Every value is a change, and exact in 32 bits."""
    steps = range(DAY // STEP + 1)
    return [(end_us - DAY + n * STEP, 1100.0 - 16 * abs(n - 30), 85 - 0.75 * abs(n - 32)) for n in steps]


def check_station(rig, peer, source, *, buffers=True, sees_restart=True):
    """Play a day through a half-open link, a killed daemon and a restarted server, and compare it with MQTT's payloads.

    `source` is the TOML of a source with `{port}` in its URL, a short `refresh` and `timeout`, and `CHANNELS` mapped
    to the asset t1. `buffers` says that the server sends again what was not acknowledged, so the day goes on during
    the faults. `sees_restart` says that the protocol shows a restart, which must then be recorded as a gap.
    """
    samples = day_of_samples(now_us() // SECOND_US * SECOND_US)
    sent = []

    def play(count):
        for time_us, *values in samples[len(sent) :][:count]:
            for point, value in enumerate(values):
                peer.send(point, value, time_us)
            sent.append((time_us, *values))

    def all_stored():
        rig.wait(lambda _: stored_until(rig, sent[-1][0]) == by_channel(sent))

    def connected(state):
        rig.wait(lambda status: status["sources"][0]["connected"] == state)

    def reconnected_after(fault):
        since = rig.status()["sources"][0]["since"]
        fault()
        rig.wait(lambda status: status["sources"][0]["connected"] and status["sources"][0]["since"] != since)

    with Relay(peer.port) as relay:
        rig.configure(f"{source.replace('{port}', str(relay.server_address[1]))}\n[assets.t1]{TRANSFORMER}")
        rig.start()
        play(10)
        all_stored()

        reconnected_after(lambda: (relay.go_silent(), play(10 * buffers)))
        play(5)
        if not buffers:
            all_stored()

        rig.stop(signal.SIGKILL)
        killed_us = now_us()
        play(10 * buffers)
        started_us = now_us()
        rig.start()
        all_stored()
        assert "gap" not in set_aside(rig)

        peer.kill()
        connected(False)
        peer.start()
        connected(True)
        play(len(samples))
        all_stored()
        rig.stop()

    reasons = set_aside(rig)
    assert reasons <= {"gap", "bad_quality"}
    assert "gap" in reasons or not sees_restart
    status, expected = rig.status()["assets"]["t1"], through_mqtt_payloads(samples)
    # The day ended when the test began. What came since adds its seconds, at less than the normal rate of ageing.
    assert status["aged_h"] == pytest.approx(expected["aged_h"], abs=(now_us() - samples[-1][0]) / HOUR)
    assert status["unobserved_h"] >= (started_us - killed_us) / HOUR


def by_channel(samples):
    return {channel: [(row[0], row[1 + point]) for row in samples] for point, channel in enumerate(CHANNELS)}


def stored_until(rig, end_us, asset="t1"):
    """Return each channel's stored times and values, up to and with `end_us`."""
    rows = list(csv.DictReader(rig.cli("export", asset, "--until", to_iso(end_us + 1)).out.splitlines()))
    return {
        channel: [(parse_time(row["time"], UTC), float(row[channel])) for row in rows if row.get(channel)]
        for channel in CHANNELS
    }


def set_aside(rig):
    return {entry["reason"] for entry in rig.cli("quarantine", "--json").json()["entries"]}


def through_mqtt_payloads(samples):
    """Return the report on samples that come as the payloads which the MQTT source decodes."""
    batch = Batch()
    for time_us, *values in samples:
        payload = json.dumps({"time": to_iso(time_us)} | dict(zip(CHANNELS, values, strict=True)))
        decode_message(["t1"], Message(payload.encode(), batch, UTC, time_us))
    columns = {
        channel: zip(*[(one.time_us, one.value) for one in batch.readings if one.channel == channel], strict=True)
        for channel in CHANNELS
    }
    return fold(model_of(TRANSFORMER), **columns)[0]
