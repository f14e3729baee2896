"""Alarms and ratings from a real daemon, at a real broker, InfluxDB and HTTP server."""

import contextlib
import json
import resource
import signal
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from agewatch_drivers.times import now_us, to_iso
from tests.harness import MINUTE, TRANSFORMER, publish, wait_for

ROOT = "agewatch-status/north%2F1/"
SITE = f'[daemon]\nsite = "north/1"\n[alarms.disk_low]\nenabled = false\n[assets.t1]\n{TRANSFORMER}'


class Receiver(BaseHTTPRequestHandler):
    def do_POST(self):
        server, body = self.server, json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        status = server.answer(body)
        (server.taken if status == 200 else server.refused).append(body)
        server.secrets = self.path, self.headers["Authorization"]
        self.send_response(status)
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def hook():
    with HTTPServer(("127.0.0.1", 0), Receiver) as server:
        server.taken, server.refused, server.answer = [], [], lambda _: 200
        server.toml = f"""
[alarms.webhook]
url = "http://127.0.0.1:{server.server_port}/SECRET1"
headers = {{ Authorization = "Bearer SECRET2" }}
"""
        threading.Thread(target=server.serve_forever, args=[0.05]).start()
        yield server
        server.shutdown()


@contextlib.contextmanager
def listening(broker):
    """Yield a function that gives the payloads that a topic of the site has had."""
    messages, subscribed, client = [], threading.Event(), Client(CallbackAPIVersion.VERSION2)
    client.on_message = lambda _client, _data, message: messages.append((message.topic, message.payload.decode()))
    client.on_subscribe = lambda *_: subscribed.set()
    client.connect("127.0.0.1", broker.port)
    client.subscribe(ROOT + "#", 1)
    client.loop_start()
    try:
        assert subscribed.wait(30)
        yield lambda topic: [json.loads(p) if p.startswith("{") else p for t, p in messages if t == ROOT + topic]
    finally:
        client.disconnect()
        client.loop_stop()


def send(broker, start_us, hot_spots):
    rows = [{"time": to_iso(start_us + n * MINUTE), "hot_spot_c": value} for n, value in enumerate(hot_spots)]
    publish(broker, [("agewatch/t1", row) for row in rows])


def levels(messages):
    return [message["level"] for message in messages]


def test_a_hovering_value_makes_one_alarm_everywhere_through_restarts(rig, broker, influx, hook):
    rig.configure(f"{SITE}[alarms.ageing_rate]\nenabled = false{hook.toml}", broker, influx)
    start_us, topic = now_us() - 100 * MINUTE, "alarms/t1/hot_spot"
    with listening(broker) as heard:
        rig.start()
        send(broker, start_us, [119, 121] * 20)
        (alarm,) = rig.wait(lambda status: status["alarms"])["alarms"]
        assert (alarm["asset"], alarm["name"], alarm["since"]) == ("t1", "hot_spot", to_iso(start_us + 6 * MINUTE))
        wait_for(lambda: heard(topic) and hook.taken and influx.query("SELECT * FROM alarm") and heard("daemon"))
        assert rig.stop() == 0
        wait_for(lambda: heard("daemon") == ["online", "offline"])
        assert levels(rig.status()["alarms"]) == ["warning"]

        rig.start()
        send(broker, start_us + 40 * MINUTE, [119, 121] * 20 + [90] * 10)
        wait_for(lambda: len(heard(topic)) > 1 and len(hook.taken) > 1 and heard("daemon")[-1] == "online")
        points = wait_for(lambda: len(found := influx.query("SELECT * FROM alarm")) > 1 and found)
        assert levels(heard(topic)) == levels(hook.taken) == ["warning", "cleared"]
        assert [(p["site"], p["asset"], p["name"], p["level"], p["state"]) for p in points] == [
            ("north/1", "t1", "hot_spot", 1, "warning"),
            ("north/1", "t1", "hot_spot", 0, "cleared"),
        ]
        rig.stop(signal.SIGKILL)
        wait_for(lambda: heard("daemon")[-1] == "lost")
    assert hook.secrets == ("/SECRET1", "Bearer SECRET2")


def test_the_webhook_gets_everything_in_order_after_an_outage_and_a_kill(rig, broker, hook):
    hook.answer = lambda _: 503
    rig.configure(SITE + hook.toml, broker).start()
    send(broker, now_us() - 60 * MINUTE, [125] * 10 + [145] * 10 + [90] * 10 + [125] * 10)
    wait_for(lambda: len(hook.refused) > 1 and rig.log.count('"event": "alarm"') == 4)
    rig.stop(signal.SIGKILL)
    # One message is refused for what it is, and must not hold up the rest.
    hook.answer = lambda body: 400 if body["level"] == "critical" else 200
    rig.start()
    wait_for(lambda: len(hook.taken) == 3)
    assert levels(hook.taken) == ["warning", "cleared", "warning"]
    assert "SECRET" not in rig.log + json.dumps(rig.status())


def test_an_import_into_a_running_daemon_notifies_nobody(rig, broker, hook):
    rig.configure(
        f'{SITE}initial_aged_h = 190000\n[assets.t2]\n{TRANSFORMER}max_gap = "3s"\n{hook.toml}', broker
    ).start()
    with listening(broker) as heard:
        rows = [f"{to_iso(now_us() - n * MINUTE)},150" for n in range(100)]
        assert rig.import_text("\n".join(["time,hot_spot_c", *rows]), "t1").code == 0
        rig.settled("t1", 100)
        # The silence of another asset comes later, so by then anything about the import would have been sent.
        publish(broker, [("agewatch/t2/load_pu", "0.5")])
        wait_for(lambda: hook.taken and heard("alarms/t2/silent"))
        assert [message["id"] for message in hook.taken] == ["t2/silent"]
        assert heard("alarms/t1/life_used") == heard("alarms/t1/hot_spot") == []
    listed = [(alarm["id"], alarm["notified"]) for alarm in rig.status()["alarms"]]
    assert listed == [("t1/life_used", False), ("t2/silent", True)]


def test_a_store_that_cannot_be_written_is_still_reported(rig, broker, hook):
    rig.configure(SITE + hook.toml, broker).start()
    with listening(broker) as heard:
        # No file may grow, not even the log, as on a full disk.
        resource.prlimit(rig.process.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
        publish(broker, [("agewatch/t1/load_pu", "0.5")])
        wait_for(lambda: hook.taken and heard("alarms/$daemon/store_unwritable"))
        assert [(message["name"], message["level"]) for message in hook.taken] == [("store_unwritable", "critical")]
        assert rig.status()["alarms"][0]["asset"] is None
        resource.prlimit(rig.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        wait_for(lambda: rig.cli("status", "--json").json()["alarms"])


def test_the_daemons_own_troubles_reach_a_broker_that_comes_late(rig, broker):
    site = SITE.replace("enabled = false", "warning = 1e15\n[alarms.source_down]\ndelay = '0s'")
    publish(broker, [(ROOT + "alarms/gone/hot_spot", "{}")], retain=True)
    broker.stop()
    rig.configure(site, broker).start(connected=False)
    rig.wait(lambda status: {"disk_low", "source_down"} == {alarm["name"] for alarm in status["alarms"]})
    broker.start()
    with listening(broker) as heard:
        wait_for(lambda: heard("daemon"))
    with listening(broker) as heard:
        wait_for(lambda: heard("daemon") and heard("alarms/$daemon/disk_low"))
        assert heard("alarms/gone/hot_spot") == []


def test_ratings_are_published_and_withdrawn_when_they_go_stale(rig, broker, influx):
    rig.configure(f'{SITE}max_gap = "1h"', broker, influx).start()
    with listening(broker) as heard:
        publish(broker, [("agewatch/t1", {"time": to_iso(now_us() - 60 * MINUTE + 4_000_000), "load_pu": 0.7})])
        wait_for(lambda: heard("ratings/t1") and heard("ratings/t1")[-1]["problem"])
        (point,) = wait_for(lambda: influx.query("SELECT * FROM rating"))
        for period, hours in (("30min", 0.5), ("2h", 2), ("24h", 24)):
            key, rating = f"load_{period}_pu", rig.cli("rating", "t1", "--hours", hours, "--json").json()
            assert (point[key], heard("ratings/t1")[-1][key]) == (rating["load_pu"], None)
        publish(broker, [("agewatch/t1/load_pu", "0.7")])
        wait_for(lambda: heard("ratings/t1")[-1]["load_24h_pu"] == point["load_24h_pu"])
        assert rig.status()["assets"]["t1"]["ratings"]["load_24h_pu"] == point["load_24h_pu"]


def test_undoing_an_assets_only_import_clears_its_alarm_in_a_running_daemon(rig):
    switch = 'kind = "switchgear"\nrated_voltage_kv = 25.8\nfill_pressure_kpa = 250\nlockout_pressure_kpa = 200'
    rig.configure(f"{SITE}[assets.s1]\n{switch}").start()
    entry = rig.import_text("time,pressure_kpa,gas_c\n2026-01-01T00:00Z,195,20\n", "s1", "--json").json()["entry"]
    rig.wait(lambda status: "s1/gas_pressure" in [alarm["id"] for alarm in status["alarms"]])
    assert rig.cli("logbook", "undo", entry).code == 0
    rig.wait(lambda status: not status["alarms"])
